"""Random dispatch problems on a copper plate, against a linear programme that is written out here."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import opfdist
from tests.multistage.samples import by_time, profile, two_buses

PERIODS, HOURS = 6, 0.5


def lp_cost(load, costs, p_max, ramps, unit):
    """The variables are, for each period: three outputs, charging, discharging and the energy."""
    count = 6 * PERIODS
    x = np.eye(count).reshape(PERIODS, 6, count)
    equations, limits = [], []
    for t in range(PERIODS):
        equations.append((x[t, :3].sum(axis=0) - x[t, 3] + x[t, 4], load[t]))
        kept = (1 - unit["self_discharge_per_h"]) ** HOURS
        flow = HOURS * (unit["charge_efficiency"] * x[t, 3] - x[t, 4] / unit["discharge_efficiency"])
        equations.append(
            (x[t, 5] - flow - kept * x[t - 1, 5], 0) if t else (x[t, 5] - flow, kept * unit["initial_mwh"])
        )
        limits.append((x[t, 3] / unit["charge_mw"] + x[t, 4] / unit["discharge_mw"], 1))
        for g, ramp in ramps.iterrows():
            change, before = (x[t, g] - x[t - 1, g], 0) if t else (x[t, g], ramp["initial_mw"])
            if np.isfinite(before):
                limits += [(change, HOURS * ramp["up"] + before), (-change, HOURS * ramp["down"] - before)]
    equations.append((x[-1, 5], unit["final_mwh"]))
    bounds = [(0, most) for row in p_max for most in (*row, None, None, unit["capacity_mwh"])]
    cost = HOURS * np.column_stack([costs, np.zeros((PERIODS, 3))]).ravel()
    return linprog(cost, *zip(*limits, strict=True), *zip(*equations, strict=True), bounds).fun


@pytest.mark.filterwarnings("ignore:.*at once")
@pytest.mark.parametrize("seed", range(16))
def test_cost_and_feasibility(seed):
    random = np.random.default_rng(seed)
    load, wind, price = (
        random.uniform(0.6, 1.1, PERIODS),
        random.uniform(0.5, 1, PERIODS),
        random.uniform(5, 60, PERIODS),
    )
    up, down = random.uniform(5, 40, (2, 3))
    ramps = pd.DataFrame({"gen": [1, 2, 3], "up": up, "down": down, "initial_mw": [30, np.nan, 20]})
    efficiency = random.uniform(0.8, 1, 2) if seed % 3 else (1, 1)
    unit = {"bus": 2, "capacity_mwh": 12, "charge_mw": 8, "discharge_mw": 10, "initial_mwh": 6, "final_mwh": 9}
    unit |= {"charge_efficiency": efficiency[0], "discharge_efficiency": efficiency[1], "self_discharge_per_h": 0.02}
    costs, p_max = np.tile([0.0, 30, 2], (PERIODS, 1)), np.tile([70.0, 60, 40], (PERIODS, 1))
    costs[:, 0], p_max[:, 2] = price, 40 * wind
    expected = lp_cost(100 * load, costs, p_max, ramps, unit)

    result = opfdist.solve(
        two_buses((70, 60, 40), (99, 30, 2)),
        ["central", "aladin", "interior-point"][seed // 2 % 3],
        model="dc",
        profile=profile(load, "30min", price=price, gen_3=wind),
        ramp=ramps,
        storage=pd.DataFrame([unit]),
        regions=1 + seed % 2,
        time_blocks=3,
    )
    if expected is None:
        assert result.status == "infeasible"
        assert "period " in result.message
    else:
        assert result.status == "optimal"
        assert result.objective == pytest.approx(expected, rel=2e-6)
        assert by_time(result.gen, "p_mw").sum(axis=1) == pytest.approx(100 * load, abs=1e-3)
