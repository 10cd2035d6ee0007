"""Assembles the HTML report of a result or a comparison: the answer first, and how it was found last."""

import base64
import warnings
from collections.abc import Callable
from html import escape
from importlib.metadata import version
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from opfdist.engine.result import ResultData
from opfdist.formats.atomic import write_bytes, write_text
from opfdist.report import panels
from opfdist.report.answer.connections import is_about_connections
from opfdist.report.answer.long_run import is_long
from opfdist.report.answer.run import effort, options_that_apply
from opfdist.report.markup import facts, folded, frame, tag
from opfdist.report.plots.catalogue import OF_LONG_RUNS, OF_ONE_PERIOD, Plot, available, new_figure, render
from opfdist.report.plots.convergence import has_consensus, runs
from opfdist.report.summary import remarks, stylesheet, title, verdict
from opfdist.results.comparison import ComparisonData

# The panels and the plots stand for these.
_SHOWN_TABLES = {"bus", "gen", "branch", "load", "internal_bus", "history", "limits", "shed", "controls", "plan"}
_SHOWN_TABLES |= {"operators", "settlement", "instructions", "coordination", "outages", "scenarios", "homes", "metrics"}
_SHOWN_TABLES |= {"schemes", "scheme_operators", "scheme_bus", "scheme_branch", "scheme_load"}
_DIAGNOSIS = ("broken", "capacity", "relaxed")
_STATE_PLOTS = ("map", "voltages", "loading", "operator_voltages")  # they hold no price and no set-point
_TABLE_ROWS = 100
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"

_MAIN_PLOTS = ("convergence", "pq_region")
_LARGEST, _LARGEST_MAP = 110_000, 220_000  # bytes, so that a report's dozen plots take under 2 MB
_SCREEN_DPI = (130, 100, 75)


def write_figures(subject: ResultData | ComparisonData, folder: Path) -> None:
    """Write report.html, and convergence.png or pq_region.png."""
    plots = available(subject)
    convergence = _convergence(subject, plots["convergence"], folder) if "convergence" in plots else ""
    if isinstance(subject, ComparisonData):
        result = subject.featured
        opening, rest = _solution(result, plots, folder)
        shown = tag("h1", f"The run {subject.label(result)}", "part")
        rounds = _rounds(subject, plots["rounds"], folder) if "rounds" in plots else ""
        body = [rounds, convergence, remarks(subject), shown, opening, *rest]
    else:
        result = subject
        opening, rest = _solution(result, plots, folder)
        body = [opening, remarks(result), *rest, _section("Convergence", convergence)]
    written = f"Written by opfdist {version('opfdist')}."
    write_text(
        folder / "report.html",
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{tag('title', f'{title(result)} · opfdist')}\n<style>\n{stylesheet()}</style>\n</head>\n"
        f"<body><main class=opfdist>\n{verdict(subject)}\n{''.join(body)}\n"
        f"{tag('footer', written, 'quiet')}\n</main></body>\n</html>\n",
    )


def _solution(result: ResultData, plots: dict[str, Plot], folder: Path) -> tuple[str, list[str]]:
    """Return what stands above the notes, and the sections below them."""
    plots = {name: plot for name, plot in plots.items() if not plot.follows_rounds and name != "rounds_by_step"}
    is_planned = "scenarios" in result.tables
    names = [name for name in panels.OPENING_PLOTS if name in plots and not is_planned]
    run = _section("The run", facts(effort(result)) + tag("h3", "Options") + facts(options_that_apply(result)))

    def images(names: list[str], is_half: bool = False) -> dict[str, str]:
        return {name: image(plots[name], name, folder, is_half=is_half) for name in names if name in plots}

    if is_about_connections(result):
        first, *further = images(list(plots)).values() if plots else [""]
        return first + panels.of_connections(result), [_section("Further plots", "".join(further)), run]
    if is_long(result):
        return _long_run(result, images, run)
    if result.status != "optimal":
        short = {name: result.tables[name] for name in result.tables if name in _DIAGNOSIS}
        opening = (
            _section("What is short", _tables(short))
            + panels.failed_periods(result)
            + "".join(images(["pq_region"]).values())
        )
        opening += panels.answer(result, images(["demand"], True))
        last = "".join(images(list(_STATE_PLOTS)).values()) if result.iterations else ""
        return opening, [_section("Last point, which is not a solution", last), run]
    opening = panels.answer(result, images(names, True))
    figures = "".join(images(sorted(plots.keys() - names, key=["map", *plots].index)).values())
    tables = {name: rows for name, rows in result.tables.items() if name not in _SHOWN_TABLES}
    if not opening:  # its plots or its tables are the answer
        return figures + _section("Tables", _tables(tables)), [run]
    return opening, [
        _section("Map and plots" if "map" in plots else "Plots", figures),
        _section("Each operator", panels.by_operator(result)),
        _section("Further tables", panels.schedule(result) + _tables(tables, are_open=False)),
        run,
    ]


def _long_run(result: ResultData, images: Callable[..., dict[str, str]], run: str) -> tuple[str, list[str]]:
    """Its large tables stay on disk. Only the most stressed period is read from them."""
    opening = panels.long_answer(result, images(list(OF_LONG_RUNS), True))
    stressed = "".join(images(list(OF_ONE_PERIOD[:-1])).values()) if "period" in result.tables else ""
    tables = {name: result.tables[name] for name in result.tables if name in ("settlement", "scenarios", "step")}
    return opening, [
        _section("The most stressed period", stressed),
        _section("Further tables", _tables(tables, are_open=False)),
        run,
    ]


def _section(title: str, content: str) -> str:
    return f"<section>{tag('h2', title)}\n{content}</section>\n" if content else ""


def _convergence(subject: ResultData | ComparisonData, plot: Plot, folder: Path) -> str:
    """One run has one figure. Several are also compared against time and traffic."""
    axes, residual = {"rounds": "rounds"}, "Residuals"
    if isinstance(subject, ComparisonData):
        axes["seconds"] = "the time spent in them"
        residual = "Consensus violation" if has_consensus(subject) else residual
        if any(run.floats_sent for run in runs(subject)):
            axes["floats"] = "the floats sent, both ways"
    has_steps = any("step" in run.history and run.history["step"].nunique() > 1 for run in runs(subject))
    strokes = " Each stroke is one step of a horizon, or one batch of periods." if has_steps else ""
    figures = [
        image(plot, "convergence", folder, against, f"{residual} and cost error against {words}.{strokes}")
        for against, words in axes.items()
    ]
    return "".join(figures) if runs(subject) else tag("p", "No round was run.")


def _rounds(sweep: ComparisonData, plot: Plot, folder: Path) -> str:
    """Show the rounds against each varied option, and against the ties if the runs differ in them."""
    axes = [*sweep.varied, *(["ties"] if sweep.summary["ties"].nunique() > 1 else [])]
    figures = [image(plot, "rounds", folder, name, f"Rounds against {name}.", is_half=True) for name in axes]
    return f"<div class=panels>{''.join(f'<section>{figure}</section>' for figure in figures)}</div>"


def _tables(tables: dict[str, pd.DataFrame], are_open: bool = True) -> str:
    return "".join(
        folded(f"{name} ({len(rows):,})", frame(rows, _TABLE_ROWS), are_open)
        for name, rows in tables.items()
        if len(rows)
    )


def image(
    plot: Plot, name: str, folder: Path, against: str = "rounds", caption: str = "", is_half: bool = False
) -> str:
    """Return a plot with its caption. The main one also goes into `folder` as a PNG file."""
    try:
        figure = new_figure(plot, name, against, is_half=is_half)
        figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
        figure.set_layout_engine(None)  # or each saving would draw the figure twice
        kind, content = _within(figure, _LARGEST_MAP if name == "map" else _LARGEST)
        if name in _MAIN_PLOTS and against == "rounds":
            write_bytes(folder / f"{name}.png", render(figure, "png"))
    except (ValueError, ArithmeticError, LookupError) as error:  # the point of a diverged run must not lose its tables
        warnings.warn(f"The plot {name} could not be drawn ({error}).", RuntimeWarning, stacklevel=1)
        return tag("p", f"The plot {name} could not be drawn.", "note")
    source = f'<img alt="{escape(name)}" src="data:image/{kind};base64,{base64.b64encode(content).decode()}">'
    return f"<figure>{source}{tag('figcaption', caption or plot.caption)}</figure>\n"


def _within(figure: Figure, size: int) -> tuple[str, bytes]:
    """Return the figure as vectors, or if they take too much room, as the most pixels that fit."""
    kind, content = "svg+xml", render(figure, "svg")
    for dpi in _SCREEN_DPI:
        if len(content) > size:
            kind, content = "png", render(figure, "png", dpi)
    return kind, content
