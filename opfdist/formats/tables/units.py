"""Numbers and units, as users write them.

A number may be 1234.5, 1234,5, 1.234,5, 1,234.5 or 1 234,5. Its unit stands in its header or its cell:
"home 1 (W)", "capacity_kwh", "Ramp [MW/min]", "68 %".
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

_UNGROUPED = re.compile(r"[-+]?(?:(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:e[-+]?[0-9]++)?|inf|infinity)", re.IGNORECASE)
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[, '][0-9]{3})++(?:\.[0-9]*+)?"),
    ",": re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[. '][0-9]{3})++(?:,[0-9]*+)?"),
}
DIGITS_AROUND_COMMA = re.compile("[0-9],[0-9]")
SHEET = ""  # stands for the delimiter of a sheet, whose numbers say nothing of the mark in its texts
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})

_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "kilo": 1e3, "mega": 1e6}  # headers come in any case, so m is mega
_PREFIXED = {
    "power": ("w", "watt", "watts"),
    "energy": ("wh", "w h", "watt hours"),
    "reactive power": ("var",),
    "apparent power": ("va",),
}
_CURRENCIES = ("€", "$", "£", "eur", "euro", "usd", "gbp", "chf", "aud")
_MULTIPLES = {"k": 1e3, "m": 1e6, "bn": 1e9, "mio": 1e6, "mio.": 1e6, "tsd": 1e3, "tsd.": 1e3}
_MULTIPLES |= {"thousand": 1e3, "million": 1e6, "billion": 1e9}
_MONEY = {
    prefix + gap + currency: size
    for currency in _CURRENCIES
    for prefix, size in {"": 1.0, **_MULTIPLES}.items()
    for gap in (("", " ") if len(prefix) > 1 else ("",))  # a lone letter may be the end of a name
}
_MONEY |= dict.fromkeys(("t€", "teur", "tchf"), 1e3)
_MONEY |= dict.fromkeys(("¢", "ct", "cent", "cents", "c€", "ct€", "€ct"), 0.01)
_PLAIN = {
    "share": {"%": 0.01, "percent": 0.01, "per cent": 0.01, "pct": 0.01, "‰": 0.001, "pu": 1.0, "p.u.": 1.0},
    "money": _MONEY,
    "angle": dict.fromkeys(("°", "deg", "degree", "degrees"), 1.0),
}
_HOURS = {"h": 1.0, "hr": 1.0, "hour": 1.0, "hours": 1.0, "min": 1 / 60, "minute": 1 / 60, "minutes": 1 / 60}
_HOURS |= {"s": 1 / 3600, "sec": 1 / 3600, "seconds": 1 / 3600}
# No table takes these. They are listed so that they are refused, and not taken for part of a name.
_FOREIGN = ("a", "ka", "amps", "ah", "v", "kv", "j", "kj", "mj", "btu", "hp", "°c", "¥")

_SIZES = {
    **{
        prefix + symbol: (kind, size)
        for kind, symbols in _PREFIXED.items()
        for symbol in symbols
        for prefix, size in _PREFIXES.items()
    },
    **{symbol: (kind, size) for kind, sizes in _PLAIN.items() for symbol, size in sizes.items()},
}
_DIVISORS = {symbol: ("time", size) for symbol, size in _HOURS.items()} | {
    symbol: measure for symbol, measure in _SIZES.items() if measure[0] == "energy"
}
_IN_BRACKETS = {symbol: ("time", size) for symbol, size in _HOURS.items()} | dict.fromkeys(_FOREIGN, ("foreign", 1.0))

_GAP = r"[\s_()\[\]{}]*+"
_TOP, _BOTTOM = ("|".join(map(re.escape, symbols)) for symbols in (_SIZES, _DIVISORS))
_WORD_START = r"(?:(?<![^\W\d_])|(?=\W))"
_PER = rf"{_GAP}(?P<count>[1-9]\d{{0,3}})?{_GAP}(?P<bottom>{_BOTTOM})"
_ENDINGS = (
    re.compile(rf"{_WORD_START}(?P<top>{_TOP})(?:{_GAP}(?:/|per){_PER})?{_GAP}$", re.IGNORECASE),
    re.compile(rf"{_WORD_START}(?:per|(?:(?<=[(\[])1)?/(?!.*wh)){_PER}{_GAP}(?P<top>{_TOP})?{_GAP}$", re.IGNORECASE),
)
_LAST_BRACKET = re.compile(r"[(\[]\s*([^()\[\]]*?)\s*[)\]]$")
# Wherever these stand, they are no part of an ordinary name.
_UNMISTAKABLE = re.compile(r"[%‰]|[km]wh|(?<![^\W\d_])(?:[kmg]w|wh|[km]var?|(?<=[(\['])w)(?![^\W\d_])", re.IGNORECASE)
# Before a unit, these change its size in a way that is not known: "(hundred €)", "(k €)", "(G€)". "US$" is a currency.
_UNKNOWN_MULTIPLE = re.compile(
    r"(?i:\b(?:[kmgt]|m[ln]n?|mio|mill?|mrd|bn|tsd|(?:hundred|thousand|[mb]illion|lakh|crore)s?)\b\.?(?: of)?\s*)$"
    r"|(?<![^\W\d_])(?!(?:US|AU?|CA?|NZ|HK|SG?|NT|MX|R)$)[^\W\d_]+$"
)
_MILLI = re.compile(r"mW|\bm(?:[€$£]|EUR|USD|GBP|CHF|AUD)")  # or a slip for mega
_LONGEST_HEADER = 200  # characters; a longer text is prose
_DIGITS = 15  # that a float always keeps

SHARE = "pu"
_USUAL_SPELLINGS = ("kW", "kWh", "MW", "MWh", "Mvar", "MW per h")
# Further units that a column takes, each with its worth in the column's own unit: one factor, or one for each row.
OtherUnits = Mapping[str, float | np.ndarray]


def parse_number(text: str, decimal_mark: Callable[[], str | None]) -> float:
    """Return the number, asking for the file's decimal mark only where it matters. Raises ValueError with the cause."""
    with_point, with_comma = _reading(text, "."), _reading(text, ",")
    if with_point is None or with_comma is None or with_point == with_comma:
        if (value := with_comma if with_point is None else with_point) is None:
            raise ValueError("is not a number")
        return value
    if (mark := decimal_mark()) is None:
        raise ValueError(
            f"could be {with_point:g} or {with_comma:g}; write it without a thousands mark, or with a fourth decimal"
        )
    return with_point if mark == "." else with_comma


def find_decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """Return the mark that the file's unambiguous numbers use, else the one that goes with its delimiter, else None."""
    marked = [cell for cell in cells if "." in cell or "," in cell]
    if delimiter == SHEET:
        return None if any(map(DIGITS_AROUND_COMMA.search, marked)) else "."
    if delimiter != ";" and not any("," in cell for cell in marked):
        return "."
    shown, seen = set(), set()
    for cell in marked:
        marks = [mark for mark in ".," if _reading(cell, mark) is not None]
        if len(marks) == 1:
            shown.add(marks[0])
        elif marks:
            seen.add("." if "." in cell else ",")
    if shown:
        return shown.pop() if len(shown) == 1 else None
    usual = "," if delimiter == ";" else "."
    return usual if seen <= {usual} else None


def _reading(text: str, mark: str) -> float | None:
    if not text.isascii():
        text = text.translate(_TYPOGRAPHY)
    other = "," if mark == "." else "."
    if other not in text and _UNGROUPED.fullmatch(plain := text.replace(mark, ".")):
        return float(plain)
    if _GROUPED[mark].fullmatch(text):
        return float(re.sub(f"[{other} ']", "", text).replace(mark, "."))
    return None


class Unit(NamedTuple):
    text: str  # as it was written
    kind: str  # such as "power" or "power/time"; units of one kind convert into each other
    size: float = 1.0  # in W, Wh, var, hours and whole shares
    is_doubtful: bool = False  # it may as well be the end of a name, as in "Flat W"


def split_unit(header: str) -> tuple[str, Unit | None]:
    """Return a header's name and its unit. What looks like a unit but cannot be read has the kind "unknown"."""
    text = unicodedata.normalize("NFKC", header)[:_LONGEST_HEADER]
    bracket = _LAST_BRACKET.search(text)
    if matches := [match for ending in _ENDINGS if (match := ending.search(text))]:
        match = min(matches, key=re.Match.start)
        name, unit = text[: match.start()], _measured(match)
        if bracket and bracket.start() < match.start():
            before = text[bracket.start() : match.start()]
            if re.search(r"[\d/]", before) or _UNKNOWN_MULTIPLE.search(before):  # as in (0.1 kW)
                return _trimmed(text[: bracket.start()]), Unit(bracket[1], "unknown")
            name = text[: bracket.start()]
        return _trimmed(name), unit._replace(is_doubtful=not (bracket or _UNMISTAKABLE.search(unit.text)))
    if bracket and (measure := _IN_BRACKETS.get(bracket[1].lower())):
        return _trimmed(text[: bracket.start()]), Unit(bracket[1], *measure, is_doubtful=len(bracket[1]) == 1)
    if bracket and _UNMISTAKABLE.search(bracket[0]):
        return _trimmed(text[: bracket.start()]), Unit(bracket[1], "unknown")
    if len(strays := _UNMISTAKABLE.findall(text)) == 1 and not re.search(r"/|per\b", text):  # as in "kWh home 1"
        return header, parse_unit(strays[0])
    return header, Unit(" ".join(strays), "unknown") if strays else None


def parse_unit(text: str) -> Unit | None:
    """Return the unit that a text consists of."""
    if text.lower() in _HOURS:
        return Unit(text, "time", _HOURS[text.lower()])
    return next((_measured(match) for ending in _ENDINGS if (match := ending.fullmatch(text))), None)


def split_quantity(cell: str) -> tuple[str, Unit | None]:
    """Return the number and the unit of a cell such as "68 %", or else the whole cell."""
    match = re.fullmatch(r"(.{0,40}\d)\s?(\D.{0,20})", cell)
    return (match[1], unit) if match and (unit := parse_unit(match[2])) else (cell, None)


def _measured(match: re.Match[str]) -> Unit:
    text = " ".join(re.sub(r"[_()\[\]{}]", " ", match[0]).split())
    top, bottom = ((match[part] or "").lower() for part in ("top", "bottom"))
    if _MILLI.search(text) or (top and top not in _SIZES) or (bottom and bottom not in _DIVISORS):
        return Unit(text, "unknown")
    kind, size = _SIZES.get(top, ("", 1.0))
    if not bottom:
        return Unit(text, "unknown" if kind == "money" and size < 1 else kind, size)  # cents, but for what?
    per_kind, per_size = _DIVISORS[bottom]
    size /= per_size * int(match["count"] or 1)
    return Unit(text, "power" if (kind, per_kind) == ("energy", "time") else f"{kind}/{per_kind}", size)


def _trimmed(name: str) -> str:
    return re.sub(r"(?:[\s_]in)?[\s_,:/(\[{-]*$", "", name)


class WrongUnit(ValueError):
    def __init__(self, unit: Unit, accepted: list[str]) -> None:
        names = {SHARE: "a multiplier or share (0.5 or 50 %)"} | {name.lower(): name for name in _USUAL_SPELLINGS}
        wanted = names.get(accepted[0], accepted[0]) if accepted else "no unit"
        super().__init__(f"has the unit {unit.text[:30]}, which does not fit: it takes {wanted}")


def factor_of(given: Unit, accepted: OtherUnits) -> float | np.ndarray:
    """Return what to multiply a figure in the given unit by."""
    for text, worth in accepted.items():
        if (unit := parse_unit(text)) and unit.kind == given.kind:
            return given.size / unit.size * worth
    raise WrongUnit(given, list(accepted))


def converted(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Multiply, and round off the last bits, so that 700 kWh are 0.7 MWh exactly."""
    changed = (factors != 1) & np.isfinite(values)
    with np.errstate(all="ignore"):
        product = values[changed] * factors[changed]
        scale = 10 ** np.clip(_DIGITS - np.ceil(np.log10(np.abs(product))), 0, 22)  # 10²² is the last exact power
        rounded = np.round(product * scale) / scale
    values[changed] = np.where(np.isnan(rounded), np.inf, rounded)  # any share of an unlimited size is unlimited
    return values


def title_unit(cell: str) -> Unit | None:
    """Return the unit of a title such as "Net load in W", but not that of "Homes with 5 kWh", nor one of several."""
    cell = cell.rstrip(".:")
    name, unit = split_unit(cell)
    if unit is None or (name != cell and split_unit(name)[1]) or re.search(rf"\d\s?{re.escape(unit.text)}", cell):
        return None
    return None if unit.is_doubtful and name and f"in {unit.text}" not in cell else unit
