"""The receding horizon: solve a window of periods, apply the first, move on by one, and start from what is left.

`run_closed_loop` is the loop itself, which a fleet of homes runs too.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import NamedTuple

import numpy as np
import pandas as pd

from opfdist.cells.cell import Key, with_period
from opfdist.dimensions.options import Statement
from opfdist.dimensions.periods.timeline import Applied, Timeline, Window, outer_key
from opfdist.drivers.record import (
    Gathered,
    Keeping,
    Record,
    chunk_length,
    chunk_of,
    objective_of,
    period_of,
    with_verdicts,
)
from opfdist.drivers.task import Solver, Task, answer_of
from opfdist.engine.engine import Effort, Engine, Totals
from opfdist.engine.formulation import Answer
from opfdist.engine.solve import Outcome
from opfdist.engine.tables import LONG
from opfdist.formats.results.chunks import Chunk, ChunkFile
from opfdist.grid.periods.schedule import Schedule
from opfdist.methods.base import WarmStart
from opfdist.methods.monitor import Status, Verdict
from opfdist.models.component import Linked
from opfdist.models.components import COMPONENTS
from opfdist.opf.problem import CellAnswer, CellProblem, Shares
from opfdist.problem.local import Entries, Solution

_MOST_STEPS_A_CHUNK = 24
_Before = dict[Key, Shares]  # a period's solution, by what stands before the period in its cells' keys


class Step(NamedTuple):
    """What is kept of one step."""

    status: Status
    message: str
    objective: float
    least_objective: float  # of its rounds
    consensus: float
    violation: float
    effort: Totals
    seconds: float


class Loop(NamedTuple):
    steps: Sequence[Step]
    stop: Verdict | None  # why it ended early
    outcome: Outcome  # the last step's, but with the first one's state, which can start another run


def run_closed_loop(
    engine: Engine, count: int, plan: Callable[[Outcome | None], Outcome], apply: Callable[[Outcome], Verdict | None]
) -> Loop:
    """Run up to `count` steps. The time limit is for all of them together.

    `plan` gets the step before, and solves the next. `apply` makes a plan's move, or says why that ends the loop.
    """
    steps: list[Step] = []
    outcome = stop = first_state = None
    while stop is None and len(steps) < count:
        totals, seconds = engine.totals, engine.clock.stages["solve"]
        with engine.step():
            outcome = plan(outcome)
        first_state = first_state if steps else outcome.state
        least = min((row.objective for row in outcome.history), default=outcome.objective)
        figures = outcome.objective, least, outcome.consensus, outcome.violation.absolute
        effort = engine.totals.since(totals), engine.clock.stages["solve"] - seconds
        steps.append(Step(outcome.status, outcome.message, *figures, *effort))
        stop = apply(outcome)
        if outcome.is_stopped or (stop is None and len(steps) < count):
            stop = engine.stop(outcome)
    assert outcome is not None
    consensus = max((step.consensus for step in steps if step.effort.iterations), default=outcome.consensus)
    return Loop(steps, stop, replace(outcome, state=first_state, consensus=consensus))


def with_horizon(solve: Solver, engine: Engine, statement: Statement, keeping: Keeping) -> Solver:
    """The solver that this returns plans a window of periods at a time. Its outcome is that of the periods applied."""
    return lambda task: _Horizon(solve, engine, task, statement, keeping).run()


class _Horizon:
    """A long run, or one with a checkpoint, hands its periods to a `Record` in chunks.

    The step after a chunk starts afresh, as it does when the run is resumed there.
    """

    def __init__(self, solve: Solver, engine: Engine, task: Task, statement: Statement, keeping: Keeping) -> None:
        assert statement.horizon is not None
        self._solve, self._engine, self._task, self._is_cold = solve, engine, task, statement.cold_start
        self._times, self._length, self._stride = task.problem.times, statement.horizon, statement.apply or 1
        self._shrinks = statement.apply is not None or statement.forecast is not None
        self._done, self._before = 0, _Before()  # the periods applied, and the last one's solution
        self._rounds_before = engine.totals.iterations
        has_chunks = len(self._times) > LONG or engine.has_checkpoint
        self._record = Record(engine, keeping, self._times, statement.cvar) if has_chunks else None

    def run(self) -> Outcome:
        count, record = len(self._times), self._record
        steps = math.ceil(count / self._stride) if self._shrinks else count - self._length + 1
        if record is None:
            loop = self._run_steps(steps)
            return self._summary(
                loop,
                self._answer() if self._done else loop.outcome.answer,
                len(loop.steps),
                self._counts,
                {"step": self._step_table(loop)},
            )
        per_chunk = int(np.clip(chunk_length(self._task.problem) // self._stride, 1, _MOST_STEPS_A_CHUNK))
        record.open(self._window().problem, per_chunk * self._stride, count - 1)
        if record.last is not None:
            self._done, self._before = record.periods, _stored_before(record.last)
        with record.showing_progress():
            return self._run_chunks(record, steps, per_chunk)

    def _run_chunks(self, record: Record, steps: int, per_chunk: int) -> Outcome:
        taken, state = self._done // self._stride, None
        while True:
            effort, loop = self._engine.effort(), self._run_steps(min(per_chunk, steps - taken))
            if self._applied.periods:
                record.add(self._chunk(loop, self._engine.effort().since(effort)), is_whole=loop.stop is None)
            state, taken = state if taken else loop.outcome.state, taken + len(loop.steps)
            if stop := loop.stop or (self._engine.stop(loop.outcome) if taken < steps else None):
                loop = loop._replace(stop=stop)
            if loop.stop or taken == steps:
                break
        outcome = self._summary(loop, Answer(record.findings()), taken, {}, {})
        consensus = record.consensus if record.periods else outcome.consensus
        return replace(outcome, message=record.opening() + outcome.message, state=state, consensus=consensus)

    def _run_steps(self, count: int) -> Loop:
        self._first, self._first_before = self._done, self._before
        self._applied, self._counts, self._notes = Gathered(), Counter[str](), dict[str, None]()
        return run_closed_loop(self._engine, count, self._plan, self._apply)

    def _window(self) -> Task:
        length = min(self._length, len(self._times) - self._done)
        return self._task.changed(Window(self._done, length, self._before or None, self._stride))

    def _plan(self, previous: Outcome | None) -> Outcome:
        task = self._window()
        self._planned = task.problem
        if self._done:
            start = None if self._is_cold or previous is None else partial(shifted, previous, stride=self._stride)
            # Among hundreds of steps some warm start will stall, and that must not end the run.
            task = Task(task.problem, start, is_guess=self._shrinks or self._record is not None)
        return self._solve(replace(task, is_one_of_many=self._shrinks))

    def _apply(self, plan: Outcome) -> Verdict | None:
        """Apply an optimal plan's first periods. Unless the windows shrink, the last plan is applied whole."""
        self._counts.update({name: count for name, count in plan.extras.items() if type(count) is int})
        self._notes |= dict.fromkeys(plan.notes)
        if not plan.is_optimal:
            return Verdict(plan.status, plan.message)
        left, place = len(self._times) - self._done, self._done - self._first
        count = left if left <= self._length and not self._shrinks else min(self._stride, left)
        self._applied.add(plan, self._planned, {period: place + period for period in range(count)})
        shares = answer_of(plan).shares
        self._before = {outer_key(key): shares[key] for key in shares if key[-1] == ("period", count - 1)}
        self._done += count
        if self._record is not None:
            self._record.advance(count)
        return None

    def _answer(self) -> CellAnswer:
        """Return the periods that the last steps have applied."""
        applied = Applied(self._first, self._done - self._first, self._first_before or None)
        return self._applied.answer(self._task.problem.after(applied), self._engine)

    def _chunk(self, loop: Loop, effort: Effort) -> Chunk:
        found = with_verdicts(self._answer().findings(), "optimal")
        tables, notes = found.tables | {"step": self._step_table(loop)}, (*found.notes, *self._notes)
        found = replace(found, tables=tables, extras=found.extras | self._counts, notes=notes)
        owners = [(outer, label) for outer, shares in self._before.items() for label in shares]
        state = WarmStart([self._before[outer][label] for outer, label in owners], np.zeros(0))
        return chunk_of(found, effort, loop.outcome.consensus, state, owners=owners)

    def _summary(
        self, loop: Loop, answer: Answer, steps: int, counts: Mapping[str, int], tables: dict[str, pd.DataFrame]
    ) -> Outcome:
        """The cost and the check are those of the periods that were applied. Without any, they are the first plan's."""
        last, stop = loop.outcome, loop.stop
        if stop is None:
            rounds = self._engine.totals.iterations - self._rounds_before
            message = f"Solved every step of the horizon of {self._length}, in {rounds} rounds in all."
        else:
            message = f"Stopped at step {steps}, with {self._done} of the periods applied. {stop.message}"
        return replace(
            last,
            status=stop.status if stop else "optimal",
            message=message,
            answer=answer if self._done else last.answer,
            objective=objective_of(answer.findings()) if self._done else math.nan,
            extras={"horizon": self._length, "steps": steps, "periods_solved": self._done, **counts},
            notes=tuple(self._notes),
            tables=last.tables | tables,
        )

    def _step_table(self, loop: Loop) -> pd.DataFrame:
        rows = [
            {
                "step": number,
                "time": self._times[(number - 1) * self._stride],
                "status": step.status,
                "iterations": step.effort.iterations,
                "objective": step.objective,
                "consensus": step.consensus,
                "violation": step.violation,
                "floats_sent": step.effort.floats_sent,
                "seconds": step.seconds,
            }
            for number, step in enumerate(loop.steps, self._first // self._stride + 1)
        ]
        return pd.DataFrame(rows)


def _stored_before(chunk: ChunkFile) -> _Before:
    before: _Before = {}
    for (outer, label), solution in zip(chunk.figures["owners"], chunk.state().solutions, strict=True):
        before.setdefault(tuple(map(tuple, outer)), {})[label] = solution
    return before


def shifted(previous: Outcome, problem: CellProblem, stride: int) -> WarmStart | None:
    """Each cell takes the values and multipliers that the step before had for its time.

    A period that is new takes those of one like it, or of the last where only the owners know the periods' data. A step
    with other cells than the one before, as when screening has added an outage, has no start.
    """
    answer, state = answer_of(previous), previous.state
    old = answer.shares
    if state is None or list(old) != list(problem.keys):
        return None
    last, stocks, changes = max(map(period_of, old)), _names("stock"), _names("change")
    windows = [case.dimension(Timeline).timed.schedule for case in (answer.problem.stated, problem.stated) if case]
    likes = {
        period: most_alike(windows[0], windows[1], period - stride) if windows else last
        for period in range(last + 1, last + stride + 1)
    }
    shares, sources, numbers = [], [], {key: number for number, key in enumerate(old)}
    for key in old:
        period = period_of(key) + stride
        source = with_period(key, likes.get(period, period))
        source = source if source in old else key
        new = {region: _filled(share, old[source][region]) for region, share in old[key].items()}
        if period > last:
            ending = old.get(with_period(key, last), old[key])
            new = {region: _continued(share, ending[region], stocks, changes) for region, share in new.items()}
        elif period == last:  # the limits on the final stocks have moved on, so their multipliers here are zero
            new = {
                region: replace(share, bound_duals=share.bound_duals | _zeros(share.bound_duals, stocks))
                for region, share in new.items()
            }
        shares.append(new)
        sources.append(numbers[source])
    ties, others = np.split(state.prices, [len(old) * problem.rows_a_cell])
    if len(state.prices) != len(problem.problem.rhs):  # other flexible loads stay across the blocks' borders now
        others = others[:0]
    return problem.start(shares, np.append(ties.reshape(len(old), -1)[sources], others), state.solutions)


def _names(in_time: str) -> set[str]:
    """Return the variables and rows of one kind. They come from the classes, since a split folder hides its cells."""

    def kinds(kind: type[Linked]) -> Iterator[type[Linked]]:
        yield kind
        for subclass in kind.__subclasses__():
            yield from kinds(subclass)

    for name in COMPONENTS:
        import_module(f"opfdist.models.components.{name}")
    return {quantity.name for kind in kinds(Linked) for quantity in kind.quantities if quantity.in_time == in_time}


def most_alike(old: Schedule, new: Schedule, period: int = -1) -> int:
    """Return the old window's period that is nearest to one of the new window's: the latest, among equals.

    Its limits bind much as the new period's will, which saves more rounds than repeating the last period does.
    """
    distance = np.zeros(len(old))
    for names in (("load", "p_min", "p_max"), ("price",)):
        with np.errstate(invalid="ignore"):  # an infinite limit
            gaps = sum(np.nansum(np.abs(getattr(old, name) - getattr(new, name)[period]), axis=1) for name in names)
        distance += gaps / (np.max(gaps) or 1.0)
    return len(old) - 1 - int(distance[::-1].argmin())


def _parts(solution: Solution) -> tuple[dict[str, Entries], ...]:
    return solution.variables, solution.bound_duals, solution.duals


def _filled(share: Solution, source: Solution) -> Solution:
    """Return a cell's solution with another's values. What only this cell has, such as CVaR's variables, stays."""
    pairs = zip(_parts(share), _parts(source), strict=True)
    return Solution(*({name: given.get(name, entries) for name, entries in kept.items()} for kept, given in pairs))


def _continued(borrowed: Solution, last: Solution, stocks: Collection[str], changes: Collection[str]) -> Solution:
    """The borrowed changes came from another neighbour, so they start at zero. A stock keeps its level and price."""
    return Solution(
        *(
            given | _zeros(given, changes) | {name: entries for name, entries in kept.items() if name in stocks}
            for given, kept in zip(_parts(borrowed), _parts(last), strict=True)
        )
    )


def _zeros(by_name: dict[str, Entries], names: Collection[str]) -> dict[str, Entries]:
    return {name: Entries(found.keys, np.zeros(len(found.keys))) for name, found in by_name.items() if name in names}
