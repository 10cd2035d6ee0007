"""Runs the examples of the README and the manual, each page in a folder of its own.

A page's ```python blocks share one namespace, and run in order with the `$ opfdist` lines of its ```console blocks.
A command must end with status 0, unless the output shown for it is an error or an unsolved run.
"""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

from opfdist.cli import main
from opfdist.cli.app import build_command

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)
UNSOLVED = re.compile(r"\b(infeasible|iteration_limit|time_limit|failed)\b")


def run_console(block):
    for entry in re.split(r"^\$ ", block.replace("\\\n", " "), flags=re.MULTILINE):
        line, _, shown = entry.partition("\n")
        if line.startswith("opfdist"):
            expected = 2 if shown.startswith("Error:") else 1 if UNSOLVED.search(shown) else 0
            assert main(shlex.split(line, comments=True)[1:]) == expected, line


@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    for folder in ("grids", "partitions"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        if block[1] == "console":
            run_console(block[2])
        else:  # padded, so that a traceback gives the line of the page
            exec(compile("\n" * text.count("\n", 0, block.start(2)) + block[2], str(page), "exec"), namespace)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    broken = []
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)", prose):
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{name}#{anchor}")
    assert broken == []


def test_the_readme_leads_to_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text("utf-8")] == []


def test_the_manual_names_every_command_and_flag_and_no_other():
    text, application = (ROOT / "docs/cli.md").read_text("utf-8"), build_command()
    commands = [application, *application.commands.values()]
    flags = {flag for command in commands for option in command.params for flag in option.opts if flag.startswith("--")}
    assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", text)) == flags | {"--help"}
    assert [name for name in application.commands if f"`opfdist {name}" not in text] == []


def test_a_form_a_component_and_a_dimension_each_take_one_file_and_one_line(tmp_path):
    """The examples change a copy of the package, as the page says, and then run on it."""
    shutil.copytree(ROOT / "opfdist", tmp_path / "opfdist")
    shutil.copytree(ROOT / "grids", tmp_path / "grids")
    blocks = re.findall(r"^```(py|diff)\n(.*?)^```", (ROOT / "docs/architecture.md").read_text("utf-8"), re.M | re.S)
    assert [kind for kind, _ in blocks] == ["py", "diff", "py"] * 3
    for (_, module), (_, change) in zip(blocks[::3], blocks[1::3], strict=True):
        (tmp_path / module.splitlines()[0][2:]).write_text(module, "utf-8")
        name, old, new = change.splitlines()
        path = tmp_path / name[2:]
        assert old[1:] in path.read_text("utf-8")
        path.write_text(path.read_text("utf-8").replace(old[1:], new[1:]), "utf-8")
    code = "\n".join(usage for _, usage in blocks[2::3])
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
