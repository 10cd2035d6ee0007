"""A result in a few lines of text, for the terminal."""

from opfdist.engine.result import ResultData
from opfdist.report.answer import comparison as runs
from opfdist.report.answer import limits, operators, security
from opfdist.report.answer.listing import Listing
from opfdist.report.answer.run import effort
from opfdist.report.answer.totals import fleet_terms, totals
from opfdist.report.text import align, cost, in_lines, wrapped
from opfdist.results.comparison import ComparisonData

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
    if result.status != "optimal":
        return []
    tables, shown = result.tables, []
    if "coordination" in tables:
        shown.append(_table(operators.coordination(result), 2 * _ROWS))
    elif "operators" in tables:
        shown.append(_table(operators.operators(result), _ROWS))
    if "scenarios" in tables:
        shown.append(_table(security.scenarios(result), _ROWS))
    if len(tables.get("outages", ())):
        shown.append(_table(security.outages(result), _OUTAGES))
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
    table = align(runs.summary_rows(comparison), "  ", runs.NUMBERS)
    return "\n".join([heading, table, *(in_lines("", remark).lstrip() for remark in runs.remarks(comparison))])
