"""Tells whether a model that was built for some cells can serve others, by taking only their numbers."""

from collections.abc import Collection, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from opfdist.cells.cell import Cell
from opfdist.grid.network import SIZES_ALIKE, Network
from opfdist.models.component import Component

# The columns of a Network that a built model can take, and those that only guide the methods.
_NUMBERS = ("loads.power", "gens.p_min", "gens.p_max", "gens.q_min", "gens.q_max")
_GUIDES = ("buses.vm_start", "buses.va_start", "buses.size", "gens.p_start", "gens.q_start", "price_cap")


def can_renew(built: Sequence[Cell], new: Sequence[Cell]) -> bool:
    if len(built) != len(new):
        return False
    networks = {(id(one.network), id(other.network)): (one, other) for one, other in zip(built, new, strict=True)}
    return all(map(_cell_fits, built, new)) and all(
        one.network is other.network or _network_fits(one.network, other.network) for one, other in networks.values()
    )


def _cell_fits(built: Cell, new: Cell) -> bool:
    parts, new_parts = (built.form, *built.components), (new.form, *new.components)
    return (
        len(parts) == len(new_parts)
        and same(built, new, ignoring=("network", "form", "components"))
        and all(same(one, other, one.renewable or ()) for one, other in zip(parts, new_parts, strict=True))
        and (all(part.renewable is not None for part in parts) or same(built.network, new.network, _GUIDES))
    )


def _network_fits(built: Network, new: Network) -> bool:
    if not same(built, new, ignoring=(*_NUMBERS, *_GUIDES)):
        return False
    ratios = new.buses.size / built.buses.size
    return bool(max(ratios.max(), 1 / ratios.min()) <= SIZES_ALIKE)


def same(one: Any, other: Any, ignoring: Collection[str] = ()) -> bool:
    """Return whether two records hold equal data, but for the fields at some paths, such as "loads.power"."""
    if one is other:
        return True
    if isinstance(one, np.ndarray):
        if not isinstance(other, np.ndarray) or one.shape != other.shape or one.dtype != other.dtype:
            return False
        return bool(one.tolist() == other.tolist() if one.dtype.hasobject else one.tobytes() == other.tobytes())
    if type(one) is not type(other):
        return False
    names = getattr(one, "__dataclass_fields__", None)
    if not names and isinstance(one, Component):
        names = vars(one).keys() | vars(other).keys()
    if names is not None:
        for name, below in _compared(tuple(names), tuple(ignoring)):
            if not same(getattr(one, name), getattr(other, name), below):
                return False
        return True
    if isinstance(one, tuple | list):
        return len(one) == len(other) and all(map(same, one, other))
    if isinstance(one, Mapping):
        return list(one) == list(other) and all(map(same, one.values(), other.values()))
    return bool(one == other or (one != one and other != other))


@cache
def _compared(names: tuple[str, ...], ignoring: tuple[str, ...]) -> list[tuple[str, tuple[str, ...]]]:
    """Return the fields that count, each with the paths to ignore within it."""
    return [
        (name, tuple(path[len(name) + 1 :] for path in ignoring if path.startswith(f"{name}.")))
        for name in names
        if name not in ignoring
    ]
