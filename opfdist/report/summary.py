"""A result in a few lines of text. The report words its figures in the same way."""

import math
from collections.abc import Collection, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

from opfdist.methods.registry import REFERENCE
from opfdist.options import MODELS
from opfdist.results.comparison import ComparisonData
from opfdist.results.result import ResultData
from opfdist.words import counted

HEADINGS = ("method", "status", "rounds", "cost", "cost error", "consensus", "violation", "seconds", "floats sent")
MISSING = "-"
STOPPED = ("iteration_limit", "time_limit", "interrupted")  # such a run may have been on its way to a solution
_PRICES = ("lam_p", "lam_q", "lam_energy", "lam_loss", "lam_congestion")
_MONEY = ("cost", "ramp_cost", "objective", "payment", "penalties", "paid", "received", "total", "price", *_PRICES)
_OBJECTIVES = {"losses": "losses (MW{})", "redispatch": "redispatch cost"}
_CONCESSIONS = {"shed": "load shed", "curtailed": "curtailed", "overload": "overload"}
_LISTED = 6  # entries of a list that are shown
_COMPARED = ("operator", "dispatch", "cost", "import_mw", "curtailment_mw", "losses_mw", "vm_min_pu", "vm_max_pu")
_ROWS = 12  # of a table
_NOISE = 1e-5
_UNITS = {unit.lower(): unit for unit in ("MW", "Mvar", "MVA", "MWh", "kW", "kWh", "pu")}
_UNITS |= {"kw2": "kW²", "percent": "%"}


def describe(result: ResultData) -> str:
    """Return the verdict, the main figures, the further figures and the notes."""
    seconds, tabled = result.seconds, result.tables.get("metrics", ())  # the metrics are shown as a table
    stages = ", ".join(f"{stage} {spent:.2f}" for stage, spent in seconds.items() if stage != "total")
    rows = [
        ("method", f"{result.method}, {setting(result)}"),
        (objective_name(result), stated_cost(result)),
        ("violation", small(result.violation)),
        ("consensus", small(result.consensus)),
        ("rounds", f"{result.iterations:,}"),
        *([("phases", phases(result))] if has_other_phases(result) else []),
        ("floats sent", f"{result.floats_sent:,}"),
        *([("network", network_time(result))] if result.simulated_seconds is not None else []),
        ("seconds", f"{seconds.get('total', 0):.2f}" + (f" ({stages})" if stages else "")),
        *figure_rows({key: value for key, value in shown_figures(result).items() if key not in tabled}),
    ]
    shown = {"operators": _operators, "metrics": _first_rows}
    tables = [show(shown_table(result, name)) for name, show in shown.items() if name in result.tables]
    if "operators" in result.tables and result.status != "optimal":
        tables.insert(0, "\n  The last point, which is not a solution:")
    return _framed(result, [align(rows, "  "), *tables])


def has_other_phases(result: ResultData) -> bool:
    """Whether the method's name alone does not say what ran."""
    return result.method != REFERENCE and bool(result.phase_shares().keys() - {result.method, "round"})


def phases(result: ResultData) -> str:
    shares = result.phase_shares().items()
    return ", ".join(f"{'<1%' if share < 0.005 else f'{share:.0%}'} {phase}" for phase, share in shares)


def network_time(result: ResultData) -> str:
    return f"{result.simulated_seconds:.4g} simulated seconds, in {counted(result.round_trips or 0, 'round trip')}"


def describe_coordination(result: ResultData) -> str:
    """Return the two dispatches side by side: in all, and for each operator."""
    if "coordination" not in result.tables:
        return describe(result)
    figures = [
        ("dispatch", "cost", "violation"),
        ("uncoordinated", cost(result.extras["uncoordinated_cost"]), small(result.extras["uncoordinated_violation"])),
        ("coordinated", cost(result.objective), small(result.violation)),
        ("saving", f"{result.extras['saving']:.6g}", ""),
    ]
    table = result.coordination
    if "time" in table:
        how = dict.fromkeys(_COMPARED[2:], "mean") | {"vm_min_pu": "min", "vm_max_pu": "max"}
        table = table.groupby(["dispatch", "operator"], sort=False).agg(how).reset_index()
    order = table.groupby("dispatch").cumcount().sort_values(kind="stable")
    rows = table.loc[order.index[order < _ROWS], list(_COMPARED)].to_numpy()
    cells = [[f"{round(v, 4) + 0.0:.4f}" if isinstance(v, float) else v for v in row] for row in rows]
    by_operator = align([_COMPARED, *cells], "  ", right=range(2, len(_COMPARED)))
    rest = [f"  and {len(table) // 2 - _ROWS} more operators"] if len(rows) < len(table) else []
    plan = f"  Alone, the feeders plan with a price of {result.extras['planned_price']:.6g}."
    caption = "\n  Means over the periods, and the extremes of voltage:" if "time" in result.coordination else ""
    return _framed(result, [plan, align(figures, "  ", right=(1, 2)), caption, by_operator, *rest])


def describe_region(result: ResultData) -> str:
    return _framed(result, [align(figure_rows(result.extras), "  ")] if result.status == "optimal" else [])


def _framed(result: ResultData, lines: list[str]) -> str:
    heading = f"{result.case}: {result.status}. {result.message}{concessions(result)}"
    return "\n".join([heading, *lines, *(f"Note: {note}" for note in result.notes)])


def describe_comparison(comparison: ComparisonData) -> str:
    """Return a row for each method, and the remarks."""
    featured = comparison.featured
    table = align([HEADINGS, *summary_rows(comparison)], "  ", right=range(2, len(HEADINGS)))
    return "\n".join([f"{featured.case}: {setting(featured)}", table, *remarks(comparison)])


def summary_rows(comparison: ComparisonData) -> list[tuple[str, ...]]:
    """Return the summary as texts, under HEADINGS. A run that was stopped has no cost, but shows how near it came."""
    return [
        (row.Index, row.status, f"{row.iterations:,}", cost(row.objective) if row.status == "optimal" else MISSING)
        + (small(row.cost_error) if row.status in ("optimal", *STOPPED) else MISSING,)
        + (small(row.consensus), small(row.violation))
        + (f"{row.seconds:.2f}", f"{row.floats_sent:,}")
        for row in comparison.summary.itertuples()
    ]


def remarks(comparison: ComparisonData) -> list[str]:
    """Return why the unsolved runs ended, what ran, and the notes, each once."""
    unsolved: dict[str, list[str]] = {}
    for method, result in comparison.items():
        if result.status != "optimal":
            unsolved.setdefault(result.message, []).append(method)
    reasons = [why if why.startswith(f"{who[0]} ") else f"{', '.join(who)}: {why}" for why, who in unsolved.items()]
    notes = dict.fromkeys(note for result in comparison.values() for note in result.notes)
    ran = [f"Phases of {label}: {phases(run)}." for label, run in comparison.items() if has_other_phases(run)]
    ran += [f"{label}: {network_time(run)}." for label, run in comparison.items() if run.simulated_seconds is not None]
    return [*reasons, *ran, *(f"Note: {note}" for note in notes)]


def objective_name(result: ResultData) -> str:
    return _OBJECTIVES.get(result.options.get("objective", ""), "cost").format("h" * ("periods" in result.extras))


def concessions(result: ResultData) -> str:
    """Return a sentence on what passes the soft limits, with a space before it, or nothing."""
    shed = result.tables.get("shed")
    if shed is None or shed.empty or result.status != "optimal":
        return ""
    hours, parts = result.extras.get("step_hours"), []
    states = [name for name in ("scenario", "outage") if name in shed]  # these exclude each other, so they have no sum
    for kind, rows in shed.groupby("kind", sort=False):
        unit, where = rows["unit"].iloc[0], counted(rows["id"].nunique(), "place")
        if unit == "pu":
            parts.append(f"up to {rows['amount'].max():.3g} pu {kind} at {where}")
        else:
            amount = rows.groupby(["kind", *states])["amount"].sum().max() * (hours or 1)
            most = "up to " * bool(states)
            parts.append(f"{most}{amount:.4g} {unit}{'h' * bool(hours)} {_CONCESSIONS[kind]} at {where}")
    when = f", in {counted(shed['time'].nunique(), 'period')}" if "time" in shed else ""
    return f" It needs {', '.join(parts)}{when}."


def shown_figures(result: ResultData) -> dict[str, Any]:
    """Leave out totals that say nothing: those of a run without a solution, and a cost that is the objective."""
    is_plain = "shed" not in result.tables and result.options.get("objective", "cost") == "cost"
    totals = ("generation_cost", "losses_mw", "losses_mwh")
    hidden = totals if result.status != "optimal" else totals[:1] if is_plain else ()
    return {key: value for key, value in result.extras.items() if key not in hidden}


def stated_cost(result: ResultData) -> str:
    """Return the cost of an optimal run. Any other has none, and only one that was stopped says where it stood."""
    if result.status == "optimal":
        return cost(result.objective)
    if result.status in STOPPED and math.isfinite(result.objective):
        return f"none (the run stopped at {cost(result.objective)}, which is not a solution)"
    return "none (no solution was found)"


def shown_table(result: ResultData, name: str) -> Any:
    """Return a table to show. Unless the run is optimal, it has no costs, payments or prices."""
    table = result.tables[name]
    return table if result.status == "optimal" else table.drop(columns=list(_MONEY), errors="ignore")


def _operators(table: Any) -> str:
    """Show one row for each operator, without the solver's noise."""
    from opfdist.results.operators import EXTREMES  # with it come Pyomo and CasADi

    caption = ""
    if "time" in table:
        how = dict.fromkeys(table.columns.drop(["operator", "time"]), "mean") | EXTREMES
        table = table.groupby("operator", sort=False).agg(how).reset_index()
        caption = "\n  Means over the periods, and the extremes of voltage and loading:"
    noise = table.select_dtypes(float).abs() < _NOISE
    return caption + _first_rows(table.assign(**{name: table[name].mask(noise[name], 0.0) for name in noise}))


def _first_rows(table: Any) -> str:
    table = table.loc[:, (table.notna() & (table != 0)).any()]
    rows = [[readable(value, 5) for value in row] for row in table.head(_ROWS).itertuples(index=False)]
    numeric = [at for at, dtype in enumerate(table.dtypes) if dtype.kind in "iuf"]
    more = f"\n  and {len(table) - _ROWS:,} more" if len(table) > _ROWS else ""
    return "\n" + align([list(map(str, table.columns)), *rows], "  ", numeric) + more


def setting(result: ResultData) -> str:
    """Return the model and the number of regions, in words."""
    if result.model in MODELS:
        return f"{result.model.upper()} model, {counted(result.regions, 'region')}"
    return f"{result.model}, {counted(result.regions, 'agent')}"


def cost(value: float) -> str:
    return f"{value:.9g}" if math.isfinite(value) else MISSING


def small(value: float) -> str:
    return MISSING if not math.isfinite(value) else f"{value:.1e}" if value else "0"


def figure_rows(figures: Mapping[str, Any], prefix: str = "") -> list[tuple[str, str]]:
    """Return a label and a text for each figure. A key's last word becomes the unit, where it is one."""
    rows = []
    for key, value in figures.items():
        words = f"{prefix}{key}".replace("_", " ")
        if isinstance(value, Mapping) and len(value) <= 2 * _LISTED:
            rows += figure_rows(value, f"{words}: ")
            continue
        label, _, last = words.rpartition(" ")
        has_unit = label and last in _UNITS and isinstance(value, Real)
        rows.append((label, f"{readable(value)} {_UNITS[last]}") if has_unit else (words, readable(value)))
    return rows


def readable(value: Any, digits: int = 7) -> str:
    """Return any figure as a short text."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Real) and not isinstance(value, Integral):
        number = float(value) + 0.0
        if 0 < abs(number) < 1e-4:
            return small(number)
        is_long = 10**digits <= abs(number) < 1e12
        return MISSING if math.isnan(number) else f"{number:.0f}" if is_long else f"{number:.{digits}g}"
    if isinstance(value, list | tuple | Mapping):
        if len(value) > _LISTED or any(isinstance(entry, Mapping) for entry in value):
            return f"{len(value):,} entries"
        if isinstance(value, Mapping):
            return ", ".join(f"{key} {readable(entry)}" for key, entry in value.items()) or MISSING
        return ", ".join(map(readable, value)) or MISSING
    return MISSING if value is None else str(value)


def align(rows: Sequence[Sequence[str]], indent: str = "", right: Collection[int] = ()) -> str:
    """Return rows as lines with their cells in columns. The columns numbered in `right` are set flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join(cell.rjust(widths[at]) if at in right else cell.ljust(widths[at]) for at, cell in enumerate(row))
        for row in rows
    )
    return "\n".join(indent + line.rstrip() for line in lines)
