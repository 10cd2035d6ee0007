"""The head of a report, which is also how a result shows in a notebook."""

from importlib.resources import files

from opfdist.options import MODELS
from opfdist.report.markup import facts, table, tag
from opfdist.report.summary import (
    HEADINGS,
    MISSING,
    concessions,
    cost,
    figure_rows,
    objective_name,
    remarks,
    setting,
    shown_figures,
    small,
    summary_rows,
)
from opfdist.results.comparison import ComparisonData
from opfdist.results.result import ResultData
from opfdist.words import counted


def notebook_html(subject: ResultData | ComparisonData) -> str:
    names = f"Tables: {', '.join(subject.tables)}" if isinstance(subject, ResultData) else ""
    return f"<style>{stylesheet()}</style><div class=opfdist>{verdict(subject)}{tag('p', names, 'quiet')}</div>"


def stylesheet() -> str:
    return files("opfdist.report").joinpath("style.css").read_text("utf-8")


def verdict(subject: ResultData | ComparisonData) -> str:
    return _of_result(subject) if isinstance(subject, ResultData) else _of_comparison(subject)


def _of_result(result: ResultData) -> str:
    cards = {
        objective_name(result).capitalize().replace("mw", "MW"): cost(result.objective)
        if result.status == "optimal"
        else "none",
        "Violation (pu)" if result.model in MODELS else "Violation": small(result.violation),
        "Consensus": small(result.consensus),
        "Rounds": f"{result.iterations:,}",
        "Seconds": f"{result.seconds.get('total', 0):.2f}",
        "Floats sent": f"{result.floats_sent:,}",
    }
    return (
        _heading(result.case, result.status.replace("_", " "), result.status == "optimal")
        + tag("p", f"{result.method}, {setting(result)}. {result.message}{concessions(result)}", "lead")
        + _cards(cards)
        + facts(figure_rows(shown_figures(result)))
        + _notes([f"Note: {note}" for note in result.notes])
    )


def _of_comparison(comparison: ComparisonData) -> str:
    featured, solved = comparison.featured, [result for result in comparison.values() if result.status == "optimal"]
    is_good = len(solved) == len(comparison)
    cards = {}
    if comparison.reference is not None:
        worst = comparison.summary.query("status == 'optimal'")[["cost_error", "violation"]].max()
        cards = {
            f"Cost ({comparison.label(comparison.reference)})": cost(comparison.reference.objective),
            "Largest cost error": small(worst["cost_error"]),
            "Largest violation": small(worst["violation"]),
        }
    return (
        _heading(featured.case, "optimal" if is_good else f"{len(solved)} of {len(comparison)} optimal", is_good)
        + tag("p", f"{counted(len(comparison), 'method')} compared: {setting(featured)}.", "lead")
        + _cards(cards)
        + table(HEADINGS, summary_rows(comparison), right=range(2, len(HEADINGS)))
        + _notes(remarks(comparison))
    )


def _heading(case: str, status: str, is_good: bool) -> str:
    return f"<header>{tag('h1', case)}{tag('span', status, 'good' if is_good else 'bad')}</header>"


def _cards(figures: dict[str, str]) -> str:
    known = {label: text for label, text in figures.items() if text != MISSING}
    cards = "".join(f"<div>{tag('dt', label)}{tag('dd', text)}</div>" for label, text in known.items())
    return f"<dl>{cards}</dl>"


def _notes(notes: list[str]) -> str:
    return "".join(tag("p", note, "note") for note in notes)
