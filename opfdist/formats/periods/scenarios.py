"""Reads scenarios: a table with `scenario`, `probability`, an optional `time`, and the columns of a profile."""

from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.formats.periods.profile import classify, filled, read_cells, timed_table
from opfdist.formats.periods.series import series_columns
from opfdist.formats.tables.table import Table
from opfdist.formats.tables.units import SHARE
from opfdist.grid.grid import Grid
from opfdist.grid.periods.names import Element, labels
from opfdist.grid.periods.profile import GROUPS, Profile
from opfdist.words import listed

_NAMING = ["scenario", ("probability", "prob", "weight")]
_ROUNDING = 1e-3  # thirds that are typed as 0.3333 add up to 1 within this


@dataclass(frozen=True)
class ScenarioSet:
    probabilities: dict[str, float]
    profiles: dict[str, Profile]
    has_availability: Array  # for each row of Grid.gen


def scenario_times(source: Any) -> pd.DataFrame | None:
    """Return a profile that changes nothing, at the scenarios' times, if they have any."""
    table = read_cells(source, _NAMING, "The scenario table")
    if "time" not in table:
        return None
    first = table.take(next(iter(_rows_by_name(table).values())))
    return pd.DataFrame({"time": timed_table(first, source).times, "load": 1.0})


def count_scenarios(source: Any) -> int:
    return len(set(read_cells(source, _NAMING, "The scenario table").texts("scenario")))


@dataclass(frozen=True)
class RegionScenarios:
    """The scenarios of one region of a split folder: the table that holds for all regions, and its owner's, if any."""

    shared: Table
    owners_file: Any


def read_scenarios(source: Any, grid: Grid, base: Profile) -> ScenarioSet:
    """Each scenario's columns apply on top of the `base` profile. Without times, its one row holds for every period."""
    if isinstance(source, RegionScenarios):
        return _read_in_region(source, grid, base)
    table = read_cells(source, _NAMING, "The scenario table")
    columns = classify(table, grid)
    _require_differences(table)
    by_name = _by_period(table, source, base)
    probabilities = probabilities_of(table)
    profiles = {name: filled(deepcopy(base), rows, columns, grid, base=base) for name, rows in by_name.items()}
    return ScenarioSet(probabilities, profiles, _has_availability(table, columns, grid))


def read_shared_scenarios(source: Any, is_complete: bool) -> Table:
    """Read a split folder's scenarios, with the columns for all regions. Owners add to a table not `is_complete`."""
    table = read_cells(source, _NAMING, "The scenario table")
    if table.others:
        raise table.error(
            None,
            f"the column {table.others[0][:60]!r} is not scenario, probability, time, load, price, pv or sgen. In a "
            "split folder, that of one element is its owner's to know; `opfdist split --scenarios` writes their shares",
        )
    if is_complete:
        _require_differences(table)
    return table


def _read_in_region(source: RegionScenarios, grid: Grid, base: Profile) -> ScenarioSet:
    """The shared columns apply where the region has units for them, and then those of its owner's file."""
    profiles = {
        name: filled(deepcopy(base), rows, {}, grid, is_shared=True, base=base)
        for name, rows in _by_period(source.shared, None, base).items()
    }
    is_available = _has_availability(source.shared, {}, grid)
    if source.owners_file is not None:
        table = read_cells(source.owners_file, _NAMING[:1], "The scenario table")
        columns, by_name = classify(table, grid), _by_period(table, None, base)
        if by_name.keys() != profiles.keys():
            its, theirs = listed(list(by_name)), listed(list(profiles))
            raise table.error(None, f"its scenarios are {its}, but those of {source.shared.source} are {theirs}")
        for name, rows in by_name.items():
            filled(profiles[name], rows, columns, grid, base=base)
        is_available |= _has_availability(table, columns, grid)
    return ScenarioSet(probabilities_of(source.shared), profiles, is_available)


def probabilities_of(table: Table) -> dict[str, float]:
    given, probabilities = table.numbers("probability", unit=SHARE), {}
    table.refuse(given <= 0, lambda row: f"probability {given[row]:g} is not above 0")
    for name, rows in _rows_by_name(table).items():
        cause = f"scenario {name} has another probability in an earlier row"
        table.take(rows).refuse(given[rows] != given[rows[0]], cause)
        probabilities[name] = float(given[rows[0]])
    if abs((total := sum(probabilities.values())) - 1) > _ROUNDING:
        raise table.error(None, f"the probabilities add up to {total:g}, not 1")
    return {name: probability / total for name, probability in probabilities.items()}


def scenario_table(found: ScenarioSet, base: Profile, whole: Grid, region: Grid) -> pd.DataFrame:
    """Return one region's share of the scenarios, in MW and Mvar, with a row for each scenario and period."""
    names, profiles = list(found.profiles), list(found.profiles.values())
    load, p_min, p_max, price = (
        np.concatenate([getattr(profile, name) for profile in profiles]) for name in ("load", "p_min", "p_max", "price")
    )
    usual_load, usual_price = (np.tile(values, (len(names), 1)) for values in (base.load, base.price))
    columns: dict[str, Any] = {"scenario": np.repeat(names, len(base.times))}
    if len(base.times) > 1:
        columns["time"] = [time.isoformat(" ") for time in base.times] * len(names)
    for label, (number, row) in zip(labels(region, region.load), region.load.iterrows(), strict=True):
        at = whole.load.index.get_loc(number)
        if (load[:, at] != usual_load[:, at]).any():
            power = -load[:, at] if row["table"].endswith("sgen") else load[:, at]
            columns |= {f"{label}_mw": power.real, f"{label}_mvar": power.imag}
    for label, at in zip(labels(region, region.gen), whole.gen.index.get_indexer(region.gen.index), strict=True):
        if found.has_availability[at]:
            columns[f"{label}_mw"] = np.abs([p_min[:, at], p_max[:, at]]).max(axis=0)
        if base.has_own_price[at] and (price[:, at] != usual_price[:, at]).any():
            columns[f"price_{label}"] = list(map(_as_share, price[:, at].tolist(), usual_price[:, at].tolist()))
        elif profiles[0].has_own_price[at] and not base.has_own_price[at]:
            columns[f"price_{label}"] = price[:, at]
    series = {}
    for key in profiles[0].series:
        values, usual = (np.concatenate([profile.series[key] for profile in profiles]), base.series.get(key))
        if usual is None or (values != (usual := np.tile(usual, len(names)))).any():
            series[key] = values / usual if key[0] == "rating_share" and usual is not None else values
    return pd.DataFrame(columns | series_columns(series, region))


def _as_share(price: float, usual: float) -> str:
    """A plain figure would be read with a warning that it replaces the profile's price."""
    return "100%" if price == usual else f"{100 * price / usual!r}%" if usual else repr(price)


def _require_differences(table: Table) -> None:
    if not set(table.columns) - {"scenario", "probability", "time", "date"}:
        raise table.error(None, "the scenarios do not differ. Add a profile's column, such as `load`")


def _by_period(table: Table, source: Any, base: Profile) -> dict[str, Table]:
    """Return each scenario's rows, one for each period of the `base` profile."""
    found = {}
    for name, rows in _rows_by_name(table).items():
        found[name] = table.take(rows)
        if "time" not in table:
            cause = f"scenario {name} is listed a second time. Several rows need a column time"
            found[name].refuse(np.arange(len(rows)) > 0, cause)
            found[name] = table.take(rows.repeat(len(base.times)))
        elif list(times := timed_table(found[name], source).times) != list(base.times):
            its, theirs = (f"{len(each)} from {each[0]} to {each[-1]}" for each in (times, base.times))
            raise found[name].error(0, f"the times of scenario {name} are {its}, but all must have the same: {theirs}")
    return found


def _has_availability(table: Table, columns: Iterable[tuple[Element, str]], grid: Grid) -> Array:
    is_available = np.isin(grid.gen["table"], [group for group in GROUPS if group in table])
    limited = [element.position for element, kind in columns if element.table == "gen" and kind in ("share", "mw")]
    is_available[limited] = True
    return is_available


def _rows_by_name(table: Table) -> dict[str, Array]:
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(table.texts("scenario")):
        rows.setdefault(name, []).append(row)
    return {name: np.array(scenario_rows) for name, scenario_rows in rows.items()}
