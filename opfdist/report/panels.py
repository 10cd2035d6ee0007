"""The first screen of a report: what to do, and what binds, and then the operators, outages and scenarios."""

from collections.abc import Mapping

from opfdist.engine.result import ResultData
from opfdist.engine.tables import row_counts
from opfdist.report.answer import breakdown, connections, fleet, limits, long_run, set_points
from opfdist.report.answer.limits import touched
from opfdist.report.answer.listing import Listing
from opfdist.report.answer.totals import fleet_terms
from opfdist.report.markup import facts, first_rows, folded, listed, panel, table, tag

# The plot that says what to do, where a result has it. It stands in the first panel.
OPENING_PLOTS = ("dispatch", "demand")
_LONG_RUN_TITLES = {
    "curtailment_by_day": "When power is curtailed",
    "loading_by_day": "When the grid is loaded",
    "voltage_by_day": "When the voltage is high",
    "energy": "Energy",
    "power_duration": "How long each power lasts",
    "loading_duration": "How long the loading lasts",
}
_ROWS, _FEWER_ROWS = 10, 6  # the latter where more panels share the screen
_BESIDE_A_PLOT = 8
_OWN_ROWS = 100  # of a table in an operator's section
_OPERATORS_ROWS, _OPERATORS_LETTERS = 4000, 750_000  # in all those sections together


def answer(result: ResultData, opening: Mapping[str, str]) -> str:
    """`opening` holds the images of the OPENING_PLOTS."""
    panels = _of_fleet(result, opening) if result.model == "households" else _of_grid(result, opening)
    return f"<div class=panels>{''.join(panels)}</div>" if panels else ""


def of_connections(result: ResultData) -> str:
    """Return the hosting capacities or the envelopes, and what limits them."""
    panels = [_panel(listing, _ROWS, is_wide=True) for listing in connections.listings(result)]
    return f"<div class=panels>{''.join(panels)}</div>" if panels else ""


def _of_fleet(result: ResultData, opening: Mapping[str, str]) -> list[str]:
    if "fleet" not in result.tables:
        return []
    assumed = panel("What was assumed", facts(fleet_terms(result), "terms"))
    if result.status != "optimal":
        return [panel("What the applied moves did", opening["demand"]), assumed]
    return [panel("What control does", opening["demand"]), assumed, _panel(fleet.homes(result), _FEWER_ROWS, True)]


def _of_grid(result: ResultData, opening: Mapping[str, str]) -> list[str]:
    tables = {name for name, rows in result.tables.items() if len(rows)}
    if result.status != "optimal":
        return []
    wide = [breakdown.coordination(result)] if "coordination" in tables else []
    wide += [breakdown.operators(result)] if "operators" in tables else []
    wide += [breakdown.boundaries(result)] if "boundaries" in tables else []
    wide += [breakdown.outages(result)] if "outages" in tables else []
    narrow = [set_points.plan(result)] if "plan" in tables else []
    narrow += [set_points.positions(result)] if "controls" in tables else []
    narrow += [breakdown.scenarios(result)] if "scenarios" in tables else []
    narrow += [set_points.set_points(result)] if {"gen", "bus"} <= tables else []
    if "totals" in tables and "period" in tables and long_run.periods(result)["curtailment_mw"].any():
        narrow += [long_run.plants(result)]
    narrow += [limits.passed(result)] if "shed" in tables else []
    rows = _FEWER_ROWS if wide or len(narrow) > 1 else _ROWS
    first = []
    if "dispatch" in opening and "plan" not in tables:
        first.append(panel("What to do", opening["dispatch"]))
    elif narrow:
        todo = narrow.pop(0)
        first.append(panel(f"What to do: {todo.title.lower()}", first_rows(todo, rows), todo.caption))
    if "limits" in tables:
        first.append(_panel(limits.binding(result), _BESIDE_A_PLOT if "dispatch" in opening else rows))
    elif "limits" in result.tables:
        first.append(panel("What binds", tag("p", "No limit binds.")))
    elif {"bus", "gen", "branch"} <= tables:
        first.append(_panel(touched(result), rows))
    if "schemes" in tables:  # they are the answer
        first = [_panel(each, 2 * _FEWER_ROWS) for each in (breakdown.schemes(result), breakdown.gains(result))] + first
    return [*first, *(_panel(each, _FEWER_ROWS, True) for each in wide), *(_panel(each, rows) for each in narrow)]


def long_answer(result: ResultData, images: Mapping[str, str]) -> str:
    """`images` holds those of the plots of a long run."""
    rows = row_counts(result.tables)
    parts = [_panel(long_run.broken_limits(result), _FEWER_ROWS)] if rows.get("relaxed") else []
    parts += [_panel(long_run.worst_periods(result), _FEWER_ROWS)] if "period" in rows else []
    if "totals" in rows:
        listings = long_run.plants(result), long_run.hours_at_limit(result)
        parts += [_panel(listing, _FEWER_ROWS) for listing in listings if len(listing)]
    figures = [panel(title, images[name]) for name, title in _LONG_RUN_TITLES.items() if name in images]
    months = [_panel(long_run.by_month(result), 12, True)] if "period" in rows else []
    return f"<div class=panels>{''.join([*figures[:2], *parts, *figures[2:], *months])}</div>"


def failed_periods(result: ResultData) -> str:
    """Return the worst periods of a short run in which only some are solved."""
    if not long_run.is_partly_solved(result) or "period" not in result.tables:
        return ""
    return f"<div class=panels>{_panel(long_run.worst_periods(result), _ROWS)}</div>"


def _panel(listing: Listing, rows: int, is_wide: bool = False) -> str:
    return panel(listing.title, first_rows(listing, rows), listing.caption, is_wide)


def schedule(result: ResultData) -> str:
    if not {"period", "gen", "bus"} <= result.tables.keys():
        return ""
    listing = set_points.schedule(result)
    return folded(listing.title, listed(listing) + tag("p", listing.caption, "quiet"))


def by_operator(result: ResultData) -> str:
    """Return a folded section for each operator, with its own figures, set-points and limits."""
    if "operators" not in result.tables:
        return ""
    totals, tables = breakdown.operators(result), {name for name, rows in result.tables.items() if len(rows)}
    parts = [set_points.set_points(result, with_interfaces=True)] if {"gen", "bus"} <= tables else []
    makers = {"controls": set_points.positions, "limits": limits.binding, "shed": limits.passed}
    parts += [make(result) for name, make in makers.items() if name in tables]
    owned, count = [part.by_owner() for part in parts], len(totals)
    share = min(max(_OPERATORS_ROWS // (count * max(len(parts), 1)), 2), _OWN_ROWS)
    sections, room = list[str](), _OPERATORS_LETTERS
    while len(sections) < count and room > 0:
        headings, ((name, *figures),), _ = totals.take([len(sections)]).texts(1)
        most = share if sections else _OWN_ROWS  # the first runs the transmission grid
        content = "".join(tag("h3", part[name].title) + listed(part[name], most) for part in owned if name in part)
        sections.append(folded(name, table(headings[1:], [figures], range(len(figures))) + content, count == 1))
        room -= len(sections[-1])
    rest = f" Only the first {len(sections):,} of {count:,} are shown." if len(sections) < count else ""
    said = f"Each is in the numbers of its own case. The table instructions has every row.{rest}"
    return f"{tag('p', said, 'quiet')}<div class=operators>{''.join(sections)}</div>"
