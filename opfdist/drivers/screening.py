"""Solves with a few outages, tests all the others at that dispatch, adds the worst, and repeats until none is left."""

import itertools
import os
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from opfdist.cells.cell import Cell, Key
from opfdist.dimensions.outages.assessment import Assessment
from opfdist.dimensions.outages.dimension import Chosen, Outages, Secured
from opfdist.dimensions.outages.tester import Limit, Pair, Tester, Tests, Violations, run_tests
from opfdist.drivers.task import Solver, Task, answer_of
from opfdist.engine.engine import Engine
from opfdist.engine.solve import Outcome
from opfdist.methods.monitor import CHECK_MARGIN
from opfdist.opf.whole import WholeCase
from opfdist.runtime.agents import Agents, SideJobs
from opfdist.runtime.interrupts import interrupted

_GROWTH = 4  # a pass adds up to this many outages for each state that the problem has
_SHARE = 50  # outages for one tester between two looks at the clock
_TESTS_A_BUS = 30  # a test takes about a thirtieth of the time that a bus adds to a solve
_BATCH = 400  # outages between two choices. The workers' number plays no part, so that it cannot change the answer

Test = Callable[[Sequence[Pair]], list[Assessment | Violations]]


class Screening:
    """A solver whose optimum is secure against all outages. Unless it `is_on`, they are all in the problem at once.

    Outages that one task has needed are in the next one's first pass, since they will probably be needed again.
    """

    def __init__(self, solve: Solver, engine: Engine, is_on: bool) -> None:
        self._solve, self._engine, self._is_on = solve, engine, is_on
        self._chosen: dict[Key, list[str]] = {}
        self._testers: tuple[Agents, SideJobs] | None = None  # with the agents whose workers they share

    def __call__(self, task: Task) -> Outcome:
        engine, sweeps = self._engine, Sweeps()
        for passes in itertools.count(1):
            chosen = Chosen({key: list(names) for key, names in self._chosen.items()})
            with engine.step(is_shown=False):
                outcome = self._solve(task.changed(chosen) if self._is_on else task)
            if not outcome.is_optimal:
                return outcome
            try:
                secure, failing = self._test(outcome, sweeps) if self._is_on else ([], [])
            except TimeoutError:
                stop = engine.stop()
                assert stop is not None
                return replace(outcome, status=stop.status, message=f"{stop.message} Not every outage has been tested.")
            if not failing:
                answer = answer_of(outcome).changed(Secured(secure))
                return replace(outcome, answer=answer).adding(screening_passes=passes)
            for key, name in failing:
                self._chosen.setdefault(key, []).append(name)
        raise AssertionError("each pass adds an outage")

    def _test(self, outcome: Outcome, sweeps: "Sweeps") -> tuple[list[Assessment], list[Pair]]:
        """Return the outages outside the problem that are secure, and the worst of those that are not."""
        engine, problem = self._engine, outcome.formulation
        assert isinstance(problem, WholeCase)
        outages, states = problem.stated.dimension(Outages), problem.states(answer_of(outcome).shares)
        intact = {cell.key: cell for cell in problem.cells if cell.is_shown}
        pairs = [(key, name) for key in intact for name in outages.listed if (*key, ("outage", name)) not in states]
        if not pairs:
            return [], []
        count = engine.request.placement.workers or os.cpu_count() or 1
        request = Tests({key: vars(states[key]) for key in intact}, [], CHECK_MARGIN * outcome.tol)
        with engine.spending("solve") as deadline:
            testers = self._testers_for(outages, intact, count, is_first_pass=sweeps.is_new)

            def test(batch: Sequence[Pair]) -> list[Assessment | Violations]:
                found, step = list[Assessment | Violations](), _SHARE * count
                for part in (batch[first : first + step] for first in range(0, len(batch), step)):
                    if interrupted() or time.monotonic() >= deadline:
                        raise TimeoutError
                    tasks = [replace(request, pairs=part[first::count]) for first in range(count)]
                    shares = testers.manage(run_tests, tasks)
                    found += [shares[number % count][number // count] for number in range(len(part))]
                return found

            return sweeps.run(pairs, test, _GROWTH * len(states))

    def _testers_for(self, outages: Outages, intact: dict[Key, Cell], count: int, is_first_pass: bool) -> SideJobs:
        """The testers last as long as the agents. They get each task's intact cells once, and keep their models."""
        agents = self._engine.agents
        kept = self._testers[1] if self._testers and self._testers[0] is agents else None
        if kept is not None and not is_first_pass:
            return kept
        size = len(intact) * len(outages.listed) * len(outages.rules.network.buses) // (count * _TESTS_A_BUS) + 1
        parts = [Tester(f"tester {number + 1}", size, outages.rules, outages.listed, intact) for number in range(count)]
        if kept is None:
            self._testers = agents, (kept := agents.beside(parts))
        else:
            kept.restate(parts)
        return kept


class Sweeps:
    """Orders the tests of a pass by what earlier ones have shown, and chooses the outages that join the problem."""

    def __init__(self) -> None:
        self._violations: dict[Pair, float] = {}  # in each outage's last test; 0 if it was secure
        self._added: Counter[tuple[Key, Limit]] = Counter()  # the outages in the problem, by the limits they broke

    @property
    def is_new(self) -> bool:
        return not self._violations

    def run(self, pairs: Sequence[Pair], test: Test, most: int) -> tuple[list[Assessment], list[Pair]]:
        """Return the secure outages, and up to `most` to add. Only a pass that adds none has tested them all."""
        ranked = sorted(pairs, key=lambda pair: -self._violations.get(pair, np.inf))
        secure, failed, chosen = [], {}, list[Pair]()
        for first in range(0, len(ranked), _BATCH):
            batch = ranked[first : first + _BATCH]
            for pair, found in zip(batch, test(batch), strict=True):
                self._violations[pair] = found.largest if isinstance(found, Violations) else 0.0
                if isinstance(found, Violations):
                    failed[pair] = found
                else:
                    secure.append(found)
            chosen = self._chosen(failed)[:most]
            suspects_left = any(self._violations.get(pair, np.inf) for pair in ranked[first + _BATCH :])
            if len(chosen) == most or (chosen and not suspects_left):
                break
        self._added.update((pair[0], limit) for pair in chosen for limit in failed[pair].limits)
        return secure, chosen

    def _chosen(self, failed: dict[Pair, Violations]) -> list[Pair]:
        """The worst outage on a limit mostly mends the others on it. Where it has not, each pass doubles their number.

        The kinds of limit take turns, since their violations do not compare.
        """
        by_limit: dict[tuple[Key, Limit], list[tuple[float, Pair]]] = {}
        for pair, broken in failed.items():
            for limit, violation in broken.limits.items():
                by_limit.setdefault((pair[0], limit), []).append((violation, pair))
        by_kind: dict[tuple[Key, str], list[tuple[float, Pair]]] = {}
        for place, pairs in by_limit.items():
            by_kind.setdefault((place[0], place[1][0]), []).extend(_worst_first(pairs)[: max(self._added[place], 1)])
        turns = [(turn, pair) for pairs in by_kind.values() for turn, (_, pair) in enumerate(_worst_first(pairs))]
        turns += enumerate(pair for pair, broken in failed.items() if not broken.worst)
        return list(dict.fromkeys(pair for _, pair in sorted(turns, key=lambda turn: turn[0])))


def _worst_first(found: list[tuple[float, Pair]]) -> list[tuple[float, Pair]]:
    return sorted(found, key=lambda entry: -entry[0])
