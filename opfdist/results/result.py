"""What a solve returns."""

import math
import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from opfdist.errors import suggest

if TYPE_CHECKING:
    from opfdist.methods.base import WarmStart

_KEYS = (
    *("status", "message", "case", "method", "model", "regions", "iterations"),
    *("objective", "consensus", "violation", "seconds", "floats_sent"),
)


@dataclass(eq=False, repr=False)
class Result:
    """The verdict and figures of a solve. Each of its `tables` is also an attribute, such as `bus` or `history`."""

    status: str
    message: str
    case: str
    method: str
    model: str
    regions: int
    iterations: int
    objective: float
    consensus: float
    violation: float
    seconds: dict[str, float]
    floats_sent: int
    notes: tuple[str, ...] = ()
    extras: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    state: "WarmStart | None" = None

    def __getattr__(self, name: str) -> pd.DataFrame:
        tables: dict[str, pd.DataFrame] = vars(self).get("tables", {})
        if name not in tables:
            raise AttributeError(f"This result has no {name!r}.{suggest(name, [*tables, *vars(self)])}")
        return tables[name]

    def to_dict(self) -> dict[str, Any]:
        """Return the object that `--json` prints. A figure that is not finite is None."""
        values = {key: getattr(self, key) for key in _KEYS} | {"notes": list(self.notes)} | self.extras
        return {key: None if isinstance(v, float) and not math.isfinite(v) else v for key, v in values.items()}

    def save(self, folder: str | os.PathLike[str]) -> None:
        from opfdist.results.storage import save_result

        save_result(self, folder)

    def __repr__(self) -> str:
        return f"<Result {self.case}: {self.status}, {self.method}, {self.iterations} rounds, {self.objective:.8g}>"
