"""One step of a fleet's closed loop, as a sharing problem: the homes' plans must add up to the operator's wish."""

import math
from dataclasses import replace

import numpy as np

from opfdist.applications.households.options import FleetOptions
from opfdist.applications.households.scenario import Scenario
from opfdist.arrays import Array
from opfdist.engine.formulation import Answer, Findings, Formulation
from opfdist.engine.result import ResultData
from opfdist.errors import InputError
from opfdist.methods.base import WarmStart, fetch_solutions
from opfdist.methods.sharing.members import next_step
from opfdist.models.household import HomeBatch
from opfdist.problem.batch.statement import SharingProblem
from opfdist.problem.violation import Violation
from opfdist.results.fleet import Moves, worst_violation
from opfdist.runtime.agents import Agents
from opfdist.runtime.host import Effect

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


def _batches(figures: Array, owners: Array, count: int | None) -> list[Array]:
    """Return each agent's homes."""
    if count is not None and count > len(owners):
        raise InputError(f"batches must be at most the number of homes with a battery, {len(owners)}, not {count}.")
    return np.array_split(owners, count or math.ceil(np.unique(figures[:, owners], axis=1).shape[1] / _BATCH))
