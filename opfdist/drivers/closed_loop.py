"""Model predictive control: plan over a horizon, apply the first move, shift by one step, and plan again."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from opfdist.engine.engine import Engine, Totals
from opfdist.engine.solve import Outcome
from opfdist.methods.monitor import Status, Verdict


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
