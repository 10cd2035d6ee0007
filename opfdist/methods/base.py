"""What every method is given, and what every agent side can do."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

from opfdist.arrays import Array
from opfdist.errors import InputError, suggest
from opfdist.methods.monitor import Monitor
from opfdist.methods.settings import STOPPING, Settings
from opfdist.problem.local import Entries, Iterate, LocalProblem, Solution
from opfdist.problem.units import Surroundings
from opfdist.runtime.agents import Agents
from opfdist.runtime.host import Agent
from opfdist.runtime.operations import Effect, On, operation


@dataclass(frozen=True)
class WarmStart:
    solutions: Sequence[Solution]  # one for each agent
    prices: Array  # λ, in the cost's own units


class LastOptimum(WarmStart):
    """The optimum of the same agents before their data were edited. Its multipliers can be trusted."""


@dataclass(frozen=True)
class Run:
    agents: Agents
    settings: Settings
    monitor: Monitor
    warm: WarmStart | None = None
    seen: Sequence[Solution] | None = None  # the point from which the scale was taken, if not the start
    own_check: Callable[[Agents], Any] | None = None  # the independent check, if the agents can run it themselves

    def begin(self, side: type["Side"], shows_scaled: bool = True) -> None:
        """Give each agent its side of the method, on its scaled problem. Rounds are then reported in scaled units."""
        scaling, nothing = self.agents.scaling, [None] * len(self.agents)
        by_agent = zip(
            self.agents.spread(scaling.row_units),
            self.warm.solutions if self.warm and self.warm.solutions else nothing,
            self.seen or nothing,
            scaling.around,
            strict=True,
        )
        is_scaled, tol = self.agents.problem.is_scaled, self.monitor.tol
        setups = [Setup(self.settings, tol, scaling.cost, *given, is_scaled, shows_scaled) for given in by_agent]
        if is_scaled:
            self.monitor.row_units = scaling.row_units
        self.agents.begin(side.from_setup, setups, side.follows)

    def start_prices(self) -> Array:
        """Return λ for the scaled cost and rows."""
        scaling = self.agents.scaling
        return self.warm.prices * scaling.cost * scaling.row_units if self.warm else 0 * scaling.rhs


@dataclass(frozen=True)
class Method:
    """An algorithm, its options and what it can do. Nothing outside `methods/` goes by its name."""

    run: Callable[[Run], None]  # reports rounds to the monitor until that has a verdict
    tol: float = 1e-6
    max_iter: int = 500
    options: tuple[str, ...] = ()  # the fields of `Settings` that it uses, beside those for stopping
    is_central: bool = False  # it solves the uncut problem in one place, and has no point to show until it ends
    gathers_problems: bool = False  # the agents disclose their whole problems to the coordinator
    has_own_local_steps: bool = False  # it calls Ipopt only if that is the user's, through cyipopt
    takes_newton_steps: bool = True  # so a step is no longer than 1
    is_scaled: bool = True  # whether its penalties apply to the scaled problem
    textbook: "Method | None" = None  # the printed algorithm, where this one departs from it
    name: str = ""  # set by the registry

    def in_form(self, settings: Settings) -> "Method":
        """Return the form that the settings ask for. A run that is to have no coordinator never gets one."""
        method = self
        if settings.textbook and self.textbook is not None:
            method = replace(self.textbook, name=self.name)
        if settings.peer_to_peer and "peer_to_peer" not in method.options and not method.is_central:
            raise InputError(
                f"peer_to_peer needs a method without a coordinator, such as admm or dsqp, not {self.name}."
            )
        return method

    def unused(self, settings: Settings) -> dict[str, str]:
        """Return the settings that were changed to no effect, each with a reason where one is needed."""
        unused = {name: "" for name in settings.changed() if name not in (*STOPPING, *self.options)}
        if self.has_own_local_steps and settings.ipopt_options is not None and settings.nlp_solver != "cyipopt":
            unused["ipopt_options"] = " The local steps call Ipopt only with nlp_solver cyipopt."
        if self.takes_newton_steps and (settings.step_size or 0) > 1:
            unused.setdefault("step_size", " A Newton step is never longer than 1.")
        return unused


@dataclass(frozen=True)
class Setup:
    """What an agent is told when a method begins."""

    settings: Settings
    tol: float
    scale: float  # on the cost
    row_units: Array
    start: Solution | None
    seen: Solution | None
    around: Surroundings
    is_scaled: bool = True  # whether the agent is to solve its scaled problem
    shows_scaled: bool = True  # whether a LocalAgent shows its method that one, or the model's own units


def scaled_problem(local: LocalProblem, setup: Setup) -> LocalProblem:
    return local.scaled(setup.scale, setup.row_units, setup.seen, setup.around) if setup.is_scaled else local


class Side:
    """An agent's side of a method. A subclass declares an operation for each message."""

    follows = False  # whether it starts from what earlier sides left behind

    def __init__(self, local: LocalProblem, setup: Setup) -> None:
        self.local, self.setup = local, setup

    @classmethod
    def from_setup(cls, local: LocalProblem, setup: Setup) -> Self:
        """Make the side from the agent's problem in its own units."""
        return cls(scaled_problem(local, setup), setup)

    def iterate(self) -> Iterate:
        """Return the point that the last round reported, with multipliers in the cost's own units."""
        raise NotImplementedError

    def solution(self) -> Solution:
        return self.local.solution(self.iterate())

    def proximal_weights(self) -> Array:
        chosen: Mapping[str, float] = self.setup.settings.sigma or {}
        return self.local.per_variable({**self.local.subproblem.proximal_weights, **chosen})


SideClass = TypeVar("SideClass", bound=type[Side])


def begins(name: str) -> Callable[[SideClass], SideClass]:
    """Declare the operation that gives an agent a side of this class. A subclass needs its own, or travels as code."""

    def declare(side: SideClass) -> SideClass:
        operation(name, On.LOCAL, Effect.NEXT_SIDE if side.follows else Effect.NEW_SIDE)(side.from_setup)
        return side

    return declare


def fetch_solutions(agents: Agents) -> list[Solution]:
    return agents.manage(own_solution)


@operation("method.solution", On.AGENT)
def own_solution(agent: Agent) -> Solution:
    return agent.side.solution() if agent.side else agent.local.solution(agent.local.iterate())


@operation("method.constraint_sizes", On.AGENT)
def constraint_sizes(agent: Agent) -> dict[str, Entries]:
    return agent.side.local.constraint_sizes(agent.side.iterate()) if agent.side else {}


def require_variables(agents: Agents, sigma: Mapping[str, float]) -> None:
    """Refuse an entry of Σ for a variable that no agent has."""
    known = sorted(set().union(*agents.manage(_variable_names)))
    for name in sigma:
        if name not in known:
            hint = f"{suggest(name, known)} The variables are {', '.join(known)}."
            raise InputError(f"sigma names {name!r}, which is not a variable.{hint}")


@operation("method.variable_names", On.AGENT, Effect.NONE)
def _variable_names(agent: Agent) -> set[str]:
    return {name.rpartition(".")[2] for name, span in agent.local.extraction.variables.items() if span.keys}
