"""Dates, times and intervals in their usual spellings. One order of day, month and year must fit a whole column."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone
from typing import NamedTuple

import numpy as np
import pandas as pd

NOMINAL_DAY = datetime(2000, 1, 1)  # stands in for the date where a column gives only the time of day

_CLOCK = re.compile(
    r"(?:^|(?<=[\st_,]))(?P<hour>\d{1,2})"
    r"(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d{1,9})?))?|(?=\s?[ap]\.?m))"
    r"\s?(?:(?P<half>[ap])\.?m\.?)?\s?(?P<utc>z|utc|gmt)?\s?"
    r"(?:(?P<sign>[-+])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?)?$"
)
_ELAPSED = re.compile(r"(\d{2,5}):([0-5]\d)(?::([0-5]\d))?")  # a spreadsheet's [h]:mm, which runs past 24 hours
_UNTIL = re.compile(r" ?[-\u2013\u2014/] ?| to ")
_WHOLE_HOURS = re.compile(r"(?<!\S)(\d\d?) ?[-\u2013] ?(\d\d?)$")  # the interval 07-08
_LIKE_OFFSET = re.compile(r"(?<=\d) ?-((?:0?\d|1[0-2]):[03]0)$")
_DAY, _MINUTE = timedelta(days=1), timedelta(minutes=1)
_LONGEST_TEXT = 80
_COMPACT = re.compile(r"((?:19|2\d)\d\d)(\d\d)(\d\d)(?:[t ]?(\d\d):?(\d\d):?(\d\d)?(z|[-+][\d:]+)?)?")
_DATE = re.compile(r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?(\w+)[-/., ]+(\w+)[-/., ]+(\d+)\.?[\st_,]*")
_ORDINAL = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b")
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: month for month, name in enumerate(_MONTH_NAMES.split(), start=1) for size in (3, 4, 9)}
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_UNKNOWN = "is not a date and time; write it as 2026-01-31 14:30"


class TimeError(ValueError):
    """What is wrong with the time at a position in the column."""

    def __init__(self, position: int, cause: str) -> None:
        super().__init__(cause)
        self.position = position


class _Stamp(NamedTuple):
    days: dict[str, datetime]  # by each order of year, month and day that fits; empty without a date
    clock: timedelta
    offset: timedelta | None


class _Interval(NamedTuple):
    start: _Stamp
    length: timedelta  # without whole days


def parse_times(texts: Sequence[str]) -> pd.DatetimeIndex:
    """Return the times. With UTC offsets they are aware: in that offset, or in UTC where it changes.

    An interval, such as 00:00-01:00, counts as its start.
    """
    codes, distinct = pd.factorize(np.asarray(texts, dtype=object))
    positions = np.unique(codes, return_index=True)[1]
    intervals = _intervals(distinct, positions)
    stamps: list[_Stamp] = []
    orders = ["ymd", "dmy", "mdy"]
    for number, (position, text) in enumerate(zip(positions, distinct, strict=True)):
        try:
            stamps.append(intervals[number].start if intervals else _stamp(text))
        except ValueError as error:
            raise TimeError(position, str(error)) from None
        first, stamp = stamps[0], stamps[-1]
        if (stamp.offset is None) != (first.offset is None) or bool(stamp.days) != bool(first.days):
            part = "a date" if bool(stamp.days) != bool(first.days) else "a UTC offset"
            raise TimeError(position, f"and the first time, {texts[0]!r}, must both have {part} or both have none")
        if stamp.days and not (orders := [order for order in orders if order in stamp.days]):
            raise TimeError(position, "has day, month and year in another order than the rows above")
    if stamps[0].days:
        times = _chosen([_index(stamps, order)[codes] for order in orders])
    else:
        times = _index(stamps, "")[codes]
        if all(stamp.clock <= _DAY for stamp in stamps):  # elapsed hours do not start again at midnight
            past_midnight = np.cumsum([False, *(times[:-1] - times[1:] >= pd.Timedelta(hours=12))])
            times += pd.to_timedelta(past_midnight, unit="D")
    _require_whole_steps(intervals, positions, times)
    return times


def _intervals(texts: np.ndarray, positions: np.ndarray) -> list[_Interval]:
    """Return a column's intervals, or nothing if it holds single times.

    "00:00-05:00" may be either. A UTC offset stays the same from row to row, or changes with the clocks.
    """
    if (first := _interval(texts[0])) is None:
        return []
    offsets = {match[1] if (match := _LIKE_OFFSET.search(text)) else None for text in texts}
    if len(offsets) == 1 and None not in offsets and first.start.offset is None:
        return []
    found = [_interval(text) for text in texts]
    is_even = all(interval and interval.length == first.length for interval in found)
    if _LIKE_OFFSET.search(texts[0]) and len(offsets) <= 2 and not is_even:
        is_chained = found[1] is not None and found[1].start.clock == first.start.clock + first.length
        if not is_chained or len(texts) > 2:
            return []
    if None in found:
        raise TimeError(positions[found.index(None)], f"is not an interval, but the first time, {texts[0]!r}, is one")
    return [interval for interval in found if interval]


def _interval(text: str) -> _Interval | None:
    if len(text) > _LONGEST_TEXT:
        return None
    text = _WHOLE_HOURS.sub(r"\1:00-\2:00", " ".join(text.lower().split()))
    for until in _UNTIL.finditer(text):
        ends = text[: until.start()], text[until.end() :]
        if all(map(_CLOCK.search, ends)):
            with suppress(ValueError):
                start, end = map(_stamp, ends)
                if start.offset is None:  # one offset at the end holds for both
                    start = start._replace(offset=end.offset)
                shift = timedelta() if end.offset is None else end.offset - (start.offset or timedelta())
                return _Interval(start, (end.clock - start.clock - shift) % _DAY)
    return None


def _require_whole_steps(intervals: list[_Interval], positions: np.ndarray, times: pd.DatetimeIndex) -> None:
    """Refuse an interval that does not last one step. It may end up to a minute early, as 00:00-00:59 does."""
    if not intervals or len(starts := times.unique().sort_values()) < 2:
        return
    step = pd.Series(starts[1:] - starts[:-1]).mode()[0].to_pytimedelta()
    for position, interval in zip(positions, intervals, strict=True):
        if (step - interval.length) % _DAY > _MINUTE:
            length, usual = (_duration(span.total_seconds()) for span in (interval.length, step))
            raise TimeError(position, f"lasts {length}, but the intervals start {usual} apart")


def step_hours(times: pd.DatetimeIndex) -> float:
    """Return the even step between the times, or raise a TimeError at the first gap, repeat or step back."""
    if len(times) < 2:
        raise TimeError(0, "is the only time, so the length of a step is unknown")
    steps = pd.Series((times[1:] - times[:-1]).total_seconds())
    usual = steps[steps > 0].mode().min()
    if not (wrong := np.flatnonzero(steps != usual)).size:
        return float(usual) / 3600
    position = int(wrong[0]) + 1
    step, before = steps[position - 1], times[position - 1]
    if step == 0:
        cause = "repeats the time of the row above"
    elif step < 0:
        cause = "is earlier than the row above; times must rise"
    else:
        kind = "leaves a gap: it comes" if step > usual else "comes"
        cause = f"{kind} {_duration(step)} after the row above, but the usual step is {_duration(usual)}"
    if times.tz is None and abs(step - usual) == 3600 and before.hour < 4:
        cause += ". If the clocks changed here, give each time its UTC offset, as in 03:00+02:00, or use UTC"
    raise TimeError(position, cause)


def _duration(seconds: float) -> str:
    return f"{seconds / 3600:g} h" if seconds % 3600 == 0 else f"{seconds / 60:g} min"


def _chosen(readings: list[pd.DatetimeIndex]) -> pd.DatetimeIndex:
    """Return the only reading, or the only one that runs without a jump of months."""

    def is_continuous(times: pd.DatetimeIndex) -> bool:
        return bool((abs(times[1:] - times[:-1]) < pd.Timedelta(days=27)).all())

    candidates = [times for times in readings if is_continuous(times)] or readings
    for other in candidates[1:]:
        if (differs := np.flatnonzero(other != candidates[0])).size:
            one, another = (f"{times[differs[0]]:%Y-%m-%d}" for times in (candidates[0], other))
            raise TimeError(int(differs[0]), f"could be {one} or {another}; write dates like these, year first")
    return candidates[0]


def _index(stamps: list[_Stamp], order: str) -> pd.DatetimeIndex:
    moments = [stamp.days.get(order, NOMINAL_DAY) + stamp.clock - (stamp.offset or timedelta()) for stamp in stamps]
    offsets = {stamp.offset for stamp in stamps if stamp.offset is not None}
    if not offsets:
        return pd.DatetimeIndex(moments)
    return pd.DatetimeIndex(moments, tz=UTC).tz_convert(timezone(offsets.pop()) if len(offsets) == 1 else UTC)


def _stamp(text: str) -> _Stamp:
    if len(text) > _LONGEST_TEXT:
        raise ValueError(_UNKNOWN)
    text = " ".join(text.lower().split())
    if re.fullmatch(r"[2-7]\d{4}(?:[.,]\d+)?", text):  # a spreadsheet's count of days, from 1954 on
        seconds = round(float(text.replace(",", ".")) * 86400)
        return _Stamp({"ymd": _SPREADSHEET_EPOCH}, timedelta(seconds=seconds), None)
    if re.fullmatch(r"1\d{9}(?:\d{3})?", text) and not _COMPACT.fullmatch(text):  # Unix time, in s or ms
        return _Stamp({"ymd": datetime(1970, 1, 1)}, timedelta(seconds=int(text[:10])), timedelta())
    if (elapsed := _ELAPSED.fullmatch(text)) and int(elapsed[1]) >= 24:
        hours, minutes, seconds = map(int, elapsed.groups("0"))
        return _Stamp({}, timedelta(hours=hours, minutes=minutes, seconds=seconds), None)
    if compact := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second, zone = compact.groups("")
        text = f"{year}-{month}-{day} {hour or 0}:{minute or '00'}:{second or '00'}{zone}"
    if not (clock := _CLOCK.search(text)):
        return _Stamp(_days(text), timedelta(), None)
    date = text[: clock.start()]
    return _Stamp(_days(date) if date else {}, _time_of_day(clock), _offset(clock))


def _time_of_day(clock: re.Match[str]) -> timedelta:
    hour, minute, second = (float((clock[part] or "0").replace(",", ".")) for part in ("hour", "minute", "second"))
    if minute >= 60 or second >= 60 or hour > (12 if clock["half"] else 23 if minute or second else 24):
        raise ValueError("is not a time of day")
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    return timedelta(hours=hour, minutes=minute, seconds=second)


def _offset(clock: re.Match[str]) -> timedelta | None:
    if not clock["sign"]:
        return timedelta() if clock["utc"] else None
    return timedelta(hours=int(clock["hours"]), minutes=int(clock["minutes"] or 0)) * int(f"{clock['sign']}1")


def _days(date: str) -> dict[str, datetime]:
    if not (match := _DATE.fullmatch(_ORDINAL.sub("", date))):
        raise ValueError(_UNKNOWN)
    parts = match.groups()
    if len(parts[0]) == 4 and parts[0].isdecimal():
        orders = ["ymd"]
    else:
        orders = ["dmy"] if "." in date and parts[0].isdecimal() else ["dmy", "mdy"]  # nobody writes month.day.year
    days = {}
    for order in orders:
        year, month, day = (parts[order.index(part)] for part in "ymd")
        try:
            century = 0 if len(year) != 2 else 2000 if int(year) < 70 else 1900
            days[order] = datetime(int(year) + century, _MONTHS.get(month) or int(month), int(day))
        except (ValueError, OverflowError):
            continue
    if not days or not all(1800 <= day.year < 2200 for day in days.values()):
        raise ValueError("is not a date in the calendar from 1800 to 2199")
    return days
