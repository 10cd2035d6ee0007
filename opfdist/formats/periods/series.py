"""A profile's columns for limits that change: ratings, voltage limits, and a store's outflow and range of charge.

A header is an element's name and a role, as in `branch_6_rating_mva`, `bus_5_vm_max_pu` or `tank_outflow_mw`.
"""

import re
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from opfdist.arrays import Array
from opfdist.formats.tables.table import Table
from opfdist.formats.tables.units import SHARE, split_unit
from opfdist.grid.grid import Grid
from opfdist.grid.periods.names import Element, Names, gen_name, labels, normalised
from opfdist.grid.periods.profile import Profile, SeriesByElement
from opfdist.grid.periods.schedule import SERIES

_ROLES = "rating|vm_min|vm_max|vm|outflow"
_HEADERS = (
    re.compile(rf"(?:(?P<name>.+?)_)??(?P<role>{_ROLES})"),
    re.compile(r"(?P<name>.+)_(?P<role>min|max)"),
    re.compile(rf"(?P<role>{_ROLES})_(?P<name>.+)"),
)
_ENDINGS = {
    "rating": "rating_mva",
    "rating_share": "rating",
    "vm_min": "vm_min_pu",
    "vm_max": "vm_max_pu",
    "outflow": "outflow_mw",
    "e_min": "min_mwh",
    "e_max": "max_mwh",
}
_LARGEST_SHARE = 10.0  # of a rating; a larger figure was meant in MVA or in percent
_LARGEST_VM = 2.0  # per unit; likewise in kV or in percent


class SeriesHeaders:
    """Finds what a header sets in one grid."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    @cached_property
    def _branches(self) -> Names:
        return Names(self._grid, ("branch",))

    @cached_property
    def _gens(self) -> Names:
        return Names(self._grid, ("gen",))

    @cached_property
    def _buses(self) -> Names:
        return Names(self._grid, ("bus",))

    def targets(self, column: str) -> list[tuple[Element, str]]:
        """Return each element and kind of series that a column sets, or none. Raises ValueError with the cause."""
        stem, unit = split_unit(column)
        match = next(filter(None, (header.fullmatch(normalised(stem)) for header in _HEADERS)), None)
        if match is None:
            return []
        name, role = match["name"] or "", match["role"]
        if role.startswith("vm"):
            kinds = ("vm_min", "vm_max") if role == "vm" else (role,)
            return [(Element("bus", at), kind) for at in self._bus_positions(name, role) for kind in kinds]
        if not name:
            raise ValueError(f"needs an element's name before it, as in branch_6_{role} or storage_1_{role}.")
        if role == "rating":
            return [(self._branches.find(name), "rating" if unit and unit.kind != "share" else "rating_share")]
        store = self._gens.find(name)
        if self._grid.gen.index[store.position] not in self._grid.storage["gen"].to_numpy():
            raise ValueError(
                f"is for storage, which {gen_name(self._grid, self._grid.gen.index[store.position])} is not."
            )
        return [(store, role if role == "outflow" else f"e_{role}")]

    def _bus_positions(self, name: str, role: str) -> list[int]:
        """Without a name, a voltage is that of the external grids, and a limit is that of every bus with a band."""
        grid, bus = self._grid, self._grid.bus
        if name:
            number = re.fullmatch(r"bus_(\d+)", name)
            if number and int(number[1]) in grid.fused and (grid.is_one_case or not grid.is_study):
                return bus.index.get_indexer([grid.fused[int(number[1])]]).tolist()
            if name not in self._buses and name in self._gens:
                return bus.index.get_indexer([grid.gen["bus"].iat[self._gens.find(name).position]]).tolist()
            return [self._buses.find(name).position]
        external = bus.index.isin(grid.gen["bus"][(grid.gen["table"] == "ext_grid") & grid.gen["in_service"]])
        is_source = external if external.any() else bus["is_reference"].to_numpy()
        chosen = is_source if role == "vm" else (bus["vm_min_pu"] < bus["vm_max_pu"]) & ~bus["is_internal"]
        if not chosen.any():
            raise ValueError(f"fits no bus of {grid.name}. Name one, as in bus_5_{role}_pu.")
        return np.flatnonzero(chosen).tolist()


def precedence(column: str) -> int:
    """A column for one element goes before `vm_pu`, which is for the sources, and that before one for all buses."""
    return {"vm_min": 0, "vm_max": 0, "vm": 1}.get(normalised(split_unit(column)[0]), 2)


def fill_series(profile: Profile, table: Table, columns: Mapping[tuple[Element, str], str], grid: Grid) -> None:
    """Put these columns into the profile. A share of a rating multiplies the share that the profile has already."""
    for (element, kind), column in columns.items():
        number = int(getattr(grid, element.table).index[element.position])
        if element.table == "branch":
            values = _ratings(table, column, kind, grid, number)
            values = values * profile.series.get((kind, number), 1.0) if kind == "rating_share" else values
        elif element.table == "bus":
            values = table.numbers(column, unit=SHARE)
            table.refuse(
                (values <= 0) | (values > _LARGEST_VM), f"{column} must be a voltage in per unit, such as 1.02"
            )
        else:
            values = _of_store(table, column, kind, grid, number)
        profile.series[kind, number] = values
    for (element, kind), column in columns.items():
        if kind.endswith(("_min", "_max")):
            _require_room(profile, table, column, grid, element)


def _ratings(table: Table, column: str, kind: str, grid: Grid, branch: int) -> Array:
    if kind == "rating":
        values = table.numbers(column, unit="MVA", also={"MW": 1.0})
    else:
        values, hint = table.numbers(column, unit=SHARE), "For MVA, end the header with _mva"
        table.refuse(values > _LARGEST_SHARE, f"{column} is a share of the rating, such as 1.2 or 120%. {hint}")
        if np.isinf(grid.branch.loc[branch, ["rate_from_mva", "rate_to_mva"]].to_numpy(float)).all():
            raise table.error(None, f"{column} is a share of the rating, but that branch has none. {hint}")
    table.refuse(values <= 0, f"{column} must be above 0")
    return values


def _energy_limits(grid: Grid, gen: int) -> list[float]:
    return grid.storage.loc[grid.storage["gen"] == gen, ["e_min_mwh", "e_max_mwh"]].iloc[0].tolist()


def _of_store(table: Table, column: str, kind: str, grid: Grid, gen: int) -> Array:
    if kind == "outflow":
        return table.numbers(column, unit="MW")
    least, capacity = _energy_limits(grid, gen)
    values = table.numbers(column, unit="MWh", also={SHARE: capacity})
    table.refuse(
        (values < least) | (values > capacity),
        lambda row: f"{column} {values[row]:g} lies outside the unit's range of {least:g} to {capacity:g} MWh",
    )
    return values


def _require_room(profile: Profile, table: Table, column: str, grid: Grid, element: Element) -> None:
    number = int(getattr(grid, element.table).index[element.position])
    if element.table == "bus":
        name, usual = "vm", [grid.bus.at[number, "vm_min_pu"], grid.bus.at[number, "vm_max_pu"]]
    else:
        name, usual = "e", _energy_limits(grid, number)
    ends = zip(("min", "max"), usual, strict=True)
    low, high = np.broadcast_arrays(*(profile.series.get((f"{name}_{end}", number), limit) for end, limit in ends))
    table.refuse(
        low > high, lambda row: f"with {column}, the lower limit {low[row]:g} is above the upper one, {high[row]:g}"
    )


def series_columns(series: SeriesByElement, region: Grid) -> dict[str, Array]:
    """Return the columns that give a region its share of these series."""
    columns = {}
    for element in {SERIES[kind] for kind, _ in series}:
        rows = getattr(region, element)
        label_of = dict(zip(rows.index.tolist(), labels(region, rows), strict=True))
        for (kind, number), values in series.items():
            if SERIES[kind] == element and number in label_of:
                columns[f"{label_of[number]}_{_ENDINGS[kind]}"] = values
    return dict(sorted(columns.items()))
