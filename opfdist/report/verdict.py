"""The head of a report, which is also how a result shows in a notebook."""

from importlib.resources import files

from opfdist.engine.result import ResultData
from opfdist.report.answer import comparison as runs
from opfdist.report.answer.limits import concessions
from opfdist.report.answer.run import setting
from opfdist.report.answer.totals import totals
from opfdist.report.markup import cards, notes, table, tag
from opfdist.report.text import in_lines
from opfdist.results.comparison import ComparisonData
from opfdist.words import counted


def notebook_html(subject: ResultData | ComparisonData) -> str:
    names = tag("p", f"Tables: {', '.join(subject.tables)}", "quiet") if isinstance(subject, ResultData) else ""
    return f"<style>{stylesheet()}</style><div class=opfdist>{verdict(subject)}{remarks(subject)}{names}</div>"


def stylesheet() -> str:
    return files("opfdist.report").joinpath("style.css").read_text("utf-8")


def verdict(subject: ResultData | ComparisonData) -> str:
    return _of_result(subject) if isinstance(subject, ResultData) else _of_comparison(subject)


def remarks(subject: ResultData | ComparisonData) -> str:
    return notes(
        [f"Note: {note}" for note in subject.notes] if isinstance(subject, ResultData) else runs.remarks(subject)
    )


def _of_result(result: ResultData) -> str:
    is_solved = result.status == "optimal"
    heading = _heading(
        result.case, result.status.replace("_", " "), is_solved, f"{setting(result)}, by {result.method}"
    )
    if not is_solved:  # where it stopped is no answer, so the objective gets no card
        figures = [figure for figure in totals(result) if figure.value != "none"]
        return heading + tag("p", in_lines("", result.message).strip().replace("\n  ", "\n"), "why") + cards(figures)
    needs = f" {tag('b', concessions(result), 'alert')}" if concessions(result) else ""
    return f"{heading}<p class=lead>{tag('span', result.message)}{needs}</p>{cards(totals(result))}"


def _of_comparison(comparison: ComparisonData) -> str:
    solved = sum(result.status == "optimal" for result in comparison.values())
    is_good, (headings, *rows) = solved == len(comparison), runs.summary_rows(comparison)
    status = "optimal" if is_good else f"{solved} of {len(comparison)} optimal"
    about = ", ".join(filter(None, [counted(len(comparison), headings[0]), runs.shared_setting(comparison)]))
    heading = _heading(comparison.featured.case, status, is_good, about)
    return heading + cards(runs.winners(comparison)) + table(headings, rows, runs.NUMBERS)


def _heading(case: str, status: str, is_good: bool, about: str) -> str:
    badge = tag("span", status, "good" if is_good else "bad")
    return f"<header>{tag('h1', case)}{badge}{tag('span', about, 'quiet')}</header>"
