"""What a comparison or a sweep has found: a row for each run, and which did best."""

import math
from collections.abc import Callable

from opfdist.engine.result import ResultData
from opfdist.methods.registry import REFERENCE
from opfdist.report.answer.listing import Figure
from opfdist.report.answer.run import has_other_phases, network_time, phases, problem_options, setting
from opfdist.report.answer.totals import STOPPED, objective, objective_name
from opfdist.report.text import MISSING, cost, money, small
from opfdist.results.comparison import ComparisonData

NUMBERS = range(2, 9)  # the columns of `summary_rows` that hold them


def shared_setting(comparison: ComparisonData) -> str:
    """Return what all runs have in common. The reference does not count, because it is never cut."""
    cut = [run for run in comparison.values() if run.method != REFERENCE and run.regions] or [comparison.featured]
    each = [[*setting(run).split(", "), *[f"by {run.method}"] * (len(cut) > 1)] for run in cut]
    return ", ".join(part for part in each[0] if all(part in own for own in each))


def _is_one_problem(comparison: ComparisonData) -> bool:
    first, *others = [problem_options(run) for run in comparison.values() if run.options] or [{}]
    return all(own == first for own in others)


def summary_rows(comparison: ComparisonData) -> list[tuple[str, ...]]:
    """Return the headings and the runs. One that was stopped has no cost, but shows how near it came."""
    names = {objective_name(run) for run in comparison.values() if run.options}
    first = "method" if all(label == run.method for label, run in comparison.items()) else "run"
    apart = "relative error" if _is_one_problem(comparison) else "relative difference"
    name = names.pop() if len(names) == 1 else "objective"
    return [(first, "status", "rounds", name, apart, "consensus", "violation", "seconds", "floats sent")] + [
        (row.Index, row.status, f"{row.iterations:,}", cost(row.objective) if row.status == "optimal" else MISSING)
        + (small(row.cost_error) if row.status in ("optimal", *STOPPED) else MISSING,)
        + (small(row.consensus), small(row.violation))
        + (f"{row.seconds:.2f}", f"{row.floats_sent:,}")
        for row in comparison.summary.itertuples()
    ]


def winners(comparison: ComparisonData) -> list[Figure]:
    """Return the objective, and the optimal distributed run that needs least of each kind of effort."""
    if (reference := comparison.reference) is None:
        return []
    solved = [run for run in comparison.values() if run.status == "optimal"]
    distributed = [run for run in solved if run.method != REFERENCE]

    def least(label: str, among: list[ResultData], of: Callable[[ResultData], float], form: str) -> Figure:
        best = min(among, key=of)
        return Figure(label, format(of(best), form), comparison.label(best))

    if _is_one_problem(comparison):
        error = comparison.summary.query("status == 'optimal'")["cost_error"].max()
        figures = [objective(reference), Figure("largest relative error", small(error))]
    else:
        ends = {
            "lowest": min(solved, key=lambda run: run.objective),
            "highest": max(solved, key=lambda run: run.objective),
        }
        figures = [
            Figure(f"{end} {objective_name(run)}", money(run.objective), comparison.label(run))
            for end, run in ends.items()
        ]
    if len(distributed) > 1:
        figures += [
            least("fewest rounds", distributed, lambda run: run.iterations, ","),
            least("fewest floats sent", distributed, lambda run: run.floats_sent, ","),
            least("fewest seconds in the rounds", distributed, lambda run: run.seconds.get("solve", math.inf), ".2f"),
        ]
    if len(simulated := [run for run in distributed if run.simulated_seconds is not None]) > 1:
        figures.append(least("fewest simulated seconds", simulated, lambda run: run.simulated_seconds or 0.0, ".4g"))
    return figures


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
