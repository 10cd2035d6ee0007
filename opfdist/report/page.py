"""Assembles the report of a result or a comparison."""

import base64
import warnings
from html import escape
from importlib.metadata import version
from pathlib import Path

import pandas as pd

from opfdist.formats.atomic import write_bytes, write_text
from opfdist.report.markup import facts, folded, frame, tag
from opfdist.report.plots.catalogue import Plot, available, new_figure, render
from opfdist.report.plots.convergence import has_consensus, runs
from opfdist.report.summary import readable, shown_table
from opfdist.report.verdict import stylesheet, verdict
from opfdist.results.binding import binding_limits
from opfdist.results.comparison import ComparisonData
from opfdist.results.result import ResultData

# The plots and the binding limits stand for these.
_PLOTTED_TABLES = ("bus", "gen", "branch", "internal_bus", "history")
_DIAGNOSIS = ("capacity", "relaxed")
_MAIN_PLOTS = ("convergence", "pq_region")
_OPEN_ROWS = 15  # a longer table starts folded
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def write_figures(subject: ResultData | ComparisonData, folder: Path) -> None:
    """Write report.html, and convergence.png or pq_region.png."""
    plots = available(subject)
    result = subject.featured if isinstance(subject, ComparisonData) else subject
    shown = f" ({subject.label(result)})" if isinstance(subject, ComparisonData) else ""
    point = "Solution" if result.status == "optimal" else "Last point, which is not a solution"
    at = "" if result.status == "optimal" else " at the last point"
    has_point, is_infeasible = result.iterations > 0 or result.status == "optimal", result.status == "infeasible"
    point_plots = {name: plot for name, plot in plots.items() if has_point and not plot.follows_rounds}
    diagnosis = {name: rows for name, rows in result.tables.items() if is_infeasible and name in _DIAGNOSIS}
    others = {name: shown_table(result, name) for name in result.tables if name not in (*_PLOTTED_TABLES, *diagnosis)}
    sections = {
        "What is short": _tables(diagnosis),
        "Convergence": _convergence(subject, plots["convergence"], folder) if "convergence" in plots else "",
        point + shown: "".join(_figure(plot, name, folder) for name, plot in point_plots.items()),
        "Binding limits" + at + shown: _binding(result) if has_point and "bus" in result.tables else "",
        "Tables" + at + shown: _tables(others) if has_point else "",
        "Options" + shown: _options(result),
    }
    body = "\n".join(f"<section>{tag('h2', title)}\n{html}</section>" for title, html in sections.items() if html)
    written = f"Written by opfdist {version('opfdist')}."
    write_text(
        folder / "report.html",
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{tag('title', f'{result.case} · opfdist')}\n<style>\n{stylesheet()}</style>\n</head>\n"
        f"<body><main class=opfdist>\n{verdict(subject)}\n{body}\n"
        f"{tag('footer', written, 'quiet')}\n</main></body>\n</html>\n",
    )


def _convergence(subject: ResultData | ComparisonData, plot: Plot, folder: Path) -> str:
    residual = "Consensus violation" if isinstance(subject, ComparisonData) and has_consensus(subject) else "Residuals"
    axes = {"rounds": "rounds", "seconds": "the time spent in them", "floats": "the floats sent, both ways"}
    if not any(run.floats_sent for run in runs(subject)):
        del axes["floats"]
    has_steps = any("step" in run.history and run.history["step"].nunique() > 1 for run in runs(subject))
    strokes = " Each stroke is one step of the receding horizon." if has_steps else ""
    figures = [
        _figure(plot, "convergence", folder, against, f"{residual} and cost error against {words}.{strokes}")
        for against, words in axes.items()
    ]
    return "".join(figures) if runs(subject) else tag("p", "No round was run.")


def _figure(plot: Plot, name: str, folder: Path, against: str = "rounds", caption: str = "") -> str:
    """Return a plot as an embedded image. The main one also goes into `folder` as a PNG file."""
    try:
        figure = new_figure(plot, name, against)
        figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
        figure.set_layout_engine(None)  # or each saving would draw the figure twice
        image = base64.b64encode(render(figure, "svg")).decode()
        if name in _MAIN_PLOTS and against == "rounds":
            write_bytes(folder / f"{name}.png", render(figure, "png"))
    except (ValueError, ArithmeticError, LookupError) as error:  # the point of a diverged run must not lose its tables
        warnings.warn(f"The plot {name} could not be drawn ({error}).", RuntimeWarning, stacklevel=1)
        return tag("p", f"The plot {name} could not be drawn.", "note")
    source = f'<img alt="{escape(name)}" src="data:image/svg+xml;base64,{image}">'
    return f"<figure>{source}{tag('figcaption', caption or plot.caption)}</figure>\n"


def _binding(result: ResultData) -> str:
    groups = binding_limits(result).groupby("limit", sort=False)
    tables = {str(limit): rows.drop(columns="limit").round({"value": 4}) for limit, rows in groups}
    none = tag("p", "No limit on a voltage, a generator or a branch binds.")
    return f"<div class=even>{_tables(tables)}</div>" if tables else none


def _tables(tables: dict[str, pd.DataFrame]) -> str:
    return "".join(
        folded(f"{name} ({len(rows):,})", frame(rows), len(rows) <= _OPEN_ROWS)
        for name, rows in tables.items()
        if len(rows)
    )


def _options(result: ResultData) -> str:
    given = {name: value for name, value in result.options.items() if value is not None and name != "callback"}
    return facts((name, readable(value)) for name, value in given.items())
