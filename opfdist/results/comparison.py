"""Several methods' results on one case."""

import math
import os
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from opfdist.errors import suggest
from opfdist.results.plottable import Plottable
from opfdist.results.result import Result
from opfdist.results.summary import MISSING, STOPPED, align, cost, setting, small

HEADINGS = ("method", "status", "rounds", "cost", "cost error", "consensus", "violation", "seconds", "floats sent")


class Comparison(Plottable, Mapping[str, Result]):
    """The results by method, `central` first."""

    def __init__(self, results: Mapping[str, Result]) -> None:
        self._results = dict(results)

    def __getitem__(self, method: str) -> Result:
        if method not in self._results:
            raise KeyError(f"{method} is not among {', '.join(self)}.{suggest(str(method), self)}")
        return self._results[method]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def reference(self) -> Result | None:
        """The solution that cost errors are measured from: the central one, or else the one that violates least."""
        solved = [result for result in self.values() if result.status == "optimal"]
        return min(solved, key=lambda result: (result.method != "central", result.violation), default=None)

    @property
    def featured(self) -> Result:
        """The result that the report's maps and tables show: the most exact of those that have regions."""

        def rank(result: Result) -> tuple[bool, bool, bool, float]:
            return result.status != "optimal", len(result.tables) < 2, result.method == "central", result.violation

        return min(self.values(), key=rank)

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each method, indexed by its name. `cost_error` is relative to the reference."""
        reference = self.reference.objective if self.reference else math.nan
        rows = [
            {key: getattr(result, key) for key in ("method", "status", "regions", "iterations", "objective")}
            | {"cost_error": relative_error(result.objective, reference)}
            | {"consensus": result.consensus, "violation": result.violation}
            | {"seconds": result.seconds.get("total", math.nan), "solve_seconds": result.seconds.get("solve", math.nan)}
            | {"floats_sent": result.floats_sent, "message": result.message}
            for result in self.values()
        ]
        return pd.DataFrame(rows).set_index("method")

    def to_list(self) -> list[dict[str, Any]]:
        """Return the list that `--json` prints."""
        return [result.to_dict() for result in self.values()]

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write what `--out` writes. `opfdist.load_result` reads it again."""
        from opfdist.results.storage import save_comparison

        save_comparison(self, folder)

    def __repr__(self) -> str:
        statuses = ", ".join(f"{method} {result.status}" for method, result in self.items())
        return f"<Comparison {self.featured.case}: {statuses}>"

    def __str__(self) -> str:
        featured = self.featured
        table = align([HEADINGS, *summary_rows(self)], "  ", right=range(2, len(HEADINGS)))
        return "\n".join([f"{featured.case}: {setting(featured)}", table, *remarks(self)])

    def _repr_html_(self) -> str:
        from opfdist.results.report.verdict import notebook_html

        return notebook_html(self)


def relative_error(objective: Any, reference: Any) -> Any:
    """Return |f − f*| / |f*|, or |f| where f* is 0."""
    return abs(objective - reference) / (abs(reference) + (reference == 0))


def summary_rows(comparison: Comparison) -> list[tuple[str, ...]]:
    """Return the summary as texts, under HEADINGS. A run that was stopped has no cost, but shows how near it came."""
    return [
        (row.Index, row.status, f"{row.iterations:,}", cost(row.objective) if row.status == "optimal" else MISSING)
        + (small(row.cost_error) if row.status in ("optimal", *STOPPED) else MISSING,)
        + (small(row.consensus), small(row.violation))
        + (f"{row.seconds:.2f}", f"{row.floats_sent:,}")
        for row in comparison.summary.itertuples()
    ]


def remarks(comparison: Comparison) -> list[str]:
    """Return why the unsolved runs ended, and the notes, each once."""
    unsolved: dict[str, list[str]] = {}
    for method, result in comparison.items():
        if result.status != "optimal":
            unsolved.setdefault(result.message, []).append(method)
    reasons = [why if why.startswith(f"{who[0]} ") else f"{', '.join(who)}: {why}" for why, who in unsolved.items()]
    notes = dict.fromkeys(note for result in comparison.values() for note in result.notes)
    return [*reasons, *(f"Note: {note}" for note in notes)]
