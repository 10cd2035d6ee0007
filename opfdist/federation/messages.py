"""What passes between the coordinator of a split folder and its owners, outside the rounds. All of it is plain data."""

from collections.abc import Sequence
from datetime import tzinfo
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.dimensions.periods.timeline import Applied, Picked, Window
from opfdist.problem.violation import Violation

OwnersChange = Window | Applied | Picked  # all that a driver may alter in an owner's case


class Column(NamedTuple):
    """One column of a table. Times are nanoseconds since 1970, in UTC if they have a zone."""

    name: str
    kind: Literal["numbers", "times", "whole numbers with gaps", "texts", "objects"]
    numbers: Array | None = None
    items: list[Any] | None = None


Columns = list[Column]


def to_columns(table: pd.DataFrame) -> Columns:
    return [_column(str(name), values) for name, values in table.items()]


def _column(name: str, values: pd.Series) -> Column:
    if values.dtype.kind == "M":
        return Column(name, "times", pd.DatetimeIndex(values).as_unit("ns").asi8)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return Column(name, "numbers", values.to_numpy())
    items = [None if item is pd.NA else item for item in values.tolist()]
    if values.dtype.kind == "i":
        return Column(name, "whole numbers with gaps", items=items)
    return Column(name, "texts" if isinstance(values.dtype, pd.StringDtype) else "objects", items=items)


def to_table(columns: Columns, zone: tzinfo | None) -> pd.DataFrame:
    """Undo `to_columns`. `zone` is that of the folder's times."""
    found: dict[str, Any] = {}
    for name, kind, numbers, items in columns:
        if kind == "times":
            times = pd.DatetimeIndex(np.asarray(numbers).astype("datetime64[ns]"))
            found[name] = times if zone is None else times.tz_localize("UTC").tz_convert(zone)
        elif kind == "numbers":
            found[name] = numbers
        else:
            found[name] = pd.Series(items, dtype={"texts": "str", "objects": "object"}.get(kind, "Int64"))
    return pd.DataFrame(found)


class EndValues(NamedTuple):
    """What a region sends to the other ends of its ties and DC lines: an entry, or a row of them, by coupling row."""

    rows: Array
    values: Array


def other_ends(numbers: Array) -> Array:
    """Return, for each entry of a list in which every number stands twice, the position of its twin."""
    pairs, other = np.argsort(numbers, kind="stable").reshape(-1, 2), np.zeros(len(numbers), int)
    other[pairs] = pairs[:, ::-1]
    return other


def exchanged(sent: Sequence[EndValues]) -> list[Array]:
    """Return for each region, in the order of its rows, the values from the other end of each."""
    rows, values = map(np.concatenate, zip(*sent, strict=True))
    return np.split(values[other_ends(rows)], np.cumsum([len(region.rows) for region in sent])[:-1])


class Responses(NamedTuple):
    """How a region's units have shared the loss after each preventive outage. The check compares the regions'."""

    values: Array  # the response that fits its units best
    weights: Array  # the sum of their squared shares
    largest_share: Array
    largest_relative_share: Array  # of a share over the size of its unit's place

    @staticmethod
    def disagreement(regions: Sequence["Responses"]) -> Violation:
        """Return by how much a unit misses its share of the response that fits the whole grid best."""
        values, weights, shares, relative_shares = np.array(regions).swapaxes(0, 1)
        total = weights.sum(axis=0)
        gaps = np.abs(values - (values * weights).sum(axis=0) / np.where(total > 0, total, 1.0))
        return Violation(float((gaps * shares).max(initial=0)), float((gaps * relative_shares).max(initial=0)))


class Report(NamedTuple):
    """An owner's check, tables and totals at one point."""

    violation: Violation
    tables: dict[str, Columns]
    extras: dict[str, Any]
    notes: list[str]
    tie_break: float  # the part of its objective that only chooses among equal optima
    responses: Responses
