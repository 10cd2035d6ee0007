"""Tests outages at a given dispatch, the cheap way first. Each worker has a tester, with a share of the list."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from opfdist.arrays import Array
from opfdist.cells.cell import Cell, Key
from opfdist.cells.check import excesses
from opfdist.dimensions.outages.assessment import Assessment, assess
from opfdist.dimensions.outages.dimension import Outages
from opfdist.dimensions.outages.power_flow import proposed_state
from opfdist.dimensions.outages.set_points import SetPoints
from opfdist.grid.network import Network
from opfdist.models.component import Component, State
from opfdist.models.components.outage import Response
from opfdist.models.components.storage import Backup
from opfdist.problem.separable import Subproblem
from opfdist.runtime.host import Agent

Pair = tuple[Key, str]  # an intact cell, and an outage
Limit = tuple[str, int]  # a kind of limit, and an element's position


@dataclass(frozen=True)
class Doubt:
    """An outage that no test has shown to be secure, and what the power flow after it breaks."""

    worst: dict[Limit, float]  # the largest relative violation of each kind; none if there is no power flow

    @property
    def limits(self) -> dict[Limit, float]:
        """Those that call for another dispatch. Set-points mend most voltages, so they count only if alone."""
        return {limit: own for limit, own in self.worst.items() if limit[0] != "vm"} or self.worst

    @property
    def violation(self) -> float:
        return max(self.limits.values(), default=np.inf)


@dataclass(frozen=True)
class Task:
    states: dict[Key, State]  # of the intact cells
    pairs: Sequence[Pair]
    tolerance: float  # on the relative violation


@dataclass(frozen=True)
class Tester:
    """A job beside the agents, on one of their workers."""

    name: str
    size: int
    outages: Outages
    intact: dict[Key, Cell]

    def build(self) -> Subproblem:
        return Subproblem(None, {})


def run_tests(agent: Agent, task: Task) -> list[Assessment | Doubt]:
    """Return an assessment of each outage that is secure, by itself or with other set-points."""
    tester = agent.part
    assert isinstance(tester, Tester)
    holds_voltages = tester.outages.rules.hold_voltages
    searches: dict[Key, SetPoints] = defaultdict(lambda: SetPoints(holds_voltages))
    cells = (tester.outages.after(tester.intact[key], name) for key, name in task.pairs)
    with np.errstate(all="ignore"):
        return [_tested(cell, task, holds_voltages, searches[cell.key[:-1]]) for cell in cells]


def _tested(cell: Cell, task: Task, holds_voltages: bool, search: SetPoints) -> Assessment | Doubt:
    intact, worst = task.states[cell.key[:-1]], {}
    narrowed = _with_known_charge(cell, task.states)
    if (state := proposed_state(narrowed, intact, holds_voltages)) and not (worst := _broken(cell, state, task)):
        return assess(cell, task.states | {cell.key: state}, is_acted_on=False)
    has_choice = not (cell.form.is_linear and cell.component(Response).shares is not None)
    if has_choice and (state := search.proposed_state(narrowed, intact)) and not _broken(cell, state, task):
        return assess(cell, task.states | {cell.key: state}, is_acted_on=True)
    return Doubt(worst)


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


def _broken(cell: Cell, state: State, task: Task) -> dict[Limit, float]:
    found = excesses(cell, task.states | {cell.key: state})
    shares = {kind: amount / size for kind, (amount, size) in found.items() if len(amount)}
    return {(kind, int(own.argmax())): own.max() for kind, own in shares.items() if not own.max() <= task.tolerance}
