"""DC lines run both ways, and lose power in the direction of flow. The answers come from hand and from SciPy's LP."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import opfdist
from opfdist import InputError
from opfdist.cells.check import excesses, worst
from opfdist.cells.state import gather
from opfdist.dimensions.options import Statement
from opfdist.dimensions.read import case_of
from opfdist.formats.matpower.writer import write_case
from opfdist.formats.pandapower.injections import dc_set_points
from opfdist.grid.costs import Polynomial
from opfdist.grid.grid import Grid, make_table

APART = {1: 1, 2: 1, 3: 2, 4: 2}
SENT = (100 + 1) / 0.95  # for 100 MW to arrive


def two_areas(prices=(90, 10), loads=(200, 200), least=(0, 0), **line):
    """Each area has a unit, and its load behind two lossless circuits. The DC line loses 5 % and 1 MW."""
    line = {"p_min_mw": -100.0, "p_max_mw": 100.0, "loss_mw": 1.0, "loss_share": 0.05} | line
    costs = [Polynomial((0.0, price)) for price in prices]
    return Grid(
        "two areas",
        100.0,
        make_table("bus", [1, 2, 3, 4], is_reference=[True, False, True, False], vm_min_pu=0.9, vm_max_pu=1.1),
        make_table("load", [1, 2], bus=[2, 4], p_mw=np.array(loads, float)),
        make_table("gen", [1, 2], bus=[1, 3], p_min_mw=np.array(least, float), p_max_mw=500.0, cost_p=costs),
        make_table("branch", [1, 2, 3, 4], from_bus=[1, 1, 3, 3], to_bus=[2, 2, 4, 4], x_pu=0.05),
        make_table("dcline", [1], from_bus=2, to_bus=4, **line),
    )


def flows(result):
    assert result.status == "optimal", result.message
    return result.dcline[["p_from_mw", "p_to_mw"]].to_numpy().ravel()


@pytest.mark.parametrize(
    ("method", "model"),
    [("central", "ac"), ("aladin", "ac"), ("interior-point", "ac"), ("interior-point", "soc"), ("admm", "dc")],
)
def test_a_line_that_runs_backwards_loses_power(method, model):
    result = opfdist.solve(two_areas(), method, model=model, partition=APART)
    assert flows(result) == pytest.approx([-100, SENT], abs=0.05)
    assert result.objective == pytest.approx(90 * 100 + 10 * (200 + SENT), rel=1e-3)


@pytest.mark.parametrize("line", [{}, {"p_max_mw": -20.0}, {"p_max_mw": np.inf}])
def test_the_limit_has_its_price_and_the_parts_of_the_prices_add_up(line):
    result = opfdist.solve(two_areas(**line), model="dc", partition=APART)
    assert flows(result) == pytest.approx([-100, SENT], abs=1e-3)
    (limit,) = result.limits.query("element == 'dcline'").itertuples()
    assert (limit.limit, limit.bound, limit.price) == ("p_min", -100, pytest.approx(90 - 10 / 0.95, rel=1e-4))
    assert result.bus["lam_energy"].tolist() == pytest.approx([90, 90, 10, 10], rel=1e-4)


def test_between_equal_prices_both_ends_feed_the_fixed_loss():
    assert flows(opfdist.solve(two_areas((10, 10)), model="dc")) == pytest.approx([1 / 1.95] * 2, abs=0.01)


def test_the_check_fails_a_point_that_makes_energy():
    """With the forward formula, 96 MW at the to bus would give the from bus 100."""
    grid = two_areas()
    (cell,) = case_of(grid, Statement(model="dc")).cells()
    state = gather(cell, [(cell.network, opfdist.solve(grid, "central", model="dc").state.solutions[0])])
    assert worst(excesses(cell, {(): state}).values()).absolute < 1e-6
    state.pg[1], state.va[3], state.p_dcline_backward[0] = 2.96, -2.96 * 0.025, 0.0
    assert worst(excesses(cell, {(): state}).values()).absolute == pytest.approx((SENT - 96) / 100)
    for losses in ({"loss_mw": -1.0}, {"loss_share": -0.01}):
        with pytest.raises(InputError, match="dcline row 1"):
            opfdist.solve(two_areas(**losses))


def cheapest(grid):
    """Solve an LP in the two units and what each line sends, for every choice of directions."""
    lines, costs = grid.dcline, []
    for directions in itertools.product((0, 1), repeat=len(lines)):
        balance, load, bounds = np.eye(2, 2 + len(lines)), grid.load["p_mw"].to_numpy().copy(), []
        for k, (line, sender) in enumerate(zip(lines.itertuples(), directions, strict=True)):
            kept = 1 - line.loss_share
            balance[[sender, 1 - sender], 2 + k] = -1, kept
            load[1 - sender] += line.loss_mw
            bounds.append(
                (line.loss_mw / (1 + kept), (line.loss_mw - line.p_min_mw) / kept if sender else line.p_max_mw)
            )
        prices = [cost.coefficients[1] for cost in grid.gen["cost_p"]] + [0] * len(lines)
        costs.append(linprog(prices, A_eq=balance, b_eq=load, bounds=[(0, 500), (0, 500), *bounds]).fun)
    return min(cost for cost in costs if cost is not None)


@pytest.mark.parametrize("seed", range(8))
def test_any_prices_give_the_best_real_operating_point(seed):
    rng = np.random.default_rng(seed)
    grid = two_areas(rng.uniform(-50, 20, 2), rng.uniform(5, 100, 2))
    ranges = {"p_min_mw": (-200, -20), "p_max_mw": (20, 200), "loss_mw": (0, 2), "loss_share": (0.01, 0.1)}
    columns = {name: rng.uniform(*ends, 2) for name, ends in ranges.items()}
    grid = replace(grid, dcline=make_table("dcline", [1, 2], from_bus=2, to_bus=4, **columns))
    result = opfdist.solve(grid, model="dc", partition=APART)
    ends = flows(result).reshape(2, 2)
    assert result.objective == pytest.approx(cheapest(grid), rel=1e-4)
    assert ends.sum(axis=1) == pytest.approx(columns["loss_mw"] + columns["loss_share"] * ends.max(axis=1), abs=2e-3)


def paid_to_burn():
    """The second area can take only 20 MW, so a line that ran both ways could burn more than a real one."""
    return two_areas((-50, 10), (200, 20))


@pytest.mark.parametrize(("method", "model"), [("central", "ac"), ("aladin", "ac"), ("admm", "dc")])
def test_a_negative_price_does_not_run_a_line_both_ways(method, model):
    result = opfdist.solve(paid_to_burn(), method, model=model, partition=APART)
    assert flows(result) == pytest.approx([21 / 0.95, -20], abs=0.05)
    assert "one way" in result.message
    assert result.iterations == len(result.history)


def test_a_relaxation_says_that_its_line_runs_both_ways():
    with pytest.warns(match="both ways"):
        assert "lower bound" in opfdist.solve(paid_to_burn(), model="soc").notes[-1]


def test_a_surplus_that_only_both_ways_could_burn_is_infeasible():
    result = opfdist.solve(two_areas(least=(202, 202)), model="dc", partition=APART)
    assert (result.status, "both ways" in result.message) == ("infeasible", True)


def test_the_capacity_proof_and_the_diagnosis_count_the_losses_backwards():
    assert opfdist.solve(two_areas(loads=(590, 409.5)), model="dc").capacity["gap_mw"].tolist() == pytest.approx(
        [0.5 + 0.05 / 1.95]
    )
    grid = two_areas(loads=(610, 0))
    assert "DC lines bring at most 100 MW" in opfdist.solve(grid, model="dc").message
    grid = two_areas(loads=(300, 0))
    grid.branch.loc[[1, 2], "rate_from_mva"] = 95.0
    relaxed = opfdist.solve(grid, model="dc").relaxed
    assert relaxed[["element", "limit", "needed"]].to_numpy().tolist() == [
        ["dcline", -100, pytest.approx(-110, abs=0.01)]
    ]


def test_a_split_folder_gives_the_same_flows(tmp_path):
    for number, (grid, wanted) in enumerate([(two_areas(), [-100, SENT]), (paid_to_burn(), [21 / 0.95, -20])]):
        opfdist.split(grid, tmp_path / str(number), partition=APART)
        result = opfdist.solve(tmp_path / str(number))
        assert flows(result) == pytest.approx(wanted, abs=0.01)
        assert result.violation < 1e-5


@pytest.mark.parametrize("horizon", [None, 2])
def test_each_period_has_its_own_direction(horizon):
    profile = pd.DataFrame({"time": [1, 2, 3], "price:gen:1": [-50, 90, -50]})
    result = opfdist.solve(paid_to_burn(), model="dc", partition=APART, profile=profile, horizon=horizon)
    assert flows(result) == pytest.approx([21 / 0.95, -20, -100, SENT, 21 / 0.95, -20], abs=0.01)


@pytest.mark.parametrize("more", [{}, {"no_screening": True}])
def test_a_line_runs_backwards_under_outages(more):
    grid = two_areas()
    grid.branch.loc[[3, 4], "rate_from_mva"] = 250.0
    result = opfdist.solve(grid, model="dc", partition=APART, outages="branches", **more)
    assert flows(result) == pytest.approx([-(50 * 0.95 - 1), 50], abs=0.01)


def test_a_warm_start_across_a_cut_saves_rounds():
    grid = two_areas(loads=(50, 200))
    first = opfdist.solve(grid, partition=APART)
    assert opfdist.solve(grid, partition=APART, warm_start=first).iterations < first.iterations


def two_area_net(prices, **line):
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    for price in prices:
        bus = pp.create_bus(net, 380, min_vm_pu=0.9, max_vm_pu=1.1)
        pp.create_poly_cost(net, pp.create_ext_grid(net, bus, min_p_mw=0, max_p_mw=500), "ext_grid", price)
        pp.create_load(net, bus, 200)
    no_q = {f"{side}_q_{end}_mvar": 0 for side in ("min", "max") for end in ("from", "to")}
    pp.create_dcline(net, 0, 1, loss_percent=2, vm_from_pu=1, vm_to_pu=1, **line, **no_q)
    return net


def test_a_nets_line_that_is_opened_backwards_needs_more_than_the_load():
    grid = opfdist.load(two_area_net((90, 10), p_mw=10, loss_mw=0, max_p_mw=100))
    grid.dcline["p_min_mw"] = -100.0
    assert opfdist.solve(grid).gen["p_mw"].sum() == pytest.approx(402, abs=1e-3)


def test_matpower_limits_what_enters_at_the_to_end(tmp_path):
    write_case(two_areas(), tmp_path / "two.m")
    assert f"{-SENT:.6f}"[:-1] in (tmp_path / "two.m").read_text()
    assert flows(opfdist.solve(tmp_path / "two.m", model="dc")) == pytest.approx([-100, SENT], abs=1e-3)


@pytest.mark.parametrize(
    ("p_mw", "min_p_mw", "prices", "wanted"),
    [
        (10, -100, (90, 10), [-99 / 1.02, 100]),
        (-10, -100, (90, 10), [-99 / 1.02, 100]),
        (-10, -100, (10, 90), [80, -79 / 1.02]),
        (-10, np.nan, (90, 10), [-79 / 1.02, 80]),
        (10, 30, (90, 10), [30, -29 / 1.02]),
    ],
)
def test_a_net_sends_between_its_min_p_mw_and_max_p_mw(p_mw, min_p_mw, prices, wanted):
    net = two_area_net(prices, p_mw=p_mw, loss_mw=1, max_p_mw=80, min_p_mw=min_p_mw)
    opfdist.runopp(net)
    assert net.res_dcline.loc[0, ["p_from_mw", "p_to_mw"]].tolist() == pytest.approx(wanted, abs=1e-3)
    assert net.res_ext_grid["p_mw"].sum() == pytest.approx(400 + sum(wanted), abs=1e-3)
    sent = dc_set_points(net.dcline, opfdist.solve(net).dcline).item()
    assert sent == pytest.approx(wanted[0] if wanted[0] > 0 else -wanted[1], abs=1e-3)
