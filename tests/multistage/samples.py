"""Small cases and profiles that the multi-stage tests share."""

from pathlib import Path

import numpy as np
import pandas as pd

GRIDS = Path(__file__).parents[2] / "grids"
DAY = GRIDS / "day.csv"


def profile(load=None, step="h", **columns):
    columns = ({} if load is None else {"load": load}) | columns
    count = len(next(iter(columns.values())))
    return pd.DataFrame({"time": pd.date_range("2026-01-12", periods=count, freq=step), **columns})


def morning(count=8):
    return pd.read_csv(DAY)[3 : 3 + count]


def two_buses(p_max=(100, 100), costs=(10, 30), p_min=0, ramp_30=0):
    """100 MW of load, an unrated line, and generators with linear costs. The first is at the reference bus."""
    gen = np.zeros((len(p_max), 21))
    gen[:, [0, 3, 4, 5, 6, 7]] = 2, 100, -100, 1, 100, 1
    gen[0, 0], gen[:, 8], gen[:, 9], gen[:, 18] = 1, p_max, p_min, ramp_30
    return {
        "version": "2",
        "baseMVA": 100.0,
        "bus": np.array(
            [[1, 3, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9], [2, 1, 100, 20, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9]]
        ),
        "gen": gen,
        "branch": np.array([[1, 2, 0.001, 0.05, 0, 0, 0, 0, 0, 0, 1, -360, 360]]),
        "gencost": np.array([[2, 0, 0, 2, cost, 0] for cost in costs], float),
    }


def by_time(table, column, key="gen"):
    return table.pivot(index="time", columns=key, values=column).to_numpy()
