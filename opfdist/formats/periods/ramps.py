"""Reads ramp limits: one limit for all plants, or a table by generator."""

import os
import re
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.formats.tables.excel.paths import file_of
from opfdist.formats.tables.table import Table, read_table
from opfdist.formats.tables.units import SHARE, OtherUnits, parse_number
from opfdist.grid.grid import Grid
from opfdist.grid.periods.names import Names
from opfdist.grid.periods.profile import RampLimits
from opfdist.magnitudes import LARGEST

_FORMS = "a share of Pmax an hour (10%), a number of MW an hour, none, or a CSV file by generator"
_NEGATIVE = "is negative; a limit is a size, in either direction"
_NUMBER = re.compile(r"[-+]?[0-9][0-9.,]*(?:[eE][-+]?[0-9]+)?")
GEN = ("gen", "generator", "unit")
_UP = ("up_mw_per_h", "up", "up_mw", "ramp_up", "ramp_up_mw", "ramp_up_mw_per_h", "ramp", "ramp_mw_per_h")
_DOWN = ("down_mw_per_h", "down", "down_mw", "ramp_down", "ramp_down_mw", "ramp_down_mw_per_h")
_P_INITIAL = ("initial_mw", "initial", "initial_p_mw", "p_initial_mw", "p_initial", "p0")
_Q_INITIAL = ("initial_mvar", "initial_q_mvar", "q_initial_mvar")


def read_ramps(ramp: Any, grid: Grid) -> RampLimits:
    """Return the limits that `--ramp` gives. Whatever it does not cover keeps the case's own."""
    from_case = grid.gen["ramp_mw_per_h"].to_numpy(float)
    limits = RampLimits(
        from_case.copy(), from_case.copy(), np.full(len(from_case), np.nan), np.full(len(from_case), np.nan)
    )
    if ramp is None:
        return limits
    if is_table(ramp):
        _fill(limits, read_table(ramp, [GEN], [_UP, _DOWN, _P_INITIAL, _Q_INITIAL], name="The ramp table"), grid)
        return limits
    value, is_share = _blanket(ramp)
    p_max = grid.gen["p_max_mw"].to_numpy(float)
    is_plant = (p_max > 0) & ~grid.gen.index.isin(grid.storage["gen"]) & grid.gen["stay"].isna().to_numpy()
    chosen = is_plant if value < np.inf else slice(None)
    limits.up_mw_per_h[chosen] = limits.down_mw_per_h[chosen] = _of(value, p_max[chosen]) if is_share else value
    return limits


def is_table(ramp: Any) -> bool:
    is_file = isinstance(ramp, str) and os.path.isfile(file_of(ramp))
    return is_file or isinstance(ramp, pd.DataFrame | os.PathLike)


def _of(share: Any, rating: Any) -> Array:
    """A unit without a rating has no limit, whatever the share."""
    is_rated = np.isfinite(rating) & np.isfinite(share)
    return np.where(is_rated, share * np.where(is_rated, rating, 1.0), np.inf)


def _blanket(ramp: Any) -> tuple[float, bool]:
    if isinstance(ramp, Real) and not isinstance(ramp, bool):
        ramp = repr(float(ramp))
    if not isinstance(ramp, str):
        raise InputError(f"ramp must be {_FORMS}, not {type(ramp).__name__}.")
    try:
        return _limit(ramp)
    except ValueError as cause:
        if os.path.splitext(file_of(ramp))[1][1:].isalpha():
            raise InputError(f"{ramp}: there is no such file.") from None
        raise InputError(f"The ramp {ramp!r} {cause}. Give {_FORMS}.") from None


def _limit(text: str) -> tuple[float, bool]:
    """Return a limit, and whether it is a share. Raises ValueError with the cause."""
    text = text.strip().lower()
    if text == "none":
        return np.inf, False
    number = text.removesuffix("/h").removesuffix("%").removesuffix("mw").strip()
    value = parse_number(number, lambda: None if "," in number else ".")
    if value < 0:
        raise ValueError(_NEGATIVE)
    if value > LARGEST:
        return np.inf, False
    return (value / 100, True) if "%" in text else (value, False)


def _fill(limits: RampLimits, table: Table, grid: Grid) -> None:
    """Up, down and the initial dispatch are in the sign of the user's own table, which for a load is consumption."""
    if not any(column[0] in table for column in (_UP, _DOWN, _P_INITIAL, _Q_INITIAL)):
        raise table.error(None, f"the header has no column {_UP[0]}, {_DOWN[0]} or {_P_INITIAL[0]}")
    rows = generator_rows(table, grid)
    gen = grid.gen.iloc[rows]
    rating = np.where(gen["p_max_mw"] > 0, gen["p_max_mw"], -gen["p_min_mw"])
    up, down = (_limits(table, column[0], rating) for column in (_UP, _DOWN))
    if _DOWN[0] not in table:
        down = up
    sign = gen["sign"].to_numpy()
    for target, values in ((limits.up_mw_per_h, (up, down)), (limits.down_mw_per_h, (down, up))):
        given = np.where(sign > 0, *values)
        target[rows] = np.where(np.isnan(given), target[rows], given)
    for target, column in ((limits.initial_mw, _P_INITIAL[0]), (limits.initial_mvar, _Q_INITIAL[0])):
        target[rows] = sign * table.numbers(column, np.nan)
        table.refuse_unknown(column, np.isnan(target[rows]), "leave the cell empty for a free first period")


def _limits(table: Table, column: str, rating: Array) -> Array:
    """Return MW an hour, and NaN for an empty cell."""
    also: OtherUnits = {"MW": 1.0, "per h": 1.0, SHARE: rating, "pu/h": rating}
    values = table.numbers(column, np.nan, also=also, finite=False)
    table.refuse(values < 0, lambda row: f"{column} {values[row]:g} {_NEGATIVE}")
    values[(values > LARGEST) | table.says(column, "none")] = np.inf
    table.refuse_unknown(column, np.isnan(values), "write none for no limit, or leave the cell empty for the case's")
    return values


def generator_rows(table: Table, grid: Grid, periods: Array | None = None) -> Array:
    """Return each row's position in Grid.gen. A number is that of the results' `gen` column."""
    names, positions = Names(grid, ("gen",)), {}
    for row, text in enumerate(table.texts("gen")):
        try:
            position = _by_number(text, grid) if _NUMBER.fullmatch(text) else names.find(text).position
        except ValueError as cause:
            raise table.error(row, f"gen {text[:60]!r} {cause}") from None
        if (key := (position, None if periods is None else periods[row])) in positions:
            raise table.error(row, f"gen {text[:60]} is listed a second time")
        positions[key] = position
    return np.fromiter(positions.values(), int)


def _by_number(text: str, grid: Grid) -> int:
    number = parse_number(text, lambda: None)
    if number not in grid.gen.index:
        raise ValueError(f"is not a generator of {grid.name}, whose generators count from 1 to {len(grid.gen)}")
    return int(grid.gen.index.get_loc(number))
