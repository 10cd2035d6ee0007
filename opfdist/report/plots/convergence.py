"""Residuals and cost error of one or more runs, against rounds, time or traffic."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain, count
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator, NullLocator

from opfdist.arrays import Array
from opfdist.engine.result import ResultData
from opfdist.errors import InputError
from opfdist.methods.registry import METHODS, REFERENCE
from opfdist.report.answer.run import has_other_phases, phases
from opfdist.report.plots.style import COLOURS, INK, MUTED, legend_above, literal
from opfdist.results.comparison import ComparisonData, relative_error

AGAINST = {"rounds": "Rounds", "seconds": "Time in the rounds (s)", "floats": "Floats sent"}
AGAINST |= {"round_trips": "Round trips", "simulated_seconds": "Time on the simulated network (s)"}
_PALETTE = (COLOURS[0], "#e07b1a", *COLOURS[1:])
_DASHES = ("-", "-.", (0, (5, 1)), (0, (3, 1, 1, 1, 1, 1)))  # for when the colours run out
LINE_STYLES = [(colour, dashes) for dashes in _DASHES for colour in _PALETTE]
_MOST_NOTES = 5
METHOD_COLOURS = dict(zip(METHODS, (*_PALETTE[:2], MUTED, *_PALETTE[2:]), strict=False))
WIDE_RANGE = 25  # runs that differ in length by more than this factor get a logarithmic x axis

Subject = ResultData | ComparisonData


@dataclass(frozen=True)
class _Curve:
    run: ResultData
    label: str  # of the run
    values: Array  # one for each round
    quantity: str = ""  # where a run has several curves


@dataclass
class _Drawn:
    """What some axes hold, so that a later run on them gets its own colour and label. It does not keep them alive."""

    styles: dict[str, tuple[str, Any]] = field(default_factory=dict)  # the colour and the dashes, by label
    ends: list[float] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


_DRAWN: "WeakKeyDictionary[Axes, _Drawn]" = WeakKeyDictionary()


def convergence(subject: Subject, axes: Sequence[Axes], against: str = "rounds") -> None:
    """Consensus violation and cost error, round by round."""
    residual(subject, axes[0], against)
    cost_error(subject, axes[1], against)


def residual(subject: Subject, ax: Axes, against: str = "rounds") -> None:
    """Of several runs, the consensus violation. Of one, the stationarity too, which a central run has alone."""
    if isinstance(subject, ComparisonData):
        (consensus if has_consensus(subject) else stationarity)(subject, ax, against)
        return
    curves = [curve for column in ("consensus", "stationarity") for curve in _curves(subject, column, column)]
    _draw(ax, curves, against, "Residual")


def consensus(subject: Subject, ax: Axes, against: str = "rounds") -> None:
    """The largest disagreement between the agents about a shared quantity."""
    _draw(ax, _curves(subject, "consensus"), against, "Consensus violation")


def stationarity(subject: Subject, ax: Axes, against: str = "rounds") -> None:
    """The residual of the optimality conditions."""
    _draw(ax, _curves(subject, "stationarity"), against, "Stationarity")


def _curves(subject: Subject, column: str, quantity: str = "") -> list[_Curve]:
    return [_Curve(run, _label(subject, run), run.history[column].to_numpy(float), quantity) for run in runs(subject)]


def _label(subject: Subject, run: ResultData) -> str:
    return subject.label(run) if isinstance(subject, ComparisonData) else run.method


def cost_error(subject: Subject, ax: Axes, against: str = "rounds") -> None:
    """The relative distance of each round's cost from the central optimum, or else from the run's last cost."""
    reference = subject.reference if isinstance(subject, ComparisonData) else None
    curves = []
    for run in runs(subject):
        optimum = _final_costs(reference if reference and runs(reference) else run).reindex(_steps(run))
        errors = relative_error(run.history["objective"].to_numpy(float), optimum.to_numpy(float))
        curves.append(_Curve(run, _label(subject, run), errors))
    versus = literal(_label(subject, reference), 24) if reference else "last round"
    _draw(ax, curves, against, f"Relative cost error (vs {versus})", with_phases=False)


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


def _draw(ax: Axes, curves: list[_Curve], against: str, quantity: str, with_phases: bool = True) -> None:
    """A logarithmic axis cannot show a zero, so those rounds are left out."""
    if against == "simulated_seconds" and curves and all(curve.run.simulated_seconds is None for curve in curves):
        raise InputError("There is no simulated time to draw against. Solve with link_delay or link_bandwidth.")
    drawn = _DRAWN[ax] = _DRAWN[ax] if ax in _DRAWN and ax.lines else _Drawn()
    names = {}
    for label, run in {curve.label: curve.run for curve in curves}.items():
        names[label] = _add_run(drawn, label)
        if with_phases and has_other_phases(run):
            drawn.notes.append(literal(f"{names[label]}: {phases(run)}", 70))
    for curve in curves:
        x, values = _progress(curve.run, against), curve.values
        shown = np.isfinite(values) & (values > 0) & (x > 0)
        if shown.any():
            breaks = np.flatnonzero(np.diff(_steps(curve.run)[shown])) + 1
            points = (np.insert(axis[shown].astype(float), breaks, np.nan) for axis in (x, values))
            ax.plot(*points, **_line_style(curve, names[curve.label], drawn, int(shown.sum())))
            drawn.ends.append(x[shown].max())
    ax.set(xlabel=AGAINST[against], ylabel=quantity)
    if not drawn.ends:
        ax.text(0.5, 0.5, "No rounds to show", color=MUTED, ha="center", va="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
        return
    _scale(ax, drawn.ends, against)
    _annotate(ax, drawn)


def _add_run(drawn: _Drawn, label: str) -> str:
    """Give a run a name and a style that no other on these axes has. A method keeps its usual colour if it can."""
    name = next(n for n in chain([label], (f"{label} ({k})" for k in count(2))) if n not in drawn.styles)
    usual = [(METHOD_COLOURS[label], "--" if label == REFERENCE else "-")] if label in METHOD_COLOURS else []
    styles = [*usual, *LINE_STYLES]
    drawn.styles[name] = next((style for style in styles if style not in drawn.styles.values()), styles[-1])
    return name


def _scale(ax: Axes, ends: list[float], against: str) -> None:
    ax.set_yscale("log")
    if np.ptp(np.log10(ax.get_ylim())) > 2:
        ax.yaxis.set_minor_locator(NullLocator())
        ax.yaxis.set_major_formatter(_power_of_ten)
    is_wide = max(ends) > WIDE_RANGE * min(ends)
    ax.set_xscale("log" if is_wide else "linear")
    ax.autoscale(axis="x")
    if is_wide:
        ax.xaxis.set_major_formatter(EngFormatter(sep="") if against == "floats" else "{x:g}")
        ax.xaxis.set_minor_locator(NullLocator())
    else:
        ax.set_xlim(left=0)
        ax.xaxis.set_major_locator(MaxNLocator(6, integer="seconds" not in against, steps=[1, 2, 5, 10]))
        if against == "floats":
            ax.xaxis.set_major_formatter(EngFormatter(sep=""))


def _annotate(ax: Axes, drawn: _Drawn) -> None:
    """Add the legend, and the phases. A lone run's curves go by their quantities, until another run joins it."""
    for line in ax.lines:
        if len(drawn.styles) > 1 and line.get_label() in ("consensus", "stationarity"):
            line.set_label(f"{literal(next(iter(drawn.styles)))} {line.get_label()}")
    legend_above(ax, [line for line in ax.lines if not str(line.get_label()).startswith("_")])
    for text in [text for text in ax.texts if text.get_gid() == "phases"]:
        text.remove()
    if drawn.notes:
        more = [f"and {len(drawn.notes) - _MOST_NOTES} more"] if len(drawn.notes) > _MOST_NOTES else []
        notes = "\n".join(drawn.notes[:_MOST_NOTES] + more)
        ax.text(0.02, 0.02, notes, color=MUTED, size="small", va="bottom", transform=ax.transAxes, gid="phases")


def _power_of_ten(value: float, _: float) -> str:
    """matplotlib's own labels go through its mathematics parser, which takes longer than the rest of the plot."""
    return f"1e{round(np.log10(value))}".replace("-", "−").replace("1e0", "1")


def _progress(run: ResultData, against: str) -> Array:
    if against == "rounds":
        return np.arange(1, len(run.history) + 1)
    column = "floats_sent" if against == "floats" else against
    return run.history[column].to_numpy(float) if column in run.history else np.zeros(len(run.history))


def _line_style(curve: _Curve, name: str, drawn: _Drawn, points: int) -> dict[str, Any]:
    (colour, dashes), is_alone = drawn.styles[name], len(drawn.styles) == 1
    style = {
        "label": curve.quantity if is_alone and curve.quantity else f"{literal(name, 60)} {curve.quantity}".strip(" _"),
        "color": colour,
        "linestyle": dashes,
        "linewidth": 1.6 if points < 150 else 1.1,
        "marker": "o" if points <= 60 else "",
        "markersize": 2.8,
    }
    dotted = {"color": INK if is_alone else colour, "linestyle": ":", "marker": ""}
    return style | dotted if curve.quantity == "stationarity" else style
