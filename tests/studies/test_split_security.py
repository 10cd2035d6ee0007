"""A split folder with outages and scenarios gives the answers of its whole case, by messages of plain data alone."""

import numpy as np
import pandas as pd
import pytest

import opfdist
from opfdist import InputError
from opfdist.federation.messages import to_columns, to_table
from opfdist.runtime import agents, codec
from opfdist.runtime.operations import all_operations, find
from tests.runtime.test_operations import by_bytes, through_the_codec
from tests.studies.studies import INPUTS, case, small

WEATHER = pd.DataFrame({"scenario": ["mild", "cold"], "probability": [0.7, 0.3], "load": [0.9, 1.1]})
HOURS = pd.DataFrame(
    {"time": pd.date_range("2030-01-01", periods=3, freq="h", tz="Europe/Berlin"), "load": [0.8, 1, 0.9]}
)
# After an outage most voltages and reactive powers are free, so two optima may differ in them.
FREE = ["q_mvar", "vm_pu", "vm_min_pu", "vm_max_pu", "max_loading_percent"]


def outages(*rows):
    return pd.DataFrame(rows, columns=["outage", "element", "id"])


def compare(folder, grid, tables, cut=None, given=None, free=(), **options):
    """Solve a case and its split folder alike, and compare their cost, their headline and these tables."""
    cut, given = cut or {"regions": 3}, given or {}
    opfdist.split(grid, folder, **cut, **given)
    found = opfdist.solve(folder, workers=1, **options)
    all_at_once = {"no_screening": True} if "outages" in options else {}
    expected = opfdist.solve(grid, "central", **cut, **given, **options, **all_at_once)
    assert (found.status, expected.status) == ("optimal", "optimal")
    assert found.objective == pytest.approx(expected.objective, rel=1e-5)
    assert found.message.partition("Checked")[2] == expected.message.partition("Checked")[2]
    assert found.tables.keys() == expected.tables.keys() and found.extras.keys() == expected.extras.keys()
    for name in expected.extras.keys() - {"coupling_rows", "time_blocks", "discrete_solves"}:
        assert found.extras[name] == pytest.approx(expected.extras[name], rel=1e-4, abs=1e-2), name
    for name in tables:
        ours, theirs = (run.tables[name].drop(columns=list(free), errors="ignore") for run in (found, expected))
        pd.testing.assert_frame_equal(ours, theirs, check_dtype=False, rtol=1e-3, atol=0.05, obj=name)
    return found


def test_preventive_outages_and_those_that_split_the_grid(tmp_path):
    found = compare(
        tmp_path, "case9", ["outages", "actions", "gen", "limits"], model="dc", outages="n-1", shed_cost=900
    )
    assert "Checked 9 of 12 outages" in found.message and "each splits the grid" in found.message


def test_corrective_outages_in_ac(tmp_path):
    listed = outages(
        ("a", "branch", 2), ("b", "branch", 8), ("cut", "branch", 5), ("cut", "branch", 3), ("u", "gen", 3)
    )
    found = compare(
        tmp_path, "case9", ["outages", "gen"], free=[*FREE, "redispatch_mw"], outages=listed, correction="15%"
    )
    assert found.outages.set_index("outage").loc["cut", "status"] == "skipped"


@pytest.mark.parametrize("seed", range(2))
def test_random_outages_cut_off_what_they_do_in_the_whole_grid(tmp_path, seed):
    random, grid = np.random.default_rng(seed), case("case14")
    rows = [(f"o{k}", "branch", id) for k in range(4) for id in random.choice(20, 5, replace=False) + 1]
    cut = {"partition": {bus: int(random.integers(1, 4)) for bus in grid.bus.index}}
    options = {"outages": outages(*rows), "islanding": True, "shed_cost": 500, "model": "dc"}
    assert compare(tmp_path, grid, ["outages", "gen"], cut, **options).outages["lost_load_mw"].max() > 0


@pytest.mark.parametrize("name", ["dc_line", "two_islands"])
def test_outages_with_islands_and_dc_lines(tmp_path, name):
    grid = case(INPUTS / f"{name}.m")
    cut = {"partition": {bus: bus % 2 + 1 for bus in grid.bus.index}}
    options = {"outages": "branches", "islanding": True, "shed_cost": 500, "overload_cost": 300, "model": "dc"}
    compare(tmp_path, grid, ["gen"], cut, **options)


def test_scenarios_with_periods_and_cvar(tmp_path):
    options = {"scenarios": WEATHER, "cvar": 0.8, "risk_weight": 0.5, "recourse": 6, "shed_cost": 200, "model": "dc"}
    compare(tmp_path, "case9", ["scenarios", "plan", "gen", "period", "limits"], given={"profile": HOURS}, **options)


def test_each_owner_gets_its_share_of_the_scenarios(tmp_path):
    study, north = small()
    north.add_pv(18, 1.0, name="farm")
    given = {"scenarios": WEATHER.assign(farm=[1.0, 0.2])}
    compare(tmp_path, study, ["scenarios", "gen", "settlement", "instructions"], {"regions": None}, given)
    shares = [path.name for path in tmp_path.glob("*.csv") if "0.2," in path.read_text().replace("\n", ",")]
    assert shares == ["region-north.scenarios.csv"]
    with pytest.raises(InputError, match="its owner's to know"):
        opfdist.solve(tmp_path, **given)
    with pytest.raises(InputError, match="its scenarios are mild, cold"):
        opfdist.solve(tmp_path, scenarios=WEATHER.assign(scenario=["a", "b"]), workers=1)


def test_regions_that_keep_their_results_send_only_the_verdict(tmp_path):
    options = {"outages": outages(("a", "branch", 2)), "scenarios": WEATHER, "cvar": 0.5, "model": "dc"}
    opfdist.split("case9", tmp_path, regions=2, keep_results=True)
    found, expected = opfdist.solve(tmp_path, workers=1, **options), opfdist.solve("case9", "central", **options)
    assert "Checked 1 outage: all secure." in found.message
    assert found.extras["cvar"] == pytest.approx(expected.extras["cvar"], rel=1e-5)
    assert found.tables.keys() == {"ties", "scenarios", "outages", "history"}
    assert found.outages["max_loading_percent"].isna().all() and found.tables["scenarios"]["load_mwh"].isna().all()
    assert {"outages.csv", "actions.csv", "plan.csv"} <= {path.name for path in tmp_path.glob("region-1-results/*")}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outages": outages(("a", "branch", 99))}, "names branch 99, which no region has"),
        ({"outages": outages(("a", "pylon", 1))}, "element 'pylon' is not one of"),
        ({"outages": outages(("a", "branch", 2)).assign(circuits=2)}, "circuits is 2, but branch 2 has 1"),
        ({"outages": "list.con"}, "buses of the whole grid"),
        ({"scenarios": WEATHER, "value_of_information": True}, "only its owner may do"),
        ({"scenarios": WEATHER.drop(columns="load")}, "do not differ"),
    ],
)
def test_bad_lists_are_refused(tmp_path, options, message):
    opfdist.split("case9", tmp_path, regions=2)
    with pytest.raises(InputError, match=message):
        opfdist.solve(tmp_path, workers=1, model="dc", **options)


@pytest.mark.parametrize(
    ("options", "status", "operation"),
    [
        ({"outages": outages(("a", "branch", 2), ("b", "branch", 1)), "scenarios": WEATHER}, "optimal", "owner.stocks"),
        ({"profile": HOURS, "horizon": 2}, "optimal", "owner.report"),
        ({"profile": HOURS.assign(load=[1, 3, 1])}, "infeasible", "owner.limits_that_give"),
    ],
)
def test_a_whole_solve_passes_the_codec_to_hosts_that_refuse_code(tmp_path, monkeypatch, options, status, operation):
    opfdist.split("case9", tmp_path, regions=2)
    plain, host = opfdist.solve(tmp_path, workers=1, model="dc", **options), agents.Host
    monkeypatch.setattr(agents, "Host", lambda _: host(all_operations()))
    coded, seen = through_the_codec(monkeypatch, lambda: opfdist.solve(tmp_path, workers=1, model="dc", **options))
    assert {operation, "answer.violation", "owner.terminals", "owner.readings"} <= seen
    assert (coded.status, coded.message) == (status, plain.message)
    for name in plain.tables.keys() - {"history", "step"}:
        pd.testing.assert_frame_equal(coded.tables[name], plain.tables[name], obj=name)


def test_a_table_keeps_its_values_and_types_as_columns():
    table = HOURS.assign(id=[1, "a", None], gen=pd.array([1, None, 3]), name=["=1", "", "x"], on=[True, False, True])
    known = find("owner.limits_that_give")
    columns = codec.decode_reply(known, by_bytes(codec.encode_reply(known, to_columns(table))))
    pd.testing.assert_frame_equal(to_table(columns, table["time"].dt.tz), table)


def test_a_horizon_with_outages_and_scenarios(tmp_path):
    options = {
        "scenarios": WEATHER,
        "recourse": 6,
        "shed_cost": 200,
        "outages": outages(("a", "branch", 2)),
        "horizon": 2,
    }
    compare(tmp_path, "case9", ["outages", "plan", "gen"], {"regions": 2}, {"profile": HOURS}, model="dc", **options)
