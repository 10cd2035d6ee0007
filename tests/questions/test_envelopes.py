"""Operating envelopes, against pandapower's power flow and against figures that can be worked out by hand."""

import json

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from matplotlib.figure import Figure

import opfdist
from opfdist import InputError
from opfdist.cli.app import main
from tests.questions.judge import DAY, cigre, excess, two_buses
from tests.studies.studies import small

pytestmark = pytest.mark.filterwarnings("ignore::opfdist.InputWarning")


def chain():
    """Two customers. The first lies behind a line of 10 MW, and the second behind a further one of 2."""
    net = two_buses()
    pp.create_line_from_parameters(net, 1, pp.create_bus(net, 20.0), 1, 0.1, 0.1, 0, 2 / 20 / 3**0.5)
    net.line["max_loading_percent"] = 100.0
    return net


@pytest.mark.parametrize(("fair", "meshed"), [("equal", False), ("proportional", False), ("proportional", True)])
def test_a_power_flow_confirms_both_ends(fair, meshed):
    net = cigre(meshed)
    table = opfdist.envelopes(net, fair=fair, mixes=0).envelopes
    assert (table[["export_mw", "import_mw"]] > 0.01).all(axis=None)
    for p_mw in (table["export_mw"], -table["import_mw"]):
        assert excess(net, table["bus"], p_mw) < 0 < excess(net, table["bus"], 1.001 * p_mw)
        assert (p_mw.nunique() == 1) == (fair == "equal")


def test_each_rule_shares_as_it_says():
    """With the load of 4 MW, the first line leaves 14 MW for exports and 6 MW for imports."""
    found = {
        fair: opfdist.envelopes(chain(), buses=[1, 2], model="dc", fair=fair, mixes=0)
        for fair in ("equal", "proportional")
    }
    powers = {fair: result.envelopes[["export_mw", "import_mw"]].to_numpy() for fair, result in found.items()}
    assert powers["equal"] == pytest.approx(np.full((2, 2), 2), rel=1e-4)
    assert powers["proportional"] == pytest.approx(np.array([[12, 4], [2, 2]]), rel=1e-4)


def test_each_period_has_its_own_envelope_and_outages_count():
    result = opfdist.envelopes(two_buses(2), model="dc", profile=DAY, outages="branches", mixes=4)
    load = 4 * DAY["load"].to_numpy()
    assert result.envelopes["time"].dt.hour.tolist() == [0, 6, 12, 18] == result.mixes["time"].dt.hour.tolist()
    assert result.envelopes["export_mw"].to_numpy() == pytest.approx(10 + load, rel=1e-4)
    assert result.envelopes["import_mw"].to_numpy() == pytest.approx(10 - load, rel=1e-4)
    assert set(result.plots()) == {"envelopes", "envelopes_by_time"}
    result.plot("envelopes_by_time", Figure().subplots())


def test_other_units_keep_their_plan_which_leaves_a_margin():
    """The free plant would fill the line. It stops at 90 % of the rating, and stays there at both ends."""
    net = two_buses()
    pp.create_sgen(net, 1, 0.0, controllable=True, min_p_mw=0, max_p_mw=30, min_q_mvar=0, max_q_mvar=0)
    pp.create_poly_cost(net, 0, "ext_grid", 10.0)
    result = opfdist.envelopes(net, model="dc", mixes=0)
    assert result.gen["p_mw"].iloc[-1] == pytest.approx(13, rel=1e-4) and "margin of 10%" in result.notes[-1]
    assert result.envelopes[["export_mw", "import_mw"]].iloc[0].tolist() == pytest.approx([1, 19], rel=1e-4)
    full = opfdist.envelopes(net, model="dc", mixes=0, margin="0%").envelopes
    assert full[["export_mw", "import_mw"]].iloc[0].tolist() == pytest.approx([0, 20], abs=1e-3)


def test_power_plants_keep_their_power_and_their_voltage():
    net = pandapower.networks.case9()
    result = opfdist.envelopes(net, mixes=0)
    units, table = result.gen.set_index("table"), result.envelopes
    net.gen[["p_mw", "vm_pu"]] = np.array([units.loc["gen", "p_mw"], result.bus["vm_pu"][net.gen["bus"]]]).T
    net.ext_grid["vm_pu"] = result.bus["vm_pu"][0]
    for p_mw in (table["export_mw"], -table["import_mw"]):
        assert p_mw.abs().min() > 1 and excess(net, table["bus"], p_mw) < 0
        assert 10 - 1e-3 < net.res_ext_grid["p_mw"][0] < 250 + 1e-3


def test_the_mixes_are_seeded_power_flows_and_the_worst_is_told():
    net, random = cigre(meshed=True), np.random.default_rng(3)
    result = opfdist.envelopes(net, mixes=8, seed=3)
    table = result.envelopes
    for mix in result.mixes.itertuples():
        is_exporting = random.random(len(table)) < random.random()
        found = excess(net, table["bus"], np.where(is_exporting, table["export_mw"], -table["import_mw"]))
        assert mix.vm_max_pu == pytest.approx(net.res_bus["vm_pu"].max(), abs=1e-6)
        assert mix.violation == pytest.approx(max(found, 0), abs=1e-6)
    assert result.extras["mixes_broken"] == (result.mixes["violation"] > 1e-5).sum() > 0
    assert f"{result.mixes['max_loading_percent'].max():.2f}%" in result.notes[-1]


@pytest.mark.parametrize("fair", ["equal", "proportional"])
def test_the_agents_of_a_study_find_them_together_within_the_limits_above(fair):
    study, _ = small("case15da", limits=[{"p_max_mw": 2.6}])
    study.add_feeder("village", "case15da", 2, parent="north", load_scale=0.5)
    together, central = (opfdist.envelopes(study, method, fair=fair, mixes=2) for method in (None, "central"))
    table = together.envelopes
    assert together.regions == 3 and together.floats_sent > 0 and set(table["operator"]) == {"north", "village"}
    for name in ("export_mw", "import_mw"):
        assert table[name].to_numpy() == pytest.approx(central.envelopes[name].to_numpy(), rel=2e-3)
    assert together.envelope_limits["limit"].iloc[1] == "agreed_p_max"
    assert 0.4 < table["import_mw"].sum() < 2.6 - 1.5 * 1.2264  # the town's limit, less both grids' loads


def test_bad_arguments_are_named():
    for given, message in [
        ({"fair": "equl"}, "Did you mean equal"),
        ({"margin": "60%"}, "below 50%"),
        ({"mixes": -1}, "zero or"),
    ]:
        with pytest.raises(InputError, match=message):
            opfdist.envelopes(two_buses(), **given)


def test_the_command_writes_a_table_to_publish(tmp_path, capfd):
    book = tmp_path / "envelopes.xlsx"
    assert main(["envelopes", "case15da", "--buses", "5,7", "--mixes", "2", "--json", "--out", str(book)]) == 0
    rows, sheet = json.loads(capfd.readouterr().out)["envelopes"], pd.read_excel(book, "envelopes")
    assert list(sheet.columns[:4]) == ["bus", "time", "export_mw", "import_mw"]
    assert sheet["export_mw"].tolist() == pytest.approx([row["export_mw"] for row in rows])
    assert main(["envelopes", "case15da", "--mixes", "2", "--out", str(tmp_path / "out")]) == 0
    assert "random mixes" in capfd.readouterr().out and len(opfdist.load_result(tmp_path / "out").envelopes) == 14
    assert "What limits them" in (tmp_path / "out/report.html").read_text("utf-8")
