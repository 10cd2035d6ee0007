"""Seeded rated feeders from 0.4 to 110 kV, radial or weakly meshed, and the ways to write one case differently."""

from dataclasses import replace

import numpy as np
import pandas as pd

from opfdist.grid.costs import PiecewiseLinear, Polynomial
from opfdist.grid.grid import Grid, make_table

# By voltage in kV: a bus's mean load in MW, and the ratio of reactance to resistance.
LEVELS = {0.4: (0.003, 0.5), 10.0: (0.12, 0.8), 20.0: (0.3, 1.0), 33.0: (0.9, 1.6), 110.0: (6.0, 3.0)}


def random_feeder(seed, base_mva=100.0):
    """Each rating is 3 to 60 % above its flow without local generation, and the voltage falls by 2 to 7 %."""
    rng = np.random.default_rng(seed)
    kv = float(rng.choice(list(LEVELS)))
    (mean_mw, x_over_r), size = LEVELS[kv], int(rng.integers(12, 90))
    ends = [(bus - 1 if rng.random() < 0.7 else int(rng.integers(bus)), bus) for bus in range(1, size)]
    ends += [tuple(rng.choice(size, 2, replace=False)) for _ in range(rng.integers(1, 4) * (rng.random() < 0.5))]
    near, far = np.array(ends).T
    load = mean_mw * rng.uniform(0.2, 1.8, size) * (rng.random(size) < 0.85) * (1 + 1j * rng.uniform(0.1, 0.5, size))
    load[0], load[-1] = 0, mean_mw * (1 + 0.3j)

    impedance = rng.uniform(0.2, 1.8, len(ends)) * (1 + 1j * x_over_r * rng.uniform(0.8, 1.2, len(ends)))
    incidence = (np.eye(size)[near] - np.eye(size)[far])[:, 1:]
    drop = np.linalg.solve(incidence.T @ (incidence / impedance[:, None]), load[1:].conj() / base_mva)
    flow_mva = base_mva * np.abs(incidence @ drop / impedance)
    impedance *= rng.uniform(0.02, 0.07) / drop.real.max()
    rating = (flow_mva + 0.3 * mean_mw) * rng.uniform(1.03, 1.6, len(ends)) * 1.08

    total, count, price = load.real.sum(), int(rng.integers(1, 7)), rng.uniform(25, 90)
    capacity = total * rng.uniform(0.03, 0.4, count)
    slopes = price * rng.uniform(0.7, 1.15, count) * (rng.random(count) < 0.8)
    curvatures = price * rng.uniform(0, 0.2, count) / capacity * (rng.random(count) < 0.5)
    reactive = np.append(total * 2, capacity * 0.33 * (rng.random(count) < 0.5))
    costs = [Polynomial((0.0, price)), *(Polynomial((0.0, b, a)) for b, a in zip(slopes, curvatures, strict=True))]
    rows, is_source = np.arange(size) + 1, np.arange(size) == 0
    return Grid(
        f"feeder {seed}",
        base_mva,
        bus=make_table(
            "bus",
            rows,
            base_kv=kv,
            is_reference=is_source,
            vm_min_pu=np.where(is_source, 1.0, 0.93),
            vm_max_pu=np.where(is_source, rng.choice([1.0, 1.03]), 1.06),
        ),
        load=make_table("load", rows, bus=rows, p_mw=load.real, q_mvar=load.imag),
        gen=make_table(
            "gen",
            np.arange(count + 1) + 1,
            bus=np.append(1, rng.choice(rows[1:], count)),
            p_min_mw=np.append(rng.choice([0.0, -2 * total]), np.zeros(count)),
            p_max_mw=np.append(rng.choice([2 * total, 9999.0]), capacity),
            q_min_mvar=-reactive,
            q_max_mvar=reactive,
            cost_p=costs,
        ),
        branch=make_table(
            "branch",
            np.arange(len(ends)) + 1,
            from_bus=near + 1,
            to_bus=far + 1,
            r_pu=impedance.real,
            x_pu=impedance.imag,
            rate_from_mva=rating,
            rate_to_mva=rating,
            limits_current=rng.random() < 0.3,
        ),
    )


def on_base(grid, factor):
    """The same grid on a base power that is `factor` times as large."""
    branch = grid.branch.copy()
    branch[["r_pu", "x_pu", "r_asym_pu", "x_asym_pu"]] *= factor
    branch[["g_from_pu", "b_from_pu", "g_to_pu", "b_to_pu"]] /= factor
    return replace(grid, base_mva=grid.base_mva * factor, branch=branch)


def in_currency(grid, rate):
    def converted(cost):
        if isinstance(cost, PiecewiseLinear):
            return PiecewiseLinear(tuple((power, rate * value) for power, value in cost.points))
        return cost and Polynomial(tuple(rate * coefficient for coefficient in cost.coefficients))

    return replace(grid, gen=grid.gen.assign(cost_p=grid.gen.cost_p.map(converted)))


def shuffled(grid, seed):
    tables = ("bus", "load", "gen", "branch")
    return replace(grid, **{name: getattr(grid, name).sample(frac=1, random_state=seed) for name in tables})


def with_unused_units(grid, price, piecewise=False):
    """Add a unit that could shed each load, at this price a MWh."""
    loads = grid.load[grid.load.p_mw > 0]
    cost = PiecewiseLinear(((0.0, 0.0), (1.0, price))) if piecewise else Polynomial((0.0, price))
    numbers = grid.gen.index.max() + 1 + np.arange(len(loads))
    limits = {"p_min_mw": 0.0, "p_max_mw": loads.p_mw.to_numpy(), "q_min_mvar": 0.0, "q_max_mvar": 0.0}
    units = make_table("gen", numbers, bus=loads.bus.to_numpy(), cost_p=[cost] * len(loads), **limits)
    return replace(grid, gen=pd.concat([grid.gen, units]))
