"""No option is ignored in silence."""

import json
from pathlib import Path

import pytest
from pandas.testing import assert_frame_equal

import opfdist
from opfdist import InputError, InputWarning
from opfdist.methods.registry import METHODS, find_method
from opfdist.methods.settings import Settings

GRIDS = Path(__file__).parents[2] / "grids"
TUNING = {
    "ipopt_options": {"max_iter": 1},
    "rho": 3.0,
    "mu": 2.0,
    "sigma": {"va": 50.0},
    "step_size": 0.5,
    "plain": True,
    "inner_solver": "admm",
}


@pytest.fixture(scope="module")
def grid():
    return opfdist.load("case9")


@pytest.mark.parametrize("method", METHODS)
def test_an_option_that_is_called_unused_changes_nothing(grid, method):
    def history(**options):
        return opfdist.solve(grid, method, model="dc", regions=2, max_iter=3, **options).history.drop(columns="seconds")

    unused = {name: TUNING[name] for name in find_method(method).unused(Settings(**TUNING))}
    with pytest.warns(InputWarning) as caught:
        assert_frame_equal(history(**unused), history())
    assert [str(warning.message).partition(".")[0] for warning in caught] == [
        f"{name} has no effect on {method}" for name in unused
    ]


@pytest.mark.parametrize(
    ("line", "warned"),
    [
        ("solve case9 --model dc --step-size 2 --rho 2 --inner-solver cg", ["step_size has no effect on aladin"]),
        ("compare case9 --model dc --methods aladin --rho 2 --plain", ["plain has no effect on central or aladin"]),
        ("compare case9 --model dc --methods central --max-iter 2", ["max_iter has no effect on central"]),
        ("households --homes 3 --steps 1 --horizon 4 --method central --rho 2", ["rho has no effect on central"]),
    ],
)
def test_warnings_leave_the_json_alone(run, line, warned):
    done = run(*line.split(), "--json")
    assert done.status == 0 and json.loads(done.out)
    assert [row.removeprefix("Warning: ").partition(".")[0] for row in done.err.splitlines()] == warned


def test_a_plot_without_rounds_has_no_other_axis(grid, tmp_path):
    with pytest.warns(InputWarning, match="against has no effect on the plot prices"):
        opfdist.solve(grid, "central", model="dc").plot("prices", against="floats", save=tmp_path / "prices.svg")


def test_a_model_has_no_horizon(grid):
    with pytest.raises(InputError, match="horizon is an option of solve"):
        opfdist.build_model(grid, profile=GRIDS / "day.csv", horizon=2)


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (opfdist.split, {"out": ""}),
        (opfdist.split, {"out": "parts", "keep_results": "no"}),
        (opfdist.solve, {"profile": GRIDS / "day.csv", "horizon": 2, "cold_start": "no"}),
    ],
)
def test_a_text_is_no_switch_and_an_empty_one_no_path(grid, function, options):
    with pytest.raises(InputError, match=f"{list(options)[-1]} must be"):
        function(grid, **options)
