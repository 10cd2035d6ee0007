"""Solves one case by several methods."""

import os
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from opfdist.applications.arguments import CompareArguments
from opfdist.applications.households.households import control_fleet
from opfdist.applications.households.options import FleetOptions
from opfdist.dimensions.controls.options import Controlling
from opfdist.dimensions.options import Layout, Periods
from opfdist.dimensions.read import statement_for
from opfdist.dimensions.solve import solve_case
from opfdist.engine.request import Request, warn_unused
from opfdist.errors import InputError, WorkerError
from opfdist.formats.load import load
from opfdist.formats.results.folder import require_writable
from opfdist.formats.split.folder import is_split
from opfdist.methods.monitor import Verdict
from opfdist.methods.registry import METHODS, REFERENCE
from opfdist.options import Options, require_choice, takes
from opfdist.report.result import Comparison, Result
from opfdist.runtime.interrupts import deferred_interrupts, deferred_termination, interrupted

_FOR_GRID: list[type[Options]] = [Layout, Periods, Controlling]
_FOR_FLEET: list[type[Options]] = [FleetOptions]


@takes(CompareArguments)
def compare(arguments: CompareArguments) -> Comparison:
    """Solve a case centrally, and then by each method.

    A table of homes' net load is solved as `households` solves its first step, and takes that function's keywords.
    A method that does not suit the problem ends as `failed`, and the others still run. Ctrl-C stops them all.
    """
    return run_comparison(arguments, announce=lambda method: None)


@deferred_termination()
def run_comparison(arguments: CompareArguments, announce: Callable[[str], object]) -> Comparison:
    """`announce` is told each method's name as it starts."""
    names, out = _method_names(arguments.methods), arguments.out
    if out is not None:
        require_writable(out)
    solve_by = _prepare(arguments.without(["out"]), names)
    outcomes: dict[str, Result | Verdict] = {}
    refusals, is_interrupted = [], False
    try:
        for method in names:
            announce(method)
            if is_interrupted := is_interrupted or interrupted():
                outcomes[method] = Verdict("interrupted", "Not started, after an interruption.")
                continue
            try:
                outcomes[method], is_interrupted = solve_by(method)
            except (InputError, WorkerError) as refusal:
                outcomes[method] = Verdict("failed", str(refusal))
                refusals.append(refusal)
            except KeyboardInterrupt:
                outcomes[method], is_interrupted = Verdict("interrupted", "Interrupted."), True
    finally:  # even after an unforeseen error, the finished runs are saved
        comparison = _comparison(outcomes)
        if out is not None and comparison is not None:
            with deferred_interrupts():
                comparison.save(out)
    if comparison is None:  # if all refused, the input is at fault
        raise KeyboardInterrupt if is_interrupted else refusals[0]
    return comparison


def _method_names(methods: str | Iterable[str]) -> list[str]:
    if isinstance(methods, str):
        methods = methods.replace(",", " ").split()
    names = list(methods) if isinstance(methods, Iterable) else [methods]
    if not names:
        raise InputError("methods is empty. Name at least one, as in admm,aladin.")
    for name in names:
        require_choice("method", name, METHODS)
    return list(dict.fromkeys([REFERENCE, *names]))


def _prepare(arguments: CompareArguments, methods: list[str]) -> Callable[[str], tuple[Result, bool]]:
    """Check the options, read the case, and return a function that solves it by a method."""
    case = arguments.case
    is_fleet, is_folder = _is_net_load(case), isinstance(case, str | os.PathLike) and is_split(case)
    problem = _problem_options(arguments, is_fleet)
    requests = {method: Request.of(method, arguments, *problem) for method in methods}
    unused = {method: request.unused for method, request in requests.items()}
    unused[REFERENCE] |= _unused_by_reference(requests[REFERENCE], is_folder)
    by_all = [name for name in arguments.changed() if all(name in own for own in unused.values())]
    warn_unused({name: max(own[name] for own in unused.values()) for name in by_all}, methods)
    started = time.perf_counter()
    if is_fleet:
        arguments = replace(arguments, steps=arguments.steps or 1)
    elif not is_folder:  # each agent reads its own file of a split
        case = load(case)
    reading = time.perf_counter() - started

    def solve_by(method: str) -> tuple[Result, bool]:
        """Also return whether Ctrl-C ended the run. That ends them all, where the user's callback ends only one."""
        stopped_by_callback = False

        def watch(row: Any) -> bool:
            nonlocal stopped_by_callback
            answer = arguments.callback and arguments.callback(row)
            stopped_by_callback = answer is True or answer is np.True_
            return stopped_by_callback

        suited = replace(arguments.without(unused[method]), callback=watch)
        result = (control_fleet if is_fleet else solve_case)(case, method, suited)
        for stage in ("read", "total"):
            result.seconds[stage] += reading
        return result, result.status == "interrupted" and not stopped_by_callback

    return solve_by


def _problem_options(arguments: CompareArguments, is_fleet: bool) -> list[Options]:
    """Return the groups that shape this kind of problem, and refuse an option that only the other kind has."""
    own, others = (_FOR_FLEET, _FOR_GRID) if is_fleet else (_FOR_GRID, _FOR_FLEET)
    for name in arguments.changed():
        if any(hasattr(group, name) for group in others) and not any(hasattr(group, name) for group in own):
            kinds = ("a grid", "a table of homes' net load")
            raise InputError(f"{name} is for {kinds[not is_fleet]}, but the case is {kinds[is_fleet]}.")
    stated = arguments if is_fleet else statement_for(arguments.case, arguments)
    return [stated.group(group) for group in own]


def _unused_by_reference(request: Request, is_folder: bool) -> dict[str, str]:
    """No cap on rounds or loose tolerance cuts the central solve short. It has regions to pin only in a split."""
    is_unused = {
        "max_iter": request.settings.max_iter,
        "tol": (request.settings.tol or 0) > request.method.tol,
        "pin": request.placement.pin and not is_folder,
    }
    return {name: " The reference is solved whole, and exactly." for name, found in is_unused.items() if found}


def _is_net_load(case: Any) -> bool:
    is_table_file = isinstance(case, str | os.PathLike) and os.fspath(case).lower().endswith((".csv", ".tsv", ".txt"))
    return is_table_file or isinstance(case, pd.DataFrame)


def _comparison(outcomes: dict[str, Result | Verdict]) -> Comparison | None:
    """Return None if no method ran. A method that has only a verdict gets a Result without rounds."""
    example = next((outcome for outcome in outcomes.values() if isinstance(outcome, Result)), None)
    if example is None:
        return None

    def empty(method: str, end: Verdict) -> Result:
        seconds, tables = dict.fromkeys(example.seconds, 0.0), {"history": example.history.iloc[:0]}
        return Result(end.status, end.message, example.case, method, example.model, seconds=seconds, tables=tables)

    return Comparison({name: run if isinstance(run, Result) else empty(name, run) for name, run in outcomes.items()})
