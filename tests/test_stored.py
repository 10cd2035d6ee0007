"""Files in each format version, as opfdist wrote them. They must always open: add versions, and never rewrite one."""

import shutil
import warnings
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
    folders = [folder for folder in folders if folder.name != "long"]  # another problem, with tests of its own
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


RELEASE = DATA / "stored" / "6866556"
DAY = {"profile": RELEASE / "given/profile.csv"}
N_1 = {"outages": RELEASE / "given/outages.csv", "no_screening": True, "shed_cost": 1000}
SCENARIOS = {"scenarios": RELEASE / "given/scenarios.csv", "recourse": "20%", "cvar": 0.8, "risk_weight": 0.5}
AS_START = "serves only as a start"
RUNS = {
    "outages": (CASE, {"partition": "area", **N_1}),
    "corrections": (CASE, {"model": "dc", "correction": "50%", "storage": RELEASE / "given/storage.csv", **N_1, **DAY}),
    "scenarios": (CASE, {"partition": "area", **SCENARIOS}),
    "controls": (CASE, {"partition": "area", "control": "taps,shunts", "move_cost": 0.1, **DAY}),
    "dc-line": (DATA / "inputs" / "dc_line.m", {"partition": "area", "method": "interior-point"}),
    "study": (RELEASE / "study-resources.toml", {"ramp": "60%", **DAY}),
    "raw": (RELEASE / "given/grid.raw", {"regions": 2, "objective": "losses"}),
    "split": (RELEASE / "split-controls", {"method": "admm"}),
}


@pytest.mark.parametrize("name", [*RUNS, "screened", "whole-steps", "horizon"])
def test_a_result_of_any_kind_opens_whole(name):
    result = opfdist.load_result(RELEASE / "runs" / name)
    assert result.status == "optimal"
    assert set(result.tables) == {path.stem for path in (RELEASE / "runs" / name).glob("*.csv")}


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_of_any_kind_resumes_to_the_stored_result(name, tmp_path):
    (case, options), old = RUNS[name], opfdist.load_result(RELEASE / "runs" / name)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*{AS_START}")
        new = opfdist.solve(case, **options, resume=shutil.copy(RELEASE / "runs" / f"{name}.npz", tmp_path))
    assert any(AS_START in note for note in new.notes) == (name == "corrections")
    assert new.message.startswith("Resumed after round 4.")
    assert (new.status, new.objective) == ("optimal", pytest.approx(old.objective, rel=1e-4))
    assert {table: set(rows.columns) - set(new.tables[table].columns) for table, rows in old.tables.items()} == {
        table: set() for table in old.tables
    }


FAULTS = DATA / "faults"
CORRECTED = {
    "couplers": (FAULTS / "coupler_rings.m", {"regions": 3}),
    "backwards": (DATA / "inputs" / "dc_line.m", {"partition": "area"}),
    "storage-outages": (CASE, {"partition": "area", "storage": RELEASE / "given/storage.csv", **N_1, **DAY}),
    "risk": (CASE, {"partition": "area", **SCENARIOS, "risk_weight": 1}),
    "raw": (FAULTS / "bare_section_ends.raw", {}),
}


@pytest.mark.filterwarnings("ignore:.*a cost is MW generated")
@pytest.mark.parametrize("name", CORRECTED)
def test_a_checkpoint_of_a_model_that_was_corrected_serves_as_a_start(name):
    (case, options), checkpoint = CORRECTED[name], DATA / "stored" / "6866556-corrected" / f"{name}.npz"
    grid = opfdist.load(case)
    grid.dcline[["p_min_mw", "loss_share"]] = -30.0, 0.02
    with pytest.warns(opfdist.InputWarning, match=AS_START):
        result = opfdist.solve(grid, **options, resume=checkpoint)
    assert any(AS_START in note for note in result.notes)
    fresh = opfdist.solve(grid, "central", **options)
    assert (result.status, result.objective) == ("optimal", pytest.approx(fresh.objective, rel=1e-5))
    if name == "raw":  # its loads were misread, so only another grid can be told
        grid = opfdist.load("case9")
    grid.load["p_mw"] *= 1.01
    with pytest.raises(opfdist.InputError, match="another problem"):
        opfdist.solve(grid, **options, resume=checkpoint)


def cap_a_unit(model):
    if 1 in model.pg:
        model.pg[1].setub(1.5)


SECOND_VERSION = {name: RUNS[name] for name in ("corrections", "study", "split")}
SECOND_VERSION["customized"] = (CASE, {"partition": "area", "customize": cap_a_unit})


@pytest.mark.parametrize("name", SECOND_VERSION)
def test_a_checkpoint_of_the_second_version_resumes(name):
    (case, options), checkpoint = SECOND_VERSION[name], DATA / "stored" / "checkpoints-2" / f"{name}.npz"
    result = opfdist.solve(case, **options, resume=checkpoint)
    assert result.message.startswith("Resumed after round 4.") and result.status == "optimal"
    assert not any(AS_START in note for note in result.notes)


@pytest.mark.parametrize(("asked", "run"), [(None, "interior-point"), *((m, m) for m in ("interior-point", "aladin"))])
def test_a_first_checkpoint_of_aladin_resumes_under_either_name(asked, run):
    result = opfdist.solve(CASE, asked, partition="area", resume=DATA / "stored/v1/checkpoint.npz")
    assert (result.method, result.status, result.objective) == (run, "optimal", AC_COST)


@pytest.mark.parametrize("name", RUNS)
def test_a_result_of_any_kind_gives_a_warm_start(name):
    (case, options), old = RUNS[name], opfdist.load_result(RELEASE / "runs" / name)
    new = opfdist.solve(case, **options, warm_start=old)
    assert (new.status, new.objective) == ("optimal", pytest.approx(old.objective, rel=1e-4))


@pytest.mark.parametrize(
    ("name", "cost"), [("split-controls", 15284.4037), ("split-dc-line", 6529.39735), ("split-study", 6743.97827)]
)
def test_a_split_folder_of_any_kind_solves(name, cost):
    assert opfdist.solve(RELEASE / name).objective == pytest.approx(cost, rel=1e-6)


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


def long_run(**options):
    """The run of the folder `long`. Its result was saved with Parquet files from 1,000 rows on."""
    load = [0.7 + 0.01 * (hour % 24) for hour in range(204)]
    profile = pd.DataFrame(
        {"time": pd.date_range("2026-03-25", periods=204, freq="h", tz="Europe/Berlin"), "load": load}
    )
    return opfdist.solve(CASE, model="dc", regions=1, profile=profile, workers=1, **options)


def test_a_result_with_parquet_tables_opens_whole():
    result = opfdist.load_result(DATA / "stored" / "long" / "result")
    assert (result.status, len(result.bus), len(result.period)) == ("optimal", 6 * 204, 204)
    assert result.bus["time"].iloc[-1] == pd.Timestamp("2026-04-02 12:00", tz="Europe/Berlin")
    assert result.bus["region"].tolist() == [1] * 6 * 204


def test_a_checkpoint_of_chunks_resumes():
    """It was interrupted in its second chunk."""
    rolling = {"horizon": 8, "apply": 8, "ramp": 200, "tables": "period,gen"}
    result = long_run(resume=DATA / "stored" / "long" / "run.ckpt", **rolling)
    assert result.message.startswith("Resumed after 192 periods.")
    assert result.objective == pytest.approx(opfdist.load_result(DATA / "stored" / "long" / "result").objective)
