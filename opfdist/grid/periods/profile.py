"""Reads a profile: what the loads draw, what the generators can give and what they cost, period by period."""

import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.files.table import TIME, Table, read_table
from opfdist.grid.grid import Grid
from opfdist.grid.periods.names import Element, Names, labels, normalised

MAX_VALUES = 50_000_000  # periods × elements; beyond this the arrays alone take gigabytes

_LOAD = ("load", "load_multiplier", "load_factor", "load_scale")
_UNITS = re.compile(r"(.+?)(?:_([pq]))?_(mw|mvar)")


@dataclass(frozen=True)
class Profile:
    """The arrays have a row for each period and a column for each row of Grid.load or Grid.gen, in MW and Mvar."""

    times: pd.DatetimeIndex  # at which the periods start
    hours: float
    load: Array  # complex, consumed
    p_min: Array
    p_max: Array
    price: Array  # NaN in the columns of the generators that keep their cost curve

    @classmethod
    def flat(cls, grid: Grid, times: pd.DatetimeIndex, hours: float) -> Self:
        """Return the profile in which every period is the case as it stands."""
        gen, load = grid.gen, grid.load
        if len(times) * (len(gen) + len(load)) > MAX_VALUES:
            raise InputError(f"{len(times):,} periods are too many for {grid.name}. Solve a shorter stretch at a time.")
        columns = (load["p_mw"] + 1j * load["q_mvar"], gen["p_min_mw"], gen["p_max_mw"], np.full(len(gen), np.nan))
        return cls(times, hours, *(np.tile(np.asarray(column), (len(times), 1)) for column in columns))

    def limit(self, position: int, available_mw: Array) -> None:
        """Cap a generator's power in both directions. A Pmin above the cap follows it, and so does a fixed unit."""
        low, high = self.p_min[0, position], self.p_max[0, position]
        if low == high:
            self.p_min[:, position] = self.p_max[:, position] = available_mw if high >= 0 else -available_mw
        else:
            self.p_min[:, position] = np.clip(low, -available_mw, available_mw)
            self.p_max[:, position] = np.clip(high, -available_mw, available_mw)


def read_profile(source: Any, grid: Grid) -> Profile:
    """Read a CSV file or a DataFrame. docs/multistage.md lists the columns."""
    table = read_table(source, [TIME], [_LOAD, "price"], others=True, name="The profile")
    columns = _classify(table, grid)
    if not (columns or "load" in table or "price" in table):
        raise table.error(None, "there is no column beside the times. Add `load`, a multiplier on every demand")
    profile = Profile.flat(grid, _times(table, source), table.step_hours())
    nominal = profile.load[0].copy()
    if "load" in table:
        profile.load[:, grid.load["is_demand"].to_numpy(bool)] *= _not_negative(table, "load")[:, None]
    if "price" in table:
        profile.price[:, _at_reference(table, grid)] = table.numbers("price")[:, None]
    for (element, kind), column in columns.items():
        if kind == "price":
            profile.price[:, element.position] = table.numbers(column)
        elif element.table == "gen":
            profile.limit(element.position, _available(table, column, kind, grid.gen.iloc[element.position]))
        elif kind == "share":
            profile.load[:, element.position] *= table.numbers(column)
        elif kind == "mw":
            _set_load(profile, grid, element, nominal, table.numbers(column))
    for (element, kind), column in columns.items():
        if kind == "mvar":
            profile.load.imag[:, element.position] = _sign(grid, element) * table.numbers(column)
    return profile


def _times(table: Table, source: Any) -> pd.DatetimeIndex:
    """A DataFrame's times keep their zone, which their text does not name."""
    times = table.times()
    if isinstance(source, pd.DataFrame) and times.tz is not None:
        for kind in (source.index.dtype, *source.dtypes):
            if isinstance(kind, pd.DatetimeTZDtype):
                return times.tz_convert(kind.tz)
    return times


def _classify(table: Table, grid: Grid) -> dict[tuple[Element, str], str]:
    """Return the further columns by their element and kind: share, mw, mvar or price."""
    names = Names(grid) if table.others else None
    found: dict[tuple[Element, str], str] = {}
    for column in table.others:
        assert names is not None
        name, kind = _split(column, names)
        try:
            element = names.find(name)
        except ValueError as cause:
            examples = " or ".join(labels(grid.load[:1]) + labels(grid.gen[:1]))
            known = f"The known columns are time, load, price, and those of one element, such as {examples}"
            raise table.error(None, f"the column {column[:60]!r} {str(cause).rstrip('.')}\n{known}") from None
        if (element.table, kind) in (("load", "price"), ("gen", "mvar")):
            which = "a price is for a generator" if kind == "price" else "Mvar are for a fixed load"
            raise table.error(None, f"the column {column!r} does not fit its element: {which}")
        for rival in ("share", "mw") if kind in ("share", "mw") else (kind,):
            if (element, rival) in found:
                raise table.error(None, f"the columns {found[element, rival]!r} and {column!r} set the same thing")
        found[element, kind] = column
    return found


def _split(column: str, names: Names) -> tuple[str, str]:
    """Return the element's name in a header, and the column's kind."""
    key = normalised(column)
    if key in names:
        return key, "share"
    if key.startswith("price_") or key.endswith("_price"):
        return key.removeprefix("price_").removesuffix("_price"), "price"
    if match := _UNITS.fullmatch(key):
        return match[1], match[3]
    return key.removeprefix("availability_").removesuffix("_availability"), "share"


def _not_negative(table: Table, column: str, most: float = np.inf) -> Array:
    values = table.numbers(column)
    if (wrong := np.flatnonzero((values < 0) | (values > most))).size:
        value = values[wrong[0]]
        cause = "is negative" if value < 0 else "is above 1. It is a share of Pmax; for MW, end the header with _mw"
        raise table.error(int(wrong[0]), f"{column} {value:g} {cause}")
    return values


def _at_reference(table: Table, grid: Grid) -> Array:
    """Return which generators the plain `price` is for: the external grids, or else those at a reference bus."""
    gen = grid.gen
    chosen = gen["bus"].isin(grid.bus.index[grid.bus["is_reference"]]) & ~gen.index.isin(grid.storage["gen"])
    if (external := chosen & (gen["table"] == "ext_grid")).any():
        chosen = external
    if not chosen.any():
        raise table.error(None, "price is for the generators at the reference bus, and there are none. Use price_gen_1")
    return chosen.to_numpy(bool)


def _available(table: Table, column: str, kind: str, gen: pd.Series) -> Array:
    if kind == "mw":
        return _not_negative(table, column)
    rating = gen["p_max_mw"] if gen["p_max_mw"] > 0 else -gen["p_min_mw"]
    if not np.isfinite(rating):
        raise table.error(None, f"{column} is a share of Pmax, but that unit has none. Give MW, as {column}_mw")
    return rating * _not_negative(table, column, 1.0)


def _sign(grid: Grid, element: Element) -> int:
    """Absolute values are in the sign of the user's own table, and a static generator's is generation."""
    return -1 if grid.load["table"].iloc[element.position].endswith("sgen") else 1


def _set_load(profile: Profile, grid: Grid, element: Element, nominal: Array, p_mw: Array) -> None:
    """Q keeps the case's power factor, where the case has a P to take it from."""
    position, consumed = element.position, _sign(grid, element) * p_mw
    if nominal[position].real:
        profile.load[:, position] = consumed * nominal[position] / nominal[position].real
    else:
        profile.load.real[:, position] = consumed
