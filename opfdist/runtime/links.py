"""The options of the simulated network. They stand apart from it, so that the command line starts without NumPy."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from opfdist.errors import InputError
from opfdist.options import Options, option

LINKS = ("link_delay", "link_bandwidth", "link_loss")  # a central solve has none
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6}
_BITS_A_SECOND = {
    prefix + unit: factor
    for prefix, factor in (("", 1.0), ("k", 1e3), ("M", 1e6), ("G", 1e9))
    for unit in ("bit/s", "bit", "bps")
}
_LARGEST_LOSS = 0.9  # a round trip then takes a hundred attempts
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(\S*)\s*")


def _amount(given: Any, units: Mapping[str, float]) -> float:
    """Return a number as it is, and a text in the base unit. Anything else is NaN. Only a zero needs no unit."""
    if isinstance(given, Real) and not isinstance(given, bool):
        return float(given)
    found = _QUANTITY.fullmatch(given) if isinstance(given, str) else None
    if found is None:
        return math.nan
    number, unit = float(found[1]), found[2]
    return 0.0 if (number, unit) == (0, "") else number * units.get(unit, math.nan)


def as_delay(name: str, given: Any) -> float:
    if not 0 <= (seconds := _amount(given, _SECONDS)) < math.inf:
        raise InputError(f"{name} must be a time with its unit, such as 20ms or 0.5s, not {given!r}.")
    return seconds


def as_bandwidth(name: str, given: Any) -> float:
    if not (rate := _amount(given, _BITS_A_SECOND)) > 0:
        raise InputError(f"{name} must be a rate with its unit, such as 64kbit/s or 1Gbit/s, not {given!r}.")
    return rate


def as_loss(name: str, given: Any) -> float:
    if not 0 <= (share := _amount(given, {"%": 0.01, "": 1.0})) <= _LARGEST_LOSS:
        raise InputError(f"{name} must be a share of at most {_LARGEST_LOSS:.0%}, such as 5% or 0.05, not {given!r}.")
    return share


def _require_seed(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 0:
        raise InputError(f"{name} must be a whole number from 0 up, not {value!r}.")


@dataclass(frozen=True, kw_only=True)
class Seeded(Options):
    """The one seed, for each group that draws something."""

    seed: int | None = option(int, "N", "The seed of lost messages, starts and a synthetic fleet.", check=_require_seed)


@dataclass(frozen=True, kw_only=True)
class Links(Seeded):
    section = "A simulated network"
    link_delay: float | str | None = option(str, "TIME", "The delay of a message, such as 20ms.", check=as_delay)
    link_bandwidth: float | str | None = option(str, "RATE", "The rate, such as 10Mbit/s.", check=as_bandwidth)
    link_loss: float | str | None = option(str, "SHARE", "The share of messages lost, such as 5%.", check=as_loss)
