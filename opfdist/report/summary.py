"""The summary of a result or a comparison: as text for the terminal, and as HTML for a notebook or a report's head."""

from importlib.resources import files

from opfdist.engine.result import ResultData
from opfdist.engine.tables import first_part
from opfdist.grid.grid import NAMELESS
from opfdist.report.answer import breakdown, connections, limits, long_run
from opfdist.report.answer import run as runs
from opfdist.report.answer.limits import concessions
from opfdist.report.answer.listing import Listing
from opfdist.report.answer.long_run import is_long
from opfdist.report.answer.run import effort, setting
from opfdist.report.answer.totals import fleet_terms, totals
from opfdist.report.markup import cards, notes, table, tag
from opfdist.report.text import align, cost, in_lines, wrapped
from opfdist.results.comparison import ComparisonData
from opfdist.words import counted

_ROWS = 12  # of a table
_OUTAGES = 5


def describe(result: ResultData) -> str:
    """Return the verdict, the answer's figures, the effort, the main tables and the notes."""
    answer = [(label, f"{value} {unit}") for label, value, unit in totals(result, cost)]
    answer += fleet_terms(result)
    details = [] if "pq_region" in result.tables else effort(result)
    message = f"{limits.concessions(result)} {result.message}".strip()
    lines = [in_lines(f"{result.case}: {result.status}.", message), *_labelled([*answer, *details]), *_tables(result)]
    return "\n".join([*lines, *(wrapped(f"Note: {note}") for note in result.notes)])


def _labelled(rows: list[tuple[str, str]]) -> list[str]:
    width = max((len(label) for label, _ in rows), default=0)
    return [wrapped(text, f"  {label:{width}}  ", " " * (width + 4)) for label, text in rows]


def _tables(result: ResultData) -> list[str]:
    if connections.is_about_connections(result):  # what was found holds, even if the run was stopped
        return [_table(listing, _ROWS) for listing in connections.listings(result)]
    if is_long(result):
        return [_table(long_run.by_month(result), _ROWS)] if "period" in result.tables else []
    if result.status != "optimal":
        return []
    tables, shown = result.tables, []
    if "schemes" in tables:
        shown += [_table(breakdown.schemes(result), _ROWS), _table(breakdown.gains(result), _ROWS)]
    if "coordination" in tables:
        shown.append(_table(breakdown.coordination(result), 2 * _ROWS))
    elif "operators" in tables:
        shown.append(_table(breakdown.operators(result), _ROWS))
    if "boundaries" in tables:
        shown.append(_table(breakdown.boundaries(result), _ROWS))
    if "scenarios" in tables:
        shown.append(_table(breakdown.scenarios(result), _ROWS))
    if len(tables.get("outages", ())):
        shown.append(_table(breakdown.outages(result), _OUTAGES))
    return shown


def _table(listing: Listing, most: int) -> str:
    """A unit stands under its heading, which keeps the columns narrow."""
    headings, rows, numeric = listing.texts(most)
    names, _, units = zip(*(heading.partition(" (") for heading in headings), strict=True)
    head = [[name[0].lower() + name[1:] if name[1].islower() else name for name in names]]
    head += [[unit.removesuffix(")") for unit in units]] if any(units) else []
    more = [f"  and {len(listing) - most:,} more"] if len(listing) > most else []
    return "\n".join(["", align([*head, *rows], "  ", numeric), *more, wrapped(listing.caption, "  ", "  ")])


def describe_comparison(comparison: ComparisonData) -> str:
    """Return a row for each run, and the remarks."""
    heading = f"{comparison.featured.case}: {runs.shared_setting(comparison)}".rstrip(": ")
    rows, numbers = runs.summary_rows(comparison)
    table = align(rows, "  ", numbers)
    return "\n".join([heading, table, *(in_lines("", remark).lstrip() for remark in runs.remarks(comparison))])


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


def title(result: ResultData) -> str:
    """Return the case's name. A net that has none goes by its size and its voltages."""
    if result.case != NAMELESS or (bus := first_part(result.tables, "bus")) is None:
        return result.case
    bus = bus.drop_duplicates("bus")
    levels = "/".join(f"{kv:g}" for kv in sorted(bus["base_kv"].dropna().unique(), reverse=True)[:4])
    return f"{levels} kV grid of {len(bus):,} buses"


def _of_result(result: ResultData) -> str:
    is_solved = result.status == "optimal"
    heading = _heading(
        title(result), result.status.replace("_", " "), is_solved, f"{setting(result)}, by {result.method}"
    )
    if not is_solved:  # where it stopped is no answer, so the objective gets no card
        figures = [figure for figure in totals(result) if figure.value != "none"]
        return heading + tag("p", in_lines("", result.message).strip().replace("\n  ", "\n"), "why") + cards(figures)
    needs = f" {tag('b', concessions(result), 'alert')}" if concessions(result) else ""
    return f"{heading}<p class=lead>{tag('span', result.message)}{needs}</p>{cards(totals(result))}"


def _of_comparison(comparison: ComparisonData) -> str:
    solved = sum(result.status == "optimal" for result in comparison.values())
    is_good = solved == len(comparison)
    (headings, *rows), numbers = runs.summary_rows(comparison)
    status = "optimal" if is_good else f"{solved} of {len(comparison)} optimal"
    about = ", ".join(
        filter(None, [counted(len(comparison), runs.run_noun(comparison)), runs.shared_setting(comparison)])
    )
    heading = _heading(comparison.featured.case, status, is_good, about)
    return heading + cards(runs.winners(comparison)) + table(headings, rows, numbers)


def _heading(case: str, status: str, is_good: bool, about: str) -> str:
    badge = tag("span", status, "good" if is_good else "bad")
    return f"<header>{tag('h1', case)}{badge}{tag('span', about, 'quiet')}</header>"
