"""The grids that these tests share."""

from dataclasses import replace
from functools import cache

import opfdist

case = cache(opfdist.load)
PGLIB30 = "pglib_opf_case30_ieee"


def loaded(name, factor):
    grid = case(name)
    return replace(grid, load=grid.load.assign(p_mw=grid.load.p_mw * factor, q_mvar=grid.load.q_mvar * factor))


def changed(grid, table, number, **values):
    rows = getattr(grid, table).copy()
    rows.loc[number, list(values)] = list(values.values())
    return replace(grid, **{table: rows})
