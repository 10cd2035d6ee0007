"""Predictive control of a fleet of home batteries, as a closed loop.

Each step is a sharing problem: the homes' plans must add up to the total demand that the operator wants.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from opfdist.applications.arguments import HouseholdsArguments
from opfdist.applications.households.options import FLEET_METHODS, FleetOptions
from opfdist.applications.households.scenario import Scenario, read_scenario
from opfdist.applications.running import run
from opfdist.arrays import Array
from opfdist.drivers.horizon import Step, run_closed_loop
from opfdist.engine.engine import Engine
from opfdist.engine.formulation import Answer, Findings, Formulation
from opfdist.engine.request import Request
from opfdist.engine.result import ResultData
from opfdist.engine.solve import Outcome
from opfdist.errors import InputError
from opfdist.methods.base import Method, WarmStart, fetch_solutions
from opfdist.methods.monitor import Verdict
from opfdist.methods.settings import Settings
from opfdist.methods.sharing.admm import share_by_admm
from opfdist.methods.sharing.aladin import share_by_aladin
from opfdist.methods.sharing.central import share_centrally
from opfdist.methods.sharing.members import next_step
from opfdist.models.household import HomeBatch
from opfdist.options import Arguments, require_choice, takes
from opfdist.problem.batch.statement import SharingProblem
from opfdist.problem.violation import Violation
from opfdist.report.result import Result
from opfdist.results.fleet import (
    Moves,
    batteries_table,
    charging_at_once,
    energy_lost_kwh,
    fleet_table,
    homes_table,
    metrics_table,
    worst_violation,
)
from opfdist.runtime.agents import Agents
from opfdist.runtime.host import Effect
from opfdist.runtime.links import Links
from opfdist.words import counted

_FEASIBLE = 1e-6  # in kW and kWh: the most by which a plan may pass a battery's limit, and still be applied
# A fleet has its own methods. They solve the QPs of a whole batch of homes at once, far faster than an agent for each.
METHODS = {
    "aladin": Method(share_by_aladin, options=("rho",), name="aladin"),
    "admm": Method(share_by_admm, tol=1e-4, max_iter=5000, options=("rho", "plain"), name="admm"),
    "central": Method(share_centrally, max_iter=3000, is_central=True, gathers_problems=True, name="central"),
}

_BATCH = 500  # members: enough to hide Python's overhead, and few enough for the processor's cache


class FleetStep(Formulation):
    """Minimise Σᵢ fᵢ(uᵢ) + σ₀/(T·N²)·‖s‖² subject to Σᵢ(zᵢ − wᵢ) − s = W − Σᵢwᵢ.

    The load enters only as that total. This class also stands in for the homes' meters: it holds each battery's
    charge, and tells it to that home's agent. The operator is the method, which gets `problem` and the messages.
    """

    def __init__(self, scenario: Scenario, options: FleetOptions) -> None:
        self.scenario, self.case, self.model = scenario, scenario.name, "households"
        self.step, self.stored_kwh = 0, scenario.batteries.initial_kwh
        self.plan: Moves | None = None  # that of the last solve
        count, horizon = len(scenario.homes), scenario.horizon
        given = vars(scenario.batteries) | {"step_hours": scenario.step_hours, "weight": options.home_weight}
        figures = np.array([np.broadcast_to(values, count) for values in given.values()])
        owners = np.flatnonzero(scenario.batteries.capacity_kwh > 0)
        parts, self._homes, self._members, self._examples = [], _batches(figures, owners, options.batches), [], []
        for number, homes in enumerate(self._homes, start=1):
            unlike, first, members, counts = np.unique(
                figures[:, homes], axis=1, return_index=True, return_inverse=True, return_counts=True
            )
            size = len(counts) * horizon * min(scenario.steps, 10) // 24
            parts.append(HomeBatch(f"batch {number}", size, horizon, dict(zip(given, unlike, strict=True)), counts))
            self._members.append(members.ravel())
            self._examples.append(homes[first])
        penalty = 2 * options.operator_weight / (horizon * count**2)
        self._problem = SharingProblem(
            parts, self._target(), np.ones(horizon), penalty, len(owners), options.home_weight
        )
        self.regions = len(parts)

    @property
    def problem(self) -> SharingProblem:
        return self._problem

    def _target(self) -> Array:
        total, reference = self.scenario.outlook(self.step)
        return reference - total

    def advance(self, agents: Agents, stored_kwh: Array) -> None:
        """Go on to the next step, with the charge that the applied move has left."""
        self.step, self.stored_kwh = self.step + 1, stored_kwh
        self._problem = agents.problem = replace(self.problem, rhs=self._target())
        agents.manage(next_step, [{"initial_kwh": stored_kwh[homes]} for homes in self._examples], Effect.WHOLE_MODEL)

    def violation(self, agents: Agents) -> Violation:
        self.plan = self._fetch(agents)
        worst = worst_violation(self.scenario.batteries, self.stored_kwh, self.plan, self.scenario.step_hours)
        self._violation = Violation(worst, worst)  # a kW is the size of a home
        return self._violation

    def answer(self, agents: Agents, prices: Array, state: WarmStart | None) -> Answer:
        return Answer(Findings(self._violation, {}))

    def final_state(self, agents: Agents, prices: Array) -> WarmStart:
        return WarmStart([], prices)

    def warm_start(self, result: ResultData) -> WarmStart:
        if result.model != self.model or result.state is None or len(result.state.prices) != self.scenario.horizon:
            raise InputError("warm_start needs the result of a fleet of homes with the same horizon.")
        return result.state

    def _fetch(self, agents: Agents) -> Moves:
        moves = np.zeros((3, self.scenario.horizon, len(self.scenario.homes)))
        for plan, homes, members in zip(fetch_solutions(agents), self._homes, self._members, strict=True):
            moves[:, :, homes] = [plan.variables[name].values[:, members] for name in ("charge", "discharge", "stored")]
        return Moves(*moves)


@takes(HouseholdsArguments)
def households(arguments: HouseholdsArguments) -> Result:
    """Flatten the total demand of homes with batteries, by predictive control.

    The result's `objective` scores the first step's plan and is not money, and `max_iter` caps the rounds of each step.
    """
    return control_fleet(arguments.net, arguments.method, arguments)


def control_fleet(net: Any, method: Any, arguments: Arguments) -> Result:
    """Do what `households` does, for any function whose arguments hold its groups."""
    require_choice("method for households", method, FLEET_METHODS)
    HouseholdsArguments.accepted(arguments.group(Settings).changed())  # refuses the settings that a QP lacks
    fleet = arguments.group(FleetOptions)
    is_seed_for_links = net is not None and arguments.group(Links).link_loss is not None

    def answer(start: Result | None) -> Result:
        scenario = read_scenario(net, replace(fleet, seed=None) if is_seed_for_links else fleet)
        engine.clock.lap("read")
        return FleetLoop(engine, FleetStep(scenario, fleet), start).run()

    with Engine(Request.of(METHODS[method], arguments, fleet)) as engine:
        return run(engine, answer)


class FleetLoop:
    """A plan need not be optimal to be applied, because each home's is feasible after any round."""

    def __init__(self, engine: Engine, fleet: FleetStep, start: Result | None) -> None:
        self._engine, self._fleet, self._scenario = engine, fleet, fleet.scenario
        self._start = fleet.warm_start(start) if start else None
        self._applied: list[list[Array]] = []  # each step's first move, as the fields of Moves
        self._first_plan: Moves | None = None

    def run(self) -> Result:
        steps, stop, outcome = run_closed_loop(self._engine, self._scenario.steps, self._plan, self._apply)
        result = self._summary(steps, self._engine.result(outcome, Result), stop)
        return replace(result, seconds=self._engine.clock.seconds())

    def _plan(self, previous: Outcome | None) -> Outcome:
        """Shift the prices, and repeat the last. The agents shift their own plans."""
        if previous is None:
            return self._engine.solve(self._fleet, self._start)
        self._fleet.advance(self._engine.agents, Moves(*self._applied[-1]).stored_kwh)
        warm = previous.state and WarmStart([], np.append(previous.state.prices[1:], previous.state.prices[-1]))
        return self._engine.solve(self._fleet, warm)

    def _apply(self, step: Outcome) -> Verdict | None:
        if step.status == "failed" or not step.violation.absolute <= _FEASIBLE:
            cause = step.message if step.status == "failed" else "Its plan breaks a battery's limits."
            return Verdict("failed", f"No move was applied in it. {cause}")
        plan = self._fleet.plan
        assert plan is not None
        self._first_plan = self._first_plan or plan
        self._applied.append([values[0].copy() for values in vars(plan).values()])
        return None

    def _summary(self, steps: Sequence[Step], total: Result, stop: Verdict | None) -> Result:
        scenario, table = self._scenario, _steps_table(self._scenario, steps)
        if stop is None:
            status, message = _verdict(steps, total.options["max_iter"])
        else:
            status, message = stop.status, f"Stopped at step {len(steps)} of {scenario.steps}. {stop.message}"
        result = replace(
            total,
            status=status,
            message=message,
            objective=float(table["objective"].iloc[0]),
            notes=(*scenario.notes, *total.notes),
            extras={
                "homes": len(scenario.homes),
                "steps": len(self._applied),
                "horizon": scenario.horizon,
                "step_hours": scenario.step_hours,
            },
            tables={"steps": table, **total.tables},
        )
        return self._with_moves(result, steps) if self._applied else result

    def _with_moves(self, result: Result, steps: Sequence[Step]) -> Result:
        scenario, count, batteries = self._scenario, len(self._applied), self._scenario.batteries
        moves, times, net = Moves(*np.array(self._applied).swapaxes(0, 1)), scenario.times[:count], scenario.net[:count]
        reference = np.array([scenario.outlook(step)[1][0] for step in range(count)])
        fleet = fleet_table(times, net.sum(axis=1), reference, moves, batteries)
        assert self._first_plan is not None and result.state is not None
        plan = fleet_table(scenario.times[: scenario.horizon], *scenario.outlook(0), self._first_plan, batteries)
        metrics = metrics_table(fleet if count > 1 else plan)
        tables = {
            "homes": homes_table(times, scenario.homes, net, moves, batteries),
            "fleet": fleet,
            "metrics": metrics,
            "plan": plan.assign(price=result.state.prices),
            "batteries": batteries_table(scenario.homes, batteries),
        }
        figures = {side: dict(zip(metrics["metric"], metrics[side], strict=True)) for side in metrics.columns[1:]}
        note = [] if count > 1 else ["With one step, the peak and the variance are those of its plan."]
        simulated = worst_violation(batteries, batteries.initial_kwh, moves, scenario.step_hours)
        return replace(
            result,
            violation=max(simulated, *(step.violation for step in steps[:count])),
            notes=(*result.notes, *note, *charging_at_once(batteries, moves, scenario.step_hours)),
            extras=result.extras
            | figures
            | {"energy_lost_kwh": energy_lost_kwh(batteries, moves, scenario.step_hours)},
            tables=tables | result.tables,
        )


def _verdict(steps: Sequence[Step], max_iter: int) -> tuple[str, str]:
    if len(steps) == 1:
        return steps[0].status, steps[0].message
    capped = [step for step in steps if step.status != "optimal"]
    if not capped:
        most = counted(max(step.effort.iterations for step in steps), "round")
        return "optimal", f"All {len(steps)} steps converged, each in at most {most}."
    cap = counted(max_iter, "round")
    return "iteration_limit", (
        f"{len(capped)} of {len(steps)} steps stopped at the cap of {cap}. Each applied its best plan so far, "
        "which every battery can follow."
    )


def _steps_table(scenario: Scenario, steps: Sequence[Step]) -> pd.DataFrame:
    rows = [
        {
            "time": time,
            "status": step.status,
            "iterations": step.effort.iterations,
            "objective": step.objective if step.status == "optimal" else step.least_objective,
            "consensus": step.consensus,
            "seconds": step.seconds,
            "floats_sent": step.effort.floats_sent,
        }
        for time, step in zip(scenario.times, steps, strict=False)
    ]
    return pd.DataFrame(rows).astype({"objective": float, "seconds": float})


def _batches(figures: Array, owners: Array, count: int | None) -> list[Array]:
    """Return each agent's homes."""
    if count is not None and count > len(owners):
        raise InputError(f"batches must be at most the number of homes with a battery, {len(owners)}, not {count}.")
    return np.array_split(owners, count or math.ceil(np.unique(figures[:, owners], axis=1).shape[1] / _BATCH))
