"""Reads a control table: which taps, shifts and shunts may move, and over what range."""

from dataclasses import dataclass, replace
from math import isnan
from typing import Any

import numpy as np
import pandas as pd

from opfdist.errors import suggest
from opfdist.formats.tables.table import Table, read_table
from opfdist.grid.changers import KINDS, Changer
from opfdist.grid.grid import Grid
from opfdist.grid.islands import takes_part
from opfdist.grid.ranges import Chosen, Range, usual_range, value_of
from opfdist.magnitudes import RATIOS, SMALLEST_STEP

_LOW, _HIGH = ("low", "min", "lowest", "minimum"), ("high", "max", "highest", "maximum")
_REQUIRED, _OPTIONAL = ("element", "id"), (("control", "kind"), _LOW, _HIGH, "step", "operator")
# What each element can have. Those of a pandapower net come after the Grid's own two.
_ELEMENTS = {"branch": ("tap", "shift"), "bus": ("shunt",), "shunt": ("shunt",)}
_ELEMENTS |= dict.fromkeys(("trafo", "trafo3w"), ("tap", "shift"))
_SHIFTS = (-180.0, 180.0)
_UNITS = {"tap": "pu", "shift": "degrees", "shunt": "Mvar"}


@dataclass(frozen=True)
class ControlTable:
    chosen: Chosen
    rows: pd.DataFrame  # as they would be written again, indexed by the bus at which each changer sits


def read_control_table(source: Any, grid: Grid, tap_range: Range) -> ControlTable:
    table = read_table(source, _REQUIRED, _OPTIONAL, others=True, name="The control table")
    table.refuse_others([*_REQUIRED, *_OPTIONAL])
    rows, finder = _rows(table), _Finder(grid, tap_range)
    chosen: Chosen = {kind: {} for kind in KINDS}
    seen, places = set(), []
    for position, row in enumerate(rows.itertuples(index=False)):
        try:
            kind, number, changer = finder.find(row)
            if (key := (kind, row.element, row.id, number)) in seen:
                raise ValueError("is listed a second time")
            if chosen[kind].setdefault(number, changer) != changer:
                raise ValueError("is switched together with an earlier row's, which has another range")
        except ValueError as cause:
            raise table.error(position, f"{row.element} {row.id} {cause}") from None
        seen.add(key)
        end = "to_bus" if changer.is_at_to_bus else "from_bus"
        places.append(number if kind == "shunt" else grid.branch.at[number, end])
    return ControlTable(
        {kind: dict(sorted(of_kind.items())) for kind, of_kind in chosen.items()}, rows.set_axis(places)
    )


def _rows(table: Table) -> pd.DataFrame:
    elements = [text.lower() for text in table.texts("element")]
    kinds = [text.lower().removesuffix("s") for text in table.texts("control", "")]
    for row, (element, kind) in enumerate(zip(elements, kinds, strict=True)):
        if element not in _ELEMENTS:
            hint = suggest(element, _ELEMENTS) or f" The elements are {', '.join(_ELEMENTS)}."
            raise table.error(row, f"the element {element[:60]!r} is not known.{hint}")
        if kind and kind not in _ELEMENTS[element]:
            raise table.error(row, f"a {element}'s control is {' or '.join(_ELEMENTS[element])}, not {kind[:60]!r}")
    units = [_unit(element, kind) for element, kind in zip(elements, kinds, strict=True)]
    figures = {name: _figures(table, name, units) for name in ("low", "high", "step")}
    for name, values in figures.items():
        table.refuse_unknown(name, np.isnan(values), "leave the cell empty for the element's own")
    names = {"element": elements, "id": table.integers("id"), "control": kinds}
    return pd.DataFrame(names | figures | {"operator": table.texts("operator", "")})


def _unit(element: str, kind: str) -> str | None:
    """Return the unit of a row's low, high and step. A net's elements count in positions, which have none."""
    return _UNITS[kind or _ELEMENTS[element][0]] if element in ("branch", "bus") else None


def _figures(table: Table, column: str, units: list[str | None]) -> np.ndarray:
    """Return a column with each row in its own unit. A header's unit must fit every row that has a figure."""
    values, is_filled = np.full(len(table), np.nan), ~table.says(column, "")
    for unit in dict.fromkeys(units):
        if len(rows := np.flatnonzero(is_filled & [given_unit == unit for given_unit in units])):
            values[rows] = table.take(rows).numbers(column, np.nan, unit=unit)
    return values


class _Finder:
    """Turns a row into a changer. Raises ValueError with the cause, to follow the element's name."""

    def __init__(self, grid: Grid, tap_range: Range) -> None:
        self._grid, self._tap_range = grid, tap_range
        self._live = {name: getattr(grid, name).index[takes_part(grid, name)] for name in ("bus", "branch")}
        self._of_nets: dict[tuple[str, int], list[tuple[str, str, int, Changer]]] = {}
        for kind, (element, column, *_) in KINDS.items():
            for number, row in getattr(grid, element).dropna(subset=column).to_dict("index").items():
                origins = [("shunt", index) for index in row[column].shunts] or [(row.get("table"), row.get("index"))]
                for origin in origins:
                    self._of_nets.setdefault(origin, []).append((row["operator"], kind, number, row[column]))

    def find(self, row: Any) -> tuple[str, int, Changer]:
        kind, number, changer = self._by_number(row) if row.element in self._live else self._by_index(row)
        if number not in self._live[KINDS[kind].element]:
            raise ValueError("is out of service")
        if fault := changer.fault(kind):
            raise ValueError(fault)
        return kind, number, changer

    def _by_index(self, row: Any) -> tuple[str, int, Changer]:
        """A net's element has its own steps, and the row may narrow their range."""
        found = [
            own
            for own in self._of_nets.get((row.element, row.id), ())
            if row.operator in ("", own[0]) and row.control in ("", own[1])
        ]
        if not found:
            owner = f"{row.operator[:60]} in " if row.operator else ""
            raise ValueError(f"is not in {owner}{self._grid.name}, or has no {row.control or 'steps'} to control")
        if len({own[0] for own in found}) > 1:
            raise ValueError("is in several operators' nets. Name one in a column operator")
        _, kind, number, own = found[0]
        if not isnan(row.step):
            raise ValueError("has its own steps. Leave step empty, and give low and high as positions")
        low, high = own.lowest if isnan(row.low) else row.low, own.highest if isnan(row.high) else row.high
        if not (own.lowest <= min(low, high) and max(low, high) <= own.highest):
            raise ValueError(f"has the positions {own.lowest:g} to {own.highest:g}, not {low:g} to {high:g}")
        return kind, number, replace(own, lowest=low, highest=high)

    def _by_number(self, row: Any) -> tuple[str, int, Changer]:
        kind, rows = row.control or _ELEMENTS[row.element][0], getattr(self._grid, row.element)
        number = self._grid.fused.get(row.id, row.id) if row.element == "bus" else row.id
        if number not in rows.index:
            raise ValueError(f"is not in {self._grid.name}")
        given = rows.loc[number]
        if row.operator not in ("", given["operator"]):
            raise ValueError(f"is not {row.operator[:60]}'s. A {row.element} goes by its number in the results")
        changer, has_range = given[KINDS[kind].column], not np.isnan([row.low, row.high, row.step]).all()
        if isinstance(changer, Changer) and not has_range:
            return kind, number, changer
        if given.get("table") or (isinstance(changer, Changer) and changer.shunts):
            name = f"{given['table']} {given['index']}" if kind != "shunt" else f"shunt {changer.shunts[0]}"
            raise ValueError(f"is the net's {name}, which takes its steps from the net. Name it so")
        value = float(value_of(self._grid, kind, number))
        return kind, number, _range(kind, row, usual_range(kind, value, self._tap_range)).changer(kind, value)


def _range(kind: str, row: Any, usual: Range) -> Range:
    low, high = usual.low if isnan(row.low) else row.low, usual.high if isnan(row.high) else row.high
    step = row.step if not isnan(row.step) else high - low if kind == "shunt" else usual.step
    if kind == "shunt" and low == high and isnan(row.step):
        raise ValueError("has no shunt to switch. Give low and high in Mvar")
    if low > high:
        raise ValueError(f"has low ({low:g}) above high ({high:g})")
    least, most = {"tap": RATIOS, "shift": _SHIFTS}.get(kind, (-np.inf, np.inf))
    if low < least or high > most:
        raise ValueError(f"needs a {kind} from {least:g} to {most:g}, not {low:g} to {high:g}")
    if step < SMALLEST_STEP or (low < high and step > (high - low) * (1 + SMALLEST_STEP)):
        raise ValueError(f"needs a step above 0 that fits between {low:g} and {high:g}, not {step:g}")
    return Range(low, high, -step if kind == "shunt" and high <= 0 else step)  # a reactor's steps count up too
