"""Files in each format version, as opfdist wrote them. They must always open: add versions, and never rewrite one."""

import shutil
from pathlib import Path

import pytest

import opfdist

DATA = Path(__file__).parent / "data"
CASE = DATA / "inputs" / "plain.m"
AC_COST, DC_COST = pytest.approx(6737.11452, rel=1e-6), pytest.approx(6603.94671, rel=1e-6)  # MATPOWER's


@pytest.fixture(params=sorted((DATA / "stored").iterdir()), ids=lambda folder: folder.name)
def stored(request):
    return request.param


def test_a_result_opens_whole_and_gives_a_warm_start(stored):
    result = opfdist.load_result(stored / "result")
    assert (result.status, result.objective) == ("optimal", AC_COST)
    assert set(result.tables) == {path.stem for path in (stored / "result").glob("*.csv")}
    assert (len(result.bus), len(result.history)) == (6, result.iterations)
    again = opfdist.solve(CASE, partition="area", warm_start=result)
    assert again.objective == AC_COST
    assert again.iterations < result.iterations


def test_a_comparison_opens(stored):
    comparison = opfdist.load_result(stored / "comparison")
    assert {method: result.objective for method, result in comparison.items()} == dict.fromkeys(
        ["central", "aladin"], DC_COST
    )


def test_a_checkpoint_resumes(stored, tmp_path):
    result = opfdist.solve(CASE, partition="area", resume=shutil.copy(stored / "checkpoint.npz", tmp_path))
    assert result.message.startswith("Resumed after round 4.")
    assert (result.status, result.objective) == ("optimal", AC_COST)


def test_a_split_folder_and_a_partition_solve(stored):
    assert opfdist.solve(stored / "split").objective == AC_COST
    result = opfdist.solve(CASE, partition=stored / "partition.csv")
    assert (result.regions, result.objective) == (2, AC_COST)


def test_a_study_means_what_it_meant(stored):
    assert opfdist.solve(stored / "study.toml").objective == pytest.approx(6867.8913, rel=1e-6)
