"""What a federation says beside a method's own messages, which operations a party answers, and the check of shapes.

A party's vectors have an entry for each of its *rows*. Those go by period, then by its boundaries in the agreement's
order, and then by `QUANTITIES`. A boundary to an absent party has no rows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, is_dataclass
from functools import cache
from typing import Any, Literal

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.study import keys
from opfdist.runtime.codec import BadMessage
from opfdist.runtime.operations import On, Operation, all_operations

BASE_MVA = 100.0  # all parties count in it, whatever their files do
LARGEST = 1e100  # of any number in a message. It also stands for one that has overflowed
QUANTITIES = {"ac": ("va", "p", "vm", "q"), "dc": ("va", "p")}  # by the model

# A party answers all of these families, which make up the three methods, and these single operations.
_FAMILIES = ("party", "aladin", "newton", "penalty", "scale")
_OTHERS = (
    *("agent.outline", "team.lead", "local.values", "local.optimality"),
    *("edit.soften", "edit.hold_balances", "edit.least_slack_price"),
)
# The arguments and fields of these names have an entry for each row. So has an array that has no name.
_BY_ROW = {
    *("", "prices", "price_step", "rhs", "targets", "weights", "aims", "penalties", "sizes", "values", "far"),
    *("report", "centring", "correcting", "movement", "recentring", "pulls", "places", "coefficients", "blocks"),
    *("row_units", "row_sizes", "terms", "is_active", "unmet", "rows"),
}
_BY_ROW_OR_EMPTY = {"response", "firsts", "ratios"}
_TWO_PARTIES = keys.Rule(
    'two parties, such as ["tso", "town"]',
    lambda value: isinstance(value, list) and list(map(type, value)) == [str, str] and value[0] != value[1],
)


@dataclass(frozen=True)
class Boundary:
    """A bus that two parties both have. Its powers count from the first of the two to the second."""

    name: str = keys.key(keys.NAME)
    between: tuple[str, ...] = keys.key(_TWO_PARTIES)
    base_kv: float = keys.key(keys.POSITIVE)
    size_mva: float | None = keys.key(keys.POSITIVE, None)
    p_min_mw: float | None = keys.key(keys.NUMBER, None)
    p_max_mw: float | None = keys.key(keys.NUMBER, None)
    q_min_mvar: float | None = keys.key(keys.NUMBER, None)
    q_max_mvar: float | None = keys.key(keys.NUMBER, None)
    held_mw: float | None = keys.key(keys.NUMBER, None)  # while a party is absent, until an exchange has been agreed
    held_mvar: float | None = keys.key(keys.NUMBER, None)

    @property
    def limits(self) -> Array:
        """The lower and the upper one on P, and then those on Q."""
        given = np.array([[self.p_min_mw, self.p_max_mw], [self.q_min_mvar, self.q_max_mvar]], float)
        return np.where(np.isnan(given), [-np.inf, np.inf], given)

    def sign(self, party: str) -> int:
        return 1 if party == self.between[0] else -1

    def neighbour(self, party: str) -> str:
        return self.between[party == self.between[0]]


@dataclass(frozen=True)
class LedgerEntry:
    """What a party has agreed to for one period. Each array has an entry for each of its boundaries."""

    period: int
    cost: float  # of its own grid
    export_mw: Array
    export_mvar: Array
    vm_kv: Array
    va_degree: Array
    price_p: Array  # of a MWh; 0 where the exchange was held
    price_q: Array
    is_held: Array


@dataclass(frozen=True)
class PartySurvey:
    """What a party says when it joins. All arrays but the first have an entry for each of its boundaries."""

    times: Array  # of its periods, in seconds from 1970. Empty without a profile
    is_utc: bool  # otherwise they are the clock's times, in no zone
    hours: float  # of a period
    islands: Array  # the position of the first of its boundaries that its own branches join to this one
    angles: Array  # at the start, which only its transformers' shifts turn
    capacities: Array  # in MVA, to a power of two: about the power that passes its grid
    admittances: Array  # in per unit, to a power of two: of its branches at the boundary
    step: int  # the first period of the last problem that it opened
    ledger: list[LedgerEntry]  # so a coordinator that starts again needs no file


@dataclass(frozen=True)
class Opening:
    """States the next problem. Each array has an entry for each of the party's boundaries."""

    start: int  # its first period
    count: int
    is_held: Array  # because the neighbour is absent
    export_mw: Array  # where held
    export_mvar: Array
    turns: Array  # by which the start's angles are turned in this boundary's island
    is_reference: Array  # whether that island holds the angle
    capacities: Array  # in MVA: about the power that may pass
    missed: list[int]  # the periods that were agreed without this party


@dataclass(frozen=True)
class Shortfall:
    """All that a party tells of the limits that it would have to break."""

    is_involved: bool
    leaves_load: bool
    is_implausible: bool  # whether a voltage would be far outside its band


@dataclass(frozen=True)
class Closing:
    status: Literal["optimal", "infeasible", "iteration_limit", "time_limit", "failed"]
    message: str
    method: str
    rounds: int
    missed: list[int]
    diagnosis: int | None  # which of the party's answers to `party.shortfall` counts, from 0


@cache
def allowed_operations() -> dict[str, Operation]:
    """Return all that a party answers. None of them returns its variables, tables or names."""
    return {
        name: declared
        for name, declared in all_operations().items()
        if (name.partition(".")[0] in _FAMILIES or name in _OTHERS) and declared.on is not On.PEER
    }


def check_arguments(operation: Operation, arguments: Sequence[Any], rows: int, boundaries: int) -> None:
    """Raise BadMessage unless the arrays fit a party with these numbers of rows and boundaries."""
    if operation.name == "newton.become_hub":  # it lists entries of a matrix
        _require(arguments[0].shape == arguments[1].shape, "rows", "as long as columns")
        for name, positions in zip(("rows", "columns"), arguments, strict=True):
            _check_positions(name, positions, rows)
        return
    for parameter, argument in zip(operation.parameters, arguments, strict=False):
        check_shapes(argument, rows, boundaries, parameter.name)


def check_shapes(message: Any, rows: int, boundaries: int, name: str = "") -> None:
    """Raise BadMessage unless the arrays in a decoded message fit such a party."""
    if isinstance(message, np.ndarray):
        _require(message.ndim == 1, name, "a vector")
        if name in _BY_ROW or (name in _BY_ROW_OR_EMPTY and len(message)):
            _require(len(message) == rows, name, f"of length {rows}")
        if name == "firsts":
            _check_positions(name, message, rows)
    elif isinstance(message, LedgerEntry | PartySurvey | Opening):
        _check_by_boundary(message, boundaries)
    elif isinstance(message, tuple | list):
        for item in message:
            check_shapes(item, rows, boundaries, name)
    elif is_dataclass(message):
        for field, value in _fields(message):
            check_shapes(value, rows, boundaries, field)
        if hasattr(message, "watched"):
            _check_model(message)


def _fields(record: Any) -> Iterator[tuple[str, Any]]:
    return ((field.name, getattr(record, field.name)) for field in fields(record))


def _check_by_boundary(record: LedgerEntry | PartySurvey | Opening, boundaries: int) -> None:
    for name, value in _fields(record):
        if isinstance(value, np.ndarray) and name != "times":
            _require(value.shape == (boundaries,), name, f"of length {boundaries}")
            _require((value.dtype == bool) == name.startswith("is_"), name, "of its own type")
    if isinstance(record, PartySurvey):
        times = record.times
        _require(times.ndim == 1 and times.dtype.kind == "i", "times", "a vector of whole numbers")
        _require(bool(((times > -(2**33)) & (times < 2**33)).all()) and record.hours > 0, "times", "plausible")
        _require(bool((record.capacities > 0).all() and (record.admittances >= 0).all()), "sizes", "positive")
        _check_positions("islands", record.islands, boundaries)
        periods = [record.step, *(entry.period for entry in record.ledger)]
        _require(all(0 <= period < max(len(times), 1) for period in periods), "periods", "among its times")
        for entry in record.ledger:
            _check_by_boundary(entry, boundaries)


def _check_model(model: Any) -> None:
    """The counts in a reply of ALADIN say how much the coordinator will allocate, so they must fit its data."""
    entries = len(model.drift)
    _require(model.coupled.shape == model.watched.shape, "watched", "as long as coupled")
    for name in ("coupled", "watched"):
        _check_positions(name, getattr(model, name), entries + 1)
    _check_positions("places", model.places, entries)
    sizes = model.coupled + model.watched
    _require(sizes.sum() == entries and (sizes * (sizes + 1) // 2).sum() == len(model.matrix), "matrix", "whole")


def _check_positions(name: str, positions: Array, count: int) -> None:
    is_whole = positions.ndim == 1 and (positions.dtype.kind == "i" or not len(positions))
    _require(is_whole and bool(((positions >= 0) & (positions < count)).all()), name, f"whole numbers below {count}")


def _require(holds: bool, name: str, wanted: str) -> None:
    if not holds:
        raise BadMessage(f"{name or 'an array'} must be {wanted}")
