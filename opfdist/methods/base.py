"""What every method is given, and what every agent side can do."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from opfdist.arrays import Array
from opfdist.methods.monitor import Monitor
from opfdist.methods.settings import Settings
from opfdist.problem.local import Iterate, LocalProblem, Solution
from opfdist.runtime.agents import Agents
from opfdist.runtime.host import Agent


@dataclass(frozen=True)
class WarmStart:
    solutions: Sequence[Solution]  # one for each agent
    prices: Array  # λ, in the cost's own units


@dataclass(frozen=True)
class Run:
    agents: Agents
    settings: Settings
    monitor: Monitor
    warm: WarmStart | None = None

    def setups(self) -> list["Setup"]:
        """Return the first message to each agent."""
        solutions = self.warm.solutions if self.warm else [None] * len(self.agents)
        scale = self.agents.objective_scale()
        return [Setup(self.settings, self.monitor.tol, scale, solution) for solution in solutions]

    def start_prices(self) -> Array:
        """Return λ for the scaled cost."""
        return self.warm.prices * self.agents.objective_scale() if self.warm else 0 * self.agents.problem.rhs


@dataclass(frozen=True)
class Method:
    run: Callable[[Run], None]  # reports rounds to the monitor until that has a verdict
    tol: float = 1e-6
    max_iter: int = 500


@dataclass(frozen=True)
class Setup:
    settings: Settings
    tol: float
    scale: float  # on the cost
    start: Solution | None


class Side:
    """An agent's side of a method. Subclasses add a handler for each message."""

    def __init__(self, local: LocalProblem, setup: Setup) -> None:
        self.local, self.setup = local, setup

    def iterate(self) -> Iterate:
        """Return the point that the last round reported, with multipliers in the cost's own units."""
        raise NotImplementedError

    def proximal_weights(self) -> Array:
        chosen: Mapping[str, float] = self.setup.settings.sigma or {}
        return self.local.per_variable({**self.local.subproblem.proximal_weights, **chosen})


def fetch_solutions(agents: Agents) -> list[Solution]:
    return agents.manage(own_solution, [None] * len(agents))


def own_solution(agent: Agent, _: None = None) -> Solution:
    return agent.local.solution(agent.side.iterate()) if agent.side else agent.local.solution(agent.local.iterate())
