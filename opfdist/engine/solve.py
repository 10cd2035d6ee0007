"""One run of a method, on agents that are already built."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.collector import collector_paused
from opfdist.engine.formulation import Answer, Diagnosis, Findings, Formulation
from opfdist.engine.request import Request
from opfdist.engine.watching import Keeper, watched
from opfdist.errors import SidesLost, WorkerError
from opfdist.methods.base import Run, WarmStart
from opfdist.methods.monitor import Monitor, Round, Status
from opfdist.methods.registry import find_method
from opfdist.methods.rescaling import better_scaling, first_scaling
from opfdist.methods.settings import Settings
from opfdist.problem.violation import Violation
from opfdist.runtime.agents import Agents, Traffic
from opfdist.runtime.interrupts import interrupted
from opfdist.words import listed

_RESCALINGS = 10  # a scale that has not settled after this many suggests an unbounded problem
_GUESSES = 3  # of those, from points that have not converged: an infeasible problem has no right scale
_RESTARTS = 10  # of a method from a kept state, each after a worker died late in a long run
_ROUNDS_ASIDE = 500
# By the number of agents. Each leaves a complementarity of about 1e-8, because `central` asks Ipopt for tol / 100.
_ALONE, _SEVERAL = ("central", 1e-6), ("interior-point", 1e-7)
_BY_IPOPT = Settings(ipopt_options={})  # it names all the limits that are equally to blame, and HiGHS only one of them


@dataclass(frozen=True)
class Outcome:
    """How a solve ended. Drivers pass it on, and may add `extras`, `notes` and `tables` of their own."""

    status: Status
    message: str
    formulation: Formulation
    answer: Answer
    state: WarmStart | None
    history: Sequence[Round]  # of this solve alone
    objective: float
    consensus: float
    violation: Violation  # as the agents' check found it
    sense: int  # -1 where the user maximises
    tol: float
    max_iter: int
    scaling: dict[str, float]
    extras: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def is_optimal(self) -> bool:
        return self.status == "optimal"

    @property
    def is_stopped(self) -> bool:
        """Whether Ctrl-C, the callback or the time limit ended it, so that no further solve may begin."""
        return self.status in ("interrupted", "time_limit")

    @property
    def cost(self) -> float:
        """The objective, in the sign in which it is minimised."""
        return self.sense * self.objective

    def adding(self, *notes: str, **extras: Any) -> "Outcome":
        return replace(self, notes=(*self.notes, *notes), extras=self.extras | extras)


class Solve:
    """It starts the method again where the scale does not fit, or where a worker has died late in a long run."""

    def __init__(
        self, formulation: Formulation, agents: Agents, request: Request, keeper: Keeper, wants_diagnosis: bool
    ) -> None:
        self._formulation, self._agents, self._request = formulation, agents, request
        self._keeper, self._wants_diagnosis = keeper, wants_diagnosis
        self._method, settings = request.method, request.settings
        # A method in the problem's own units has no use for a better scale, until that is to judge its answer.
        self.seconds, self._guesses_left = 0.0, _GUESSES * self._method.is_scaled
        self._names = [part.name for part in agents.problem.parts]
        self._sense, self._checked = min(outline.sense for outline in agents.outlines), Violation()
        agents.traffic = replace(keeper.traffic(), other=agents.traffic.other)
        self._monitor = Monitor(
            settings.tol or self._method.tol,
            settings.max_iter or self._method.max_iter,
            settings.time_limit,
            agents.traffic,
            self._check,
            self._watch,
            interrupted,
            self._is_misscaled,
            self._sense,
        )

    def run(self, warm: WarmStart | None) -> Outcome:
        for restarts_left in range(_RESTARTS, -1, -1):
            try:
                return self._attempt(self._keeper.state or warm)
            except WorkerError as error:
                self.seconds = self._monitor.seconds
                if not (isinstance(error, SidesLost) and restarts_left):
                    self._monitor.end("failed", str(error))
                    break
                self._agents.incidents.append(f"{error} The method began again from its last kept point.")
                self._monitor.verdict = None
        return self._outcome(Answer(Findings(Violation(), {})), Violation(), self._keeper.state)

    def _attempt(self, warm: WarmStart | None) -> Outcome:
        formulation, agents, monitor = self._formulation, self._agents, self._monitor
        obstacle = formulation.obstacle(self._deadline()) if self._wants_diagnosis else None
        if (diagnosis := obstacle or _contradiction(agents)) is None:
            with np.errstate(all="ignore"):  # trial points may overflow; the methods look for that
                self._iterate(warm)
        self.seconds = monitor.seconds
        state, status = self._state(), monitor.verdict and monitor.verdict.status
        if self._keeper.writes and monitor.history:
            self._keeper.keep(state)
        with agents.traffic.counting("results"), collector_paused():
            violation = self._checked if status == "optimal" else formulation.violation(agents)
            answer = formulation.answer(agents, self._prices(), state)
        if status in ("infeasible", "failed") and self._wants_diagnosis and not interrupted():
            diagnosis = formulation.diagnose(agents, self._deadline())
        if diagnosis is None:
            return self._outcome(answer, violation, state)
        monitor.end("infeasible", diagnosis.message)
        return replace(self._outcome(answer, violation, state), tables=diagnosis.tables)

    def _check(self) -> float:
        self._checked = self._formulation.violation(self._agents)
        return self._checked.relative

    def _iterate(self, warm: WarmStart | None) -> None:
        """Run the method, and again on a better scale for as long as the monitor asks for that."""
        agents, monitor, seen = self._agents, self._monitor, None
        agents.scaling = first_scaling(agents)
        for _ in range(_RESCALINGS + 1):
            self._method.run(Run(agents, self._request.settings, monitor, warm, seen, self._formulation.own_check))
            if monitor.verdict is None or monitor.verdict.status != "rescaled":
                return
            state = self._state("checks")
            (agents.scaling, has_converged), monitor.verdict = self._better, None
            warm, seen = state if has_converged else None, state.solutions if state else None
        monitor.end("failed", "The cost or the variables keep changing their size. The problem may be unbounded.")

    def _is_misscaled(self, has_converged: bool) -> bool:
        is_open = self._agents.problem.is_scaled and (has_converged or self._guesses_left)
        better = better_scaling(self._agents, has_converged) if is_open else None
        if better is not None:
            self._better, self._guesses_left = (better, has_converged), self._guesses_left - (not has_converged)
        return better is not None

    def _deadline(self) -> float:
        """Return when the time limit runs out, by `time.monotonic`."""
        return time.monotonic() + (self._request.settings.time_limit or math.inf) - self._monitor.seconds

    def _state(self, purpose: Literal["checks", "results"] = "results") -> WarmStart | None:
        with self._agents.traffic.counting(purpose), collector_paused():
            return self._formulation.final_state(self._agents, self._prices())

    def _prices(self) -> Array:
        return np.zeros(len(self._agents.problem.rhs)) if self._monitor.prices is None else self._monitor.prices

    def _watch(self, row: Round) -> object:
        row, callback = self._keeper.add(row), self._request.controls.callback
        if not self._request.method.is_central and (self._keeper.writes or self._agents.remote):
            self._keeper.keep_if_due(self._state)
        if callback is None:
            return None
        fetch = (lambda: None) if self._request.method.is_central else self._state
        with watched(row, self._prices(), self._names, fetch) as shown:
            return callback(shown)

    def _scaling(self) -> dict[str, float]:
        """Return the factor on the cost, and the range of the units in which the coupling rows count."""
        scaling, is_scaled = self._agents.scaling, self._method.is_scaled and self._agents.problem.is_scaled
        units = scaling.row_units if is_scaled and len(scaling.row_units) else np.ones(1)
        cost = float(scaling.cost) if self._method.is_scaled else 1.0
        return {"cost": cost, "least_row_unit": float(units.min()), "largest_row_unit": float(units.max())}

    def _outcome(self, answer: Answer, violation: Violation, state: WarmStart | None) -> Outcome:
        monitor, rows, resumed_at = self._monitor, self._keeper.history, self._keeper.resumed_at
        assert monitor.verdict is not None
        return Outcome(
            status=monitor.verdict.status,
            message=(f"Resumed after round {resumed_at.iteration}. " if resumed_at else "") + monitor.verdict.message,
            formulation=self._formulation,
            answer=answer,
            state=state,
            history=rows,
            objective=rows[-1].objective if rows else math.nan,
            consensus=rows[-1].consensus if rows else math.nan,
            violation=violation,
            sense=self._sense,
            tol=monitor.tol,
            max_iter=monitor.max_iter,
            scaling=self._scaling(),
        )


def _contradiction(agents: Agents) -> Diagnosis | None:
    for part, outline in zip(agents.problem.parts, agents.outlines, strict=True):
        if outline.contradictions:
            return Diagnosis(f"In {part.name}, no point can meet {listed(outline.contradictions)}.")
    return None


def solve_aside(agents: Agents, cost_scale: float, deadline: float) -> bool:
    """Solve for another solve's sake, as a diagnosis does: on a given scale, and with no history.

    Return whether the agents now hold an optimum. No agent's problem leaves it, unless there is only one agent.
    """
    if any(outline.contradictions for outline in agents.outlines) or (seconds := deadline - time.monotonic()) <= 0:
        return False
    method, tol = _SEVERAL if len(agents) > 1 else _ALONE
    agents.scaling = replace(first_scaling(agents), cost=cost_scale)
    monitor = Monitor(tol, _ROUNDS_ASIDE, seconds, Traffic(), lambda: 0.0, lambda _: None, interrupted, lambda _: False)
    with np.errstate(all="ignore"):
        find_method(method).run(Run(agents, _BY_IPOPT, monitor))
    return monitor.verdict is not None and monitor.verdict.status == "optimal"
