"""Reads a profile from a table with a row for each period."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.errors import suggest, warn
from opfdist.formats.periods.series import SeriesHeaders, fill_series, precedence
from opfdist.formats.tables.header import header_key
from opfdist.formats.tables.table import TIME, Table, read_table
from opfdist.formats.tables.times import NOMINAL_DAY, TimeError, step_hours
from opfdist.formats.tables.units import SHARE, split_unit
from opfdist.grid.grid import Grid
from opfdist.grid.periods.names import Element, Names, labels, normalised
from opfdist.grid.periods.profile import GROUPS, Profile
from opfdist.grid.periods.schedule import SERIES

_LOAD = ("load", "load_multiplier", "load_factor", "load_scale")
_TIME = (*TIME[:-1], "hour", "period", "step", "t", TIME[-1])
_NUMBER = re.compile(r"[0-9]{1,6}(?:[.,][0-9]+)?")
_SPREADSHEET_DATE = re.compile(r"[2-7][0-9]{4}(?:[.,][0-9]+)?")
_LONGEST_HOURS = 2_000_000  # from the nominal day, pandas's times reach a little further
_KINDS = {"power": "mw", "reactive power": "mvar"}  # of a column, by the kind of its unit
_PRICE_UNITS = {"per MWh": 1.0, "€": 1.0}  # any currency counts as the case's own


@dataclass(frozen=True)
class ProfileTable:
    """A profile's cells and times, before any grid gives its columns their meaning."""

    table: Table
    times: pd.DatetimeIndex
    hours: float
    notes: tuple[str, ...] = ()

    def flat(self, grid: Grid) -> Profile:
        return replace(Profile.flat(grid, self.times, self.hours), notes=self.notes)


def read_profile(source: Any, grid: Grid) -> Profile:
    """Read a CSV file or a DataFrame. docs/multistage.md lists the columns."""
    table = read_cells(source)
    columns = classify(table, grid)
    if not set(table.columns) - {"time", "date"}:
        raise table.error(None, "there is no column beside the times. Add `load`, a multiplier on every demand")
    return filled(timed_table(table, source).flat(grid), table, columns, grid)


def read_shared_profile(source: Any) -> ProfileTable:
    """Read the times of a split folder's periods, and the columns that hold for all its regions."""
    table = read_cells(source)
    if table.others:
        raise table.error(
            None,
            f"the column {table.others[0][:60]!r} is not time, load, price, pv or sgen. In a split folder, that of one "
            "element belongs in its owner's region-NAME.csv; `opfdist split --profile` writes those",
        )
    return timed_table(table, source)


def read_own_profile(shared: ProfileTable, source: Any, grid: Grid) -> Profile:
    """Return a region's profile: the shared columns where it has units for them, and then those of its own file."""
    profile = filled(shared.flat(grid), shared.table, {}, grid, is_shared=True)
    if source is None:
        return profile
    timed = timed_table(read_cells(source), source)
    if list(timed.times) != list(shared.times):
        its, theirs = (f"{len(each.times)} from {each.times[0]} to {each.times[-1]}" for each in (timed, shared))
        raise timed.table.error(None, f"its times are {its}, but those of {shared.table.source} are {theirs}")
    return filled(profile, timed.table, classify(timed.table, grid), grid)


def read_cells(source: Any, required: Sequence[Any] = (_TIME,), name: str = "The profile") -> Table:
    optional: list[Any] = [_LOAD, "price", *GROUPS, *([_TIME] if _TIME not in required else [])]
    return read_table(source, list(required), optional, others=True, name=name)


def timed_table(table: Table, source: Any) -> ProfileTable:
    return _numbered(table) or ProfileTable(table, _times(table, source), table.step_hours())


def filled(
    profile: Profile,
    table: Table,
    columns: dict[tuple[Element, str], str],
    grid: Grid,
    is_shared: bool = False,
    base: Profile | None = None,
) -> Profile:
    """Apply a table's columns to the profile. A scenario's shares multiply the values of its `base` profile."""
    fill_series(profile, table, {key: column for key, column in columns.items() if key[1] in SERIES}, grid)
    columns = {key: column for key, column in columns.items() if key[1] not in SERIES}
    if "load" in table:
        profile.load[:, grid.load["is_demand"].to_numpy(bool)] *= _not_negative(table, "load")[:, None]
    if "price" in table and (not is_shared or grid.bus["is_reference"].any()):
        for position in np.flatnonzero(_at_reference(table, grid)).tolist():
            profile.reprice([position], _prices(table, "price", position, base))
    for group in (group for group in GROUPS if group in table):
        if not (members := _members(grid, group)) and not is_shared:
            raise table.error(None, f"the column {group!r} is for every {group} unit, but {grid.name} has none")
        columns = {(one, "share"): group for one in members if (one, "mw") not in columns} | columns
    for (element, kind), column in sorted(columns.items(), key=lambda item: item[0][1] == "mvar"):
        position = element.position
        if kind == "price":
            profile.reprice([position], _prices(table, column, position, base))
        elif element.table == "gen":
            profile.limit(grid, position, _available(table, column, kind, grid, position, base))
        elif kind == "share":
            profile.load[:, position] *= table.numbers(column, unit=SHARE)
        else:
            _set_load(profile, grid.load.iloc[position], position, kind, table.numbers(column, unit=kind))
    return profile


def _prices(table: Table, column: str, position: int, base: Profile | None) -> Array:
    """A scenario may give a percentage of the profile's price. One figure must not flatten a price that varies."""
    if base is None or not base.has_own_price[position]:
        return table.numbers(column, unit="€/MWh", also=_PRICE_UNITS)
    usual = base.price[:, position]
    replaces = np.isfinite(table.numbers(column, unit="€/MWh", also={**_PRICE_UNITS, SHARE: np.inf}))
    if "time" not in table and np.ptp(usual) > 0:
        hint = "Give a share of it, such as 120%, or add a column time"
        table.refuse(replaces, f"one {column} for all periods would erase the profile's, which varies. {hint}")
    if replaces.any():
        warn(f"{table.source}: its {column} replaces the profile's. A share, such as 120%, would multiply that.")
    return table.numbers(column, unit="€/MWh", also={**_PRICE_UNITS, SHARE: usual})


def _numbered(table: Table) -> ProfileTable | None:
    """Read times that are plain numbers: hours, unless the header gives another unit."""
    unit, is_hours = table.units.get("time"), header_key(table.headers["time"]) == "hour"
    texts = table.texts("time")
    if not _NUMBER.fullmatch(texts[0]) or _SPREADSHEET_DATE.fullmatch(texts[0]):
        return None
    is_elapsed = unit is not None or is_hours
    hours = table.numbers("time", unit="h")
    if not is_elapsed and (wrong := np.flatnonzero(np.diff(hours) != 1)).size:
        cause = f"period {hours[wrong[0] + 1]:g} follows {hours[wrong[0]]:g}, but periods must count up by 1"
        raise table.error(int(wrong[0]) + 1, f"{cause}. For elapsed time, name the column time (h) or time (min)")
    if np.ptp(hours) > _LONGEST_HOURS:
        raise table.error(None, f"the times span more than {_LONGEST_HOURS:,} hours")
    times = pd.DatetimeIndex(NOMINAL_DAY + pd.to_timedelta(np.round((hours - hours[0]) * 3600), unit="s"))
    try:
        timed = ProfileTable(table, times, step_hours(times))
    except TimeError as cause:
        raise table.error(cause.position, f"time {texts[cause.position]!r} {cause}") from None
    note = f"{table.source} numbers its periods, so each is taken as one hour. For another length, give times."
    return timed if is_elapsed else replace(timed, notes=(note,))


def _members(grid: Grid, group: str) -> list[Element]:
    return [
        Element(name, position)
        for name in ("load", "gen")
        for position in np.flatnonzero(getattr(grid, name)["table"] == group).tolist()
    ]


def _times(table: Table, source: Any) -> pd.DatetimeIndex:
    """A DataFrame's times keep their zone, which their text does not name."""
    times = table.times()
    if isinstance(source, pd.DataFrame) and times.tz is not None:
        for kind in (source.index.dtype, *source.dtypes):
            if isinstance(kind, pd.DatetimeTZDtype):
                return times.tz_convert(kind.tz)
    return times


def classify(table: Table, grid: Grid) -> dict[tuple[Element, str], str]:
    """Return the further columns by their element and kind: share, mw, mvar, price, or one of the `SERIES`."""
    names = Names(grid) if table.others else None
    found: dict[tuple[Element, str], str] = {}
    headers = SeriesHeaders(grid)
    for column in table.others:
        assert names is not None
        name, kind = _split(table, column, names)
        if name not in names and _add_series(found, table, column, headers):
            continue
        try:
            element = names.find(name)
        except ValueError as cause:
            examples = " or ".join(labels(grid, grid.load[:1]) + labels(grid, grid.gen[:1]))
            known = (
                "The known columns are time, load (a multiplier), price, and those of one element, "
                f"such as {examples}, which are multipliers unless they end in _mw or _mvar"
            )
            hint = suggest(column[:60], ("load", "price", *GROUPS))
            said = f"is not known.{hint}" if hint and not any(map(str.isdigit, column)) else cause
            raise table.error(None, f"the column {column[:60]!r} {said} {known}") from None
        if (element.table, kind) in (("load", "price"), ("gen", "mvar")):
            which = "a price is for a generator" if kind == "price" else "Mvar are for a fixed load"
            raise table.error(None, f"the column {column!r} does not fit its element: {which}")
        for rival in ("share", "mw") if kind in ("share", "mw") else (kind,):
            if (element, rival) in found:
                raise table.error(None, f"the columns {found[element, rival]!r} and {column!r} set the same thing")
        found[element, kind] = column
    return found


def _add_series(found: dict[tuple[Element, str], str], table: Table, column: str, headers: SeriesHeaders) -> bool:
    """Return whether the column is one of the `SERIES`."""
    try:
        targets = headers.targets(column)
    except ValueError as cause:
        raise table.error(None, f"the column {column[:60]!r} {cause}") from None
    for target in targets:
        if target in found and precedence(found[target]) == precedence(column):
            raise table.error(None, f"the columns {found[target]!r} and {column!r} set the same thing")
        if target not in found or precedence(found[target]) < precedence(column):
            found[target] = column
    return bool(targets)


def _split(table: Table, column: str, names: Names) -> tuple[str, str]:
    """Return the element's name in a header, and the column's kind."""
    name, unit = split_unit(column)
    is_name = column in names or _without_role(column)[0] in names  # an element may be called "Wind 10 MW"
    if unit and normalised(unit.text) and is_name:
        name, unit = column, None
        del table.units[column]
    key, is_price = (normalised(name), False) if name in names else _without_role(name)
    kind = "price" if is_price else _KINDS.get(unit.kind, "share") if unit else "share"
    return key if key in names or kind not in _KINDS.values() else re.sub("_[pq]$", "", key), kind


def _without_role(header: str) -> tuple[str, bool]:
    """Return a header without the word price or availability, and whether it is a price."""
    key = normalised(header)
    if key.startswith("price_") or key.endswith("_price"):
        return key.removeprefix("price_").removesuffix("_price"), True
    return key.removeprefix("availability_").removesuffix("_availability"), False


def _not_negative(table: Table, column: str, most: float = np.inf, unit: str = SHARE) -> Array:
    values = table.numbers(column, unit=unit)
    table.refuse(values < 0, lambda row: f"{column} {values[row]:g} is negative")
    hint = "It is a share of Pmax; for MW, end the header with _mw"
    table.refuse(values > most, lambda row: f"{column} {values[row]:g} is above 1. {hint}")
    return values


def _at_reference(table: Table, grid: Grid) -> Array:
    """Return which generators the plain `price` is for: the external grids, or else those at a reference bus."""
    gen = grid.gen
    chosen = gen["bus"].isin(grid.bus.index[grid.bus["is_reference"]]) & ~gen.index.isin(grid.storage["gen"])
    chosen &= gen["stay"].isna()
    if (external := chosen & (gen["table"] == "ext_grid")).any():
        chosen = external
    if not chosen.any():
        raise table.error(None, "price is for the generators at the reference bus, and there are none. Use price_gen_1")
    return chosen.to_numpy(bool)


def _available(table: Table, column: str, kind: str, grid: Grid, position: int, base: Profile | None) -> Array:
    if kind == "mw":
        return _not_negative(table, column, unit="MW")
    gen = grid.gen.iloc[position]
    low, high = (
        (gen["p_min_mw"], gen["p_max_mw"]) if base is None else (base.p_min[:, position], base.p_max[:, position])
    )
    rating = high if np.max(high) > 0 else -low
    if not np.isfinite(rating).all():
        raise table.error(None, f"{column} is a share of Pmax, but that unit has none. Give MW, as {column}_mw")
    return rating * _not_negative(table, column, 1.0)


def _set_load(profile: Profile, load: pd.Series, position: int, unit: str, values: Array) -> None:
    """A static generator's values are generation. With P alone, Q keeps the case's power factor, if it has one."""
    consumed = -values if load["table"].endswith("sgen") else values
    if unit == "mvar":
        profile.load.imag[:, position] = consumed
        return
    profile.load.real[:, position] = consumed
    if load["p_mw"]:
        profile.load.imag[:, position] = consumed * load["q_mvar"] / load["p_mw"]
