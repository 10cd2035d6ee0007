"""What drivers pass to each other, and the innermost solver, which asks the engine."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from opfdist.engine.engine import Engine
from opfdist.engine.solve import Outcome
from opfdist.methods.base import WarmStart
from opfdist.opf.case import Change
from opfdist.opf.problem import CellAnswer, CellProblem

Start = Callable[[CellProblem], WarmStart | None]  # gives the point from which to solve a problem, if it has one


@dataclass(frozen=True)
class Task:
    """A problem to solve."""

    problem: CellProblem
    start: Start | None = None
    is_guess: bool = False  # whether the start is only our guess, so that a cold start follows if it leads nowhere
    max_iter: int | None = None  # a lower cap than the user's
    wants_diagnosis: bool = True
    is_one_of_many: bool = False  # then a search ends at its first answer, as for a window of a rolling schedule
    may_go_apart: bool = False  # whether tables will do as its answer, so that its periods need not be solved together

    def changed(self, change: Change) -> Self:
        return replace(self, problem=self.problem.after(change))

    def trial(self, start: WarmStart | None, max_iter: int | None = None) -> "Task":
        """Return a further solve of the same problem, which needs no diagnosis."""
        return Task(self.problem, lambda _: start, max_iter=max_iter, wants_diagnosis=False)


Solver = Callable[[Task], Outcome]


def solving_once(engine: Engine) -> Solver:
    def solve(task: Task) -> Outcome:
        warm = task.start(task.problem) if task.start else None
        if warm is not None and task.is_guess:
            outcome = engine.solve(task.problem, warm, task.max_iter, wants_diagnosis=False)
            if outcome.is_optimal or outcome.is_stopped:
                return outcome
            warm = None
        return engine.solve(task.problem, warm, task.max_iter, task.wants_diagnosis)

    return solve


def answer_of(outcome: Outcome) -> CellAnswer:
    """Return the point of an outcome. It has one unless a worker was lost for good."""
    assert isinstance(outcome.answer, CellAnswer)
    return outcome.answer
