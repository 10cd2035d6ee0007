"""Runs one method on one formulation, and makes the Result."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from opfdist.api.controls import Controls
from opfdist.api.formulation import Diagnosis, Formulation
from opfdist.grid.faults import listed
from opfdist.methods.base import Run, WarmStart, fetch_solutions
from opfdist.methods.monitor import Monitor, Round
from opfdist.methods.settings import Settings
from opfdist.results.result import Result
from opfdist.runtime.agents import Agents, Traffic
from opfdist.runtime.launch import open_runtime
from opfdist.runtime.placement import Placement


@dataclass(frozen=True)
class Request:
    """How to solve, whatever the problem. `recorded` holds all options, for the Result."""

    method: str
    settings: Settings
    placement: Placement
    controls: Controls
    recorded: dict[str, Any]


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
    clock = Clock()
    with open_runtime(request.placement) as build_agents:
        formulation = formulate(clock)
        agents = build_agents(formulation.problem)
        clock.lap("build")
        start = request.controls.warm_start
        result = run_method(
            formulation, agents, request, clock, None if start is None else formulation.warm_start(start)
        )
    if request.controls.out is not None:
        result.save(request.controls.out)
    return result


def run_method(
    formulation: Formulation, agents: Agents, request: Request, clock: Clock, warm: WarmStart | None = None
) -> Result:
    """Run the method once on agents that are already built."""
    method, settings = formulation.method(request.method), request.settings
    agents.traffic = Traffic()
    monitor = Monitor(
        settings.tol or method.tol,
        settings.max_iter or method.max_iter,
        settings.time_limit,
        agents.traffic,
        lambda: formulation.violation(agents),
        request.controls.callback or (lambda _: None),
        lambda: False,
        min(outline.sense for outline in agents.outlines),
    )
    diagnosis = formulation.obstacle() or _contradiction(agents)
    if diagnosis is None:
        with np.errstate(all="ignore"):  # trial points may overflow; the methods look for that
            method.run(Run(agents, settings, monitor, warm))
    clock.stages["solve"] += monitor.seconds
    if diagnosis is None and monitor.verdict is not None and monitor.verdict.status in ("infeasible", "failed"):
        diagnosis = formulation.diagnose()
    if diagnosis is not None:
        monitor.end("infeasible", diagnosis.message)
    assert monitor.verdict is not None

    prices = np.zeros(len(agents.problem.rhs)) if monitor.prices is None else monitor.prices
    findings, last = formulation.findings(agents, prices), monitor.history[-1] if monitor.history else None
    history = pd.DataFrame([vars(row) for row in monitor.history], columns=[column.name for column in fields(Round)])
    return Result(
        status=monitor.verdict.status,
        message=monitor.verdict.message,
        case=formulation.case,
        method=request.method,
        model=formulation.model,
        regions=formulation.regions,
        iterations=len(history),
        objective=last.objective if last else math.nan,
        consensus=last.consensus if last else math.nan,
        violation=findings.violation,
        floats_sent=agents.traffic.to_agents + agents.traffic.from_agents,
        notes=formulation.notes,
        extras=findings.extras,
        options=request.recorded | {"tol": monitor.tol, "max_iter": monitor.max_iter},
        tables=findings.tables | (diagnosis.tables if diagnosis else {}) | {"history": history},
        state=WarmStart(fetch_solutions(agents), prices),
        seconds=clock.seconds(),
    )


def _contradiction(agents: Agents) -> Diagnosis | None:
    for part, outline in zip(agents.problem.parts, agents.outlines, strict=True):
        if outline.contradictions:
            return Diagnosis(f"In {part.name}, no point can meet {listed(outline.contradictions)}.")
    return None
