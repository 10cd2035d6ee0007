"""Reads the profile that a new plant follows, for its hosting capacity."""

from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.formats.tables.table import TIME, read_table
from opfdist.formats.tables.times import NOMINAL_DAY
from opfdist.formats.tables.units import SHARE


def read_plant_profile(source: Any, times: pd.DatetimeIndex, hours: float) -> Array:
    """Return a new plant's output in each period, as a share of its size. That is the mean of the rows in the period.

    The table has a time and one further column. Times without a date serve every day.
    """
    table = read_table(source, [TIME], others=True, name="The plant's profile")
    if len(table.others) != 1:
        raise table.error(None, "it needs one column beside the times: the output, as a share of the plant's size")
    shares, given = table.numbers(table.others[0], unit=SHARE), table.times()
    table.refuse((shares < 0) | (shares > 1), "the output must lie between 0 and 1, as a share of the plant's size")
    starts = times
    if given.tz is None or times.tz is None:
        given, starts = given.tz_localize(None), times.tz_localize(None)
    if given[0].date() == NOMINAL_DAY.date() == given[-1].date():
        starts = given[0].normalize() + (starts - starts.normalize())
    order = np.argsort(given, kind="stable")
    firsts, lasts = (given[order].searchsorted(edges) for edges in (starts, starts + pd.Timedelta(hours=hours)))
    if (firsts == lasts).any():
        raise table.error(None, f"no row falls in the period that begins at {times[(firsts == lasts).argmax()]}")
    means = np.array([shares[order][first:last].mean() for first, last in zip(firsts, lasts, strict=True)])
    if not means.any():
        raise table.error(None, "the output is 0 in every period, so a plant of any size would fit")
    return means
