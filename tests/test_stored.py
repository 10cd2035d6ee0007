"""Files in each format version, as opfdist wrote them. They must always open: add versions, and never rewrite one."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import opfdist

DATA = Path(__file__).parent / "data"
CASE = DATA / "inputs" / "plain.m"
AC_COST, DC_COST = pytest.approx(6737.11452, rel=1e-6), pytest.approx(6603.94671, rel=1e-6)  # MATPOWER's


def versions(name):
    """Run a test on each version's folder that holds this file."""
    folders = [folder for folder in sorted((DATA / "stored").iterdir()) if (folder / name).exists()]
    return pytest.mark.parametrize("stored", folders, ids=lambda folder: folder.name)


def over_periods(stored, method="aladin", **options):
    tables = {name: stored / "periods" / f"{name}.csv" for name in ("profile", "storage")}
    options |= {"ramp": "60%", "ramp_penalty": 0.01, "partition": "area", "time_blocks": 2}
    return opfdist.solve(DATA / "inputs" / "mixed_costs.m", method, **tables, **options)


@versions("result")
def test_a_result_opens_whole_and_gives_a_warm_start(stored):
    result = opfdist.load_result(stored / "result")
    assert (result.status, result.objective) == ("optimal", AC_COST)
    assert set(result.tables) == {path.stem for path in (stored / "result").glob("*.csv")}
    assert (len(result.bus), len(result.history)) == (6, result.iterations)
    again = opfdist.solve(CASE, partition="area", warm_start=result)
    assert again.objective == AC_COST
    assert again.iterations < result.iterations


@versions("comparison")
def test_a_comparison_opens(stored):
    comparison = opfdist.load_result(stored / "comparison")
    assert {method: result.objective for method, result in comparison.items()} == dict.fromkeys(
        ["central", "aladin"], DC_COST
    )


@versions("checkpoint.npz")
def test_a_checkpoint_resumes(stored, tmp_path):
    result = opfdist.solve(CASE, partition="area", resume=shutil.copy(stored / "checkpoint.npz", tmp_path))
    assert result.message.startswith("Resumed after round 4.")
    assert (result.status, result.objective) == ("optimal", AC_COST)


@versions("checkpoint-tap.npz")
def test_a_checkpoint_resumes_where_the_flat_start_has_changed_but_not_on_other_data(stored, tmp_path):
    grid, checkpoint = opfdist.load(stored / "study-tap.toml"), shutil.copy(stored / "checkpoint-tap.npz", tmp_path)
    result = opfdist.solve(grid, resume=checkpoint)
    assert result.message.startswith("Resumed after round 4.")
    assert (result.status, result.objective) == ("optimal", pytest.approx(opfdist.solve(grid, "central").objective))
    grid.load["p_mw"] *= 1.001
    with pytest.raises(opfdist.InputError, match="with other data"):
        opfdist.solve(grid, resume=checkpoint)


@versions("periods")
@pytest.mark.parametrize(("method", "rounds", "within"), [("aladin", 4, 1e-6), ("admm", 10, 1e-4)])
def test_a_checkpoint_of_several_periods_resumes(stored, tmp_path, method, rounds, within):
    result = over_periods(stored, method, resume=shutil.copy(stored / f"periods/checkpoint-{method}.npz", tmp_path))
    assert result.message.startswith(f"Resumed after round {rounds}.")
    expected = opfdist.load_result(stored / "periods/result")
    assert (result.status, result.objective) == ("optimal", pytest.approx(expected.objective, rel=within))


@versions("periods")
def test_a_result_of_several_periods_gives_a_warm_start_and_the_same_tables(stored):
    old = opfdist.load_result(stored / "periods/result")
    new = over_periods(stored, warm_start=old)
    assert new.iterations < old.iterations / 2
    for name in old.tables.keys() - {"history"}:
        pd.testing.assert_frame_equal(new.tables[name][old.tables[name].columns], old.tables[name], atol=0.05)


@versions("split")
def test_a_split_folder_solves(stored):
    assert opfdist.solve(stored / "split").objective == AC_COST


@versions("split-periods")
def test_a_split_folder_with_a_profile_solves(stored):
    expected = opfdist.load_result(DATA / "stored/v1/periods/result").objective
    assert opfdist.solve(stored / "split-periods", ramp_penalty=0.01).objective == pytest.approx(expected, rel=1e-6)


@versions("partition.csv")
def test_a_partition_solves(stored):
    result = opfdist.solve(CASE, partition=stored / "partition.csv")
    assert (result.regions, result.objective) == (2, AC_COST)


@versions("study.toml")
def test_a_study_means_what_it_meant(stored):
    assert opfdist.solve(stored / "study.toml").objective == pytest.approx(6867.8913, rel=1e-6)


@pytest.mark.filterwarnings("ignore:.*transformer = false joins")
@versions("study-levels.toml")
def test_a_study_of_several_levels_keeps_its_tree_and_its_agreements(stored):
    result = opfdist.solve(stored / "study-levels.toml", "central", model="dc")
    imports = result.interfaces.set_index(["parent", "operator"])["p_mw"]
    assert imports["transmission", "north"] == pytest.approx(3, abs=1e-5)
    assert imports["north", "street"] == pytest.approx(0.2 * 1.2264)  # of case15da's load
    assert abs(imports["east", "north"]) <= 0.25 + 1e-6
