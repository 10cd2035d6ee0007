"""The public Result and Comparison: the data of `results/`, with the methods that show and save it.

matplotlib is imported on first use.
"""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from opfdist.engine.result import ResultData
from opfdist.formats.results.storage import read_saved, save_comparison, save_result
from opfdist.report.summary import describe, describe_comparison, notebook_html
from opfdist.results.comparison import ComparisonData

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Shown:
    """What results and comparisons have in common."""

    def plots(self: Any) -> dict[str, str]:
        """Return the name and caption of each plot that there is."""
        from opfdist.report.plots.catalogue import available

        return {name: plot.caption for name, plot in available(self).items()}

    def plot(
        self: Any,
        name: str = "convergence",
        ax: Any = None,
        *,
        against: str = "rounds",
        time: Any = None,
        save: str | os.PathLike[str] | None = None,
    ) -> "Figure":
        """Draw a plot on `ax`, or on a new figure, and return the figure. `save` names a .png, .svg or .pdf file.

        "convergence" has two panels, and takes a pair of axes. It and its parts are drawn `against` "rounds",
        "seconds", "floats", "round_trips" or "simulated_seconds". Runs that are drawn on the same `ax` share it.
        A sweep has the plot "rounds", `against` a varied name, "ties", "coupling_rows" or "round_trips".

        Of several periods, `time` chooses one: "18:00", a date and time, or its number from 0. A plot against time
        then shows that day.
        """
        from opfdist.report.plots.catalogue import draw

        return draw(self, name, ax, against, save, time)

    def _repr_html_(self: Any) -> str:
        return notebook_html(self)

    def _write_figures(self: Any, folder: Path) -> None:
        from opfdist.report.page import write_figures

        write_figures(self, folder)


class Result(_Shown, ResultData):
    """The verdict and figures of a solve. Each of its `tables` is also an attribute, such as `bus` or `history`."""

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write what `--out` writes. That is a folder, which `opfdist.load_result` reads, or an .xlsx workbook."""
        save_result(self, folder, self._write_figures)

    def __repr__(self) -> str:
        cost = f", {self.objective:.8g}" if self.status == "optimal" else ""
        return f"<Result {self.case}: {self.status}, {self.method}, {self.iterations} rounds{cost}>"

    def __str__(self) -> str:
        return describe(self)


class Comparison(_Shown, ComparisonData[Result]):
    """The results by label: a method's name, with any options of that run alone. `central` comes first."""

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write what `--out` writes. That is a folder, which `opfdist.load_result` reads, or an .xlsx workbook."""
        save_comparison(self, folder, self._write_figures)

    def __repr__(self) -> str:
        statuses = ", ".join(f"{method} {result.status}" for method, result in self.items())
        return f"<Comparison {self.featured.case}: {statuses}>"

    def __str__(self) -> str:
        return describe_comparison(self)


def load_result(folder: str | os.PathLike[str]) -> Result | Comparison:
    """Load what `save` or `--out` wrote: a Result, or the Comparison of `compare`."""
    saved = read_saved(folder, Result)
    return Comparison(saved) if isinstance(saved, dict) else saved
