"""The public functions show their keywords, and take the calls that the first release took."""

import inspect
import json
import pydoc
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import opfdist
from opfdist import InputError, InputWarning
from opfdist.methods.registry import METHODS, find_method
from opfdist.methods.settings import Settings

ROOT = Path(__file__).parents[2]
POSITIONAL = {
    "solve": "case method",
    "compare": "case methods",
    "households": "net method",
    "build_model": "case model",
    "solve_separable": "models coupling method",
    "split": "case out",
    "coordination_value": "case method",
    "feasible_region": "case feeder",
    "runopp": "net",
    "rundcopp": "net",
}
RUNNING = """tol max_iter time_limit nlp_solver ipopt_options rho mu sigma step_size plain inner_solver workers cluster
    pin callback warm_start checkpoint resume out"""
FOR_GRIDS = """model regions partition customize profile ramp ramp_penalty storage horizon cold_start decompose
    time_blocks"""
FOR_HOMES = "horizon steps start batteries forecast homes seed operator_weight home_weight batches"
SMALL_FLEET = {"homes": 2, "steps": 1, "horizon": 3}


@pytest.mark.parametrize("name", POSITIONAL)
def test_help_shows_each_keyword_with_its_type_and_meaning(name):
    function = getattr(opfdist, name)
    parameters, shown = inspect.signature(function).parameters.values(), pydoc.plain(pydoc.render_doc(function))
    assert [each.name for each in parameters if each.kind is not each.KEYWORD_ONLY] == POSITIONAL[name].split()
    for each in parameters:
        assert each.annotation is not each.empty
        assert shown.count(f"{each.name}: ") >= 2  # in the signature, and before its help
    assert function.__name__ == name


@pytest.mark.parametrize("name", POSITIONAL)
def test_a_misspelt_keyword_gets_a_suggestion(name):
    right = list(inspect.signature(getattr(opfdist, name)).parameters)[-1]
    with pytest.raises(InputError, match=f"There is no option '{right}s'. Did you mean {right}"):
        getattr(opfdist, name)(**{f"{right}s": None})


def test_none_is_the_default_and_every_option_is_recorded():
    released = f"{FOR_GRIDS} {RUNNING}".split()
    result = opfdist.solve(case="case9", method="central", **dict.fromkeys(released))
    assert result.objective == pytest.approx(5296.6865, rel=1e-6)
    assert result.options.keys() >= set(released)
    assert result.options.keys() == inspect.signature(opfdist.solve).parameters.keys() - {"case", "method"}
    assert [result.options[name] for name in ("model", "nlp_solver", "plain", "rho")] == ["ac", "casadi", False, None]
    json.dumps(result.options)


def test_a_study_records_the_tolerance_that_was_used():
    study, ipopt = ROOT / "tests/data/stored/v1/study.toml", {"tol": 1e-7}
    options = opfdist.coordination_value(study, model="dc", max_iter=1, price=-3, ipopt_options=ipopt).options
    assert options.keys() >= {*FOR_GRIDS.split(), *RUNNING.split(), "price", "voltage"}
    assert (options["tol"], options["price"], options["ipopt_options"]) == (1e-6, -3, ipopt)


def test_an_option_that_does_not_apply_may_repeat_its_default():
    released = f"{FOR_HOMES} {RUNNING}".split()
    fleet = opfdist.households(
        net=None, method="admm", **dict.fromkeys(released) | SMALL_FLEET | {"inner_solver": "cg"}
    )
    assert fleet.status == "optimal" and fleet.options.keys() >= set(released)
    assert opfdist.build_model(case="case9", model="dc", horizon=None, cold_start=False).nvariables() > 0
    assert "mu" not in inspect.signature(opfdist.households).parameters
    with pytest.raises(InputError, match="mu has no effect on households"):
        opfdist.households(mu=2, **SMALL_FLEET)


@pytest.mark.parametrize("function", [opfdist.solve, opfdist.compare])
def test_a_warning_points_at_the_caller(function):
    with pytest.warns(InputWarning, match="mu has no effect on central") as caught:
        function("case9", "central", model="dc", mu=2)
    assert [warning.filename for warning in caught] == [__file__]


def test_methods_may_be_any_iterable():
    assert list(opfdist.compare("case9", np.array(["central", "aladin"]), model="dc")) == ["central", "aladin"]


@pytest.mark.parametrize("method", METHODS)
def test_a_method_names_only_settings_that_exist(method):
    assert set(find_method(method).options) <= vars(Settings()).keys()


def test_a_type_checker_sees_the_keywords(tmp_path):
    """Only the declarations are followed, because checking the whole package takes a minute."""
    pytest.importorskip("mypy")
    calls = {
        'solve(case="case9", method="admm", regions=2, tol=1e-4, out="out")': None,
        'solve("case9", regions="two")': "arg-type",
        'solve("case9", region=2)': "call-arg",
        'compare("case9", ["admm"], homes=3)': None,
        'compare("case9", checkpoint="file")': "call-arg",
        "households(mu=2)": "call-arg",
        'rundcopp({}, tol="small", verbose=True)': "arg-type",
        'rundcopp({}, model="ac")': "call-arg",
    }
    (tmp_path / "calls.py").write_text("import opfdist\n" + "".join(f"opfdist.{call}\n" for call in calls))
    followed = [
        ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for path in (ROOT / "opfdist").rglob("*.py")
        if "from opfdist.options import" in path.read_text("utf-8")
    ]
    (tmp_path / "mypy.ini").write_text(
        f"[mypy]\nmypy_path = {ROOT}\nno_site_packages = True\nignore_missing_imports = True\n"
        "[mypy-opfdist.*]\nfollow_imports = skip\n"
        f"[mypy-opfdist,opfdist.options,{','.join(followed)}]\nfollow_imports = silent\n"
    )
    report = subprocess.run([sys.executable, "-m", "mypy", "calls.py"], cwd=tmp_path, capture_output=True, text=True)
    errors = [line for line in report.stdout.splitlines() if ": error: " in line]
    assert [(int(line.split(":")[1]), line.rpartition("[")[2].rstrip("]")) for line in errors] == [
        (number, code) for number, code in enumerate(calls.values(), 2) if code
    ]
