"""Checks the keys and values of a study's entries, whether they come from Python or from a TOML file."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import MISSING, dataclass, field, fields
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from opfdist.errors import InputError, suggest
from opfdist.magnitudes import LARGEST, SMALLEST

Entry = TypeVar("Entry")


@dataclass(frozen=True)
class Rule:
    """What a value must be, in words and as a test."""

    wanted: str
    accepts: Callable[[Any], bool]


def is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and abs(int(value)) <= 2**53


def _is_number(value: Any) -> bool:
    if isinstance(value, Integral):
        return is_whole(value)
    return isinstance(value, Real) and abs(float(value)) <= LARGEST


NUMBER = Rule("a number", _is_number)
POSITIVE = Rule("a number above 0", lambda value: _is_number(value) and value >= SMALLEST)
NOT_NEGATIVE = Rule("a number of 0 or more", lambda value: _is_number(value) and value >= 0)
SHARE = Rule("a number above 0 and at most 1", lambda value: _is_number(value) and SMALLEST <= value <= 1)
BUS = Rule("a bus number", is_whole)
SWITCH = Rule("true or false", lambda value: isinstance(value, bool | np.bool_))
TEXT = Rule("text", lambda value: isinstance(value, str))
NAME = Rule(
    "text of 1 to 100 characters on one line, with no space at either end",
    lambda value: isinstance(value, str) and bool(re.fullmatch(r"(?!\s)[^\x00-\x1f\x7f-\x9f]{1,100}(?<!\s)", value)),
)


def key(rule: Rule, default: Any = MISSING) -> Any:
    """Declare a field that users set. Without a default it is required."""
    return field(default=default, metadata={"rule": rule})


def make_entry(kind: type[Entry], given: Any, place: str, others: Collection[str] = ()) -> Entry:
    """Return the dataclass with these keys. `others` are keys that the caller has taken out, to be suggested too."""
    if not isinstance(given, Mapping):
        raise InputError(f"{place}: this must be a table of keys and values, not {shown(given)}.")
    declared = {entry.name: entry for entry in fields(kind) if "rule" in entry.metadata}  # type: ignore[arg-type]
    refuse_unknown(given, [*declared, *others], place)
    values = {name: value for name, value in given.items() if value is not None}
    for name, entry in declared.items():
        if name in values:
            require(entry.metadata["rule"], name, values[name], place)
        elif entry.default is MISSING:
            raise InputError(f"{place}: the key {name} is missing. It must be {entry.metadata['rule'].wanted}.")
    return kind(**values)


def refuse_unknown(given: Mapping[str, Any], known: Collection[str], place: str) -> None:
    for name in given:
        if name not in known:
            raise InputError(
                f"{place}: there is no key {shown(name)}.{suggest(str(name), known)} The keys are {', '.join(known)}."
            )


def require(rule: Rule, name: str, value: Any, place: str) -> None:
    if not rule.accepts(value):
        is_absurd = isinstance(value, float) and value != 0 and not SMALLEST <= abs(value) <= LARGEST
        hint = f" The size of a number must be from {SMALLEST:g} to {LARGEST:g}." if is_absurd else ""
        raise InputError(f"{place}: {name} must be {rule.wanted}, not {shown(value)}.{hint}")


def shown(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
