"""Narrows a result of several periods to the time that a plot is asked for."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import date, time
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from opfdist.engine.result import ResultData
from opfdist.errors import InputError
from opfdist.formats.csv.times import TimeError, parse_times
from opfdist.report.text import clock

_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d)?")


def at_time(result: ResultData, given: Any, is_whole_day: bool) -> ResultData:
    """Keep the rows of the period in which the time falls, or those of its whole day."""
    tables = {name: rows for name, rows in result.tables.items() if "time" in rows and len(rows)}
    main = next((tables[name] for name in ("period", "fleet", "pq_region", "bus") if name in tables), None)
    if main is None:
        raise InputError("time needs a result of several periods, and this one has no times.")
    times = _as_times(main["time"].drop_duplicates())
    chosen = times[_period(times, given, result.extras.get("step_hours"))]

    def narrowed(rows: pd.DataFrame) -> pd.DataFrame:
        own = _as_times(rows["time"])
        return rows[own.normalize() == chosen.normalize() if is_whole_day else own == chosen].reset_index(drop=True)

    return replace(result, tables=result.tables | {name: narrowed(rows) for name, rows in tables.items()})


def _as_times(column: pd.Series) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(column if column.dtype.kind == "M" else pd.to_datetime(column, utc=True))


def _period(times: pd.DatetimeIndex, given: Any, hours: float | None) -> int:
    first, last = clock(times[[0, -1]], times)
    if isinstance(given, str) and re.fullmatch(r"\d{1,6}", given.strip()):
        given = int(given)
    if isinstance(given, Integral) and not isinstance(given, bool):
        if not 0 <= int(given) < len(times):
            raise InputError(f"time must be a time, or a period's number from 0 to {len(times) - 1}, not {given}.")
        return int(given)
    wall = times.tz_localize(None)
    if isinstance(given, time | str) and _OF_DAY.fullmatch(text := str(given).strip()):
        moments = [_parsed(f"{day:%Y-%m-%d} {text}", given) for day in wall.normalize().unique()]
    else:
        moments = [_parsed(given, given)]
    length = pd.Timedelta(hours=hours) if hours else pd.Timedelta(seconds=1)
    waits = (moment - (times if moment.tz and times.tz else wall) for moment in _like(moments, times))
    found = [at for wait in waits for at in np.flatnonzero((wait >= pd.Timedelta(0)) & (wait < length))[:1]]
    if not found:
        raise InputError(f"time must be within the result's periods, which begin from {first} to {last}, not {given}.")
    if len(found) > 1:
        raise InputError(f"time needs a date too, as in {times[found[0]]:%Y-%m-%d %H:%M}: {given} is on several days.")
    return int(found[0])


def _like(moments: list[pd.Timestamp], times: pd.DatetimeIndex) -> list[pd.Timestamp]:
    if times.tz is None and moments[0].tz is not None:
        raise InputError("time must be without a UTC offset, as the result's times are.")
    return moments


def _parsed(value: Any, given: Any) -> pd.Timestamp:
    with suppress(TimeError):
        if isinstance(value, str):
            return parse_times([value])[0]
    if isinstance(value, date | np.datetime64) and not pd.isna(value):
        return pd.Timestamp(value)
    raise InputError(f"time must be a time such as 18:00 or 2026-01-12 18:00, or a period's number, not {given!r}.")
