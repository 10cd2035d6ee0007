"""Tests outages at a given dispatch, the cheap way first. Each worker has a tester, which gets a share of the list."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from opfdist.arrays import Array
from opfdist.cells.cell import Cell, Key
from opfdist.cells.check import excesses
from opfdist.dimensions.outages.assessment import Assessment, assess
from opfdist.dimensions.outages.outage_model import AfterOutage, OutageModels
from opfdist.dimensions.outages.power_flow import power_flow, with_new_set_points
from opfdist.dimensions.outages.rules import Rules
from opfdist.grid.network import Network
from opfdist.models.component import Component, State
from opfdist.models.components.outage import Contingency, Response
from opfdist.models.components.storage import Backup
from opfdist.problem.separable import Subproblem
from opfdist.runtime.host import Agent
from opfdist.runtime.operations import Effect, On, operation

Pair = tuple[Key, str]  # an intact cell, and an outage
Limit = tuple[str, int]  # a kind of limit, and an element's position


@dataclass(frozen=True)
class Violations:
    """What the power flow breaks after an outage that no test has shown to be secure."""

    worst: dict[Limit, float]  # the largest relative violation of each kind; empty if there is no power flow

    @property
    def limits(self) -> dict[Limit, float]:
        """Those that call for another dispatch. Set-points mend most voltages, so they count only if alone."""
        return {limit: amount for limit, amount in self.worst.items() if limit[0] != "vm"} or self.worst

    @property
    def largest(self) -> float:
        return max(self.limits.values(), default=np.inf)


@dataclass(frozen=True)
class Tests:
    """A request to a tester."""

    dispatch: dict[Key, dict[str, Array]]  # the arrays of each intact cell's State
    pairs: Sequence[Pair]
    tolerance: float  # on the relative violation


@dataclass(frozen=True)
class Tester:
    """A job beside the agents, on one of their workers. Its models outlive a change of the cells."""

    name: str
    size: int
    rules: Rules
    outages: Mapping[str, Contingency]
    intact: dict[Key, Cell]

    def build(self) -> Subproblem:
        return Subproblem(OutageModels(), {})

    def renew(self, old: Subproblem) -> Subproblem:
        return old

    @np.errstate(all="ignore")
    def run(self, tests: Tests, models: OutageModels) -> list[Assessment | Violations]:
        """Return an assessment of each outage that is secure, by itself or with other set-points."""
        states = {key: State(**arrays) for key, arrays in tests.dispatch.items()}
        found: dict[Pair, Assessment | Violations] = {}
        for key in dict.fromkeys(key for key, _ in tests.pairs):
            intact = self.intact[key]
            branches = self.rules.rated(intact.settled(states[key])).branches
            for name in (name for other, name in tests.pairs if other == key):
                cell = self.rules.after(intact, name, self.outages[name])
                after = AfterOutage(_with_known_charge(cell, states), states[key], branches, models)
                found[key, name] = self._tested(cell, after, states, tests.tolerance)
        return [found[pair] for pair in tests.pairs]

    def _tested(
        self, cell: Cell, after: AfterOutage, states: dict[Key, State], tolerance: float
    ) -> Assessment | Violations:
        def broken(state: State) -> dict[Limit, float]:
            found = excesses(cell, states | {cell.key: state})
            shares = {kind: amount / size for kind, (amount, size) in found.items() if len(amount)}
            return {(kind, int(s.argmax())): s.max() for kind, s in shares.items() if not s.max() <= tolerance}

        worst, holds_voltages = {}, self.rules.hold_voltages
        if (state := power_flow(after, holds_voltages)) and not (worst := broken(state)):
            return assess(cell, states | {cell.key: state}, is_acted_on=False)
        has_choice = not (cell.form.is_linear and cell.component(Response).shares is not None)
        if has_choice and (state := with_new_set_points(after, holds_voltages)) and not broken(state):
            return assess(cell, states | {cell.key: state}, is_acted_on=True)
        return Violations(worst)


@operation("outage.test", On.AGENT, Effect.NONE)
def run_tests(agent: Agent, tests: Tests) -> list[Assessment | Violations]:
    assert isinstance(agent.part, Tester)
    return agent.part.run(tests, agent.subproblem.model)


@dataclass(frozen=True)
class _PowerRange(Component):
    """Further limits on each generator's P."""

    lower: Array
    upper: Array

    def adjust(self, network: Network) -> Network:
        gens = network.gens
        p_min, p_max = np.clip([self.lower, self.upper], gens.p_min, gens.p_max)
        return replace(network, gens=replace(gens, p_min=p_min, p_max=p_max))


def _with_known_charge(cell: Cell, states: dict[Key, State]) -> Cell:
    """At a given dispatch, what storage can back up is a plain limit on its P, which the proposals then respect."""
    backup = next((part for part in cell.components if isinstance(part, Backup)), None)
    if backup is None:
        return cell
    linked = {link.name: states[link.source] for link in cell.links if link.source is not None}
    return replace(cell, components=(*cell.components, _PowerRange(*backup.power_range(cell.network, linked))))
