"""Loads that need energy by a deadline, and heat stores."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import opfdist
from tests.flexibility.reference import LOADS, TOLERANCES, Reference, agreeing, day, solved

STAYS = pd.DataFrame(
    [
        {"name": "bus depot", "bus": 5, "arrival": "00:15", "departure": "01:45", "energy_mwh": 30, "power_mw": 25},
        {"name": "pump", "bus": 7, "arrival": "00:00", "departure": "02:00", "energy_mwh": 25, "min_power_mw": 8},
        {"name": "fleet", "bus": 9, "arrival": "00:00", "departure": "01:50", "energy_mwh": 5, "discharge_mw": 30},
        {"name": "late", "bus": 9, "arrival": "01:00", "departure": "02:00", "energy_mwh": 60, "undelivered_cost": 24},
    ]
).fillna({"power_mw": 40})
STAYS.loc[2, ["capacity_mwh", "initial_mwh"]] = 16, 4
HALF_HOURS = day(step="30min")
TANK = pd.DataFrame([{"name": "tank", "bus": 7, "capacity_mwh": 40, "charge_mw": 35, "discharge_mw": 0}])
TANK["self_discharge_per_h"] = 0.05
HEAT = {"tank_outflow_mw": [10, 5, 20, 25], "tank_min_mwh": [12, 0, 0, 8], "tank_max_mwh": [40, 30, 40, 40]}


@cache
def cost_with_stays():
    reference, h = Reference(opfdist.load("case9"), LOADS, hours=0.5), 0.5
    for stay in STAYS.to_dict("records"):
        start, end = (pd.Timedelta(f"{stay[name]}:00").total_seconds() / 3600 for name in ("arrival", "departure"))
        least, got = np.nan_to_num(stay["min_power_mw"]) - np.nan_to_num(stay["discharge_mw"]), 0
        for t in reference.periods:
            share = max(min(end, h * (t + 1)) - max(start, h * t), 0) / h
            drawn = reference.variable(share * least, share * stay["power_mw"])
            reference.drawn[t, stay["bus"]][0] += drawn
            got = got + h * drawn
            if stay["discharge_mw"] > 0:
                reference.require((0, stay["initial_mwh"] + got, stay["capacity_mwh"]))
        missing = reference.variable(0, np.inf if stay["undelivered_cost"] > 0 else 0)
        reference.require(got + missing == stay["energy_mwh"])
        reference.costs.append(np.nan_to_num(stay["undelivered_cost"]) * missing)
    return reference.optimum()


@cache
def cost_with_heat():
    reference, charge = Reference(opfdist.load("case9"), LOADS), 20
    for t, (outflow, lowest, highest) in enumerate(zip(*HEAT.values(), strict=True)):
        drawn = reference.variable(0, 35)
        reference.drawn[t, 7][0] += drawn
        charge = 0.95 * charge + drawn - outflow
        reference.require((max(lowest, 20 * (t == 3)), charge, highest))
    return reference.optimum()


@pytest.mark.parametrize("method", TOLERANCES)
def test_stays_against_a_separate_model(method):
    result = agreeing(cost_with_stays(), "case9", method, profile=HALF_HOURS, flexible=STAYS, time_blocks=2)
    got = result.flexible.groupby("name")["p_mw"].sum() / 2
    assert got[["bus depot", "pump", "fleet"]].tolist() == pytest.approx([30, 25, 5], abs=0.05)
    assert result.shed["amount"].sum() == pytest.approx(60 - got["late"], abs=0.05)
    assert result.period["objective"].sum() == pytest.approx(result.objective, rel=1e-4)
    assert "MWh not delivered at 1 place" in str(result) and result.totals["shed_mwh"].sum() == 0


@pytest.mark.parametrize("method", TOLERANCES)
def test_a_heat_store_against_a_separate_model(method):
    result = agreeing(cost_with_heat(), "case9", method, profile=day(**HEAT), storage=TANK, time_blocks=2)
    assert result.storage["outflow_mw"].tolist() == pytest.approx(HEAT["tank_outflow_mw"])


@pytest.mark.parametrize("options", [{"horizon": 1}, {"horizon": 2, "time_blocks": 2, "regions": 2}])
def test_a_horizon_keeps_what_lies_beyond_its_window_possible(options):
    heat = day(step="30min", tank_outflow_mw=[10, 5, 20, 60], tank_min_mwh=[0, 0, 0, 8])
    result = solved("case9", "interior-point", model="dc", profile=heat, flexible=STAYS, storage=TANK, **options)
    got = result.flexible.groupby("name")["delivered_mwh"].last()
    assert got[["bus depot", "pump", "fleet"]].tolist() == pytest.approx([30, 25, 5], abs=1e-3)
    assert result.storage["e_mwh"].iloc[-1] == pytest.approx(20, abs=1e-3) and result.violation < 1e-5
    assert result.shed["amount"].sum() == pytest.approx(60 - got["late"], abs=1e-3)


def test_with_outages_scenarios_and_a_split_folder(tmp_path):
    tables = {"profile": HALF_HOURS.assign(**HEAT), "flexible": STAYS, "storage": TANK}
    tables["scenarios"] = pd.DataFrame({"scenario": ["a", "b"], "probability": 0.5, "load": [0.95, 1.0]})
    options = {"model": "dc", "outages": pd.DataFrame({"outage": ["a"], "element": "branch", "id": 3})}
    whole = solved("case9", **tables, **options)
    opfdist.split("case9", tmp_path / "split", regions=2, **tables)
    split = opfdist.solve(tmp_path / "split", workers=1, **options)
    assert split.objective == pytest.approx(whole.objective, rel=1e-6)
    for result in (whole, split):
        last = result.flexible.query("name == 'pump'").groupby("scenario")["delivered_mwh"].last()
        assert last.tolist() == pytest.approx([25, 25], abs=1e-3)


def test_a_studys_keys(tmp_path):
    day(north_heat_store_1_outflow_mw=[0.1] * 4).to_csv(tmp_path / "day.csv", index=False)
    (tmp_path / "study.toml").write_text("""
        transmission = "case9"
        [[feeder]]
        name = "north"
        case = "case15da"
        at = 5
        heat_store = [{ bus = 4, p_mw = 0.3, e_mwh = 0.6 }]
        flexible = [
            { name = "van", bus = 6, arrival = 00:00:00, departure = "02:00", energy_mwh = 0.05, power_mw = 0.05 },
            { name = "van", bus = 6, arrival = "03:00", departure = "04:00", energy_mwh = 0.05, power_mw = 0.05 },
        ]""")
    result = opfdist.solve(tmp_path / "study.toml", profile=tmp_path / "day.csv", workers=1)
    assert result.flexible.groupby("time")["p_mw"].sum().tolist() == pytest.approx([0, 0.05, 0, 0.05], abs=1e-3)
    assert result.storage["p_mw"].sum() == pytest.approx(0.4, abs=1e-3)
    assert result.operators["shed_mw"].max() == 0 and result.plot("flexible", save=tmp_path / "plot.png").axes
    assert opfdist.coordination_value(tmp_path / "study.toml", profile=tmp_path / "day.csv").status == "optimal"
    with pytest.raises(opfdist.InputError, match=r"north flexible 1 \(van\) needs a profile"):
        opfdist.solve(tmp_path / "study.toml")


@pytest.mark.parametrize(
    ("row", "drawn"),
    [
        ("23:00,01:00", [0, 1, 1, 0]),
        ("00:00,02:00", [0, 0, 1, 1]),
        ("21:00,00:00", [1, 1, 0, 0]),
        ("28.03.2026 23:00,29.03.2026 01:00", [0, 1, 1, 0]),
        ("2026-03-28T23:00Z,2026-03-29T01:00Z", [0, 0, 1, 1]),
    ],
)
def test_times_fall_on_the_profiles_clock(row, drawn, tmp_path):
    (tmp_path / "cars.csv").write_text(f"name,bus,arrival,departure,Energy (kWh),Power (kW)\ncar,5,{row},2000,1000\n")
    night = day().assign(time=pd.date_range("2026-03-28 22:00", periods=4, freq="h", tz="Europe/Berlin"))
    result = solved("case9", model="dc", profile=night, flexible=tmp_path / "cars.csv")
    assert result.flexible["p_mw"].tolist() == pytest.approx(drawn)
    assert result.flexible["delivered_mwh"].dropna().tolist() == pytest.approx([1, 2])
    assert any("reach beyond the profile" in note for note in result.notes) == row.startswith("21")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"energy_mwh": 51}, "needs 51 MWh, but 25 MW over its 1.5 h give only 37.5 MWh"),
        ({"min_power_mw": 21}, "its least power of 21 MW"),
        ({"arrival": "2027-01-01 00:00", "departure": "2027-01-02 00:00"}, "outside the profile"),
        ({"departure": "00:15"}, "not after its arrival"),
        ({"discharge_mw": 3}, "needs capacity_mwh"),
    ],
)
def test_a_stay_that_cannot_be_met_is_refused_by_its_row_and_name(change, cause, tmp_path):
    STAYS[:1].assign(**change).to_csv(tmp_path / "cars.csv", index=False)
    with pytest.raises(opfdist.InputError, match=rf"cars.csv, row 2: bus depot.*{cause}"):
        opfdist.solve("case9", profile=HALF_HOURS, flexible=tmp_path / "cars.csv")


def test_a_crowd_of_vehicles_is_not_cut_into_blocks_of_time():
    crowd = pd.concat([STAYS[:1].assign(energy_mwh=0.1)] * 200)
    result = opfdist.solve("case9", model="dc", profile=HALF_HOURS, flexible=crowd, workers=1)
    assert (result.status, result.regions, result.extras["time_blocks"]) == ("optimal", 2, 1)


def test_the_diagnosis_names_a_stay_that_the_grid_cannot_serve():
    huge = STAYS[:1].assign(power_mw=2000, energy_mwh=1500)
    result = opfdist.solve("case9", "central", model="dc", profile=HALF_HOURS, flexible=huge)
    assert result.status == "infeasible" and "delivered energy" in result.relaxed["quantity"].values
