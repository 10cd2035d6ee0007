"""Solves one case by several methods."""

import math
import os
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from opfdist.api.layout import Layout
from opfdist.api.opf import solve
from opfdist.api.stages.periods import Periods
from opfdist.applications.households.options import FleetOptions
from opfdist.engine.controls import Controls
from opfdist.engine.unused import unused_options, warn_unused
from opfdist.errors import InputError
from opfdist.formats.load import load
from opfdist.formats.results.folder import require_writable
from opfdist.formats.split.folder import is_split
from opfdist.methods.registry import METHODS, find_method
from opfdist.methods.settings import Settings
from opfdist.options import distribute, option_names, require_callable, require_choice
from opfdist.report.result import Comparison, Result
from opfdist.runtime.errors import WorkerError
from opfdist.runtime.interrupts import deferred_interrupts, deferred_termination, interrupted
from opfdist.runtime.placement import Placement


def compare(case: Any, methods: str | Iterable[str] = ("admm", "aladin"), **options: Any) -> Comparison:
    """Solve a case centrally, and then by each method. The keywords are those of `solve`.

    A table of homes' net load is solved as `households` solves its first step, and takes that function's keywords.
    A method that does not suit the problem ends as `failed`, and the others still run. Ctrl-C stops them all.
    """
    return run_comparison(case, methods, options, announce=lambda method: None)


@deferred_termination()
def run_comparison(
    case: Any, methods: str | Iterable[str], options: dict[str, Any], announce: Callable[[str], object]
) -> Comparison:
    """`announce` is told each method's name as it starts."""
    names, out = _method_names(methods), options.get("out")
    for name in ("checkpoint", "resume"):
        if options.get(name) is not None:
            raise InputError(f"compare has no option {name!r}, because a checkpoint holds the run of one method.")
    if out is not None:
        require_writable(out)
    require_callable("callback", options.get("callback"))
    runs = _Runs(_prepare(case, names, options), options.get("callback"))
    try:
        for method in names:
            announce(method)
            runs.add(method)
    finally:  # even after an unforeseen error, the finished runs are saved
        comparison = runs.comparison()
        if out is not None and comparison is not None:
            with deferred_interrupts():
                comparison.save(out)
    if comparison is None:
        raise KeyboardInterrupt if runs.interrupted else runs.refusals[0]
    return comparison


def _method_names(methods: str | Iterable[str]) -> list[str]:
    if isinstance(methods, str):
        methods = methods.replace(",", " ").split()
    names = list(methods) if isinstance(methods, Iterable) else [methods]
    if not names:
        raise InputError("methods is empty. Name at least one, as in admm,aladin.")
    for name in names:
        require_choice("method", name, METHODS)
    return list(dict.fromkeys(["central", *names]))


def _prepare(case: Any, methods: list[str], options: dict[str, Any]) -> Callable[..., Result]:
    """Check the options, read the case, and return a function of the method and the callback that solves it."""
    options = {name: value for name, value in options.items() if name not in ("out", "callback")}
    is_fleet, is_folder = _is_net_load(case), isinstance(case, str | os.PathLike) and is_split(case)
    _check_options(options, is_fleet)
    unused = {method: unused_options(method, options, is_fleet) for method in methods}
    unused["central"] |= _unused_by_reference(options, is_folder)
    by_all = set.intersection(*map(set, unused.values()))
    reasons = {name: max(own[name] for own in unused.values()) for name in options if name in by_all}
    warn_unused(reasons, methods, stacklevel=5)
    suited = {method: options | dict.fromkeys(unused[method]) for method in methods}
    if is_fleet:
        from opfdist.applications.households.households import households

        return lambda method, callback: households(case, method, callback=callback, **{"steps": 1} | suited[method])
    started = time.perf_counter()
    grid = case if is_folder else load(case)  # each agent reads its own file of a split
    reading = time.perf_counter() - started

    def solve_by(method: str, callback: Any) -> Result:
        result = solve(grid, method, callback=callback, **suited[method])
        for stage in ("read", "total"):
            result.seconds[stage] += reading
        return result

    return solve_by


def _check_options(options: dict[str, Any], is_fleet: bool) -> None:
    for_grid, for_fleet = (Layout, Periods), (FleetOptions,)
    own, others = (for_fleet, for_grid) if is_fleet else (for_grid, for_fleet)
    for name in options:
        if name in option_names(*others) and name not in option_names(*own):
            kinds = ("a grid", "a table of homes' net load")
            raise InputError(f"{name} is for {kinds[not is_fleet]}, but the case is {kinds[is_fleet]}.")
    distribute(options, *own, Settings, Placement, Controls)


def _unused_by_reference(options: dict[str, Any], is_folder: bool) -> dict[str, str]:
    """No cap on rounds or loose tolerance cuts the central solve short. It has regions to pin only in a split."""
    is_unused = {
        "max_iter": options.get("max_iter"),
        "tol": (options.get("tol") or 0) > find_method("central").tol,
        "pin": options.get("pin") and not is_folder,
    }
    return {name: " The reference is solved whole, and exactly." for name, found in is_unused.items() if found}


def _is_net_load(case: Any) -> bool:
    is_table_file = isinstance(case, str | os.PathLike) and os.fspath(case).lower().endswith((".csv", ".tsv", ".txt"))
    return is_table_file or isinstance(case, pd.DataFrame)


@dataclass(frozen=True)
class _Unsolved:
    status: str
    message: str


class _Runs:
    """The outcome of each method so far."""

    def __init__(self, solve_by: Callable[..., Result], callback: Callable[[Any], object] | None) -> None:
        self._solve_by, self._callback = solve_by, callback
        self._outcomes: dict[str, Result | _Unsolved] = {}
        self._stopped_by_callback = False
        self.refusals: list[Exception] = []
        self.interrupted = False

    def add(self, method: str) -> None:
        self.interrupted |= interrupted()
        self._outcomes[method] = (
            _Unsolved("interrupted", "Not started, after an interruption.") if self.interrupted else self._run(method)
        )

    def comparison(self) -> Comparison | None:
        """Return None if no method ran. If all refused, the input is at fault."""
        example = next((outcome for outcome in self._outcomes.values() if isinstance(outcome, Result)), None)
        if example is None:
            return None
        return Comparison(
            {
                method: outcome if isinstance(outcome, Result) else _without_solution(method, outcome, example)
                for method, outcome in self._outcomes.items()
            }
        )

    def _run(self, method: str) -> Result | _Unsolved:
        self._stopped_by_callback = False
        try:
            result = self._solve_by(method, self._watch)
        except (InputError, WorkerError) as refusal:
            self.refusals.append(refusal)
            return _Unsolved("failed", str(refusal))
        except KeyboardInterrupt:
            self.interrupted = True
            return _Unsolved("interrupted", "Interrupted.")
        self.interrupted = result.status == "interrupted" and not self._stopped_by_callback
        return result

    def _watch(self, row: Any) -> bool:
        """The user's callback ends one method's run, where Ctrl-C ends them all."""
        answer = self._callback and self._callback(row)
        self._stopped_by_callback = answer is True or answer is np.True_
        return self._stopped_by_callback


def _without_solution(method: str, outcome: _Unsolved, example: Result) -> Result:
    return Result(
        status=outcome.status,
        message=outcome.message,
        case=example.case,
        method=method,
        model=example.model,
        regions=0,
        iterations=0,
        objective=math.nan,
        consensus=math.nan,
        violation=math.nan,
        seconds=dict.fromkeys(example.seconds, 0.0),
        floats_sent=0,
        tables={"history": example.history.iloc[:0]},
    )
