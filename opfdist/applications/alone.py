"""Solves the OPF of one operator alone, for the studies that ask what it can do without the others.

The caller states the problem as cells: those of a `Subgrid`, with an `Exchange` in the place of its neighbours. A
`CellSolver` solves them on the engine, and keeps their model for the next cells that differ only in their numbers.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from opfdist.agent.answers import BindingLimit
from opfdist.arrays import Array
from opfdist.cells.assembler import Group, Interconnections, assemble
from opfdist.cells.cell import Cell, Key
from opfdist.cells.state import own_states
from opfdist.drivers.task import Task, solving_once
from opfdist.engine.controls import Controls
from opfdist.engine.engine import Engine
from opfdist.engine.request import Request
from opfdist.errors import InputError
from opfdist.grid.grid import Grid
from opfdist.grid.network import Network
from opfdist.methods.base import WarmStart
from opfdist.methods.registry import find_method
from opfdist.methods.settings import Settings
from opfdist.models.component import Component, State
from opfdist.models.components.agreements import Agreements, SoftAgreements
from opfdist.models.components.soft_limits import Overload, VoltageExcess
from opfdist.opf.problem import CellProblem
from opfdist.partition.cut import Region
from opfdist.problem.separable import SeparableProblem
from opfdist.problem.violation import Violation
from opfdist.runtime.agents import Agents
from opfdist.runtime.interrupts import interrupted
from opfdist.runtime.placement import Placement

_TOL = 1e-7  # tighter than a solve's default, so that the exchange settles and an outline's corners are sharp
_MAX_ITER = 300  # an operator that needs more is taken to have no solution
_DEARER = 100.0  # how many times dearer it is to break a limit than to move the dearest unit


def require_study(grid: Grid) -> None:
    if not grid.is_study:
        raise InputError(
            f"{grid.name} is not a study, so it has no feeders. "
            "Give a study's .toml file or a Study, or find the operators in this case with the partition operator."
        )


class _OneAgent(CellProblem):
    """Some cells as the problem of a single agent. Only its states are read, so it has no tables."""

    def __init__(self, cells: Sequence[Cell]) -> None:
        no_ties = np.empty(0, int)
        region = Region(1, cells[0].network, no_ties, no_ties)
        ungrouped = [replace(cell, group=()) if cell.group else cell for cell in cells]
        self._members, self._problem = assemble([region], [ungrouped], Interconnections(np.empty(0), 0))

    @property
    def members(self) -> list[Group]:
        return self._members

    @property
    def problem(self) -> SeparableProblem:
        return self._problem

    @property
    def keys(self) -> list[Key]:
        return self._members[0].keys

    def binding_limits(self, agents: Agents) -> list[BindingLimit]:
        return []


class Optimum(NamedTuple):
    """A solution that has passed the independent check."""

    states: list[State]  # of each cell
    violation: Violation
    start: WarmStart | None  # for a later solve of the same cells with other numbers


class CellSolver:
    """Solves one problem after another with Ipopt, in this process. `cell_solver` makes one."""

    def __init__(self, engine: Engine) -> None:
        self._solve_task = solving_once(engine)

    def solve(self, cells: Sequence[Cell], near: Optimum | None = None) -> Optimum | None:
        """Return the optimum, or None if none is found or Ctrl-C ends the solve. `near` is tried first as a start."""
        start = (lambda _: near.start) if near else None
        outcome = self._solve_task(Task(_OneAgent(cells), start, is_guess=True, wants_diagnosis=False))
        if not outcome.is_optimal or outcome.state is None:
            return None
        states = own_states(cells, outcome.state.solutions[0])
        return Optimum(list(states.values()), outcome.violation, outcome.state)


@contextmanager
def cell_solver(settings: Settings | None = None) -> Iterator[CellSolver]:
    """Yield a solver with an engine of its own. Of the user's `settings`, only those for Ipopt apply."""
    given = settings or Settings()
    ours = Settings(tol=_TOL, max_iter=_MAX_ITER, nlp_solver=given.nlp_solver, ipopt_options=given.ipopt_options)
    request = Request(
        find_method("central"), ours, Placement(), Controls(), recorded={}, unused={}, stated={}, for_method=None
    )
    with Engine(request) as engine, engine.running():
        yield CellSolver(engine)


@dataclass(frozen=True)
class LimitPrices:
    """What it costs to break a limit for an hour, in the units of the options with these names."""

    overload_cost: float  # of a MVA above a rating, or of a MW or Mvar beyond an agreed limit
    voltage_cost: float  # of 0.01 pu outside a bus's band

    @classmethod
    def default(cls, cells: Sequence[Cell]) -> "LimitPrices":
        """Return prices at which an operator does all that it can before it breaks a limit.

        With c the dearest price of a MWh, a MVA costs 100·c. With S the largest load or unit in MW, 0.01 pu costs
        100·c·S. So they follow the currency and the size of the grid, and not its base power.
        """
        curves = [curve for cell in cells for curve in cell.actual.gens.cost_p if curve is not None]
        priced = [part for cell in cells for part in cell.components if not isinstance(part, VoltageExcess)]
        prices = [curve(1.0) - curve(0.0) for curve in curves] + [getattr(part, "price", 0.0) for part in priced]
        dearest = max(map(abs, prices), default=0.0) or 1.0
        largest = max(_largest_power(cell.actual) for cell in cells) or 1.0
        return cls(_DEARER * dearest, _DEARER * dearest * largest)


def _largest_power(network: Network) -> float:
    """Return the largest load or finite limit on a unit's P, in MW."""
    powers = np.abs(np.concatenate([network.loads.power, network.gens.p_min, network.gens.p_max]))
    return float(powers[np.isfinite(powers)].max(initial=0.0)) * network.base_mva


def with_soft_limits(cell: Cell, prices: LimitPrices) -> Cell:
    """Let ratings, voltage bands and agreed limits be broken at a price, and drop the limits on angles.

    A limit that the user has already made soft keeps the user's price.
    """
    components = [
        SoftAgreements(part.agreed, prices.overload_cost) if isinstance(part, Agreements) else part
        for part in cell.components
    ]
    soft_limits: list[Component] = [Overload(prices.overload_cost)]
    if "q" in cell.form.powers:
        soft_limits.append(VoltageExcess(prices.voltage_cost))
    present = set(map(type, components))
    components += [limit for limit in soft_limits if type(limit) not in present]
    unlimited = np.full(len(cell.network.branches), np.inf)
    branches = replace(cell.network.branches, angle_min=-unlimited, angle_max=unlimited)
    return replace(cell, network=replace(cell.network, branches=branches), components=tuple(components))


def held_as_planned(network: Network, plan: State, has_free_p: Array, has_free_q: Array) -> Network:
    """Fix each DC line at its planned powers, and each generator at those of its powers that are not free."""
    gens = network.gens
    held = {
        f"{power}_{end}": np.where(is_free, getattr(gens, f"{power}_{end}"), planned)
        for power, planned, is_free in (("p", plan.pg, has_free_p), ("q", plan.qg, has_free_q))
        for end in ("min", "max")
    }
    gens = replace(gens, **held, q_per_p=np.full(len(gens), np.nan), capability=gens.capability * has_free_q[:, None])
    planned = {"p": plan.p_dcline, "q_from": plan.q_dcline_from, "q_to": plan.q_dcline_to}
    lines = replace(network.dclines, **{f"{name}_{end}": planned[name] for name in planned for end in ("min", "max")})
    return replace(network, gens=gens, dclines=lines)


class Planner:
    """Solves one operator's OPF as often as its numbers change, each time from its last plan.

    Once the operator has failed to meet its limits, they are soft, at the default prices.
    """

    def __init__(self, solver: CellSolver) -> None:
        self._solver = solver
        self._last: Optimum | None = None
        self._prices: LimitPrices | None = None  # None while the limits are hard

    def plan(self, cells: Sequence[Cell]) -> Optimum | None:
        if self._prices is None:
            self._last = self._solver.solve(cells, self._last)
            if self._last is not None or interrupted():
                return self._last
            self._prices = LimitPrices.default(cells)
        self._last = self._solver.solve([with_soft_limits(cell, self._prices) for cell in cells], self._last)
        return self._last
