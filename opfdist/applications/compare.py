"""Solves one case several times: by several methods, or over a grid of options."""

import os
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from opfdist.applications.arguments import CompareArguments, SeveralArguments, SweepArguments
from opfdist.applications.entries import Entry, compared, swept
from opfdist.applications.households.households import control_fleet
from opfdist.applications.households.options import FleetOptions
from opfdist.applications.prepared import solve_case
from opfdist.dimensions.controls.options import Controlling
from opfdist.dimensions.options import Layout, Optimality, Periods, Pricing
from opfdist.dimensions.read import statement_for
from opfdist.engine.request import Request, warn_unused
from opfdist.errors import InputError, WorkerError
from opfdist.formats.inputs import protecting_inputs
from opfdist.formats.load import read_grid
from opfdist.formats.pandapower.excel_file import holds_net
from opfdist.formats.results.folder import require_writable
from opfdist.formats.split.folder import is_split
from opfdist.formats.tables.excel.paths import names_sheet, split_sheet
from opfdist.formats.text import read_bytes
from opfdist.methods.monitor import Verdict
from opfdist.methods.registry import ALADIN, REFERENCE, default_method, find_method
from opfdist.options import Options, Reading, takes
from opfdist.report.result import Comparison, Result
from opfdist.runtime.interrupts import deferred_interrupts, deferred_termination, interrupted
from opfdist.runtime.placement import Placement

_FOR_GRID: list[type[Options]] = [Reading, Layout, Periods, Pricing, Controlling, Optimality]
_FOR_FLEET: list[type[Options]] = [FleetOptions]


@takes(CompareArguments)
def compare(arguments: CompareArguments) -> Comparison:
    """Solve a case centrally, and then by each method.

    A method may have options of its own: "admm:rho=2:plain", or ("admm", {"rho": 2}). A dict gives labels to them.
    A table of homes' net load is solved as `households` solves its first step, and takes that function's keywords.
    A method that does not suit the problem ends as `failed`, and the others still run. Ctrl-C stops them all.
    """
    return run_comparison(arguments, announce=lambda method: None)


@takes(SweepArguments)
def sweep(arguments: SweepArguments) -> Comparison:
    """Solve a case with each combination of some options' values, such as `vary={"rho": [1, 10], "regions": [2, 4]}`.

    The results go by labels such as "rho=1 regions=2". A run that does not suit the problem ends as `failed`.
    `summary` has a column for each varied name, and `plot("rounds", against="ties")` draws the rounds against one.
    """
    return run_comparison(arguments, announce=lambda label: None)


@deferred_termination()
@protecting_inputs()
def run_comparison(arguments: CompareArguments | SweepArguments, announce: Callable[[str], object]) -> Comparison:
    """`announce` is told each run's label as it starts."""
    if isinstance(arguments, SweepArguments):
        entries = swept(arguments.method, arguments.vary, arguments)
        entries = _with_method(entries, arguments)
    else:
        entries = compared(arguments.methods, CompareArguments)
    out = arguments.out
    if out is not None:
        require_writable(out)
    solve_by = _prepare(arguments.without(["out"]), entries)
    outcomes: dict[str, Result | Verdict] = {}
    refusals, is_interrupted = [], False
    try:
        for entry in entries:
            announce(label := entry.label)
            if is_interrupted := is_interrupted or interrupted():
                outcomes[label] = Verdict("interrupted", "Not started, after an interruption.")
                continue
            try:
                outcomes[label], is_interrupted = solve_by(entry)
            except (InputError, WorkerError) as refusal:
                outcomes[label] = Verdict("failed", str(refusal))
                refusals.append(refusal)
            except KeyboardInterrupt:
                outcomes[label], is_interrupted = Verdict("interrupted", "Interrupted."), True
    finally:  # even after an unforeseen error, the finished runs are saved
        comparison = _comparison(entries, outcomes)
        if out is not None and comparison is not None:
            with deferred_interrupts():
                comparison.save(out)
    if comparison is None:  # if all refused, the input is at fault
        raise KeyboardInterrupt if is_interrupted else refusals[0]
    return comparison


def _with_method(entries: list[Entry], arguments: SweepArguments) -> list[Entry]:
    """Give the runs that name no method one and the same default, so that they can be compared."""
    unnamed = [entry.applied_to(arguments) for entry in entries if entry.method is None]
    if not unnamed:
        return entries
    defaults = {default_method(run) for run in unnamed}
    method = ALADIN if ALADIN in defaults or _is_net_load(arguments.case) else defaults.pop()
    return [replace(entry, method=method) if entry.method is None else entry for entry in entries]


def _prepare(arguments: SeveralArguments, entries: list[Entry]) -> Callable[[Entry], tuple[Result, bool]]:
    """Check all runs' options, read the case, and return a function that solves it for an entry."""
    case = arguments.case
    is_fleet, is_folder = _is_net_load(case), isinstance(case, str | os.PathLike) and is_split(case)
    if is_fleet:
        arguments = replace(arguments, steps=arguments.steps or 1)
    by_label = {entry.label: entry.applied_to(arguments) for entry in entries}
    unused = {}
    for entry in entries:
        request = Request.of(entry.method, by_label[entry.label], *_problem_options(by_label[entry.label], is_fleet))
        is_seed_idle = "link_loss" in request.unused and not by_label[entry.label].starts
        unused[entry.label] = request.unused | ({"seed": ""} if is_seed_idle else {})
        if isinstance(arguments, CompareArguments) and entry.label == REFERENCE:
            unused[entry.label] |= _unused_by_reference(request, is_folder)
    _warn_unused(arguments, entries, unused)
    started = time.perf_counter()
    # Each agent reads its own file of a split. Any other grid is read here, once for each way of reading it.
    readings = dict.fromkeys(() if is_fleet or is_folder else (run.group(Reading) for run in by_label.values()))
    grids = {way: read_grid(case, way) for way in readings}
    reading = (time.perf_counter() - started) / max(len(grids), 1)

    def solve_by(entry: Entry) -> tuple[Result, bool]:
        """Also return whether Ctrl-C ended the run. That ends them all, where the user's callback ends only one."""
        stopped_by_callback = False

        def watch(row: Any) -> bool:
            nonlocal stopped_by_callback
            answer = arguments.callback and arguments.callback(row)
            stopped_by_callback = answer is True or answer is np.True_
            return stopped_by_callback

        suited = replace(by_label[entry.label].without(unused[entry.label]), callback=watch)
        if grids:
            result = solve_case(grids[suited.group(Reading)], entry.method, suited.without(["limit_set"]))
            result.options["limit_set"] = suited.limit_set
        else:
            result = (control_fleet if is_fleet else solve_case)(case, entry.method, suited)
        for stage in ("read", "total"):
            result.seconds[stage] += reading
        return result, result.status == "interrupted" and not stopped_by_callback

    return solve_by


def _warn_unused(arguments: SeveralArguments, entries: list[Entry], unused: dict[str, dict[str, str]]) -> None:
    """Warn of a shared or a swept option that no run uses, and of a method's own that it does not use."""
    given = {entry.label: [key.partition(".")[0] for key in entry.options] for entry in entries}
    shared = list(arguments.changed())
    if isinstance(arguments, SweepArguments):
        shared += given[entries[0].label]
    else:
        for label, names in given.items():
            warn_unused({name: why for name, why in unused[label].items() if name in names}, [label])
    by_all = [name for name in shared if all(name in ignored for ignored in unused.values())]
    methods = dict.fromkeys(find_method(entry.method).name for entry in entries)
    warn_unused({name: max(ignored[name] for ignored in unused.values()) for name in by_all}, methods)


def _problem_options(arguments: SeveralArguments, is_fleet: bool) -> list[Options]:
    """Return the groups that shape this kind of problem, and refuse an option that only the other kind has."""
    fitting, others = (_FOR_FLEET, _FOR_GRID) if is_fleet else (_FOR_GRID, _FOR_FLEET)
    for name in arguments.changed():
        if any(hasattr(group, name) for group in others) and not any(hasattr(g, name) for g in (*fitting, Placement)):
            kinds = ("a grid", "a table of homes' net load")
            raise InputError(f"{name} is for {kinds[not is_fleet]}, but the case is {kinds[is_fleet]}.")
    stated = arguments if is_fleet else statement_for(arguments.case, arguments)
    return [stated.group(group) for group in fitting]


def _unused_by_reference(request: Request, is_folder: bool) -> dict[str, str]:
    """No cap on rounds or loose tolerance cuts the central solve short. It has regions to pin only in a split."""
    is_unused = {
        "max_iter": request.settings.max_iter,
        "tol": (request.settings.tol or 0) > request.method.tol,
        "pin": request.placement.pin and not is_folder,
    }
    return {name: " The reference is solved whole, and exactly." for name, found in is_unused.items() if found}


def _is_net_load(case: Any) -> bool:
    if not isinstance(case, str | os.PathLike):
        return isinstance(case, pd.DataFrame)
    if names_sheet(case):
        file, sheet = split_sheet(case)
        return bool(sheet) or not holds_net(read_bytes(file), file)
    return os.fspath(case).lower().endswith((".csv", ".tsv", ".txt"))


def _comparison(entries: list[Entry], outcomes: dict[str, Result | Verdict]) -> Comparison | None:
    """Return None if no method ran. A method that has only a verdict gets a Result without rounds."""
    example = next((outcome for outcome in outcomes.values() if isinstance(outcome, Result)), None)
    if example is None:
        return None

    def empty(label: str, end: Verdict) -> Result:
        method = next(find_method(entry.method).name for entry in entries if entry.label == label)
        seconds, tables = dict.fromkeys(example.seconds, 0.0), {"history": example.history.iloc[:0]}
        return Result(end.status, end.message, example.case, method, example.model, seconds=seconds, tables=tables)

    results = {label: run if isinstance(run, Result) else empty(label, run) for label, run in outcomes.items()}
    for entry in entries:
        if entry.varied and entry.label in results:
            results[entry.label].extras |= {"varied": entry.varied}
    return Comparison(results)
