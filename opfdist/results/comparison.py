"""Several methods' results on one case."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from opfdist.engine.result import AnyResult, ResultData
from opfdist.engine.tables import first_part
from opfdist.errors import suggest
from opfdist.methods.registry import REFERENCE

COUNTS = ("ties", "coupling_rows", "round_trips")  # the columns of `summary` that a run may lack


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
    def varied(self) -> pd.DataFrame:
        """The value of each varied option in each run. Only a sweep has any columns."""
        values = [result.extras.get("varied", {}) for result in self.values()]
        names = dict.fromkeys(name for own in values for name in own)
        return pd.DataFrame({name: [own.get(name) for own in values] for name in names}, list(self), dtype=object)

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
            | {"round_trips": result.round_trips}
            | ({"simulated_seconds": result.simulated_seconds} if is_simulated else {})
            | {"ties": _ties(result), "coupling_rows": _coupling_rows(result)}
            for label, result in self.items()
        ]
        table = pd.DataFrame(rows).set_index("method")
        for name in COUNTS:
            table[name] = table[name].astype("Int64" if table[name].isna().any() else int)
        for name, values in self.varied.items():
            if name == "regions":  # the same column, but a run that was refused has only the number that it asked for
                table[name] = [used or asked or 0 for used, asked in zip(table[name], values, strict=True)]
            else:
                table[f"varied_{name}" if name == "method" or name in table else name] = values.infer_objects()
        return table

    def to_list(self) -> list[dict[str, Any]]:
        """Return the list that `--json` prints."""
        return [run.to_dict() | ({} if label == run.method else {"label": label}) for label, run in self.items()]


def _ties(result: ResultData) -> int | None:
    """Return the number of branches that are cut, if the run has that table. It has a row for each period."""
    ties = first_part(result.tables, "ties")
    return None if ties is None else ties["branch"].nunique()


def _coupling_rows(result: ResultData) -> int | None:
    """A run of one period does not state their number, but has a price for each."""
    return result.extras.get("coupling_rows", None if result.state is None else len(result.state.prices))


def relative_error(objective: Any, reference: Any) -> Any:
    """Return |f − f*| / |f*|, or |f| where f* is 0."""
    return abs(objective - reference) / (abs(reference) + (reference == 0))
