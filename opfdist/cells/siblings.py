"""States the cells of many small agents in one Pyomo model, and deals its numbers out among them.

A small model's time goes to making and reading its components, which costs about the same for fifty feeders as for one.
Each agent gets the programme that its own model would give, with nothing of the others'.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from opfdist.cells.cell import Cell, prefix
from opfdist.cells.ends import End, coupling_terms
from opfdist.cells.model import CellModel
from opfdist.errors import InputError
from opfdist.grid.network import join_networks
from opfdist.models.component import Component
from opfdist.problem.extract import read
from opfdist.problem.programme import UNKNOWN, Programme, apart

_SMALL = 1_000  # buses in a cell, up to which its components cost more than their entries
_FULL = 10_000  # buses in all cells of a joint model, from which it saves no more and only takes memory
_FEWEST = 4  # siblings, for the joining and dealing to be repaid


class Sibling(NamedTuple):
    cells: Sequence[Cell]
    ends: Sequence[End]


def joint_programmes(agents: Mapping[int, Sibling]) -> dict[int, Programme]:
    """Return the programmes of those agents that can share a model."""
    found: dict[int, Programme] = {}
    for numbers in _families(agents):
        with suppress(InputError):  # the agent's own model will raise it, under the agent's name
            found.update(zip(numbers, _programmes([agents[number] for number in numbers]) or (), strict=False))
    return found


def _families(agents: Mapping[int, Sibling]) -> Iterator[list[int]]:
    """Siblings have the same keys and components. Neighbours are none, because both hold the tie between them."""
    alike: dict[Hashable, list[tuple[list[int], set[int]]]] = {}
    for number, (cells, ends) in agents.items() if len(agents) >= _FEWEST else ():
        if all(map(_may_join, cells)):
            families = alike.setdefault(tuple(map(_kind, cells)), [])
            rows = {row for end in ends for row in end.rows.tolist()}
            if (family := next((relatives for relatives in families if relatives[1].isdisjoint(rows)), None)) is None:
                families.append(family := ([], set()))
            family[0].append(number)
            family[1].update(rows)
    for numbers, _ in (family for families in alike.values() for family in families):
        buses = sum(len(cell.network.buses) for number in numbers for cell in agents[number].cells)
        if count := min(buses // _FULL + 1, len(numbers) // _FEWEST):
            yield from (family.tolist() for family in np.array_split(numbers, count))


def _may_join(cell: Cell) -> bool:
    is_small = len(cell.network.buses) <= _SMALL
    return is_small and not cell.pools and all(part.is_by_element for part in (cell.form, *cell.components))


def _kind(cell: Cell) -> Hashable:
    weights = cell.weight, cell.probability, cell.emphasis, cell.network.base_mva, cell.network.price_cap
    links = [(link.name, link.source, *link.readings) for link in cell.links]
    return cell.key, weights, _outline([cell.form, *cell.components, *links])


def _has_fields(value: Any) -> bool:
    return isinstance(value, Component) or hasattr(type(value), "__dataclass_fields__")


def _outline(value: Any) -> Hashable:
    """Return all but the arrays' contents and their last axis."""
    if isinstance(value, np.ndarray):
        return value.shape[:-1]
    if isinstance(value, tuple | list):
        return tuple(map(_outline, value))
    if isinstance(value, dict):
        return (*value, *map(_outline, value.values()))
    return (type(value), *map(_outline, vars(value).values())) if _has_fields(value) else value


def _joined(values: Sequence[Any]) -> Any:
    """Join values of one outline."""
    first = values[0]
    if isinstance(first, np.ndarray):
        return np.concatenate(values, axis=-1)
    if isinstance(first, tuple | list):
        return tuple(map(_joined, zip(*values, strict=True)))
    if isinstance(first, dict):
        return {name: _joined([part[name] for part in values]) for name in first}
    if _has_fields(first):
        vars(first := copy(first)).update(_joined([vars(part) for part in values]))
    return first


def _programmes(siblings: Sequence[Sibling]) -> list[Programme] | None:
    cells, owners = [], []
    for alike in zip(*(own.cells for own in siblings), strict=True):
        network, of_buses = join_networks([own.network for own in alike])
        components, links = _joined([(own.components, own.links) for own in alike])
        cells.append(replace(alike[0], network=network, components=components, links=links))
        owners.append(of_buses)
    built = CellModel(cells)
    whole = read(built.model, coupling_terms([end for own in siblings for end in own.ends], built))
    of_entries, of_rows = np.full(whole.entries.shape[1], UNKNOWN), np.full(whole.rows.shape[1], UNKNOWN)
    for cell, of_buses in zip(cells, owners, strict=True):
        of_rows[whole.constraints[f"{prefix(cell.key)}p_balance"].positions] = of_buses
        # A variable that only has a cost is in no row, so its element must tell whose it is.
        for own in (own for own in cell.quantities.values() if own.element not in ("", "bus")):
            if span := whole.variables.get(prefix(cell.key) + own.name):
                at = cell.network.find(own.element, np.array(span.keys, int))
                of_entries[span.positions] = of_buses[cell.network.place(own.element)[at]]
    return apart(whole, of_entries, of_rows, len(siblings))
