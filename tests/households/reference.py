"""The fleet's QP and batteries written out again from the paper, in dense form and with none of opfdist's code."""

import numpy as np
import pandas as pd
import piqp
from scipy import sparse

DEFAULT = {"capacity_kwh": 2, "initial_kwh": 1, "charge_kw": 0.5, "discharge_kw": 0.5, "retention": 0.99}
DEFAULT |= {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}


def net_load(homes, rows, seed=0, minutes=30):
    random = np.random.default_rng(seed)
    wave = np.sin(np.arange(rows)[:, None] / 3 + random.uniform(0, 1, homes))
    kw = np.round(0.6 + 0.7 * wave + random.normal(0, 0.2, (rows, homes)), 3)
    times = pd.date_range("2026-03-01", periods=rows, freq=f"{minutes}min", name="time")
    return pd.DataFrame(kw, times, [f"h{n}" for n in range(homes)])


def mixed_batteries(net, seed=0, size=1.0):
    count, uniform = net.shape[1], np.random.default_rng(seed).uniform
    capacity = size * uniform(0.5, 4, count)
    return pd.DataFrame(
        {
            "home": net.columns,
            "capacity_kwh": capacity,
            "initial_kwh": capacity * uniform(-0.3, 1.3, count).clip(0, 1),
            "charge_kw": size * uniform(0.2, 1.5, count),
            "discharge_kw": size * uniform(0.2, 1.5, count),
            "retention": uniform(0.95, 1.02, count).clip(max=1),
            "charge_efficiency": uniform(0.8, 1.05, count).clip(max=1),
            "discharge_efficiency": uniform(0.8, 1.05, count).clip(max=1),
        }
    )


def default_batteries(net):
    return pd.DataFrame({"home": net.columns} | DEFAULT)


def plan(load, batteries, stored, hours, operator_weight=2.4e6, home_weight=1.0):
    """`load` is the 2T − 1 steps around the present. Return the cost, and each battery's first (u⁺, u⁻)."""
    horizon, homes = (len(load) + 1) // 2, load.shape[1]
    total, eye, t = load.sum(axis=1), np.eye(horizon), np.arange(horizon)
    wanted = np.array([total[k : k + horizon].mean() for k in t]) - total[horizon - 1 :]
    hessians, exchanges, rows, low, high, lower, upper = ([] for _ in range(7))
    for b, now in zip(batteries.itertuples(), stored, strict=True):
        exchanges.append(np.hstack([eye, b.discharge_efficiency * eye]))
        hessians.append(home_weight * (np.eye(2 * horizon) + exchanges[-1].T @ exchanges[-1]))
        filling, left = hours * np.tril(b.retention ** np.abs(t[:, None] - t)), now * b.retention ** (t + 1)
        rows.append(np.block([[b.charge_efficiency * filling, filling], [eye / b.charge_kw, -eye / b.discharge_kw]]))
        low += [*-left, *np.zeros(horizon)]
        high += [*(b.capacity_kwh - left), *np.ones(horizon)]
        lower += [0] * horizon + [-b.discharge_kw] * horizon
        upper += [b.charge_kw] * horizon + [0] * horizon
    weight, free = operator_weight / (horizon * homes**2), np.full(horizon, np.inf)
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-9
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-12
    solver.setup(
        sparse.block_diag([*hessians, 2 * weight * eye], "csc"),
        np.zeros(len(lower) + horizon),
        sparse.csc_array(np.hstack([*exchanges, -eye])),
        wanted,
        sparse.block_diag([*rows, np.zeros((0, horizon))], "csc"),
        np.array(low),
        np.array(high),
        np.append(lower, -free),
        np.append(upper, free),
    )
    assert solver.solve() == piqp.PIQP_SOLVED
    return solver.result.info.primal_obj, solver.result.x[:-horizon].reshape(-1, 2, horizon)[:, :, 0].T


def next_charge(batteries, stored, charge, discharge, hours):
    return batteries.retention.to_numpy() * stored + hours * (
        batteries.charge_efficiency.to_numpy() * charge + discharge
    )


def closed_loop(net, batteries, horizon, steps, forecast=None, **weights):
    """Return the first step's cost, and the moves as steps × (u⁺, u⁻) × batteries."""
    hours = (net.index[1] - net.index[0]).total_seconds() / 3600
    ahead = (net if forecast is None else forecast).to_numpy()
    stored, costs, moves = batteries.initial_kwh.to_numpy(float), [], []
    for k in range(horizon - 1, horizon - 1 + steps):
        load = np.vstack([net.to_numpy()[k - horizon + 1 : k], ahead[k : k + horizon]])
        cost, move = plan(load, batteries, stored, hours, **weights)
        stored = next_charge(batteries, stored, *move, hours).clip(0, batteries.capacity_kwh.to_numpy())
        costs.append(cost)
        moves.append(move)
    return costs[0], np.array(moves)


def moves_of(result, batteries):
    wide = result.homes.pivot(index="time", columns="home")
    return np.stack([wide[column][batteries.home].to_numpy() for column in ("charge_kw", "discharge_kw")], axis=1)


def assert_feasible(result, batteries, slack=1e-9):
    stored = batteries.initial_kwh.to_numpy(float)
    for charge, discharge in moves_of(result, batteries):
        stored = next_charge(batteries, stored, charge, discharge, result.extras["step_hours"])
        assert (charge >= 0).all() and (discharge <= 0).all()
        assert (charge / batteries.charge_kw - discharge / batteries.discharge_kw <= 1 + slack).all()
        assert (stored >= -slack).all() and (stored <= batteries.capacity_kwh + slack).all()
