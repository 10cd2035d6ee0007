"""What `coordinate` and `agent` take. The commands get their flags from here too."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, MISSING, dataclass
from numbers import Real
from typing import Any

from opfdist.dimensions.controls.options import ControlData, Controlling
from opfdist.dimensions.options import (
    Layout,
    Operation,
    Optimality,
    PeriodData,
    Periods,
    Security,
    Spanning,
    Uncertainty,
)
from opfdist.errors import InputError
from opfdist.methods.settings import QpSettings, Settings
from opfdist.options import Arguments, FilePath, Options, Reading, as_path, keyword, option, require_callable
from opfdist.runtime.placement import Placement

METHODS = ("aladin", "admm", "interior-point")
_NO_KEYS: dict[type[Options], str] = {
    Spanning: "{name} is not possible in a federation, because an agreement has no keys for it."
}
_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


def as_seconds(name: str, given: Any) -> float:
    found = re.fullmatch(r"\s*(\d+\.?\d*)\s*(ms|s|min|h|d)\s*", given) if isinstance(given, str) else None
    is_number = isinstance(given, Real) and not isinstance(given, bool)
    seconds = float(found[1]) * _SECONDS[found[2]] if found else float(given) if is_number else math.nan
    if not 0 < seconds < math.inf:
        raise InputError(f"{name} must be a time with its unit, such as 30s or 10min, not {given!r}.")
    return seconds


def _require_method(name: str, given: Any) -> None:
    if not isinstance(given, str) or given not in METHODS:
        raise InputError(
            f"{name} must be one of {', '.join(METHODS)} in a federation, not {given!r}. A party answers no other, "
            "since some, such as central and aladin-qp, would reveal its model."
        )


def _require_buses(name: str, given: Any) -> None:
    if not isinstance(given, Mapping):
        raise InputError(f"{name} must be a dict of bus numbers by boundary, such as {{'north': 12}}.")


@dataclass(frozen=True)
class CoordinateArguments(Arguments, QpSettings):
    refuses = _NO_KEYS | {
        Settings: "{name} is not possible in a federation, where each party has its own solver and variables."
    }
    agreement: FilePath = keyword("The agreement's .toml file.", MISSING, check=as_path)
    key: FilePath = option(str, "FILE", "The coordinator's private key.", MISSING, check=as_path)
    method: str = option(str, "M", f"One of {', '.join(METHODS)}.", METHODS[0], check=_require_method)
    _: KW_ONLY
    wait: float | str = option(
        str, "TIME", "How long to wait for a party to join, to answer or to come back.", "10min", check=as_seconds
    )
    pace: float | str | None = option(
        str, "TIME", "The least time from a horizon's step to the next.", check=as_seconds
    )
    listen: str | None = option(str, "HOST:PORT", "Listen here, and not at the agreement's address.")
    out: FilePath | None = option(str, "DIR", "Write the boundaries, the prices and a report here.", check=as_path)
    callback: Callable[[Any], object] | None = keyword(
        "Gets each round's row of the history, and returns True to stop.", check=require_callable
    )


@dataclass(frozen=True)
class AgentArguments(Arguments, Reading, PeriodData, Operation, ControlData):
    refuses = _NO_KEYS | {
        Layout: "{name} is not a party's to choose: its grid is one region, and the agreement names the model.",
        Periods: "{name} is not a party's to choose: it plans its periods at once, and the agreement names a horizon.",
        Settings: "{name} is not a party's to choose: the coordinator runs the method.",
        **dict.fromkeys(
            (Security, Uncertainty, Optimality, Controlling, Placement), "{name} is not possible in a federation."
        ),
    }
    agreement: FilePath = keyword("The agreement's .toml file.", MISSING, check=as_path)
    case: Any = keyword("The party's own grid: whatever `load` takes.", MISSING)
    key: FilePath = option(str, "FILE", "The party's private key, which says who it is.", MISSING, check=as_path)
    at: Mapping[str, int] | None = option(
        dict, "BOUNDARY=BUS", "The party's own bus at a boundary.", check=_require_buses
    )
    _: KW_ONLY
    keep_sources: bool = option(bool, "", "Keep the external grid or slack generator at a boundary bus.", False)
    wait: float | str = option(str, "TIME", "How long to wait for the coordinator.", "10min", check=as_seconds)
    log: FilePath | None = option(str, "FILE", "Append every message here, as a line of JSON.", check=as_path)
    checkpoint: FilePath | None = option(
        str, "FILE", "Under a horizon, keep the storage's state here, and go on from it.", check=as_path
    )
    out: FilePath | None = option(str, "DIR", "Write the party's own tables and report here.", check=as_path)
    customize: Callable[[Any], object] | None = keyword("Gets the party's Pyomo model.", check=require_callable)
