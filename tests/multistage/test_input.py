import re

import numpy as np
import pandas as pd
import pytest

import opfdist
from opfdist.formats.periods.profile import read_profile
from opfdist.formats.periods.ramps import read_ramps
from opfdist.opf import memory
from tests.multistage.samples import DAY, by_time, profile, two_buses


def refused(message, **options):
    with pytest.raises(opfdist.InputError, match=re.escape(message)):
        opfdist.solve("case9", "central", **options)


def written(tmp_path, text):
    (tmp_path / "in.csv").write_text(text.replace("|", "\n"))
    return tmp_path / "in.csv"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,load|00:00,1|01:00,1|02:00,1|04:00,1", "in.csv, row 5: time '04:00' leaves a gap"),
        ("time,load|00:00,1|01:00,1|01:00,1|02:00,1", "in.csv, row 4: time '01:00' repeats"),
        ("time,load,wind|00:00,1,1|01:00,1,1", "the column 'wind' names nothing in case9"),
        ("time,laod|00:00,1|01:00,1", "the column 'laod' is not known. Did you mean load?"),
        ("time,load_4|00:00,1|01:00,1", "the column 'load_4' names nothing"),
        ("time|00:00|01:00", "no column beside the times"),
        ("time,load|00:00,1|01:00,", "row 3: load is empty"),
        ("time,load|00:00,1|01:00,-1", "row 3: load -1 is negative"),
        ("time,price|00:00,1|01:00,1e308", "row 3: price '1e308' is too large"),
        ("time,load_mw|00:00,275|01:00,290", "it takes a multiplier"),
        ("time,gen_1|00:00,1|01:00,80", "row 3: gen_1 80 is above 1"),
        ("time,gen_1,gen_1_mw|00:00,1,1|01:00,1,1", "set the same thing"),
        ("time,price_load_5|00:00,1|01:00,1", "a price is for a generator"),
        ("time,pv|00:00,1|01:00,1", "case9 has none"),
        ("time,load|00:00,1", "the length of a step is unknown"),
    ],
)
def test_bad_profiles(tmp_path, text, message):
    refused(message, profile=written(tmp_path, text))


@pytest.mark.parametrize(
    ("option", "text", "message"),
    [
        ("ramp", "gen,up|4,5", "row 2: gen '4' is not a generator of case9"),
        ("ramp", "gen,up|1,5|gen 1,6", "row 3: gen gen 1 is listed a second time"),
        ("ramp", "gen,up,down|1,5,-5", "row 2: down_mw_per_h -5 is negative"),
        ("ramp", "gen,up|1,5%|2,fast", "row 3: up_mw_per_h 'fast' is not a number"),
        ("storage", "bus,capacity_mwh,power_mw,charge_efficiency|5,1,1,1e-320", "all energy would be lost"),
        ("ramp", "gen|1", "no column up_mw_per_h"),
        ("storage", "bus,capacity_mwh,power_mw|99,1,1", "row 2: case9 has no bus 99"),
        ("storage", "bus,capacity_mwh,charge_mw|5,1,1", "neither power_mw nor discharge_mw"),
        ("storage", "bus,capacity_mwh,power_mw,initial_mwh|5,1,1,2", "initial_mwh 2 lies outside 0 to 1"),
        ("storage", "bus,capacity_mwh,power_mw,charge_efficiency|5,1,1,95", "write 95 % as 0.95"),
        ("storage", "bus,capacity_mwh,power_mw,soc|5,1,1,0.5", "the column 'soc' is not known"),
    ],
)
def test_bad_tables(tmp_path, option, text, message):
    refused(message, profile=DAY, **{option: written(tmp_path, text)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ramp": "quick"}, "The ramp 'quick' is not a number"),
        ({"ramp": -1}, "is negative"),
        ({"ramp": float("nan")}, "is not a number"),
        ({"ramp": "limits.csv"}, "limits.csv: there is no such file"),
        ({"ramp_penalty": -1}, "ramp_penalty must be"),
        ({"horizon": 25}, "longer than the profile"),
        ({"time_blocks": 25}, "too few for 25 blocks"),
        ({"decompose": "time", "regions": 2}, "leaves the grid whole"),
        ({"cold_start": True}, "Give horizon too"),
        ({"profile": None, "ramp": 0}, "ramp needs a profile"),
        ({"profile": "simbench"}, "needs a case that has SimBench's profiles"),
    ],
)
def test_bad_options(options, message):
    refused(message, **{"profile": DAY} | options)


@pytest.mark.parametrize(("day", "hours"), [("2026-03-29", 23), ("2026-10-25", 25)])
def test_a_day_with_a_clock_change(tmp_path, day, hours):
    times = pd.date_range(day, periods=hours, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame({"load": 0.5}, times)
    frame.to_csv(tmp_path / "day.csv")
    for source in (tmp_path / "day.csv", frame):
        result = opfdist.solve(two_buses(), "central", model="dc", profile=source, ramp=5)
        assert result.objective == pytest.approx(hours * 500, rel=1e-6)
        assert result.period["time"].tolist() == times.tolist()
    assert str(result.gen["time"].dt.tz) == "Europe/Berlin"
    refused("give each time its UTC offset", profile=frame.tz_localize(None))


def test_columns_for_single_elements():
    columns = {
        "Load 5": [1, 2],
        "load_7_mw": [10, 0],
        "load_9 Q (Mvar)": [1, 2],
        "gen2": [1, 0.02],
        "gen_3_mw": [999, 50],
    }
    found = read_profile(
        profile([1, 0.5], "15min", price_gen_2=[7, -3], notes=["", "peak"], **columns), opfdist.load("case9")
    )
    assert found.hours == 0.25
    assert found.load == pytest.approx(np.array([[90 + 30j, 10 + 3.5j, 125 + 1j], [90 + 30j, 0, 62.5 + 2j]]))
    assert found.p_max.tolist() == [[250, 300, 270], [250, 6, 50]]
    assert found.p_min[1].tolist() == [10, 6, 10]
    assert found.price[:, 1].tolist() == [7, -3]


@pytest.mark.parametrize(
    ("ramp", "up", "down"),
    [
        (None, [6, 6], [6, 6]),
        ("10 %", [10, 5], [10, 5]),
        ("2,5", [2.5, 2.5], [2.5, 2.5]),
        (0, [0, 0], [0, 0]),
        ("none", [np.inf] * 2, [np.inf] * 2),
        (pd.DataFrame({"gen": ["2E+00"], "ramp": ["20%"], "Remarks": "old"}), [6, 10], [6, 10]),
        (pd.DataFrame({"gen": [2, 1], "up": [1, np.inf], "down": [np.nan, 3]}), [np.inf, 1], [3, 6]),
    ],
)
def test_forms_of_a_ramp_limit(ramp, up, down):
    limits = read_ramps(ramp, opfdist.load(two_buses((100, 50), ramp_30=3)))
    assert (limits.up_mw_per_h.tolist(), limits.down_mw_per_h.tolist()) == (up, down)


def test_the_cases_own_ramps_hold_and_scale_with_the_step():
    result = opfdist.solve(two_buses(ramp_30=10), model="dc", profile=profile([0.5, 0.7], "30min"))
    assert by_time(result.gen, "p_mw") == pytest.approx(np.array([[50, 0], [60, 10]]), abs=1e-3)
    assert by_time(result.gen, "ramp_mw_per_h")[1] == pytest.approx([20, 20], abs=1e-3)
    assert "own ramp limits" in result.notes[-1]


def test_simbench_profiles_match_simbenchs_own_values():
    simbench = pytest.importorskip("simbench")
    net = simbench.get_simbench_net("1-LV-rural1--1-sw")
    values = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    net.trafo["max_loading_percent"], net.profiles["powerplants"] = 200.0, pd.DataFrame()
    result = opfdist.solve(net, "central", model="dc", profile="simbench:2016-03-27")
    rows = net.profiles["load"]["time"].str.startswith("27.03.2016")
    load, sgen, storage = (values[table, "p_mw"][rows].sum(axis=1) for table in ("load", "sgen", "storage"))
    assert (result.status, len(result.period)) == ("optimal", 92)
    assert result.period["load_mw"].to_numpy() == pytest.approx((load - sgen + storage).to_numpy())
    with pytest.raises(opfdist.InputError, match="from 2016-01-01 to 2016-12-31"):
        opfdist.solve(net, profile="simbench:2026-01-01")


def test_more_periods_than_the_memory_holds_are_refused(monkeypatch):
    assert memory.machine_bytes() > 1e8
    monkeypatch.setattr(memory, "machine_bytes", lambda: 8e9)
    decade = pd.DataFrame({"period": range(87_600), "load": 1})
    refused("Solve a few at a time with --horizon", profile=decade, ramp="50%")  # unlinked ones are solved apart
    monkeypatch.setattr(memory, "machine_bytes", lambda: 5e5)
    refused("3 periods at once need", profile=profile([1] * 4), horizon=3)
    assert opfdist.solve("case9", "central", profile=profile([1] * 3), horizon=2).status == "optimal"
