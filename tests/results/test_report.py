import csv
import json
import re
import shutil
import subprocess
from dataclasses import replace
from urllib.parse import unquote

import numpy as np
import pytest

import opfdist

BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
SCRIPT, FORMULA = "<script>document.title='ran'</script>", "=1+1"

# Opens the report in a frame, as it is, and prints what the browser made of it.
INSPECTOR = """<!DOCTYPE html><pre></pre><iframe src="report.html" onload="
const page = this.contentDocument, all = selector => [...page.querySelectorAll(selector)];
document.querySelector('pre').textContent = encodeURIComponent(JSON.stringify({
    title: page.title,
    scripts: page.scripts.length,
    figures: all('figure img').filter(image => image.naturalWidth > 0).map(image => image.alt),
    sources: all('[src], [href]').map(element => (element.src || element.href).slice(0, 5)),
    cells: all('td').map(cell => cell.textContent),
    text: page.body.innerText,
}))"></iframe>"""


@pytest.fixture(scope="module")
def hostile(inputs, tmp_path_factory):
    """A saved comparison whose buses, regions and case have names that a careless page or spreadsheet would run."""
    grid = opfdist.load(inputs / "plain.m")
    grid = replace(grid, name=SCRIPT, notes=(SCRIPT,), bus=grid.bus.assign(name=[SCRIPT] * 5 + [FORMULA]))
    folder = tmp_path_factory.mktemp("report")
    regions = {bus: SCRIPT if bus < 4 else FORMULA for bus in grid.bus.index}
    return opfdist.compare(grid, ["aladin"], partition=regions, out=folder), folder


@pytest.mark.skipif(BROWSER is None, reason="Chromium is not installed")
def test_a_browser_finds_the_figures_and_runs_no_name(hostile, tmp_path):
    shutil.copy(hostile[1] / "report.html", tmp_path)
    (tmp_path / "inspector.html").write_text(INSPECTOR)
    flags = "--headless --no-sandbox --disable-gpu --disable-background-networking --allow-file-access-from-files"
    done = subprocess.run(
        [BROWSER, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", "--enable-logging=stderr", "--dump-dom"]
        + [(tmp_path / "inspector.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    )
    page = json.loads(unquote(re.search("<pre>(.*)</pre>", done.stdout)[1]))
    assert "CONSOLE" not in done.stderr  # where script errors and refused requests appear
    assert page["figures"] == ["convergence"] * 3 + ["map", "voltages", "prices", "loading"]
    assert set(page["sources"]) == {"data:"}
    assert (page["scripts"], page["title"]) == (0, f"{SCRIPT} · opfdist")
    assert any(re.match(r"bus \d \(<script>", cell) for cell in page["cells"])
    assert page["text"].startswith(SCRIPT)
    assert page["text"].index("optimal") < page["text"].index("cost error against") < page["text"].index("What binds")


def test_a_name_that_starts_with_an_equals_sign_stays_text(hostile):
    cells = {
        cell for path in hostile[1].rglob("*.csv") for row in csv.reader(path.read_text().splitlines()) for cell in row
    }
    assert f"'{FORMULA}" in cells
    assert not any(cell.startswith("=") for cell in cells)
    assert opfdist.load_result(hostile[1])["aladin"].bus[["name", "region"]].iloc[-1].tolist() == [FORMULA, FORMULA]


def test_a_notebook_shows_the_verdict_and_no_markup(hostile):
    comparison = hostile[0]
    for html in (comparison._repr_html_(), comparison["aladin"]._repr_html_()):
        assert ">optimal<" in html and "&lt;script&gt;" in html
        assert "<script" not in html


@pytest.mark.filterwarnings("error")
def test_runs_without_a_solution_get_a_report(inputs, solved, tmp_path):
    infeasible = opfdist.solve(inputs / "refuse_overloaded.m")
    diverged = {name: table.copy() for name, table in solved.tables.items()}
    diverged["history"].loc[2:, ["objective", "consensus"]] = [np.inf, np.nan]
    diverged["bus"].loc[::2, ["vm_pu", "lam_p"]] = [np.nan, np.inf]
    diverged["branch"].loc[::2, ["p_from_mw", "loading_percent"]] = np.inf
    assert infeasible.history.empty
    infeasible.save(tmp_path)
    assert "What is short" in (tmp_path / "report.html").read_text("utf-8")
    for result in (
        infeasible,
        replace(solved, status="failed", tables=diverged),
        replace(solved, status="failed", tables={"history": solved.history.iloc[:0]}),
    ):
        result.save(tmp_path)
        assert f"class=bad>{result.status}<" in (tmp_path / "report.html").read_text("utf-8")
        assert (tmp_path / "convergence.png").exists()
