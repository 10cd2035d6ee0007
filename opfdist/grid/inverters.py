"""A unit's limits on P and Q together, as a Grid holds them: its apparent power, its power factor and its curve."""

from dataclasses import replace
from typing import Any

import numpy as np

from opfdist.grid.grid import Grid
from opfdist.magnitudes import LARGEST

CURVES = ("q_curve", "nameplate_curve")  # the columns of `gen` whose cells are lists of (P, lowest Q, highest Q)
CURVE_AT_SET_POINT = "the Q limits are those of the capability curve at p_mw, whatever P is dispatched"  # in a note


def curve_fault(cell: Any) -> str:
    """Return what is wrong with a capability curve, or ""."""
    try:
        points = np.array(cell, float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != 2 or points.shape[1] != 3 or not len(points):
        return "must be a list of points (p_mw, q_min_mvar, q_max_mvar), or None"
    if not (np.abs(points) <= LARGEST).all():
        return "has a point that is not finite"
    if (np.diff(points[:, 0]) <= 0).any():
        return "has points that are not in rising order of P"
    return "has a point whose lowest Q is above its highest" if (points[:, 1] > points[:, 2]).any() else ""


def with_inverter_limits(grid: Grid) -> Grid:
    """Return the grid with its units' nameplate data as limits. A curve takes the place of the limits on Q."""
    gen = grid.gen
    has_curve = gen["nameplate_curve"].notna().to_numpy()
    if not has_curve.any() and np.isinf(gen["sn_mva"].to_numpy()).all():
        return grid
    limited = gen.assign(
        s_max_mva=np.minimum(gen["s_max_mva"], gen["sn_mva"]),
        q_curve=np.where(has_curve, gen["nameplate_curve"].to_numpy(), gen["q_curve"].to_numpy()),
        q_min_mvar=np.where(has_curve, -np.inf, gen["q_min_mvar"]),
        q_max_mvar=np.where(has_curve, np.inf, gen["q_max_mvar"]),
        sn_mva=np.inf,
        nameplate_curve=None,
    )
    return replace(grid, gen=limited, notes=tuple(note for note in grid.notes if CURVE_AT_SET_POINT not in note))
