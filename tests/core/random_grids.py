"""Seeded random grids with every kind of branch, small enough to solve in a blink."""

import numpy as np

from opfdist.grid.costs import PiecewiseLinear, Polynomial
from opfdist.grid.grid import Grid, make_table


def random_grid(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(5, 13))
    numbers = rng.permutation(np.arange(1, 100))[:size]
    ends = [(int(rng.integers(bus)), bus) for bus in range(1, size)]
    ends += [tuple(rng.choice(size, 2, replace=False)) for _ in range(size // 2)]
    near, far = numbers[np.array([rng.permutation(pair) for pair in ends]).T]
    count = len(ends)

    def sometimes(low, high, otherwise):
        return np.where(rng.random(count) < 0.4, rng.uniform(low, high, count), otherwise)

    branch = make_table(
        "branch",
        np.arange(count) + 1,
        from_bus=near,
        to_bus=far,
        r_pu=rng.uniform(0.005, 0.03, count),
        x_pu=rng.uniform(0.05, 0.2, count),
        r_asym_pu=sometimes(0, 0.003, 0),
        x_asym_pu=sometimes(-0.01, 0.01, 0),
        g_from_pu=sometimes(0, 0.005, 0),
        b_from_pu=rng.uniform(0, 0.03, count),
        b_to_pu=rng.uniform(0, 0.03, count),
        tap=sometimes(0.97, 1.03, 1),
        shift_degree=sometimes(-1, 1, 0),
        rate_from_mva=sometimes(25, 50, np.inf),
        rate_to_mva=sometimes(25, 50, np.inf),
        limits_current=rng.random(count) < 0.5,
        angle_min_degree=sometimes(-3, -1.5, -np.inf),
        angle_max_degree=sometimes(1.5, 3, np.inf),
    )
    costs = [Polynomial((rng.uniform(0, 50), rng.uniform(10, 40), rng.uniform(0.01, 0.05))) for _ in range(size)]
    costs[1] = PiecewiseLinear(((0, 0), (20, 300), (200, 8000)))
    limits = {"p_min_mw": 0, "p_max_mw": 200, "q_min_mvar": -80, "q_max_mvar": 80}
    line = {"p_max_mw": 15, "loss_mw": 0.2, "loss_share": 0.02}
    line |= {f"q_{end}_{side}_mvar": q for end in ("from", "to") for side, q in (("min", -5), ("max", 5))}
    rows = np.arange(size) + 1
    return Grid(
        f"random {seed}",
        100.0,
        bus=make_table(
            "bus",
            numbers,
            is_reference=rows == 1,
            vm_min_pu=0.94,
            vm_max_pu=1.06,
            gs_mw=rng.uniform(0, 1, size),
            bs_mvar=rng.uniform(-3, 3, size),
        ),
        load=make_table("load", rows, bus=numbers, p_mw=rng.uniform(10, 50, size), q_mvar=rng.uniform(0, 15, size)),
        gen=make_table("gen", rows, bus=numbers, cost_p=costs, **limits),
        branch=branch,
        dcline=make_table("dcline", [1], from_bus=numbers[0], to_bus=numbers[-1], **line),
    )


def random_partition(grid, seed):
    """Regions that need not be connected."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.arange(len(grid.bus)) % rng.integers(2, 6))
    return dict(zip(grid.bus.index.tolist(), labels.tolist(), strict=True))
