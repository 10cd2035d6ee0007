"""Hosting capacities, against pandapower's power flow and against figures that can be worked out by hand."""

import json

import numpy as np
import pandas as pd
import pytest

import opfdist
from opfdist import InputError
from opfdist.cells import assembler
from opfdist.cli.app import main
from opfdist.problem.extract import Rereader
from tests.questions.judge import DAY, TIMES, cigre, excess, two_buses
from tests.studies.studies import small

pytestmark = pytest.mark.filterwarnings("ignore::opfdist.InputWarning")


@pytest.mark.parametrize(("meshed", "sign"), [(False, 1), (True, -1)])
def test_a_power_flow_is_within_the_limits_at_each_capacity_and_beyond_one_just_above(meshed, sign):
    net = cigre(meshed)
    table = opfdist.hosting(net, as_load=sign < 0).hosting
    assert table["bus"].tolist() == sorted(set(net.load["bus"]))
    for bus, p_mw in table[["bus", "p_mw"]].to_numpy()[::2]:
        assert excess(net, int(bus), sign * p_mw) < 0 < excess(net, int(bus), sign * 1.001 * p_mw)


def test_the_limit_that_is_named_is_the_one_that_a_power_flow_finds_full():
    net = cigre()
    first, second = opfdist.hosting(net, buses="11,1").hosting.itertuples()
    excess(net, 11, first.p_mw)
    assert (first.limit, first.element, first.id) == ("vm_max", "bus", net.res_bus["vm_pu"].idxmax())
    excess(net, 1, second.p_mw)
    assert second.limit == "rating" and second.place.startswith(f"trafo {net.res_trafo['loading_percent'].idxmax()} ")


def test_all_buses_share_one_model(monkeypatch):
    read = []
    monkeypatch.setattr(assembler, "Rereader", lambda *given: read.append(1) or Rereader(*given))
    assert len(opfdist.hosting(cigre()).hosting) == 13
    assert len(read) == 2  # the grid as it is, and with the plant


def test_taps_add_capacity_and_whole_steps_keep_most_of_it():
    net = cigre()
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -3, "tap_max": 3, "tap_step_percent": 1.5, "tap_pos": 0}
    net.trafo = net.trafo.assign(**taps, tap_changer_type="Ratio")
    choices = ({}, {"control": "taps", "discrete": True}, {"control": "taps"})
    fixed, whole, free = (opfdist.hosting(net, buses=[11], **given).hosting["p_mw"][0] for given in choices)
    assert 1.2 * fixed < whole <= free * (1 + 1e-5)
    room = []
    for net.trafo.loc[0, "tap_pos"] in range(-3, 4):
        room.append(excess(net, 11, whole))
    assert -1e-3 < min(room) < 0


@pytest.mark.parametrize("how", [{"method": "central"}, {"regions": 2}, {"method": "aladin"}])
def test_the_period_with_the_least_load_decides(how):
    (row,) = opfdist.hosting(two_buses(), model="dc", profile=DAY, **how).hosting.itertuples()
    assert row.p_mw == pytest.approx(11, rel=1e-4)
    assert (row.limit, row.element, row.time.hour) == ("rating", "branch", 12)


def test_a_plant_may_follow_a_profile_and_be_curtailed():
    """The periods have room for 12, 14, 11 and 13 MW."""

    def capacity(**given):
        return opfdist.hosting(two_buses(), model="dc", profile=DAY, **given).hosting["p_mw"][0]

    sun = pd.DataFrame({"time": TIMES, "output": [0, 0.25, 0.5, 0.25]})
    assert capacity(plant_profile=sun) == pytest.approx(22, rel=1e-4)
    assert capacity(plant_profile=sun, step="12h") == pytest.approx(12 / 0.375, rel=1e-4)
    assert capacity(plant_profile=sun, curtail="10%") == pytest.approx(11 / (0.5 - 0.1), rel=1e-4)
    assert capacity(curtail="5%") == pytest.approx((11 + 12) / (2 - 4 * 0.05), rel=1e-4)


def test_storage_spreads_the_output_over_the_periods():
    """The periods have room for 12.5 MW on average, and the battery goes from half full to full."""
    battery = pd.DataFrame({"bus": [1], "power_mw": [5], "capacity_mwh": [100], "round_trip_efficiency": [1.0]})
    result = opfdist.hosting(two_buses(), model="dc", profile=DAY, storage=battery)
    assert result.hosting["p_mw"][0] == pytest.approx(12.5 + 50 / 24, rel=1e-4)


def test_a_reserve_keeps_room_at_the_source():
    """The new load of 3 MW and the old of 4 leave the source 2 of its 9 MW."""
    net = two_buses()
    net.ext_grid["max_p_mw"] = 9.0
    assert opfdist.hosting(net, model="dc", as_load=True, reserve=2).hosting["p_mw"][0] == pytest.approx(3, rel=1e-4)


def test_an_outage_halves_what_two_lines_carry():
    assert opfdist.hosting(two_buses(2), model="dc").hosting["p_mw"][0] == pytest.approx(24, rel=1e-4)
    for screening in (False, True):
        result = opfdist.hosting(two_buses(2), model="dc", outages="branches", no_screening=screening)
        assert result.hosting["p_mw"][0] == pytest.approx(14, rel=1e-4)
        assert result.hosting["outage"][0]


def test_the_operators_of_a_study_find_what_a_central_solve_does():
    study, _ = small("case15da", limits=[{"p_min_mw": -0.5}])
    found = [opfdist.hosting(study, method, buses="north:2,north:13") for method in (None, "central")]
    assert found[0].regions == 2 and found[0].floats_sent > 0
    assert found[0].hosting["p_mw"].tolist() == pytest.approx(found[1].hosting["p_mw"].tolist(), rel=1e-4)
    assert found[0].hosting[["own_bus", "limit"]].iloc[0].tolist() == [2, "agreed_p_min"]


def test_without_a_limit_the_table_says_so():
    net = two_buses()
    net.line["max_loading_percent"] = np.nan
    table = opfdist.hosting(net, model="dc", buses=[0, 1]).hosting
    assert table["p_mw"].tolist() == [np.inf] * 2 and set(table["limit"]) == {"none"}
    (row,) = opfdist.hosting(net, as_load=True).hosting.itertuples()
    nose = 20**2 / (2 * (0.1 + np.hypot(0.1, 0.1)))  # V² / 2(R + |Z|) is the most that a line can deliver
    assert (row.limit, row.p_mw + 4) == ("voltage_collapse", pytest.approx(nose, rel=1e-4))


def test_a_grid_that_breaks_its_limits_already_is_told_where():
    net = two_buses()
    net.load["p_mw"] = 12.0
    for ask in (opfdist.hosting, opfdist.envelopes):
        result = ask(net)
        assert result.status == "infeasible" and ask.__name__ not in result.tables
        assert "breaks its limits before anything is added" in result.message and "line 0" in result.message


def test_a_high_voltage_is_blamed_on_its_bus_and_a_lack_of_power_on_no_flag():
    net = cigre()
    net.sgen.loc[net.sgen["p_mw"].idxmax(), "p_mw"] = 5.0
    result = opfdist.hosting(net)
    excess(net, 1, 0.0)
    vm, worst = net.res_bus["vm_pu"], result.broken.query("kind == 'overvoltage'").iloc[0]
    assert (worst["id"], worst["amount"]) == (vm.idxmax(), pytest.approx(vm.max() - 1.05, abs=1e-6))
    assert f"overvoltage at bus {vm.idxmax()}" in result.message
    short = two_buses()
    short.ext_grid["max_p_mw"] = 3.0
    result = opfdist.hosting(short, model="dc")
    assert result.status == "infeasible" and "MW" in result.message and "-cost" not in result.message


def test_a_stopped_run_keeps_the_buses_that_it_has_tried():
    starts = []
    result = opfdist.hosting(cigre(), callback=lambda row: starts.append(row.iteration) or starts.count(1) > 4)
    assert result.status == "interrupted" and 0 < len(result.hosting) < 13 and result.hosting["p_mw"].gt(0).all()
    assert "of 13 buses" in str(result)


def test_bad_arguments_are_named():
    sun = pd.DataFrame({"time": TIMES, "output": 0.5})
    for given, message in [
        ({"buses": "1,9"}, "bus 9, which"),
        ({"buses": "one"}, "must be numbers of buses"),
        ({"buses": []}, "one or more"),
        ({"buses": "north:1"}, "not an operator"),
        ({"curtail": "5%"}, "curtail needs a profile"),
        ({"curtail": 5, "profile": DAY}, "must be a percentage"),
        ({"plant_profile": sun[:3], "profile": DAY}, "no row falls in the period"),
        ({"plant_profile": sun.assign(output=50), "profile": DAY}, "between 0 and 1"),
        ({"model": "soc"}, "needs a power flow"),
        ({"shed_cost": 100}, "every limit must hold"),
        ({"scenarios": "s.csv"}, "each scenario's profile"),
    ]:
        with pytest.raises(InputError, match=message):
            opfdist.hosting(two_buses(), **given)


def test_the_command_prints_and_saves_the_table(tmp_path, capfd):
    assert main(["hosting", "case15da", "--buses", "5,7", "--json", "--out", str(tmp_path / "out")]) == 0
    rows, saved = json.loads(capfd.readouterr().out)["hosting"], opfdist.load_result(tmp_path / "out")
    assert [row["p_mw"] for row in rows] == saved.hosting["p_mw"].tolist() and rows[0]["time"] is None
    assert 'alt="map"' in (tmp_path / "out/report.html").read_text("utf-8")
    saved.save(tmp_path / "out.xlsx")
    assert pd.read_excel(tmp_path / "out.xlsx", "hosting")["bus"].tolist() == [5, 7]
    assert "capacity" in str(saved)


def test_a_terminal_gets_a_progress_bar(monkeypatch, capsys):
    monkeypatch.setattr("opfdist.progress.on_terminal", lambda: True)
    opfdist.hosting(two_buses(), model="dc")
    assert "hosting capacity" in capsys.readouterr().err
