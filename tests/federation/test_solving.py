"""A federation reaches the joined grid's optimum, and each member gets its own share of the answer."""

import json
import runpy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import opfdist
from opfdist.federation.parties.keys import write_keys
from tests.federation import grids
from tests.federation.stage import HUB, PROCESSES, Stage, boundary, free_port, run_command

LOADS = [0.5, 0.6, 1.0, 0.9]


def central(whole, **options):
    return opfdist.solve(method="central", **whole, **options)


@pytest.mark.parametrize(
    ("method", "model"), [("aladin", "ac"), ("interior-point", "ac"), ("admm", "dc")], ids=lambda word: word
)
def test_meshed_operators_on_different_bases_reach_matpowers_cost(tmp_path, method, model):
    with Stage(tmp_path, *grids.meshed(150 if model == "ac" else 135), model=model) as stage:
        results = stage.run(in_threads=method != "aladin", method=method, tol=1e-6)
    hub = results.pop(HUB)
    assert {result.status for result in (hub, *results.values())} == {"optimal"}, hub.message
    assert hub.objective == pytest.approx(grids.CASE30_COST[model], rel=1e-5)
    assert sum(result.objective for result in results.values()) == pytest.approx(hub.objective, rel=1e-9)
    assert sum(result.extras["earnings"] for result in results.values()) == pytest.approx(0, abs=1e-2)
    whole = opfdist.solve("case30", "central", model=model).bus.set_index("bus")
    buses = [int(name.partition("-")[2]) for name in hub.boundaries["boundary"]]
    assert hub.boundaries["price_p"].tolist() == pytest.approx(whole["lam_p"][buses].tolist(), rel=1e-3)
    assert hub.boundaries["va_degree"].tolist() == pytest.approx(whole["va_degree"][buses].tolist(), abs=1e-2)
    if model == "ac":
        assert hub.boundaries["vm_kv"].tolist() == pytest.approx((135 * whole["vm_pu"][buses]).tolist(), rel=1e-4)


@pytest.mark.filterwarnings("error:The plot")
def test_each_party_brings_its_own_storage_and_gets_its_own_report(tmp_path):
    parties, boundaries, whole = grids.star(2, LOADS)
    parties["dso1"]["out"] = tmp_path / "mine"
    with Stage(tmp_path, parties, boundaries) as stage:
        results = stage.run(in_threads=True, out=tmp_path / "all")
    reference, own = central(whole), opfdist.load_result(tmp_path / "mine")
    assert results[HUB].objective == pytest.approx(reference.objective, rel=1e-5)
    expected = reference.storage.query("name == 'dso1'")["e_mwh"]
    assert own.storage["e_mwh"].tolist() == pytest.approx(expected.tolist(), abs=1e-2)
    assert np.ptp(expected) > 1 and set(own.bus["bus"]) == {1, 2, 3, 4}
    assert set(own.boundaries["boundary"]) == {"dso1"} and own.extras["earnings"] < 0
    assert "over 4 h" in str(results[HUB]) and "Boundaries" in (tmp_path / "mine" / "report.html").read_text("utf-8")
    assert set(opfdist.load_result(tmp_path / "all").tables) == {"boundaries", "parties", "history"}


def test_an_agreed_limit_and_a_partys_own_rule_hold(tmp_path):
    def capped(model):
        model.pg[2].setub(0.25 / model.base_mva)

    parties, boundaries, _ = grids.star(2)
    boundaries[0] |= {"between": ["dso1", "tso"], "p_max_mw": -0.8}
    parties["dso2"]["customize"] = capped
    with Stage(tmp_path, parties, boundaries) as stage:
        results = stage.run(in_threads=True)
    assert results[HUB].status == "optimal", results["dso1"].message
    assert results[HUB].boundaries["p_mw"][0] == pytest.approx(-0.8, abs=1e-3)
    assert results["dso2"].gen["p_mw"].tolist() == pytest.approx([0.25], abs=1e-3)


def test_an_infeasible_run_tells_a_party_its_own_limits_and_the_others_only_its_name(tmp_path):
    parties, boundaries, _ = grids.star(2)
    parties["dso2"]["case"].branch.loc[2, ["rate_from_mva", "rate_to_mva"]] = 0.2
    parties["dso2"]["case"].gen.loc[2, "p_max_mw"] = 0.1
    with Stage(tmp_path, parties, boundaries) as stage:
        results = stage.run(in_threads=True)
    assert {result.status for result in results.values()} == {"infeasible"}
    assert results["dso2"].relaxed[["element", "id", "limit"]].iloc[0].tolist() == ["gen", 2, pytest.approx(0.1)]
    for other in (results[name] for name in (HUB, "tso", "dso1")):
        assert other.message.endswith("Limits of dso2 would have to give.") and "relaxed" not in other.tables


@pytest.mark.parametrize("is_feasible", [True, False])
def test_no_marked_name_or_number_leaves_a_party(tmp_path, is_feasible, capsys):
    def impossible(model):
        from pyomo.core import Constraint

        model.MARKED_rule = Constraint(expr=model.pg[2] >= 7.0)

    parties, boundaries, _ = grids.star(1)
    own, numbers = grids.feeder(name="MARKED grid"), [1.7182818, 0.0314159, 41.421356, 2.2360679, 16.180339]
    bus = {3: 987651, 4: 987652}
    own = replace(
        own,
        bus=own.bus.rename(index=bus).assign(name="MARKED bus"),
        load=own.load.assign(bus=list(bus.values()), p_mw=[numbers[0], 1.0], name="MARKED load"),
        gen=own.gen.assign(bus=[1, bus[4]], name="MARKED unit", p_max_mw=[50, numbers[3]]),
        branch=own.branch.replace({"from_bus": bus, "to_bus": bus}).assign(
            r_pu=[0.004, numbers[1], 0.03], rate_from_mva=numbers[4], name="MARKED line"
        ),
    )
    own.gen.loc[2, "cost_p"] = type(own.gen.loc[2, "cost_p"])((0.0, numbers[2], 3.0))
    parties["dso1"] |= {"case": own, "log": tmp_path / "own.jsonl", "customize": None if is_feasible else impossible}
    parties["tso"]["log"] = tmp_path / "other.jsonl"
    with Stage(tmp_path, parties, boundaries) as stage:
        results = stage.run(in_threads=True, out=tmp_path / "hub" if is_feasible else None)
    assert results[HUB].status == ("optimal" if is_feasible else "infeasible")
    assert "MARKED" in (results["dso1"].bus.to_csv() if is_feasible else results["dso1"].message)

    written = [*tmp_path.glob("*.jsonl"), *(path for path in tmp_path.glob("hub/*") if path.suffix != ".png")]
    shown = "".join(
        [str(results[HUB]), str(results["tso"]), *capsys.readouterr(), *(p.read_text("utf-8") for p in written)]
    )
    assert "MARKED" not in shown and not [n for n in numbers if str(n) in shown]
    sent = []
    for line in (tmp_path / "own.jsonl").read_text().splitlines():
        json.loads(
            line, parse_float=lambda text: sent.append(float(text)), parse_int=lambda text: sent.append(int(text))
        )
    marks = np.outer([*numbers, *bus.values()], [1, 10, 100, 0.1, 0.01]).ravel()  # in per unit too
    assert len(sent) > 500 and not np.isclose(np.abs(np.array(sent, float))[:, None], marks, rtol=1e-7, atol=0).any()


@pytest.mark.filterwarnings("ignore::opfdist.InputWarning")
def test_boundary_points_of_ucte_files_need_no_bus(tmp_path):
    pytest.importorskip("pypowsybl")
    (folder := tmp_path / "grids").mkdir()
    parties = {}
    for zone, load, export in (("FR", 100, 50), ("BE", 400, -50)):
        nodes = [
            (f"{zone[0]}NORTH11", 3, "400.00", load, 20, -200, 0, 0, -300, 300, -300),
            ("XBORDE11", 0, "", export, 0, 0, 0),
        ]
        near, far = (
            f"{code} {'':12} 0 {kind} {kv:>6} " + " ".join(f"{x:7.1f}" for x in rest) for code, kind, kv, *rest in nodes
        )
        line = f"{nodes[0][0]} XBORDE11 1 0   4.00  20.00     0.00   1500"
        (folder / f"{zone}.uct").write_text(
            "\n".join(["##C 2007.05.01", "##N", f"##Z{zone}", near, "##ZXX", far, "##L", line, ""])
        )
        parties[zone] = {"case": folder / f"{zone}.uct"}
    with Stage(tmp_path, parties, [boundary("XBORDE11", "FR", "BE", 380)]) as stage:
        results = stage.run(in_threads=True)
    assert results[HUB].objective == pytest.approx(opfdist.solve(folder, "central").objective, rel=1e-5)
    assert results[HUB].boundaries["p_mw"][0] == pytest.approx(100.2, abs=0.1)  # and not the files' 50 MW


@pytest.mark.filterwarnings("ignore::opfdist.InputWarning")
def test_taps_soft_limits_and_a_party_below_another(tmp_path):
    """The reference is a study of the same three files. The lowest party lies behind two shifts of 150°."""
    upper, middle = grids.EXAMPLE / "transmission.m", grids.feeder(1)
    middle.bus["vm_min_pu"], middle.bus["vm_max_pu"] = [0.9, 0.99, 0.99, 0.99], [1.1, 1.0, 1.0, 1.0]
    middle.branch.loc[1, "has_tap"] = True
    middle.branch.loc[2, ["rate_from_mva", "rate_to_mva"]] = 0.2
    lowest, options = grids.feeder(2, base_kv=20, load_mw=0.5), {"shed_cost": 900.0, "control": "taps"}
    parties = {
        "tso": {"case": upper, "at": {"high": 3}},
        "middle": {"case": middle, "at": {"high": 1, "low": 3}} | options,
        "lowest": {"case": lowest, "at": {"low": 1}},
    }
    with Stage(
        tmp_path, parties, [boundary("high", "tso", "middle"), boundary("low", "middle", "lowest", 20)]
    ) as stage:
        results = stage.run(in_threads=True)
    study = opfdist.Study(upper)
    study.add_feeder("middle", middle, at=3, transformer=False)
    study.add_feeder("lowest", lowest, at=3, parent="middle", transformer=False)
    reference = central({"case": study}, **options)
    assert results[HUB].objective == pytest.approx(reference.objective, rel=1e-5)
    assert results["middle"].extras["shed_mw"] > 0.1 and len(results["middle"].controls) == 1


def test_a_party_with_two_separate_feeders(tmp_path):
    parties, boundaries, whole = grids.star(2)
    one, other = parties["dso1"]["case"], parties.pop("dso2")["case"]
    tables = {}
    for name in ("bus", "load", "gen", "branch"):
        rows = getattr(other, name)
        ends = {end: rows[end] + 10 for end in ("bus", "from_bus", "to_bus") if end in rows}
        tables[name] = pd.concat([getattr(one, name), rows.assign(**ends).set_axis(rows.index + 10)])
    parties["dso1"] = {"case": replace(one, **tables), "at": {"dso1": 1, "dso2": 11}}
    with Stage(tmp_path, parties, [row | {"between": ["tso", "dso1"]} for row in boundaries]) as stage:
        results = stage.run(in_threads=True)
    assert results[HUB].objective == pytest.approx(central(whole).objective, rel=1e-5)
    assert results["dso1"].bus["lam_p"].notna().all()


def test_storage_runs_one_way_at_a_negative_price(tmp_path):
    parties, boundaries, _ = grids.star(1, [0.5, 0.5, 0.5])
    parties["tso"]["profile"] = grids.profile([0.5] * 3).assign(price=-20.0)
    with Stage(tmp_path, parties, boundaries, horizon=2) as stage:
        results = stage.run(in_threads=True)
    assert results[HUB].status == "optimal" and results[HUB].extras["one_way_cost"] > 0.1
    assert results["dso1"].storage[["charge_mw", "discharge_mw"]].min(axis=1).max() < 1e-3


def test_the_shipped_example_runs_by_its_commands(tmp_path):
    example = runpy.run_path(str(grids.EXAMPLE / "run.py"))
    for name in example["COMMANDS"]:
        write_keys(name, tmp_path, days=1)
    example["lay_out"](tmp_path)
    agreement = tmp_path / "agreement.toml"
    agreement.write_text(agreement.read_text().replace("50551", str(free_port())))
    commands = [f"{line} --key {name}.key --wait 1min --json".split() for name, line in example["COMMANDS"].items()]
    processes = [PROCESSES.Process(target=run_command, args=(tmp_path, own), daemon=True) for own in commands]
    for process in processes:
        process.start()
    assert [process.join(120) or process.exitcode for process in processes] == [0] * 4
    hub, *parties = (json.loads((tmp_path / f"{name}.key.out").read_text()) for name in example["COMMANDS"])
    assert (hub["method"], hub["periods"]) == ("aladin", 6)
    assert sum(party["objective"] for party in parties) == pytest.approx(hub["objective"])
    assert sum(party["earnings"] for party in parties) == pytest.approx(0, abs=0.1)


def test_a_fault_in_customize_is_raised_at_its_owner_alone(tmp_path):
    def broken(model):
        raise KeyError("MARKED")

    with Stage(tmp_path, *grids.star(1)[:2]) as stage:
        hub, upper = stage.thread(HUB), stage.thread("tso")
        with pytest.raises(KeyError, match="MARKED"):
            stage.call("dso1", customize=broken)
        assert stage.call("dso1").status == upper.result().status == "optimal"
    assert hub.result().notes == ("dso1 lost its connection, came back and caught up.",)
