"""The rounds of a sweep's runs, against a varied option, the size of the cut or the round trips."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullLocator

from opfdist.report.plots.convergence import LINE_STYLES, METHOD_COLOURS, WIDE_RANGE
from opfdist.report.plots.style import ALERT, MUTED, legend_above, literal
from opfdist.report.text import readable
from opfdist.results.comparison import COUNTS, ComparisonData

_MOST_TICKS = 12  # up to this many values, each gets a tick


def axes_of(sweep: ComparisonData) -> list[str]:
    """Return what the rounds can be drawn against. The first is the default: a number, if one was varied."""
    varied, summary = sweep.varied, sweep.summary
    names = sorted(varied, key=lambda name: _numbers(varied[name]) is None)
    return [*names, *(name for name in COUNTS if summary[name].notna().any())]


def rounds(sweep: ComparisonData, ax: Axes, against: str) -> None:
    """The rounds of each run, against a varied option, the ties, the coupling rows or the round trips."""
    varied, summary = sweep.varied, sweep.summary
    values = varied[against] if against in varied else summary[against].dropna()
    x = numbers = _numbers(values)
    if x is None:
        positions, words = pd.factorize(values.map(_text))
        x = pd.Series(positions, values.index)
        ax.set_xticks(range(len(words)), [literal(word, 20) for word in words])
    points = pd.DataFrame({"x": x, "rounds": summary["iterations"], "is_solved": summary["status"] == "optimal"})
    points = points[points["x"].notna() & (points["rounds"] > 0)]
    ax.set(xlabel=against.replace("_", " ").capitalize() if against in COUNTS else literal(against), ylabel="Rounds")
    if points.empty:
        ax.text(0.5, 0.5, "No rounds to show", color=MUTED, ha="center", va="center", transform=ax.transAxes)
        return
    handles: list[Line2D] = []
    lines = points.groupby(_line_names(varied.loc[points.index], points["x"], against), sort=False)
    for number, (name, line) in enumerate(lines):
        colour, dashes = LINE_STYLES[number % len(LINE_STYLES)]
        colour = METHOD_COLOURS.get(name, colour)
        solved = line[line["is_solved"]].sort_values("x")
        is_curve = numbers is not None and solved["x"].is_unique
        style: dict[str, Any] = {"color": colour, "linestyle": dashes if is_curve else "", "marker": "o"}
        drawn = ax.plot(solved["x"], solved["rounds"], label=literal(name, 60), markersize=4, **style)
        handles += drawn if name else []
    if len(unsolved := points[~points["is_solved"]]):  # where they stopped says nothing of their convergence
        handles += ax.plot(unsolved["x"], unsolved["rounds"], "x", color=ALERT, label="not optimal")
    legend_above(ax, handles)
    if numbers is not None:
        _scale_x(ax, points["x"], has_own_ticks=against in varied)
    if points["rounds"].max() > WIDE_RANGE * points["rounds"].min():
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
    else:
        ax.set_ylim(0, 1.08 * points["rounds"].max())
        ax.yaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))


def _numbers(values: pd.Series) -> pd.Series | None:
    """Return the values as floats, if all are finite numbers."""
    if values.map(lambda value: isinstance(value, bool | str | None)).any():
        return None
    numbers = values.astype(float)
    return numbers if (numbers.abs() < float("inf")).all() else None


def _text(value: Any) -> str:
    return "default" if value is None else readable(value)


def _line_names(varied: pd.DataFrame, x: pd.Series, against: str) -> pd.Series:
    """Return the line of each run. Runs share one if they differ only in options that move them along the x axis."""
    texts = varied.map(_text)

    def moves_x(name: str) -> bool:
        others = [texts[other] for other in texts if other != name]
        return bool((x.groupby(others).nunique().max() if others else x.nunique()) > 1)

    apart = [name for name in texts if name != against and (name == "method" or not moves_x(name))]
    words = [
        [row[name] if name == "method" else f"{name}={row[name]}" for name in apart] for _, row in texts.iterrows()
    ]
    return pd.Series([" ".join(own) for own in words], texts.index)


def _scale_x(ax: Axes, x: pd.Series, has_own_ticks: bool) -> None:
    if 0 < WIDE_RANGE * x.min() < x.max():
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_locator(NullLocator())
    elif (x % 1 == 0).all():
        ax.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    if has_own_ticks and x.nunique() <= _MOST_TICKS:
        ax.set_xticks(x.unique(), [f"{value:g}" for value in x.unique()])
