"""Shadow prices against finite differences, and the parts of a bus price."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.core as pyo
import pytest

import opfdist
from tests.core.feeders import random_feeder
from tests.multistage.samples import profile
from tests.operation.cases import PGLIB30, case, changed
from tests.studies.studies import INPUTS

# The Grid's columns behind each limit.
COLUMNS = {
    "rating": ["rate_from_mva", "rate_to_mva"],
    **{f"vm_{end}": [f"vm_{end}_pu"] for end in ("min", "max")},
    **{f"p_{end}": [f"p_{end}_mw"] for end in ("min", "max")},
    **{f"{q}_{end}": [f"{q}_{end}_mvar"] for end in ("min", "max") for q in ("q", "q_from", "q_to")},
    **{f"angle_{end}": [f"angle_{end}_degree"] for end in ("min", "max")},
    **{f"capability_{end}": [f"qc1_{end}_mvar", f"qc2_{end}_mvar"] for end in ("min", "max")},
}
GRIDS = [(INPUTS / f"{name}.m", "ac") for name in ("angle_limits", "dc_line", "capability_curve", "dispatchable_load")]
GRIDS += [("pglib_opf_case5_pjm", "ac"), (PGLIB30, "dc"), (3, "ac"), (34, "ac")]


def assert_price(price, step, solve):
    """`solve(x)` eases the limit by x."""
    tighter, looser = (solve(x).objective for x in (-step, step))
    assert price == pytest.approx((tighter - looser) / (2 * step), rel=1e-2)


def test_each_kind_of_limit_in_one_period():
    kinds, rng = set(), np.random.default_rng(0)
    for name, model in GRIDS:
        grid = random_feeder(name) if isinstance(name, int) else case(name)
        limits = opfdist.solve(grid, model=model, regions=3, tol=1e-8).limits
        for _, same in limits.groupby(["element", "limit"]):
            row = same.iloc[rng.integers(len(same))]
            given = getattr(grid, row.element).loc[row.id, COLUMNS[row.limit]]
            assert row.value == pytest.approx(row.bound, rel=1e-4, abs=1e-3)
            assert "capability" in row.limit or row.bound == pytest.approx(given.min())

            def eased(by, row=row, given=given, grid=grid, model=model):
                moved = changed(grid, row.element, row.id, **given + (-by if "min" in row.limit else by))
                return opfdist.solve(moved, "central", model=model, tol=1e-9)

            assert_price(row.price, 1e-5 if row.unit == "pu" else 1e-4 * grid.load["p_mw"].max(), eased)
            kinds.add((row.element, row.limit.split("_")[0]))
    gen = {("gen", kind) for kind in ("p", "q", "capability")}
    assert kinds >= {("branch", "rating"), ("branch", "angle"), ("bus", "vm"), ("dcline", "p"), *gen}


def test_ramps_storage_and_a_users_own_constraint():
    day = profile([0.6, 0.7, 1.2, 0.9], step="30min")

    def solve(method="central", up=60.0, down=40.0, power=6.0, capacity=4.0, cap=0.8, **options):
        def ration(model):
            for period in model.period.values():
                if 3 in period.gens:
                    period.ration = pyo.Constraint(expr=period.pg[3] <= cap)

        ramps = pd.DataFrame({"gen": [1], "up_mw_per_h": up, "down_mw_per_h": down})
        unit = {"bus": [5], "capacity_mwh": capacity, "power_mw": power, "initial_mwh": 2, "round_trip_efficiency": 0.9}
        given = {"profile": day, "ramp": ramps, "storage": pd.DataFrame(unit), "customize": ration, "tol": 1e-9}
        return opfdist.solve(case("case9"), method, model="dc", **given | options)

    limits = solve("aladin", regions=2, time_blocks=2, tol=1e-8).limits
    for argument, usual, chosen, hours in [
        ("up", 60, "limit == 'ramp_up'", 0.5),
        ("down", 40, "limit == 'ramp_down'", 0.5),
        ("power", 6, "id == 4 and limit in ('p_min', 'p_max')", 0.5),
        ("capacity", 4, "limit == 'charge_max'", 1),
        ("cap", 0.8, "id == 'ration'", 0.5),
    ]:
        assert len(rows := limits.query(chosen)), argument
        assert_price(hours * rows["price"].sum(), 1e-3, lambda by, at=argument, x=usual: solve(**{at: x + by}))


def test_a_loads_limits_keep_its_own_sign():
    grid = changed(case("case9"), "gen", 3, p_min_mw=-20.0, p_max_mw=0.0, sign=-1)
    row = opfdist.solve(grid, model="dc").limits.iloc[-1]
    assert (row.element, row.id, row.limit, row.bound) == ("gen", 3, "p_min", 0)


def test_the_loss_part_is_the_reference_price_times_the_marginal_loss():
    grid = case(PGLIB30)
    result = opfdist.solve(grid, regions=3)
    bus = result.bus.set_index("bus")
    assert bus.eval("lam_energy + lam_loss + lam_congestion").tolist() == pytest.approx(bus["lam_p"].tolist())
    assert bus["lam_energy"].tolist() == pytest.approx([bus["lam_p"][1]] * 30)

    # A power flow: all injections and the reference's voltage are held, and no limit is.
    gen = grid.gen.copy()
    for power, unit in (("p", "mw"), ("q", "mvar")):
        held = result.gen[f"{power}_{unit}"].to_numpy()
        gen[f"{power}_min_{unit}"], gen[f"{power}_max_{unit}"] = held - [50, *[0] * 5], held + [50, *[0] * 5]
    free = replace(grid, gen=gen, bus=grid.bus.assign(vm_min_pu=0.8, vm_max_pu=1.2))
    free = changed(free, "bus", 1, vm_min_pu=bus["vm_pu"][1], vm_max_pu=bus["vm_pu"][1])
    flow = opfdist.solve(replace(free, branch=grid.branch.assign(rate_from_mva=np.inf, rate_to_mva=np.inf)), "central")
    factors = flow.bus["lam_p"] / flow.bus["lam_p"][0] - 1
    assert (bus["lam_loss"] / bus["lam_energy"]).tolist() == pytest.approx(factors.tolist(), abs=1e-5)
    assert flow.bus["lam_congestion"].abs().max() < 1e-4 < bus["lam_congestion"].abs().max()


def test_each_island_has_its_own_energy_price_and_dc_has_no_losses():
    bus = opfdist.solve(INPUTS / "two_islands.m", model="dc").bus
    assert bus["lam_energy"].round(6).nunique() == 2 and not bus["lam_loss"].any()
