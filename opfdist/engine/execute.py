"""Runs one method on one formulation, and makes the Result."""

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.collector import collector_paused
from opfdist.engine.formulation import Diagnosis, Findings, Formulation, Undiagnosed
from opfdist.engine.keeper import Keeper
from opfdist.engine.request import Request, warn_unused
from opfdist.engine.watched import watched
from opfdist.errors import InputError, SidesLost, WorkerError
from opfdist.formats.checkpoint import Checkpoint, CheckpointFile, Identity, read_checkpoint, require_checkpoint_place
from opfdist.formats.results.folder import require_writable
from opfdist.formats.results.storage import read_result
from opfdist.methods.base import Run, WarmStart, require_variables
from opfdist.methods.monitor import Monitor, Round
from opfdist.methods.rescaling import better_scaling, first_scaling
from opfdist.problem.separable import SeparableProblem
from opfdist.report.result import Result
from opfdist.results.check import Violation
from opfdist.runtime.agents import Agents
from opfdist.runtime.fingerprint import fingerprint, fingerprint_here
from opfdist.runtime.interrupts import deferred_interrupts, interrupted
from opfdist.runtime.launch import BuildAgents, open_runtime
from opfdist.words import counted, listed

_RESCALINGS = 10  # a scale that has not settled after this many suggests an unbounded problem
_GUESSES = 3  # of those, from points that have not converged: an infeasible problem has no right scale
_SLOWER, _ROUNDS_AGAIN = 5, 100  # a further solve may take this many times the first one's rounds, and at least so many
_RESTARTS = 10  # of a method from a kept state, each after a worker died late in a long run


@dataclass
class Clock:
    """Wall time by stage."""

    started: float = field(default_factory=time.perf_counter)
    stages: dict[str, float] = field(default_factory=lambda: {"read": 0.0, "build": 0.0, "solve": 0.0})

    def lap(self, stage: str) -> None:
        """Charge a stage with the time that no stage has yet."""
        self.stages[stage] += self.seconds()["total"] - sum(self.stages.values())

    def seconds(self) -> dict[str, float]:
        return {**self.stages, "total": time.perf_counter() - self.started}


def execute(formulate: Callable[[Clock], Formulation], request: Request) -> Result:
    """Formulate, build the agents, solve, and write to `out`. `formulate` laps "read" once it has read its input."""
    clock, controls = Clock(), request.controls
    if controls.checkpoint is not None:
        require_checkpoint_place(os.path.expanduser(controls.checkpoint))
    resumed = None if controls.resume is None else read_checkpoint(os.path.expanduser(controls.resume))
    if resumed is not None:
        resumed.require_method(request.method.name)
    start = as_result(controls.warm_start)
    with open_agents(request) as build_agents:
        with collector_paused():
            formulation = formulate(clock)
            agents = build_agents(formulation.problem)
        keeper = _keeper(formulation, agents, request, resumed)
        warm = None if start is None else formulation.warm_start(start)
        clock.lap("build")
        result = Solve(formulation, agents, request, keeper, clock).run(warm)
        if controls.out is not None:
            result.save(controls.out)
    return result


@contextmanager
def open_agents(request: Request) -> Iterator[BuildAgents]:
    """Yield the function that builds the agents, to be called once. The caller saves its result inside the block.

    Until agents are built there is nothing to lose, so Ctrl-C acts at once. From then on it only sets `interrupted()`.
    """
    method, sigma = request.method, request.settings.sigma
    warn_unused(request.unused, [method.name])
    if request.controls.out is not None:
        require_writable(request.controls.out)
    with ExitStack() as signals, open_runtime(request.placement, method.is_central) as build_agents:

        def build_and_defer(problem: SeparableProblem) -> Agents:
            agents = build_agents(problem)
            if sigma and "sigma" in method.options:
                require_variables(agents, sigma)
            signals.enter_context(deferred_interrupts())
            return agents

        yield build_and_defer


def as_result(start: Any) -> Result | None:
    """Return the `warm_start` option as a Result. It may name the folder of a saved one."""
    if isinstance(start, str | os.PathLike):
        return read_result(start, Result)
    if not isinstance(start, Result | None):
        raise InputError(f"warm_start must be one Result or its saved folder, not a {type(start).__name__}.")
    return start


def _keeper(formulation: Formulation, agents: Agents, request: Request, resumed: Checkpoint | None) -> Keeper:
    path = request.controls.checkpoint
    if path is None and resumed is None:
        return Keeper()
    if formulation.final_state(agents, 0 * agents.problem.rhs) is None:
        raise InputError("The regions keep their solutions to themselves here, so there can be no checkpoint.")
    title = f"{formulation.case} ({formulation.model}, {counted(formulation.regions, 'region')})"
    identity = Identity(title, request.method.name, fingerprint(agents))
    if resumed is not None:
        may_be_former = resumed.identity.title == title and not resumed.has_marks(identity.marks)
        former = formulation.with_former_start() if may_be_former else None
        resumed.require_problem(identity if former is None else replace(identity, marks=fingerprint_here(former)))
    return Keeper(None if path is None else CheckpointFile(os.path.expanduser(path), identity), resumed)


class Solve:
    """One run of the method, on agents that are already built."""

    def __init__(
        self, formulation: Formulation, agents: Agents, request: Request, keeper: Keeper, clock: Clock
    ) -> None:
        self._formulation, self._agents, self._request = formulation, agents, request
        self._keeper, self._clock = keeper, clock
        self._method, settings = request.method, request.settings
        # A method in the problem's own units has no use for a better scale, until that is to judge its answer.
        self._seconds, self._guesses_left = 0.0, _GUESSES * self._method.is_scaled
        self._names = [part.name for part in agents.problem.parts]
        agents.traffic = replace(keeper.traffic(), other=agents.traffic.other)
        self._monitor = Monitor(
            settings.tol or self._method.tol,
            settings.max_iter or self._method.max_iter,
            settings.time_limit,
            agents.traffic,
            lambda: formulation.violation(agents).relative,
            self._watch,
            interrupted,
            self._is_misscaled,
            min(outline.sense for outline in agents.outlines),
        )

    def run(self, warm: WarmStart | None) -> Result:
        result, request = self._run(warm), replace(self._request, follow_up=None)
        result = replace(self._formulation.realised(result, self._agents, self._again), seconds=self._clock.seconds())
        if follow_up := self._request.follow_up:
            result = follow_up(result, self._formulation, self._agents, request, self._clock)
        return result

    def _again(self, start: Result) -> Result:
        """Solve the changed models, in the time that is left."""
        settings, limit = self._request.settings, self._request.settings.time_limit
        rounds = min(self._monitor.max_iter, max(_SLOWER * start.iterations, _ROUNDS_AGAIN))
        settings = replace(settings, time_limit=limit and max(limit - self._seconds, 1e-9), max_iter=rounds)
        request = replace(self._request, settings=settings)
        further = Solve(Undiagnosed(self._formulation), self._agents, request, Keeper(), self._clock)
        result = further._run(start.state)
        self._seconds += further._seconds
        return result

    def _run(self, warm: WarmStart | None) -> Result:
        for restarts_left in range(_RESTARTS, -1, -1):
            try:
                return self._result(*self._attempt(self._keeper.state or warm))
            except WorkerError as error:
                self._seconds = self._monitor.seconds
                if not (isinstance(error, SidesLost) and restarts_left):
                    self._monitor.end("failed", str(error))
                    break
                self._agents.incidents.append(f"{error} The method began again from its last kept point.")
                self._monitor.verdict = None
        return self._result(Findings(Violation(), {}), self._keeper.state)

    def _attempt(self, warm: WarmStart | None) -> tuple[Findings, WarmStart | None]:
        formulation, agents, monitor = self._formulation, self._agents, self._monitor
        diagnosis = formulation.obstacle(self._deadline()) or _contradiction(agents)
        if diagnosis is None:
            with np.errstate(all="ignore"):  # trial points may overflow; the methods look for that
                self._iterate(warm)
        self._seconds = monitor.seconds
        state = self._state()
        if self._keeper.writes and monitor.history:
            self._keeper.keep(state)
        with agents.traffic.counting("results"), collector_paused():
            findings = formulation.findings(agents, self._prices(), state)
        if diagnosis is None and monitor.verdict is not None and monitor.verdict.status in ("infeasible", "failed"):
            diagnosis = None if interrupted() else formulation.diagnose(agents, self._deadline())
        if diagnosis is not None:
            monitor.end("infeasible", diagnosis.message)
            findings = replace(findings, tables=findings.tables | diagnosis.tables)
        return findings, state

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

    def _result(self, findings: Findings, state: WarmStart | None) -> Result:
        formulation, agents, monitor, rows = self._formulation, self._agents, self._monitor, self._keeper.history
        assert monitor.verdict is not None
        self._clock.stages["solve"] += self._seconds
        history = pd.DataFrame([vars(row) for row in rows], columns=[column.name for column in fields(Round)])
        history["objective"] -= findings.tie_break
        resumed = f"Resumed after round {self._keeper.resumed_at.iteration}. " if self._keeper.resumed_at else ""
        return Result(
            status=monitor.verdict.status,
            message=resumed + monitor.verdict.message,
            case=formulation.case,
            method=self._request.method.name,
            model=formulation.model,
            regions=formulation.regions,
            iterations=len(rows),
            objective=rows[-1].objective - findings.tie_break if rows else math.nan,
            consensus=rows[-1].consensus if rows else math.nan,
            violation=findings.violation.absolute,
            relative_violation=findings.violation.relative,
            **agents.traffic.close_solve(),
            simulated_seconds=None if agents.network is None else agents.traffic.simulated_seconds,
            scaling=self._scaling(),
            notes=(*formulation.notes, *findings.notes, *agents.incidents),
            extras=findings.extras,
            options=self._request.recorded | {"tol": monitor.tol, "max_iter": monitor.max_iter},
            tables=findings.tables | {"history": history},
            state=state,
            seconds=self._clock.seconds(),
        )


def _contradiction(agents: Agents) -> Diagnosis | None:
    for part, outline in zip(agents.problem.parts, agents.outlines, strict=True):
        if outline.contradictions:
            return Diagnosis(f"In {part.name}, no point can meet {listed(outline.contradictions)}.")
    return None
