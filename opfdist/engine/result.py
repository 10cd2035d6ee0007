"""The data of a solve. The public `Result` adds the methods that show and save it."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

from opfdist.engine.plain import to_plain
from opfdist.errors import suggest

if TYPE_CHECKING:
    from opfdist.methods.base import WarmStart

ADDED_COUNTS = ("round_trips", "floats_setup", "floats_checks", "floats_results", "simulated_seconds")
ADDED_FIGURES = ("relative_violation", *ADDED_COUNTS, "scaling")  # earlier releases lack these
FIGURES = (
    *("status", "message", "case", "method", "model", "regions", "iterations"),
    *("objective", "consensus", "violation", "seconds", "floats_sent", *ADDED_FIGURES),
)
LATE = ("message", "violation", "relative_violation", "notes", "extras", "tables")  # the fields that need the tables


@dataclass(eq=False, repr=False)
class ResultData:
    """The verdict and figures of a solve. Each of its `tables` is also an attribute, such as `bus` or `history`."""

    status: str
    message: str
    case: str
    method: str
    model: str
    regions: int = 0  # the defaults are those of a run that did not start
    iterations: int = 0
    objective: float = math.nan
    consensus: float = math.nan
    violation: float = math.nan
    seconds: dict[str, float] = field(default_factory=dict)
    floats_sent: int = 0
    notes: tuple[str, ...] = ()
    extras: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    state: "WarmStart | None" = None
    relative_violation: float = math.nan
    round_trips: int | None = None  # this and the next three are None where they were not counted
    floats_setup: int | None = None
    floats_checks: int | None = None
    floats_results: int | None = None
    simulated_seconds: float | None = None  # None without a simulated network
    scaling: dict[str, float] | None = None  # of the problem that ρ, μ and Σ applied to

    def defer(self, make: Callable[[], dict[str, Any]]) -> None:
        """Leave the fields in `LATE` unset, until one of them or a table is read. `make` then returns them all."""
        for name in LATE:
            del vars(self)[name]
        vars(self)["_make_late_fields"] = make

    def _complete(self) -> None:
        if (make := vars(self).get("_make_late_fields")) is not None:
            vars(self).update(make() | vars(self))  # what the user has set meanwhile stays
            del vars(self)["_make_late_fields"]

    def __getstate__(self) -> dict[str, Any]:
        self._complete()
        return vars(self)

    def __getattr__(self, name: str) -> pd.DataFrame:
        if not name.startswith("_"):
            self._complete()
        if name in vars(self):
            return vars(self)[name]
        tables: dict[str, pd.DataFrame] = vars(self).get("tables", {})
        if name in tables:
            return tables[name]
        if name in vars(self).get("extras", {}):
            raise AttributeError(f"This result has no table {name!r}. The figure is extras[{name!r}].")
        raise AttributeError(f"This result has no {name!r}.{suggest(name, [*tables, *vars(self)])}")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.tables]

    def phase_shares(self) -> dict[str, float]:
        """Return each phase's share of the rounds, the largest first."""
        phases = self.tables["history"].get("phase", ()) if "history" in self.tables else ()
        return {phase: count / len(phases) for phase, count in Counter(phases).most_common()}

    def to_dict(self) -> dict[str, Any]:
        """Return the object that `--json` prints. A figure that is not finite is None."""
        return dict(to_plain({key: getattr(self, key) for key in FIGURES} | {"notes": self.notes} | self.extras))


for _name in LATE:  # a default on the class would hide that a field is not made yet
    if _name in vars(ResultData):
        delattr(ResultData, _name)

AnyResult = TypeVar("AnyResult", bound=ResultData)
