"""Solves with a few outages, tests all the others at that dispatch, adds the worst, and repeats until none is left."""

import itertools
import os
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from opfdist.cells.case import Case
from opfdist.cells.cell import Key
from opfdist.cells.whole import WholeCase
from opfdist.dimensions.outages.dimension import Outages, outages_of
from opfdist.dimensions.outages.sweep import Sweeps
from opfdist.dimensions.outages.table import Assessment, assess, headline, outage_findings
from opfdist.dimensions.outages.tester import Doubt, Pair, Task, Tester, run_tests
from opfdist.dimensions.series import Series
from opfdist.models.component import State
from opfdist.problem.separable import SeparableProblem
from opfdist.report.result import Result
from opfdist.results.check import Violation
from opfdist.runtime.launch import open_runtime

_GROWTH = 4  # a pass adds up to this many outages for each state that the problem has
_SHARE = 50  # outages for one tester between two looks at the clock
_TESTS_A_BUS = 30  # a test takes about a thirtieth of the time that a bus adds to a solve


def solve_securely(case: Case, series: Series) -> Result:
    outages, sweeps = outages_of(case), Sweeps()
    for passes in itertools.count(1):
        problem, result = series.solve(_with(case, outages))
        if result.status != "optimal" or result.state is None:
            return result
        states = problem.states(result.state.solutions)
        try:
            secure, failing = _test(problem, outages, states, 10 * result.options["tol"], sweeps, series)
        except TimeoutError:
            return series.stopped(result, "Not every outage has been tested.")
        if not failing:
            return _completed(result, problem, outages, states, secure, passes)
        chosen = {key: list(names) for key, names in (outages.chosen or {}).items()}
        for key, name in failing:
            chosen.setdefault(key, []).append(name)
        outages = replace(outages, chosen=chosen)
    raise AssertionError("each pass adds an outage")


def _with(case: Case, outages: Outages) -> Case:
    return replace(case, dimensions=tuple(outages if isinstance(own, Outages) else own for own in case.dimensions))


def _test(
    problem: WholeCase, outages: Outages, states: dict[Key, State], tolerance: float, sweeps: Sweeps, series: Series
) -> tuple[list[Assessment], list[Pair]]:
    """Return the outages outside the problem that are secure, and the worst of those that are not."""
    intact = {cell.key: cell for cell in problem.stated.cells() if cell.is_shown}
    pairs = [(key, name) for key in intact for name in outages.listed if (*key, ("outage", name)) not in states]
    if not pairs:
        return [], []
    count = series.request.placement.workers or os.cpu_count() or 1
    size = len(pairs) * len(outages.rules.network.buses) // (count * _TESTS_A_BUS) + 1
    testers = [Tester(f"tester {number + 1}", size, outages, intact) for number in range(count)]
    task, started = Task({key: states[key] for key in intact}, [], tolerance), time.perf_counter()
    with open_runtime(replace(series.request.placement, pin=None)) as build:
        agents = build(SeparableProblem(testers, np.empty(0), np.empty(0)))

        def test(batch: Sequence[Pair]) -> list[Assessment | Doubt]:
            found, step = list[Assessment | Doubt](), _SHARE * count
            for part in (batch[first : first + step] for first in range(0, len(batch), step)):
                if series.is_over(time.perf_counter() - started):
                    raise TimeoutError
                shares = agents.manage(run_tests, [replace(task, pairs=part[first::count]) for first in range(count)])
                found += [shares[number % count][number // count] for number in range(len(part))]
            return found

        found = sweeps.run(pairs, test, _GROWTH * len(states))
    series.spend(time.perf_counter() - started)
    return found


def _completed(
    result: Result,
    problem: WholeCase,
    outages: Outages,
    states: dict[Key, State],
    secure: list[Assessment],
    passes: int,
) -> Result:
    case, cells = problem.stated, [cell for cell in problem.stated.cells() if not cell.is_shown]
    labels = list(case.labels(cells[0])) if cells else []
    bound = set(result.limits[labels].itertuples(index=False, name=None))
    binding = {cell.key for cell in cells if tuple(case.labels(cell).values()) in bound}
    inside = [assess(cell, states, is_acted_on=True) for cell in cells]
    found = outage_findings(case, outages, [*inside, *secure], binding)
    violation = Violation.worst([found.violation, Violation(result.violation, result.relative_violation)])
    return replace(
        result,
        message=f"{result.message} {headline(outages, found.tables['outages'])}",
        violation=violation.absolute,
        relative_violation=violation.relative,
        extras=result.extras | found.extras | {"outages_in_problem": len(cells), "screening_passes": passes},
        tables=result.tables | found.tables,
    )
