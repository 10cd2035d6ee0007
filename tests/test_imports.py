"""Imports point one way, between files and between folders, wherever in a file they stand."""

import ast
import subprocess
import sys
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import opfdist

PACKAGE = Path(opfdist.__file__).parent
LEAVES = {"arrays", "collector", "errors", "magnitudes", "options", "progress", "words"}
ROOT = "__init__"
# What each folder or module at the root may import, beside the leaves and whatever those may import.
BELOW = {leaf: set() for leaf in LEAVES} | {
    "grid": set(),
    "partition": {"grid"},
    "problem": set(),
    "runtime": {"problem"},
    "methods": {"runtime"},
    "models": {"partition", "problem"},
    "cells": {"models"},
    "region_agent": {"cells", "methods"},
    "engine": {"methods"},
    "results": {"models", "engine"},
    "opf": {"region_agent", "results"},
    "formats": {"results"},
    "report": {"formats"},
    "dimensions": {"opf", "formats"},
    "drivers": {"dimensions"},
    "federation": {"dimensions"},
    "applications": {"drivers", "federation", "report"},
    "api": {"applications"},
    ROOT: {"api"},
    "cli": {ROOT},
    "__main__": {"cli"},
}


def imports_by_file(package):
    """Return the package's files that each of its files imports, by their paths within it."""
    paths = [path.relative_to(package) for path in package.rglob("*.py")]
    files = {".".join((package.name, *path.with_suffix("").parts)).removesuffix(".__init__"): path for path in paths}

    def imported(path):
        for node in ast.walk(ast.parse((package / path).read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                yield from (name if name in files else node.module for name in names)

    return {path: {files[name] for name in imported(path) if name in files} for path in paths}


def circle(imports):
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        return [str(node) for node in reversed(error.args[1])]
    return []


def layer(path):
    return path.parts[0].removesuffix(".py")


def allowed(name):
    return {name}.union(LEAVES, *map(allowed, BELOW[name]))


def run(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout


@pytest.fixture(scope="module")
def imports():
    return imports_by_file(PACKAGE)


def test_no_files_import_each_other_in_a_circle(imports):
    assert not circle(imports)


@pytest.mark.parametrize("hidden", ["def f():\n    from p import a", "if TYPE_CHECKING:\n    from p.a import A"])
def test_a_hidden_circle_is_found(tmp_path, hidden):
    (package := tmp_path / "p").mkdir()
    (package / "a.py").write_text("import p.b")
    (package / "b.py").write_text(hidden)
    assert set(circle(imports_by_file(package))) == {"a.py", "b.py"}


def test_every_folder_has_a_place_in_one_order(imports):
    assert {layer(path) for path in imports} <= BELOW.keys()
    assert not circle(BELOW)


def test_a_folder_imports_only_those_below_it(imports):
    pairs = ((path, other) for path, others in imports.items() for other in others)
    assert not [f"{path} imports {other}" for path, other in pairs if layer(other) not in allowed(layer(path))]


SPAWNED = """
import multiprocessing
multiprocessing.set_start_method("spawn")

import opfdist
from opfdist.runtime.agents import Agents, SideJobs

seen, asked = set(), []

def ask(agent):
    import os, sys
    return os.getpid(), "pandas" in sys.modules

def watch(kind):
    def manage(agents, handler, *given, real=kind.manage):
        replies = real(agents, handler, *given)
        seen.update(real(agents, ask))
        asked.append(handler.__name__)
        return replies
    kind.manage = manage

watch(Agents), watch(SideJobs)
options = {"control": "taps", "discrete": True, "tap_range": "0.92:1.04:0.12", "shed_cost": 1000, "voltage_cost": 500}
result = opfdist.solve("case14", "interior-point", regions=2, workers=2, outages=OUTAGES, **options)
print(result.status, {"run_tests", "positions", "binding_limits"} <= set(asked))
print(len(seen), {has_pandas for _, has_pandas in seen}, ask(None)[0] in dict(seen))
"""


def test_spawned_workers_test_outages_search_steps_and_find_limits_without_pandas(tmp_path):
    (outages := tmp_path / "outages.csv").write_text("outage,element,id\na,branch,7\nb,branch,13\nc,gen,2\n")
    assert run(SPAWNED.replace("OUTAGES", repr(str(outages)))) == "optimal True\n2 {False} False\n"


def test_the_command_line_starts_without_numpy():
    assert run("import sys, opfdist.cli.app; print('numpy' in sys.modules)") == "False\n"


def test_grids_and_results_come_without_the_slow_libraries():
    slow = "{'scipy', 'pyomo', 'casadi', 'matplotlib', 'pandapower'}"
    assert (
        run(f"import sys; from opfdist import Result, load; load('case9'); print({slow} & {{*sys.modules}})")
        == "set()\n"
    )


@pytest.mark.parametrize("name", opfdist.__all__)
def test_each_public_name_exists_and_is_documented(name):
    assert getattr(opfdist, name).__doc__
    assert f"`{name}" in (PACKAGE.parent / "docs" / "api.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("before", ["", "gc.disable()", "gc.freeze()"])
def test_importing_leaves_the_collector_as_the_program_set_it(before):
    state = "(gc.isenabled(), gc.get_threshold(), gc.get_freeze_count() > 0)"
    code = f"import gc, opfdist\n{before}\nstate = {state}\nopfdist.Grid\nprint(state == {state})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "True"
