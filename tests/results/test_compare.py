from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import opfdist
from opfdist import InputError

pytestmark = pytest.mark.usefixtures("no_figures")
COMPARE = import_module("opfdist.applications.compare")
GRIDS = Path(__file__).parents[2] / "grids"


def statuses(comparison):
    return [result.status for result in comparison.values()]


def fail_in(monkeypatch, failing, error):
    def solve_or_fail(case, method, arguments, solve=COMPARE.solve_case):
        if method == failing:
            raise error
        return solve(case, method, arguments)

    monkeypatch.setattr(COMPARE, "solve_case", solve_or_fail)


def test_central_comes_first_and_is_the_reference(compared):
    assert list(compared) == list(compared.summary.index) == ["central", "aladin", "interior-point"]
    assert compared.summary["objective"].tolist() == pytest.approx([5296.6865] * 3, rel=1e-6)
    assert compared.summary["cost_error"]["central"] == 0
    assert compared.featured.regions == 2
    assert [answer["method"] for answer in compared.to_list()] == list(compared)
    with pytest.raises(KeyError, match="Did you mean aladin"):
        compared["aladdin"]


def test_the_case_is_read_once(monkeypatch):
    loading, read = import_module("opfdist.formats.load"), []
    read_case = loading.read_case
    monkeypatch.setattr(loading, "read_case", lambda path: read.append(path) or read_case(path))
    assert list(opfdist.compare("case9", "aladin, central,aladin")) == ["central", "aladin"]
    assert len(read) == 1


@pytest.mark.parametrize(
    "options", [{"methods": ["aladin", "adm"]}, {"out": __file__}, {"regoins": 2}, {"checkpoint": "run.npz"}]
)
def test_options_are_checked_before_any_solve(monkeypatch, options):
    fail_in(monkeypatch, "central", AssertionError("solved"))
    with pytest.raises(InputError):
        opfdist.compare("case9", **options)


def test_the_reference_is_not_cut_short():
    comparison = opfdist.compare("case9", ["aladin"], max_iter=2, tol=1e-3)
    assert statuses(comparison) == ["optimal", "iteration_limit"]
    assert comparison["central"].objective == pytest.approx(5296.6865, rel=1e-7)


def test_a_method_that_does_not_suit_loses_no_other(monkeypatch, tmp_path):
    fail_in(monkeypatch, "admm", InputError("It does not suit."))
    comparison = opfdist.compare("case9", out=tmp_path)
    assert statuses(comparison) == statuses(opfdist.load_result(tmp_path)) == ["optimal", "failed", "optimal"]
    assert "admm: It does not suit." in str(comparison)


def test_ctrl_c_stops_the_rest_and_still_writes(monkeypatch, tmp_path):
    fail_in(monkeypatch, "admm", KeyboardInterrupt())
    opfdist.compare("case9", out=tmp_path)
    assert statuses(opfdist.load_result(tmp_path)) == ["optimal", "interrupted", "interrupted"]


def test_an_unforeseen_error_keeps_the_finished_runs(monkeypatch, tmp_path):
    fail_in(monkeypatch, "admm", ZeroDivisionError())
    with pytest.raises(ZeroDivisionError):
        opfdist.compare("case9", out=tmp_path)
    assert list(opfdist.load_result(tmp_path)) == ["central"]


def test_a_callback_stops_only_its_own_run():
    comparison = opfdist.compare("case9", callback=lambda row: np.equal(row.iteration, 2))
    assert [result.iterations for result in comparison.values()] == [2, 2, 2]


def test_studies_split_folders_and_periods(tmp_path):
    study = opfdist.Study("case9")
    study.add_feeder("north", "case33bw", at=5)
    opfdist.split(study, out=tmp_path)
    comparisons = [opfdist.compare(case, ["aladin"]) for case in (study, tmp_path)]
    assert comparisons[1]["aladin"].objective == pytest.approx(comparisons[0]["central"].objective, rel=1e-5)
    comparisons.append(opfdist.compare("case9", ["aladin"], model="dc", profile=GRIDS / "day.csv", ramp="20%"))
    for comparison in comparisons:
        assert statuses(comparison) == ["optimal", "optimal"]
        assert comparison.summary["cost_error"].max() < 1e-5


def test_net_load_is_compared_by_its_first_step():
    comparison = opfdist.compare(GRIDS / "homes.csv", ["aladin", "aladin-bfgs"], homes=3)
    assert statuses(comparison) == ["optimal", "optimal", "failed"]
    alone = opfdist.households(GRIDS / "homes.csv", "aladin", homes=3, steps=1)
    assert (comparison["aladin"].objective, comparison["aladin"].iterations) == (alone.objective, alone.iterations)


def test_a_shared_cause_is_told_once():
    grid = opfdist.load("case9")
    grid.load["p_mw"] *= 3
    text = str(opfdist.compare(grid))
    assert "\ncentral, admm, aladin: The load is" in text and text.count("The load is") == 1
