from dataclasses import replace

import numpy as np
import pandas as pd

from tests.core.random_grids import random_grid


def rough_grid(seed):
    """A random grid with further parallel branches, some reversed, and angle limits on both sides, one or none."""
    grid, random = random_grid(seed), np.random.default_rng(seed)
    twins = grid.branch.sample(4, replace=True, random_state=seed)
    is_turned = np.arange(4) % 2 == 0
    twins.loc[is_turned, ["from_bus", "to_bus"]] = twins.loc[is_turned, ["to_bus", "from_bus"]].to_numpy()
    twins = twins.assign(x_pu=random.uniform(0.1, 0.3, 4), tap=random.uniform(0.98, 1.02, 4))
    twins = twins.assign(angle_min_degree=[-2, -3, -np.inf, -100], angle_max_degree=[3, 2, 4, 120])
    twins.index = pd.Index(grid.branch.index.max() + 1 + np.arange(4), name=grid.branch.index.name)
    return replace(grid, branch=pd.concat([grid.branch, twins]))
