"""How a result was found: the method, its effort, and the options that had a say."""

import math
from dataclasses import fields
from numbers import Integral
from typing import Any

from opfdist.engine.result import ResultData
from opfdist.methods.registry import METHODS, REFERENCE, find_method
from opfdist.methods.settings import STOPPING, Settings
from opfdist.options import MODELS
from opfdist.report.answer.totals import COVERED
from opfdist.report.text import figure_rows, readable, small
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
    if "scenarios" in extras:
        parts.append(counted(extras["scenarios"], "scenario"))
    return ", ".join(parts)


def effort(result: ResultData) -> list[tuple[str, str]]:
    """A central run has no consensus, and sends nothing."""
    seconds, unit = result.seconds, " pu" * (result.model in MODELS)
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
    """A run without a solution keeps only its counts and verdicts."""
    hidden = {*COVERED, *["steps"] * (result.model == "households"), *_ONLY_DISTRIBUTED * (result.method == REFERENCE)}
    return {
        _LABELS.get(key, key): value
        for key, value in result.extras.items()
        if key not in hidden and (result.status == "optimal" or isinstance(value, Integral))
    }


def options_that_apply(result: ResultData) -> list[tuple[str, str]]:
    """Leave out those that are not set, the settings at their defaults, and those that the method does not use."""
    hidden = {*_STATED, *_ONLY_DISTRIBUTED * (result.method == REFERENCE)}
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
