"""Reads scenarios: a table with `scenario`, `probability`, an optional `time`, and the columns of a profile."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.formats.csv.table import Table
from opfdist.formats.csv.units import SHARE
from opfdist.formats.periods.profile import classify, filled, read_cells, timed_table
from opfdist.grid.grid import Grid
from opfdist.grid.periods.profile import GROUPS, Profile

_OWN = ["scenario", ("probability", "prob", "weight")]
_ROUNDING = 1e-3  # thirds that are typed as 0.3333 add up to 1 within this


@dataclass(frozen=True)
class ScenarioSet:
    probabilities: dict[str, float]
    profiles: dict[str, Profile]
    has_availability: Array  # for each row of Grid.gen


def scenario_times(source: Any) -> pd.DataFrame | None:
    """Return a profile that changes nothing, at the scenarios' times, if they have any."""
    table = read_cells(source, _OWN, "The scenario table")
    if "time" not in table:
        return None
    first = table.take(next(iter(_rows_by_name(table).values())))
    return pd.DataFrame({"time": timed_table(first, source).times, "load": 1.0})


def count_scenarios(source: Any) -> int:
    return len(set(read_cells(source, _OWN, "The scenario table").texts("scenario")))


def read_scenarios(source: Any, grid: Grid, base: Profile) -> ScenarioSet:
    """Each scenario's columns apply on top of the `base` profile. Without times, its one row holds for every period."""
    table = read_cells(source, _OWN, "The scenario table")
    columns, groups, given = classify(table, grid), _rows_by_name(table), table.numbers("probability", unit=SHARE)
    if not set(table.columns) - {"scenario", "probability", "time", "date"}:
        raise table.error(None, "the scenarios do not differ. Add a profile's column, such as `load`")
    table.refuse(given <= 0, lambda row: f"probability {given[row]:g} is not above 0")
    probabilities, profiles = {}, {}
    for name, rows in groups.items():
        own = table.take(rows)
        own.refuse(given[rows] != given[rows[0]], f"scenario {name} has another probability in an earlier row")
        if "time" not in table:
            own.refuse(
                np.arange(len(rows)) > 0, f"scenario {name} is listed a second time. Several rows need a column time"
            )
            own = table.take(rows.repeat(len(base.times)))
        elif list(times := timed_table(own, source).times) != list(base.times):
            its, theirs = (f"{len(each)} from {each[0]} to {each[-1]}" for each in (times, base.times))
            raise own.error(0, f"the times of scenario {name} are {its}, but all must have the same: {theirs}")
        probabilities[name], profiles[name] = (
            float(given[rows[0]]),
            filled(deepcopy(base), own, columns, grid, base=base),
        )
    if abs((total := sum(probabilities.values())) - 1) > _ROUNDING:
        raise table.error(None, f"the probabilities add up to {total:g}, not 1")
    is_available = np.isin(grid.gen["table"], [group for group in GROUPS if group in table])
    is_available[[one.position for one, kind in columns if one.table == "gen" and kind != "price"]] = True
    return ScenarioSet({name: own / total for name, own in probabilities.items()}, profiles, is_available)


def _rows_by_name(table: Table) -> dict[str, Array]:
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(table.texts("scenario")):
        rows.setdefault(name, []).append(row)
    return {name: np.array(own) for name, own in rows.items()}
