"""The receding horizon: solve a window of periods, apply the first, move on by one, and start from what is left."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from opfdist.agent.answers import BindingLimit
from opfdist.cells.cell import Key
from opfdist.dimensions.periods.timeline import Timeline, period_key
from opfdist.dimensions.periods.windows import Beginning, Window
from opfdist.drivers.closed_loop import Loop, run_closed_loop
from opfdist.drivers.task import Solver, Task, answer_of
from opfdist.engine.engine import Engine
from opfdist.engine.solve import Outcome
from opfdist.grid.periods.schedule import Schedule
from opfdist.methods.base import WarmStart
from opfdist.methods.monitor import Verdict
from opfdist.opf.problem import CellAnswer, CellProblem, Shares
from opfdist.problem.local import Entries, Solution

_STEPS = ("pg_step", "qg_step", "pg_ramp", "qg_ramp")
_CHARGE = ("energy", "energy_balance")


def with_horizon(solve: Solver, engine: Engine, length: int, is_cold: bool) -> Solver:
    """The solver that this returns plans `length` periods at a time. Its outcome is that of the periods applied."""
    return lambda task: _Horizon(solve, engine, task, length, is_cold).run()


class _Horizon:
    def __init__(self, solve: Solver, engine: Engine, task: Task, length: int, is_cold: bool) -> None:
        self._solve, self._engine, self._task, self._length, self._is_cold = solve, engine, task, length, is_cold
        self._times = task.problem.times
        self._count = len(self._times) - length + 1  # of the steps
        self._applied: dict[Key, Shares] = {}  # by the key in the whole profile
        self._limits: list[BindingLimit] = []

    def run(self) -> Outcome:
        return self._summary(run_closed_loop(self._engine, self._count, self._plan, self._apply))

    def _plan(self, previous: Outcome | None) -> Outcome:
        if previous is None:
            return self._solve(self._task.changed(Window(0, self._length)))
        start = len(self._applied)
        problem = self._task.problem.changed(Window(start, self._length, self._applied[period_key(start - 1)]))
        return self._solve(Task(problem, None if self._is_cold else lambda new: _shifted(previous, new)))

    def _apply(self, plan: Outcome) -> Verdict | None:
        """Apply the first period of an optimal plan. The last plan is applied whole."""
        if not plan.is_optimal:
            return Verdict(plan.status, plan.message)
        answer, start = answer_of(plan), len(self._applied)
        count = self._length if start + 1 == self._count else 1
        keys = {period_key(period): period_key(start + period) for period in range(count)}
        self._applied |= {new: answer.shares[key] for key, new in keys.items()}
        self._limits += [limit._replace(key=keys[limit.key]) for limit in answer.limits if limit.key in keys]
        return None

    def _summary(self, loop: Loop) -> Outcome:
        """The cost and the check are those of the periods that were applied. Without any, they are the first plan's."""
        last, applied, stop = loop.outcome, len(self._applied), loop.stop
        if stop is None:
            rounds = sum(step.effort.iterations for step in loop.steps)
            message = f"Solved every step of the horizon of {self._length}, in {rounds} rounds in all."
        else:
            message = f"Stopped at step {len(loop.steps)}, with {applied} of the periods applied. {stop.message}"
        answer, objective = last.answer, math.nan
        if applied:
            problem, agents = self._task.problem.changed(Beginning(applied)), self._engine.agents
            answer = CellAnswer(problem, agents, self._applied, self._limits, len(agents.problem.rhs))
            periods = answer.findings().tables.get("period")
            objective = math.nan if periods is None else float(periods["objective"].sum())
        return replace(
            last,
            status=stop.status if stop else "optimal",
            message=message,
            answer=answer,
            objective=objective,
            extras={"horizon": self._length, "steps": len(loop.steps)},
            tables=last.tables | {"step": self._step_table(loop)},
        )

    def _step_table(self, loop: Loop) -> pd.DataFrame:
        rows = [
            {
                "step": number,
                "time": self._times[number - 1],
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


def _shifted(previous: Outcome, problem: CellProblem) -> WarmStart | None:
    """Each period takes the values and multipliers of the next. The last is new, and takes those of one like it.

    Where only the owners know the periods' data, that is the period before it.
    """
    answer, state = answer_of(previous), previous.state
    if state is None:
        return None
    windows = [case.dimension(Timeline).timed.schedule for case in (answer.problem.stated, problem.stated) if case]
    like, old = most_alike(*windows) if windows else -1, list(answer.shares.values())
    new = [*old[1:], {region: _new_last(old[like][region], last) for region, last in old[-1].items()}]
    if len(new) > 1:
        new[-2] = {region: _without_final_limit(share) for region, share in old[-1].items()}
    tie_prices = state.prices[: len(old) * problem.rows_a_cell].reshape(len(old), -1)
    return problem.start(new, tie_prices[[*range(1, len(old)), like]], state.solutions)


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


def _new_last(borrowed: Solution, last: Solution) -> Solution:
    """The borrowed steps came from another neighbour, so they start at zero. Storage keeps its charge and its price."""

    def mixed(own: dict[str, Entries], kept: dict[str, Entries]) -> dict[str, Entries]:
        return own | _zeros(own, _STEPS) | {name: kept[name] for name in _CHARGE if name in kept}

    return Solution(
        mixed(borrowed.variables, last.variables),
        mixed(borrowed.bound_duals, last.bound_duals),
        mixed(borrowed.duals, last.duals),
    )


def _without_final_limit(period: Solution) -> Solution:
    """The limit on the final charge has moved on to the next period, so its multiplier here is zero."""
    return replace(period, bound_duals=period.bound_duals | _zeros(period.bound_duals, ["energy"]))


def _zeros(components: dict[str, Entries], names: Sequence[str]) -> dict[str, Entries]:
    return {name: Entries(own.keys, np.zeros(len(own.keys))) for name, own in components.items() if name in names}
