"""The receding horizon: solve a window of periods, apply the first, move on by one, and start from what is left.

`run_closed_loop` is the loop itself, which a fleet of homes runs too.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from importlib import import_module
from typing import NamedTuple

import numpy as np
import pandas as pd

from opfdist.agent.answers import BindingLimit
from opfdist.cells.cell import Key, with_period
from opfdist.dimensions.periods.timeline import Beginning, Timeline, Window, outer_key, period_key
from opfdist.drivers.task import Solver, Task, answer_of
from opfdist.engine.engine import Engine, Totals
from opfdist.engine.formulation import Findings
from opfdist.engine.solve import Outcome
from opfdist.grid.periods.schedule import Schedule
from opfdist.methods.base import WarmStart
from opfdist.methods.monitor import Status, Verdict
from opfdist.models.component import Linked
from opfdist.models.components import COMPONENTS
from opfdist.opf.case import Change
from opfdist.opf.problem import CellAnswer, CellProblem, Shares
from opfdist.problem.local import Entries, Solution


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


def with_horizon(solve: Solver, engine: Engine, length: int, is_cold: bool, stride: int = 1) -> Solver:
    """The solver that this returns plans `length` periods at a time, and applies `stride` of them.

    Its outcome is that of the periods applied.
    """
    return lambda task: _Horizon(solve, engine, task, length, is_cold, stride).run()


def _period(key: Key) -> int:
    return int(dict(key)["period"])


class _Applied:
    """What the steps so far have applied, under the keys that the cells have in the whole profile."""

    def __init__(self) -> None:
        self.periods = 0
        self._shares: dict[Key, dict[Key, Shares]] = {}  # by what stands before the period in their keys
        self._limits: list[BindingLimit] = []
        self._changes: dict[type[Change], list[Change]] = {}

    def add(self, answer: CellAnswer, changes: Sequence[Change], count: int) -> None:
        """Take a plan's first periods, with the changes that the drivers inside the horizon have made for it."""

        def new_key(key: Key) -> Key | None:
            return with_period(key, self.periods + _period(key)) if _period(key) < count else None

        for key, shares in answer.shares.items():
            if new := new_key(key):
                self._shares.setdefault(outer_key(key), {})[new] = shares
        self._limits += [limit._replace(key=new) for limit in answer.limits if (new := new_key(limit.key))]
        for change in changes:
            self._changes.setdefault(type(change), []).append(change.moved(new_key))
        self.periods += count

    def last(self) -> dict[Key, Shares] | None:
        """Return each scenario's solution in the last period, if there is one."""
        return {outer: cells[period_key(self.periods - 1, outer)] for outer, cells in self._shares.items()} or None

    def answer(self, whole: CellProblem, engine: Engine) -> CellAnswer:
        """Return the periods as if they had been solved at once."""
        problem = whole.after(Beginning(self.periods))
        for kind, changes in self._changes.items():
            problem = problem.after(kind.joined(changes))
        shares = {key: shares for cells in self._shares.values() for key, shares in cells.items()}
        return CellAnswer(problem, engine.agents, shares, self._limits, len(engine.agents.problem.rhs))


class _Horizon:
    def __init__(self, solve: Solver, engine: Engine, task: Task, length: int, is_cold: bool, stride: int) -> None:
        self._solve, self._engine, self._task, self._is_cold = solve, engine, task, is_cold
        self._times, self._length, self._stride = task.problem.times, length, stride
        self._applied, self._counts, self._notes = _Applied(), Counter[str](), dict[str, None]()
        self._known = 0  # how many of a plan's changes were made outside this driver or by it

    def run(self) -> Outcome:
        steps = math.ceil((len(self._times) - self._length) / self._stride) + 1
        return self._summary(run_closed_loop(self._engine, steps, self._plan, self._apply))

    def _plan(self, previous: Outcome | None) -> Outcome:
        start = self._applied.periods
        task = self._task.changed(Window(start, min(self._length, len(self._times) - start), self._applied.last()))
        self._known = len(task.problem.applied_changes)
        if previous is not None:
            task = Task(task.problem, None if self._is_cold else lambda new: shifted(previous, new, self._stride))
        return self._solve(task)

    def _apply(self, plan: Outcome) -> Verdict | None:
        """Apply the first periods of an optimal plan. The plan that reaches the profile's end is applied whole."""
        self._counts.update({name: count for name, count in plan.extras.items() if type(count) is int})
        self._notes |= dict.fromkeys(plan.notes)
        if not plan.is_optimal:
            return Verdict(plan.status, plan.message)
        answer, left = answer_of(plan), len(self._times) - self._applied.periods
        changes = answer.problem.applied_changes[self._known :]
        self._applied.add(answer, changes, left if left <= self._length else self._stride)
        return None

    def _summary(self, loop: Loop) -> Outcome:
        """The cost and the check are those of the periods that were applied. Without any, they are the first plan's."""
        last, applied, stop = loop.outcome, self._applied.periods, loop.stop
        if stop is None:
            rounds = sum(step.effort.iterations for step in loop.steps)
            message = f"Solved every step of the horizon of {self._length}, in {rounds} rounds in all."
        else:
            message = f"Stopped at step {len(loop.steps)}, with {applied} of the periods applied. {stop.message}"
        answer = self._applied.answer(self._task.problem, self._engine) if applied else last.answer
        return replace(
            last,
            status=stop.status if stop else "optimal",
            message=message,
            answer=answer,
            objective=_objective(answer.findings()) if applied else math.nan,
            extras={"horizon": self._length, "steps": len(loop.steps), **self._counts},
            notes=tuple(self._notes),
            tables=last.tables | {"step": self._step_table(loop)},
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
            for number, step in enumerate(loop.steps, 1)
        ]
        return pd.DataFrame(rows)


def _objective(found: Findings) -> float:
    """Return the value that the models would give to the point of these findings."""
    if "period" not in found.tables:
        return math.nan
    mean = found.extras.get("expected_cost", found.tables["period"]["objective"].sum())
    risk = found.extras.get("risk_weight", 0.0) * (found.extras.get("cvar", mean) - mean)
    return float(mean + risk + found.tie_break)


def shifted(previous: Outcome, problem: CellProblem, stride: int) -> WarmStart | None:
    """Each cell takes the values and multipliers that the step before had for its time.

    A period that is new takes those of one like it, or of the last where only the owners know the periods' data. A step
    with other cells than the one before, as when screening has added an outage, has no start.
    """
    answer, state = answer_of(previous), previous.state
    old = answer.shares
    if state is None or list(old) != list(problem.keys):
        return None
    last, stocks, changes = max(map(_period, old)), _names("stock"), _names("change")
    windows = [case.dimension(Timeline).timed.schedule for case in (answer.problem.stated, problem.stated) if case]
    like = most_alike(*windows) if windows else last
    shares, sources, numbers = [], [], {key: number for number, key in enumerate(old)}
    for key in old:
        period = _period(key) + stride
        source = with_period(key, like if period > last else period)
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


def most_alike(old: Schedule, new: Schedule) -> int:
    """Return the old window's period that is nearest to the new window's last: the latest, among equals.

    Its limits bind much as the new period's will, which saves more rounds than repeating the last period does.
    """
    distance = np.zeros(len(old))
    for names in (("load", "p_min", "p_max"), ("price",)):
        with np.errstate(invalid="ignore"):  # an infinite limit
            gaps = sum(np.nansum(np.abs(getattr(old, name) - getattr(new, name)[-1]), axis=1) for name in names)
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
