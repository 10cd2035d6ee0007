"""Long runs: periods solved apart, their verdicts, chunks, checkpoints, rolling schedules and large tables."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import opfdist
from opfdist import InputError
from opfdist.drivers import batches, record
from opfdist.formats.tables import parquet
from tests.multistage.samples import profile, two_buses

INPUTS = Path(__file__).parents[1] / "data" / "inputs"
CASE = INPUTS / "plain.m"
STORAGE = pd.DataFrame({"bus": [2], "capacity_mwh": [40], "power_mw": [10], "round_trip_efficiency": [0.9]})
EFFORT = ("history", "step")


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(record, "_LONGEST_CHUNK", 8)
    monkeypatch.setattr(batches, "_LARGEST_BATCH", 4)
    for module in ("drivers.chunks", "drivers.record", "drivers.horizon", "opf.case"):
        monkeypatch.setattr(f"opfdist.{module}.LONG", 12)


def loads(count=19, **spikes):
    values = np.random.default_rng(1).uniform(0.6, 1.0, count)
    values[[int(name[1:]) for name in spikes]] = list(spikes.values())
    return profile(values)


def assert_same(one, other, within=0.0, skip=EFFORT):
    assert one.tables.keys() - set(skip) == other.tables.keys() - set(skip)
    for name in one.tables.keys() - set(skip):
        pd.testing.assert_frame_equal(one.tables[name], other.tables[name], rtol=within, atol=within, obj=name)


@pytest.fixture(scope="module")
def split(tmp_path_factory):
    opfdist.split(CASE, folder := tmp_path_factory.mktemp("split"), partition="area")
    return folder


SCENARIOS = pd.DataFrame({"scenario": ["low", "high"], "probability": [0.3, 0.7], "load": [0.95, 1.03]})
COMBINED = {
    "regions": {"partition": "area"},
    "scenarios": {"model": "dc", "scenarios": SCENARIOS, "cvar": 0.5, "shed_cost": 500},
    "outages": {"model": "dc", "outages": "branches", "correction": "50%", "overload_cost": 300},
}


@pytest.mark.parametrize("options", COMBINED.values(), ids=COMBINED)
def test_periods_apart_give_the_answer_of_one_problem(options):
    apart = opfdist.solve(CASE, profile=loads(), workers=1, **options)
    whole = opfdist.solve(CASE, profile=loads(), time_blocks=1, **options)
    assert (apart.status, apart.extras["chunks"], apart.extras["periods_solved"]) == ("optimal", 3, 19)
    assert "chunks" not in whole.extras
    assert apart.objective == pytest.approx(whole.objective, rel=1e-6)
    for name in ("losses_mwh", "losses_mw", "generation_cost", "cvar", "outages"):
        assert apart.extras.get(name, 0) == pytest.approx(whole.extras.get(name, 0), rel=1e-4, abs=1e-6)
    keys = [name for name in ("scenario", "time", "gen") if name in whole.gen]
    ours, theirs = (run.gen.sort_values(keys, ignore_index=True) for run in (apart, whole))
    pd.testing.assert_frame_equal(ours, theirs, atol=0.02)
    pd.testing.assert_frame_equal(apart.totals, whole.totals, atol=0.05)


def test_a_split_folder_is_solved_apart_and_a_bad_period_costs_only_itself(split):
    given = {"profile": loads(14, t9=5.0), "model": "dc", "workers": 1}
    ours, theirs = opfdist.solve(split, **given), opfdist.solve(CASE, **given)
    assert ours.period.query("status != 'optimal'")["period"].tolist() == [9]
    assert (ours.extras["chunks"], ours.objective) == (2, pytest.approx(theirs.objective, rel=1e-6))


def test_what_links_periods_keeps_them_together():
    for link in ({"ramp": "5"}, {"storage": STORAGE}, {"customize": lambda model: None}):
        assert "chunks" not in opfdist.solve(two_buses(), model="dc", profile=profile([1.0] * 13), **link).extras


@pytest.mark.parametrize("count", [8, 19])
def test_each_period_has_the_verdict_and_the_cost_of_its_own_solve(count):
    grid = opfdist.load(CASE)
    grid.bus["vm_min_pu"], grid.gen[["p_max_mw", "q_max_mvar"]] = 1.0, 2000.0
    given = loads(count, t3=3.0, t4=3.2)
    result = opfdist.solve(grid, profile=given, workers=1)
    assert (result.status, result.extras["periods_solved"]) == ("infeasible", count - 2)
    assert f"2 of {count} periods have no solution: 2026-01-12 03:00 to 04:00." in result.message
    assert set(result.relaxed["time"]) == set(given["time"][3:5])
    assert result.bus.query("time == @given.time[3]")["lam_p"].isna().all()
    for period in (2, 3, 5):
        alone = opfdist.solve(
            grid, "central", profile=given.iloc[[period, period]].assign(time=given["time"][:2].array)
        )
        assert result.period["status"][period] == alone.status
        if alone.status == "optimal":
            assert result.period["objective"][period] == pytest.approx(alone.objective / 2, rel=1e-6)
    assert result.objective == pytest.approx(result.period["objective"].sum())


ROLLING = {"model": "dc", "storage": STORAGE, "ramp": "60", "horizon": 6, "apply": 4}


@pytest.mark.parametrize("options", [{}, ROLLING], ids=["apart", "rolling"])
def test_a_stopped_run_resumes_to_the_tables_of_an_unbroken_one(tmp_path, options):
    given, checkpoint = {"profile": loads(), "workers": 1, **options}, tmp_path / "run.npz"
    stopped = opfdist.solve(CASE, checkpoint=checkpoint, callback=lambda _: any(tmp_path.glob("*.chunks/*")), **given)
    assert (stopped.status, len(stopped.period)) == ("interrupted", 8)
    resumed, unbroken = opfdist.solve(CASE, resume=checkpoint, **given), opfdist.solve(CASE, **given)
    assert resumed.message.startswith("Resumed after 8 periods.")
    assert resumed.iterations == unbroken.iterations == len(resumed.history)
    assert_same(resumed, unbroken, 1e-9)
    with pytest.raises(InputError, match="another problem"):
        opfdist.solve(CASE, resume=checkpoint, **given | {"profile": loads(t1=0.5)})


def test_workers_give_the_same_tables():
    given = {"profile": loads(t9=5.0), "model": "dc"}
    assert_same(opfdist.solve(CASE, workers=2, **given), opfdist.solve(CASE, workers=1, **given), 1e-9)


def test_a_rolling_schedule_carries_its_charge_through_chunks_to_the_very_end():
    result = opfdist.solve(CASE, profile=loads(), **ROLLING)
    assert (result.status, result.step["step"].tolist()) == ("optimal", [1, 2, 3, 4, 5])
    storage = result.storage
    flow = storage["charge_mw"] * 0.9**0.5 - storage["discharge_mw"] / 0.9**0.5
    assert storage["e_mwh"].to_numpy() == pytest.approx(20 + flow.cumsum().to_numpy(), abs=1e-4)
    assert storage["e_mwh"].iloc[-1] >= 20 - 1e-4
    assert result.violation < 1e-6


def test_a_window_plans_on_the_forecast_and_pays_what_really_happens():
    """The battery charges at 10 for a price of 100 that never comes, and then sells at 5."""
    grid, battery = two_buses(p_max=(200, 0)), pd.DataFrame({"bus": [2], "capacity_mwh": [10], "power_mw": [10]})
    given = {"model": "dc", "storage": battery.assign(initial_mwh=0), "horizon": 2, "profile": profile(price=[10, 5])}
    knowing, misled = opfdist.solve(grid, **given), opfdist.solve(grid, forecast=profile(price=[999, 100]), **given)
    assert misled.storage["p_mw"].tolist() == pytest.approx([10, -10], abs=1e-4)
    assert misled.objective - knowing.objective == pytest.approx(10 * (10 - 5), abs=1e-2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"apply": 2}, "apply is for a receding horizon"),
        ({"horizon": 2, "apply": 3}, "apply must be at most the horizon"),
        ({"horizon": 2, "forecast": loads(5)}, "The forecast needs the profile's periods"),
        ({"horizon": 2, "forecast": loads(4).assign(price=3)}, "must price the same units"),
        ({"horizon": 2, "forecast": loads(4), "scenarios": SCENARIOS}, "forecast does not go with scenarios"),
        ({"tables": "period,total"}, "Unknown table 'total'"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(InputError, match=cause):
        opfdist.solve(CASE, profile=loads(4), **options)


def test_large_tables_go_to_parquet_and_are_read_when_used(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "PARQUET_ROWS", 100)
    monkeypatch.setattr(parquet, "_GROUP_ROWS", 40)
    monkeypatch.setattr(opfdist.Result, "_write_figures", lambda *_: None)
    given = loads().assign(time=pd.date_range("2026-03-28 20:00", periods=19, freq="h", tz="Europe/Berlin"))
    result = opfdist.solve(CASE, profile=given, model="dc", partition="area", workers=1, out=tmp_path / "out")
    assert {"bus.parquet", "branch.parquet", "period.csv"} <= {path.name for path in (tmp_path / "out").iterdir()}
    loaded = opfdist.load_result(tmp_path / "out")
    assert dict.get(loaded.tables, "bus").at(given["time"][7])["time"].tolist() == [given["time"][7]] * 6
    loaded.save(tmp_path / "out")
    assert_same(loaded, result, skip=())
    late = opfdist.load_result(tmp_path / "out")
    shutil.copy(tmp_path / "out" / "branch.parquet", tmp_path / "out" / "bus.parquet")
    with pytest.raises(InputError, match="bus.parquet: the file has changed"):
        _ = late.bus


def test_fewer_tables_still_give_a_summary_and_a_report(tmp_path):
    result = opfdist.solve(CASE, profile=loads(), model="dc", workers=1, tables="totals", out=tmp_path)
    assert list(result.tables) == [path.stem for path in tmp_path.glob("*.csv")] == ["totals"]
    assert "optimal" in str(result)
    assert result.totals.groupby("element")["energy_mwh"].sum()["gen"] == pytest.approx(
        loads()["load"].sum() * opfdist.load(CASE).load["p_mw"].sum(), rel=0.02
    )


def test_a_long_result_is_still_accepted_as_a_warm_start():
    given = {"model": "dc", "profile": loads(13), "workers": 1}
    first = opfdist.solve(CASE, **given)
    with pytest.warns(opfdist.InputWarning, match="warm_start has no effect"):
        assert opfdist.solve(CASE, warm_start=first, **given).objective == first.objective


def test_a_day_with_plants_shows_demand_generation_and_the_most_stressed_period(tmp_path):
    grid = opfdist.load(CASE)
    plant = grid.load.iloc[:1].assign(p_mw=-400.0, q_mvar=0.0, is_demand=False, name="sun")
    grid = replace(grid, load=pd.concat([grid.load, plant.set_axis(pd.Index([99], name=grid.load.index.name))]))
    result = opfdist.solve(grid, model="dc", profile=profile([1.0, 0.3, 0.8]), curtailment_cost=50)
    period, sun = result.period, result.totals.query("name == 'sun'").squeeze()
    assert period["demand_mw"].to_numpy() == pytest.approx(np.array([1.0, 0.3, 0.8]) * (grid.load["p_mw"].sum() + 400))
    assert (period["fixed_generation_mw"] + period["curtailment_mw"]).tolist() == pytest.approx([400] * 3)
    assert sun["curtailed_mwh"] == pytest.approx(result.extras["curtailment_mwh"], rel=1e-5)
    assert "peak demand" in str(result)
    dispatch, loading = (result.plot(name, save=tmp_path / "plot.svg").axes[0] for name in ("dispatch", "loading"))
    assert {"fixed generation", "curtailed"} <= {text.get_text() for text in dispatch.get_legend().texts}
    busiest = result.branch["time"][result.branch["loading_percent"].idxmax()]
    assert f"the most stressed period ({busiest:%Y-%m-%d %H:%M})" in loading.get_xlabel()
