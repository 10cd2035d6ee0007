"""Residuals and cost error of one or more runs, against rounds, time or traffic."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator, NullLocator

from opfdist.arrays import Array
from opfdist.methods.registry import METHODS, REFERENCE
from opfdist.report.plots.style import COLOURS, INK, MUTED, legend_above
from opfdist.results.comparison import ComparisonData, relative_error
from opfdist.results.result import ResultData

AGAINST = {"rounds": "Rounds", "seconds": "Time in the rounds (s)", "floats": "Floats sent"}
_METHOD_COLOURS = dict(zip(METHODS, (COLOURS[0], "#e07b1a", MUTED, *COLOURS[1:]), strict=False))
_WIDE_RANGE = 25  # runs that differ in length by more than this factor get a logarithmic x axis

Subject = ResultData | ComparisonData


@dataclass(frozen=True)
class _Curve:
    run: ResultData
    values: Array  # one for each round
    style: dict[str, Any] = field(default_factory=dict)


def convergence(subject: Subject, axes: Sequence[Axes], against: str = "rounds") -> None:
    """Consensus violation and cost error, round by round."""
    residual(subject, axes[0], against)
    cost_error(subject, axes[1], against)


def residual(subject: Subject, ax: Axes, against: str = "rounds") -> None:
    """Of several runs, the consensus violation. Of one, the stationarity too, which a central run has alone."""
    if isinstance(subject, ComparisonData):
        (consensus if has_consensus(subject) else stationarity)(subject, ax, against)
        return
    dotted = {"label": "stationarity", "color": INK, "linestyle": ":", "marker": ""}
    curves = _curves(subject, "consensus", label="consensus") + _curves(subject, "stationarity", **dotted)
    _draw(ax, curves, against, "Residual")


def consensus(subject: Subject, ax: Axes, against: str = "rounds") -> None:
    """The largest disagreement between the agents about a shared quantity."""
    _draw(ax, _curves(subject, "consensus"), against, "Consensus violation")


def stationarity(subject: Subject, ax: Axes, against: str = "rounds") -> None:
    """The residual of the optimality conditions."""
    _draw(ax, _curves(subject, "stationarity"), against, "Stationarity")


def _curves(subject: Subject, column: str, **style: Any) -> list[_Curve]:
    return [_Curve(run, run.history[column].to_numpy(float), style) for run in runs(subject)]


def cost_error(subject: Subject, ax: Axes, against: str = "rounds") -> None:
    """The relative distance of each round's cost from the central optimum, or else from the run's last cost."""
    reference = subject.reference if isinstance(subject, ComparisonData) else None
    curves = []
    for run in runs(subject):
        optimum = _final_costs(reference if reference and runs(reference) else run).reindex(_steps(run))
        curves.append(_Curve(run, relative_error(run.history["objective"].to_numpy(float), optimum.to_numpy(float))))
    _draw(ax, curves, against, f"Relative cost error (vs {reference.method if reference else 'last round'})")


def _steps(run: ResultData) -> Array:
    """Return the step of the receding horizon that each round belongs to."""
    return run.history["step"].to_numpy() if "step" in run.history else np.zeros(len(run.history), int)


def _final_costs(run: ResultData) -> pd.Series:
    return run.history["objective"].replace([np.inf, -np.inf], np.nan).groupby(_steps(run)).last()


def runs(subject: Subject) -> list[ResultData]:
    """Return the results that have rounds to show."""
    results = subject.values() if isinstance(subject, ComparisonData) else [subject]
    return [result for result in results if len(result.tables.get("history", ()))]


def has_consensus(subject: Subject) -> bool:
    return any((run.history["consensus"] > 0).any() for run in runs(subject))


def _draw(ax: Axes, curves: list[_Curve], against: str, quantity: str) -> None:
    """A logarithmic axis cannot show a zero, so those rounds are left out."""
    lines, ends = [], []
    for curve in curves:
        x, values = _progress(curve.run, against), curve.values
        shown = np.isfinite(values) & (values > 0) & (x > 0)
        if shown.any():
            breaks = np.flatnonzero(np.diff(_steps(curve.run)[shown])) + 1
            points = (np.insert(axis[shown].astype(float), breaks, np.nan) for axis in (x, values))
            lines += ax.plot(*points, **_line_style(curve.run, int(shown.sum())) | curve.style)
            ends.append(x[shown].max())
    ax.set(xlabel=AGAINST[against], ylabel=quantity)
    if not lines:
        ax.text(0.5, 0.5, "No rounds to show", color=MUTED, ha="center", va="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
        return
    ax.set_yscale("log")
    if np.ptp(np.log10(ax.get_ylim())) > 2:
        ax.yaxis.set_minor_locator(NullLocator())
        ax.yaxis.set_major_formatter(_power_of_ten)
    if max(ends) > _WIDE_RANGE * min(ends):
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter(EngFormatter(sep="") if against == "floats" else "{x:g}")
        ax.xaxis.set_minor_locator(NullLocator())
    else:
        ax.set_xlim(left=0)
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=against != "seconds", steps=[1, 2, 5, 10]))
        if against == "floats":
            ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    legend_above(ax, lines)


def _power_of_ten(value: float, _: float) -> str:
    """matplotlib's own labels go through its mathematics parser, which takes longer than the rest of the plot."""
    return f"1e{round(np.log10(value))}".replace("-", "−").replace("1e0", "1")


def _progress(run: ResultData, against: str) -> Array:
    if against == "rounds":
        return np.arange(1, len(run.history) + 1)
    return run.history["seconds" if against == "seconds" else "floats_sent"].to_numpy(float)


def _line_style(run: ResultData, points: int) -> dict[str, Any]:
    return {
        "label": run.method,
        "color": _METHOD_COLOURS.get(run.method, MUTED),
        "linestyle": "--" if run.method == REFERENCE else "-",
        "linewidth": 1.6 if points < 150 else 1.1,
        "marker": "o" if points <= 60 else "",
        "markersize": 2.8,
    }
