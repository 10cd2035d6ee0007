"""Imports between the package's folders point one way."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import opfdist

PACKAGE = Path(opfdist.__file__).parent
LEAVES = {"arrays", "errors", "options", "words"}
# What each folder may import, beside the leaves and whatever those folders may import.
BELOW = {
    "grid": set(),
    "partition": {"grid"},
    "problem": set(),
    "models": {"partition", "problem"},
    "runtime": {"problem"},
    "methods": {"runtime"},
    "results": {"models", "methods"},
    "formats": {"results"},
    "report": {"formats"},
    "engine": {"report"},
    "api": {"engine"},
    "applications": {"api"},
    "cli": {"applications"},
}


def allowed(folder):
    return {folder}.union(*map(allowed, BELOW[folder]))


def imported_folders(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("opfdist."))


def test_every_folder_has_a_place():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == BELOW.keys()


@pytest.mark.parametrize("folder", BELOW)
def test_a_folder_imports_only_those_below_it(folder):
    wrong = [
        f"{path.relative_to(PACKAGE)} imports {other}"
        for path in (PACKAGE / folder).rglob("*.py")
        for other in imported_folders(path)
        if other not in allowed(folder) | LEAVES
    ]
    assert not wrong


def test_workers_need_no_pandas():
    modules = "opfdist.models.region, opfdist.methods.aladin, opfdist.methods.admm"
    code = f"import sys, {modules}; print('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"


@pytest.mark.parametrize("name", opfdist.__all__)
def test_each_public_name_exists_and_is_documented(name):
    assert getattr(opfdist, name).__doc__
    assert f"`{name}" in (PACKAGE.parent / "docs" / "api.md").read_text(encoding="utf-8")
