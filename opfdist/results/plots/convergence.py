"""Residuals and cost error of one or more runs, against rounds, time or traffic."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator, NullLocator

from opfdist.arrays import Array
from opfdist.methods.registry import METHODS
from opfdist.results.comparison import Comparison, relative_error
from opfdist.results.plots.style import COLOURS, MUTED, legend_above
from opfdist.results.result import Result

AGAINST = {"rounds": "Rounds", "seconds": "Time in the rounds (s)", "floats": "Floats sent"}
_METHOD_COLOURS = dict(zip(METHODS, (COLOURS[0], "#e07b1a", MUTED, *COLOURS[1:]), strict=False))
_WIDE_RANGE = 25  # runs that differ in length by more than this factor get a logarithmic x axis

Subject = Result | Comparison


def convergence(subject: Subject, axes: Sequence[Axes], against: str = "rounds") -> None:
    """Consensus violation and cost error, round by round."""
    residual(subject, axes[0], against)
    cost_error(subject, axes[1], against)


def residual(subject: Subject, ax: Axes, against: str = "rounds") -> None:
    """The consensus violation, or the stationarity where a single agent has nobody to agree with."""
    (consensus if has_consensus(subject) else stationarity)(subject, ax, against)


def consensus(subject: Subject, ax: Axes, against: str = "rounds") -> None:
    """The largest disagreement between the agents about a shared quantity."""
    _draw(ax, subject, against, [run.history["consensus"].to_numpy(float) for run in runs(subject)])
    ax.set_ylabel("Consensus violation")


def stationarity(subject: Subject, ax: Axes, against: str = "rounds") -> None:
    """The residual of the optimality conditions."""
    _draw(ax, subject, against, [run.history["stationarity"].to_numpy(float) for run in runs(subject)])
    ax.set_ylabel("Stationarity")


def cost_error(subject: Subject, ax: Axes, against: str = "rounds") -> None:
    """The relative distance of each round's cost from the central optimum, or else from the run's last cost."""
    reference = subject.reference if isinstance(subject, Comparison) else None
    errors = []
    for run in runs(subject):
        costs = run.history["objective"].to_numpy(float)
        errors.append(relative_error(costs, reference.objective if reference else costs[-1]))
    _draw(ax, subject, against, errors)
    ax.set_ylabel(f"Relative cost error, from {reference.method if reference else 'the last round'}")


def runs(subject: Subject) -> list[Result]:
    """Return the results that have rounds to show."""
    results = subject.values() if isinstance(subject, Comparison) else [subject]
    return [result for result in results if len(result.tables.get("history", ()))]


def has_consensus(subject: Subject) -> bool:
    return any((run.history["consensus"] > 0).any() for run in runs(subject))


def _draw(ax: Axes, subject: Subject, against: str, series: list[Array]) -> None:
    """Draw a line for each run. A logarithmic axis cannot show a zero, so those rounds are left out."""
    lines, ends = [], []
    for run, values in zip(runs(subject), series, strict=True):
        x = _progress(run, against)
        shown = np.isfinite(values) & (values > 0) & (x > 0)
        if shown.any():
            lines += ax.plot(x[shown], values[shown], **_line_style(run, int(shown.sum())))
            ends.append(x[shown].max())
    ax.set_xlabel(AGAINST[against])
    if not lines:
        ax.text(0.5, 0.5, "No rounds to show", color=MUTED, ha="center", va="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
        return
    ax.set_yscale("log")
    if np.ptp(np.log10(ax.get_ylim())) > 2:
        ax.yaxis.set_minor_locator(NullLocator())
    if max(ends) > _WIDE_RANGE * min(ends):
        ax.set_xscale("log")
    else:
        ax.set_xlim(left=0)
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=against != "seconds", steps=[1, 2, 5, 10]))
        if against == "floats":
            ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    legend_above(ax, lines, columns=3 if max(len(str(line.get_label())) for line in lines) < 16 else 2)


def _progress(run: Result, against: str) -> Array:
    """Return the running total. Where the history holds several solves, each one's counts start again."""
    if against == "rounds":
        return np.arange(1, len(run.history) + 1)
    counts = run.history["seconds" if against == "seconds" else "floats_sent"].to_numpy(float)
    steps = np.diff(counts, prepend=0)
    return np.cumsum(np.where(steps < 0, counts, steps))


def _line_style(run: Result, points: int) -> dict[str, Any]:
    return {
        "label": run.method,
        "color": _METHOD_COLOURS.get(run.method, MUTED),
        "linestyle": "--" if run.method == "central" else "-",
        "linewidth": 1.6 if points < 150 else 1.1,
        "marker": "o" if points <= 60 else "",
        "markersize": 2.8,
    }
