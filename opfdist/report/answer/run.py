"""How a result was found (the method, its effort and its options), and how the runs of a comparison differ."""

import math
from collections.abc import Callable
from dataclasses import fields
from numbers import Integral
from typing import Any

import pandas as pd

from opfdist.engine.result import ResultData
from opfdist.methods.registry import METHODS, REFERENCE, find_method
from opfdist.methods.settings import STOPPING, Settings
from opfdist.options import MODELS
from opfdist.report.answer.listing import Figure
from opfdist.report.answer.totals import COVERED, STOPPED, objective, objective_name
from opfdist.report.text import MISSING, cost, figure_rows, money, readable, small
from opfdist.results.comparison import ComparisonData
from opfdist.runtime.links import LINKS
from opfdist.words import counted

_DEFAULTS = {setting.name: setting.default for setting in fields(Settings)}
_STATED = ("model", "objective", "regions", "callback", "out")  # elsewhere, or they do not touch the answer
_LABELS = {"global_optimum": "proven_global", "uncoordinated_violation": "uncoordinated_violation_pu"}
_ONLY_DISTRIBUTED = (*LINKS, "decompose", "time_blocks", "coupling_rows")
_HOW = {*_ONLY_DISTRIBUTED, "regions", "partition", "workers", "cluster", "pin", "seed", "batches", "cold_start"}
_HOW |= {*_DEFAULTS, "callback", "out", "warm_start", "no_screening"}


def setting(result: ResultData) -> str:
    """Return the model, the number of regions and the periods, in words."""
    if result.model not in MODELS:
        about = counted(result.extras["homes"], "home") if "homes" in result.extras else result.model
        return f"{about}, {counted(result.regions, 'agent')}"
    extras, parts = result.extras, [f"{result.model.upper()} model", counted(result.regions, "region")]
    if "periods" in extras:
        parts.append(f"{counted(extras['periods'], 'period')} of {extras['step_hours']:g} h")
    if "chunks" in extras and "period" in result.tables:
        parts[-1] += " from {:%Y-%m-%d} to {:%Y-%m-%d}".format(*result.period["time"].iloc[[0, -1]])
    if "scenarios" in extras:
        parts.append(counted(extras["scenarios"], "scenario"))
    return ", ".join(parts)


def effort(result: ResultData) -> list[tuple[str, str]]:
    """Return the method, residuals, rounds, traffic and time. A central run has no consensus and no traffic."""
    seconds, unit = result.seconds, " pu" if result.model in MODELS else ""
    stages = ", ".join(f"{stage} {spent:.2f}" for stage, spent in seconds.items() if stage != "total")
    rows = [("method", f"{result.method}, {setting(result)}")]
    residuals = {"violation": result.violation} | (
        {} if result.method == REFERENCE else {"consensus": result.consensus}
    )
    rows += [(name, small(value) + unit) for name, value in residuals.items() if math.isfinite(value)]
    rows += [("rounds", f"{result.iterations:,}")]
    rows += [("phases", phases(result))] if has_other_phases(result) else []
    rows += [("floats sent", f"{result.floats_sent:,}")] if result.floats_sent else []
    rows += [("network", network_time(result))] if result.simulated_seconds is not None else []
    rows += [("seconds", f"{seconds.get('total', 0):.2f}" + (f" ({stages})" if stages else ""))]
    return rows + figure_rows(_further_figures(result))


def _further_figures(result: ResultData) -> dict[str, Any]:
    """Return the extras that are shown nowhere else. An unsolved run shows only its counts and verdicts."""
    hidden = {
        *COVERED,
        "varied",
        *(["steps"] if result.model == "households" else []),
        *(_ONLY_DISTRIBUTED if result.method == REFERENCE else ()),
    }
    return {
        _LABELS.get(key, key): value
        for key, value in result.extras.items()
        if key not in hidden and (result.status == "optimal" or isinstance(value, Integral))
    }


def options_that_apply(result: ResultData) -> list[tuple[str, str]]:
    """Return the options that are set, differ from their defaults, and are used by the method."""
    hidden = {*_STATED, *(_ONLY_DISTRIBUTED if result.method == REFERENCE else ())}
    if result.method in METHODS and not result.options.get("textbook"):
        hidden |= _DEFAULTS.keys() - {*STOPPING, *find_method(result.method).options}
    return [
        (name.replace("_", " "), readable(value))
        for name, value in result.options.items()
        if name not in hidden and value is not None and value is not False and value != _DEFAULTS.get(name)
    ]


def problem_options(result: ResultData) -> dict[str, Any]:
    """Return the options that are set, of those that change the problem and not only the way to its solution."""
    return {name: value for name, value in result.options.items() if value and name not in _HOW}


def has_other_phases(result: ResultData) -> bool:
    """Whether the method's name alone does not say what ran."""
    return result.method != REFERENCE and bool(result.phase_shares().keys() - {result.method, "round"})


def phases(result: ResultData) -> str:
    shares = result.phase_shares().items()
    return ", ".join(f"{'<1%' if share < 0.005 else f'{share:.0%}'} {phase}" for phase, share in shares)


def network_time(result: ResultData) -> str:
    return f"{result.simulated_seconds:.4g} simulated seconds, in {counted(result.round_trips or 0, 'round trip')}"


def shared_setting(comparison: ComparisonData) -> str:
    """Return what all runs have in common. The reference does not count, because it is never cut."""
    cut = [run for run in comparison.values() if run.method != REFERENCE and run.regions] or [comparison.featured]
    each = [[*setting(run).split(", "), *([f"by {run.method}"] if len(cut) > 1 else [])] for run in cut]
    return ", ".join(part for part in each[0] if all(part in parts for parts in each))


def _is_one_problem(comparison: ComparisonData) -> bool:
    first, *others = [problem_options(run) for run in comparison.values() if run.options] or [{}]
    return all(options == first for options in others)


def summary_rows(comparison: ComparisonData) -> tuple[list[tuple[str, ...]], range]:
    """Return the headings and the runs, and which columns hold numbers.

    A sweep's runs go by their varied values. A run that was stopped has no cost, but shows how near it came.
    """
    summary, varied = comparison.summary, comparison.varied
    columns = [(name, ["default" if value is None else readable(value) for value in varied[name]]) for name in varied]
    columns = columns or [(run_noun(comparison), list(comparison))]
    columns.append(("status", list(summary["status"])))
    first_number = len(columns)
    counts = {"rounds": "iterations", "trips": "round_trips"}
    if not varied.empty and (summary["coupling_rows"] > 0).any():
        counts |= {"ties": "ties", "coupling rows": "coupling_rows"}
    for heading, name in counts.items():
        columns.append((heading, [MISSING if pd.isna(count) else f"{count:,}" for count in summary[name]]))
    names = {objective_name(run) for run in comparison.values() if run.options}
    apart = "relative error" if _is_one_problem(comparison) else "relative difference"
    rows = list(summary.itertuples())
    columns += [
        (
            names.pop() if len(names) == 1 else "objective",
            [cost(row.objective) if row.status == "optimal" else MISSING for row in rows],
        ),
        (apart, [small(row.cost_error) if row.status in ("optimal", *STOPPED) else MISSING for row in rows]),
        ("consensus", [small(row.consensus) for row in rows]),
        ("violation", [small(row.violation) for row in rows]),
        ("seconds", [f"{row.seconds:.2f}" for row in rows]),
        ("floats sent", [f"{row.floats_sent:,}" for row in rows]),
    ]
    table = list(zip(*([heading, *texts] for heading, texts in columns), strict=True))
    return table, range(first_number, len(columns))


def run_noun(comparison: ComparisonData) -> str:
    return "method" if all(label == run.method for label, run in comparison.items()) else "run"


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
