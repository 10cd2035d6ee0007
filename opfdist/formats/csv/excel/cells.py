"""A cell of a sheet as the text that a CSV file would hold: with every digit, and with the unit that it shows."""

import re
import unicodedata
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from typing import Any

from opfdist.formats.csv.units import parse_unit

_LITERAL = re.compile(r'"([^"]*)"|\\(.)|[_*].|\[[^\]]*\]')  # the parts of a number format that are no placeholders
_DAY_ZERO = datetime(1899, 12, 31)
_DAY = timedelta(days=1)


def cell_text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value).strip()
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, date | time | timedelta):
        return _moment(value, is_elapsed="[h" in cell.number_format.lower())
    factor, unit = _shown_unit(cell.number_format)
    return f"{value * factor:.15g}{unit}" if factor != 1 else f"{value!r}".removesuffix(".0") + unit


@lru_cache
def _shown_unit(number_format: str) -> tuple[int, str]:
    """Return the factor and the unit of a format: 0% shows 0.68 as 68%, and 0 "kW" shows 5 as 5 kW."""
    first = number_format.partition(";")[0]
    if "%" in _LITERAL.sub("", first):
        return 100, " %"
    text = "".join(quoted + escaped for quoted, escaped in _LITERAL.findall(first)).strip()
    unit = parse_unit(text) if text else None
    is_scaled = _LITERAL.sub("", first).strip().endswith(",")  # it shows thousands, so the unit is not the value's
    is_plain_money = unit and (unit.kind, unit.size) == ("money", 1.0)
    return 1, f" {text}" if unit and not is_plain_money and not is_scaled else ""


def _moment(value: date | time | timedelta, is_elapsed: bool) -> str:
    """Times are rounded to the second, because a column that was filled by adding steps drifts."""
    if isinstance(value, time):
        value = datetime.combine(_DAY_ZERO, value)
    if isinstance(value, datetime) and value.year <= 1900:  # a time of day from 24:00 on
        value = value - _DAY_ZERO
        if not is_elapsed and value > _DAY:  # the cell shows the clock, which starts again
            value %= _DAY
    if isinstance(value, timedelta):
        minutes, second = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}" + f":{second:02}" * bool(second)
    if isinstance(value, datetime):
        return str((value + timedelta(seconds=0.5)).replace(microsecond=0)).removesuffix(" 00:00:00")
    return value.isoformat()
