"""Several methods' results on one case."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from opfdist.engine.result import AnyResult
from opfdist.errors import suggest
from opfdist.methods.registry import REFERENCE


class ComparisonData(Mapping[str, AnyResult]):
    """The results by label. That is the method's name, with any options that the run has to itself."""

    def __init__(self, results: Mapping[str, AnyResult]) -> None:
        self._results = dict(results)

    def __getitem__(self, method: str) -> AnyResult:
        if method not in self._results:
            raise KeyError(f"{method} is not among {', '.join(self)}.{suggest(str(method), self)}")
        return self._results[method]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def reference(self) -> AnyResult | None:
        """The solution that cost errors are measured from: the central one, or else the one that violates least."""
        solved = [result for result in self.values() if result.status == "optimal"]
        return min(solved, key=lambda result: (self.label(result) != REFERENCE, result.violation), default=None)

    def label(self, result: AnyResult) -> str:
        return next(label for label, run in self.items() if run is result)

    @property
    def featured(self) -> AnyResult:
        """The result that the report's maps and tables show: the most exact of those that have regions."""

        def rank(result: AnyResult) -> tuple[bool, bool, bool, float]:
            return result.status != "optimal", len(result.tables) < 2, result.method == REFERENCE, result.violation

        return min(self.values(), key=rank)

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each run, indexed by its label. `cost_error` is relative to the reference."""
        reference = self.reference.objective if self.reference else math.nan
        is_simulated = any(result.simulated_seconds is not None for result in self.values())
        rows = [
            {"method": label}
            | {key: getattr(result, key) for key in ("status", "regions", "iterations", "objective")}
            | {"cost_error": relative_error(result.objective, reference)}
            | {"consensus": result.consensus, "violation": result.violation}
            | {"seconds": result.seconds.get("total", math.nan), "solve_seconds": result.seconds.get("solve", math.nan)}
            | {"floats_sent": result.floats_sent, "message": result.message}
            | ({key: getattr(result, key) for key in ("round_trips", "simulated_seconds")} if is_simulated else {})
            for label, result in self.items()
        ]
        return pd.DataFrame(rows).set_index("method")

    def to_list(self) -> list[dict[str, Any]]:
        """Return the list that `--json` prints."""
        return [run.to_dict() | ({} if label == run.method else {"label": label}) for label, run in self.items()]


def relative_error(objective: Any, reference: Any) -> Any:
    """Return |f − f*| / |f*|, or |f| where f* is 0."""
    return abs(objective - reference) / (abs(reference) + (reference == 0))
