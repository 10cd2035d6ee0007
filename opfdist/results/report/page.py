"""Assembles the report of a result or a comparison."""

import base64
import warnings
from html import escape
from pathlib import Path

import opfdist
from opfdist.files.atomic import write_bytes, write_text
from opfdist.results.binding import binding_limits
from opfdist.results.comparison import Comparison
from opfdist.results.plots.catalogue import Plot, available, new_figure, render
from opfdist.results.plots.convergence import has_consensus, runs
from opfdist.results.report.markup import folded, frame, table, tag
from opfdist.results.report.verdict import stylesheet, verdict
from opfdist.results.result import Result
from opfdist.results.summary import readable

# The plots and the binding limits stand for these.
_PLOTTED_TABLES = ("bus", "gen", "branch", "internal_bus", "history")
_OPEN_ROWS = 15  # a longer table starts folded
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def write_figures(subject: Result | Comparison, folder: Path) -> None:
    """Write report.html and, if there is a history, convergence.png."""
    plots = available(subject)
    result = subject.featured if isinstance(subject, Comparison) else subject
    shown = f" ({result.method})" if isinstance(subject, Comparison) else ""
    point = "Solution" if result.status == "optimal" else "Last point, which is not a solution"
    sections = {
        "Convergence": _convergence(subject, plots["convergence"], folder) if "convergence" in plots else "",
        point + shown: "".join(_figure(plot, name) for name, plot in plots.items() if not plot.follows_rounds),
        "Binding limits" + shown: _binding(result),
        "Tables" + shown: _tables(result),
        "Options" + shown: _options(result),
    }
    body = "\n".join(f"<section>{tag('h2', title)}\n{html}</section>" for title, html in sections.items() if html)
    write_text(
        folder / "report.html",
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{tag('title', f'{result.case} · opfdist')}\n<style>\n{stylesheet()}</style>\n</head>\n"
        f"<body><main class=opfdist>\n{verdict(subject)}\n{body}\n"
        f"{tag('footer', f'Written by opfdist {opfdist.__version__}.', 'quiet')}\n</main></body>\n</html>\n",
    )


def _convergence(subject: Result | Comparison, plot: Plot, folder: Path) -> str:
    residual = "Consensus violation" if isinstance(subject, Comparison) and has_consensus(subject) else "Residuals"
    axes = {"rounds": "rounds", "seconds": "the time spent in them", "floats": "the floats sent, both ways"}
    if not any(run.floats_sent for run in runs(subject)):
        del axes["floats"]
    figures = [
        _figure(plot, "convergence", against, f"{residual} and cost error against {words}.", folder)
        for against, words in axes.items()
    ]
    return "".join(figures) if runs(subject) else tag("p", "No round was run.")


def _figure(plot: Plot, name: str, against: str = "rounds", caption: str = "", folder: Path | None = None) -> str:
    """Return a plot as an embedded image. The one against rounds also goes into `folder` as a PNG file."""
    try:
        figure = new_figure(plot, name, against)
        figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
        figure.set_layout_engine(None)  # or each saving would draw the figure twice
        image = base64.b64encode(render(figure, "svg")).decode()
        if folder is not None and against == "rounds":
            write_bytes(folder / f"{name}.png", render(figure, "png"))
    except (ValueError, ArithmeticError, LookupError) as error:  # the point of a diverged run must not lose its tables
        warnings.warn(f"The plot {name} could not be drawn ({error}).", RuntimeWarning, stacklevel=1)
        return tag("p", f"The plot {name} could not be drawn.", "note")
    source = f'<img alt="{escape(name)}" src="data:image/svg+xml;base64,{image}">'
    return f"<figure>{source}{tag('figcaption', caption or plot.caption)}</figure>\n"


def _binding(result: Result) -> str:
    if "bus" not in result.tables or not result.iterations:
        return ""
    groups = binding_limits(result).groupby("limit", sort=False)
    return "".join(
        folded(f"{limit} ({len(rows):,})", frame(rows.drop(columns="limit")), len(rows) <= _OPEN_ROWS)
        for limit, rows in groups
    ) or tag("p", "No limit on a voltage, a generator or a branch binds.")


def _tables(result: Result) -> str:
    return "".join(
        folded(f"{name} ({len(rows):,})", frame(rows, "The CSV file has them all."), len(rows) <= _OPEN_ROWS)
        for name, rows in result.tables.items()
        if name not in _PLOTTED_TABLES and len(rows)
    )


def _options(result: Result) -> str:
    given = {name: value for name, value in result.options.items() if value is not None and name != "callback"}
    return table((), [(name, readable(value)) for name, value in given.items()]) if given else ""
