"""Breaker-level versions of a grid: some buses become substations of nodes that couplers join in loops."""

from dataclasses import replace

import numpy as np
import pandas as pd

from opfdist.grid.grid import make_table, next_ids


def with_substations(grid, seed, smallest, largest, has_loops=True):
    """Each coupler's reactance is drawn between `smallest` and `largest`, in per unit."""
    random = np.random.default_rng(seed)
    bus, branch, gen = grid.bus, grid.branch.copy(), grid.gen.copy()
    ends = []
    for number in random.choice(bus.index, max(len(bus) // 3, 3), replace=False):
        added = next_ids(bus, random.integers(2, 6))
        nodes = [number, *added]
        empty = bus.loc[[number] * len(added)].assign(is_reference=False, gs_mw=0.0, bs_mvar=0.0)
        bus = pd.concat([bus, empty.set_axis(pd.Index(added, name="bus"))])
        for table, column in (branch, "from_bus"), (branch, "to_bus"), (gen, "bus"):
            is_here = table[column] == number
            table.loc[is_here, column] = random.choice(nodes, is_here.sum())
        ends += list(zip(nodes[:-1], nodes[1:], strict=True))
        if has_loops:
            ends += [(nodes[-1], nodes[0]), tuple(random.choice(nodes, 2, replace=False))]
    near, far = np.array(ends).T
    x = np.exp(random.uniform(np.log(smallest), np.log(largest), len(ends)))
    r = x * random.choice([0, 0.1], len(ends))
    couplers = make_table("branch", next_ids(branch, len(ends)), from_bus=near, to_bus=far, r_pu=r, x_pu=x)
    return replace(grid, bus=bus, gen=gen, branch=pd.concat([branch, couplers]))
