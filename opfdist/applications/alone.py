"""Solves the OPF of one operator alone, for the studies that ask what it can do without the others.

The caller states the problem as a case or as cells: those of a `Subgrid`, with an `Exchange` in the place of its
neighbours. A `CellSolver` solves them through the chain of drivers, and keeps their model for the next problem that
differs only in its numbers.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from opfdist.arrays import Array
from opfdist.cells.assembler import Group, Interconnections, assemble
from opfdist.cells.cell import Cell, Key
from opfdist.cells.state import own_states
from opfdist.dimensions.options import Statement
from opfdist.dimensions.outages.dimension import Outages
from opfdist.drivers.chain import for_one_problem
from opfdist.drivers.task import Task
from opfdist.engine.controls import Controls
from opfdist.engine.engine import Engine
from opfdist.engine.request import Request
from opfdist.engine.solve import Outcome
from opfdist.errors import InputError
from opfdist.grid.grid import Grid
from opfdist.grid.network import Network
from opfdist.methods.registry import find_method
from opfdist.methods.settings import Settings
from opfdist.models.component import Component, State
from opfdist.models.components.agreements import Agreements, SoftAgreements
from opfdist.models.components.costs import Costs
from opfdist.models.components.exchange import ImportCost
from opfdist.models.components.objectives import Redispatch
from opfdist.models.components.offers import Order
from opfdist.models.components.soft_limits import Overload, VoltageExcess
from opfdist.opf.case import Case, Dimension
from opfdist.opf.problem import CellProblem
from opfdist.opf.whole import WholeCase
from opfdist.partition.cut import Partition, Region
from opfdist.problem.separable import SeparableProblem
from opfdist.problem.violation import Violation
from opfdist.region_agent.answers import BindingLimit
from opfdist.runtime.agents import Agents
from opfdist.runtime.interrupts import interrupted
from opfdist.runtime.placement import Placement

_TOL = 1e-7  # tighter than a solve's default, so that the exchange settles and an outline's corners are sharp
_MAX_ITER = 300  # an operator that needs more is taken to have no solution
_EASIER = (1e-2, 1e-4, 1.0)  # the shares of the prices on limits at which a start is sought, in turn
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

    states: list[State]  # of each cell of the intact grid
    violation: Violation
    outcome: Outcome


class CellSolver:
    """Solves one problem after another with Ipopt, in this process. `cell_solver` makes one."""

    def __init__(self, engine: Engine, statement: Statement) -> None:
        self._solve_task = for_one_problem(statement, engine)

    def solve(self, stated: Case | Sequence[Cell], near: Optimum | None = None) -> Optimum | None:
        """Return the optimum, or None if none is found or Ctrl-C ends the solve. `near` is tried first as a start."""
        problem: CellProblem
        if isinstance(stated, Case):
            problem = WholeCase(stated, Partition(np.zeros(len(stated.network.buses), int), [1]), is_central=True)
        else:
            problem = _OneAgent(stated)
        start = (lambda _: near.outcome.state) if near else None
        outcome = self._solve_task(Task(problem, start, is_guess=True, wants_diagnosis=False))
        if not outcome.is_optimal or outcome.state is None:
            return None
        assert isinstance(outcome.formulation, CellProblem)
        cells = outcome.formulation.members[0].cells  # screening may have added outages
        states = own_states(cells, outcome.state.solutions[0])
        return Optimum([states[cell.key] for cell in cells if cell.is_shown], outcome.violation, outcome)

    def solve_soft(self, case: Case, prices: "LimitPrices", near: Optimum | None = None) -> Optimum | None:
        """Solve a case that has its `Neighbours`, with its limits soft at these prices.

        At a very high price Ipopt leaves a limit only in tiny steps. So a solve at lower prices gives the start. That
        one buys its imports in place of delivering an order, for which it would pay to break the limits.
        """
        neighbours = case.dimension(Neighbours)
        wanted = case.with_dimensions(replace(neighbours, prices=prices))
        found = None if near is None else self.solve(wanted, near)
        unordered = [tuple(map(_without_order, parts)) for parts in neighbours.last]
        for share in _EASIER:
            if found is not None or interrupted():
                break
            lower = LimitPrices(share * prices.overload_cost, share * prices.voltage_cost)
            start = self.solve(case.with_dimensions(replace(neighbours, last=unordered, prices=lower)))
            found = None if start is None else self.solve(wanted, start)
        return found


def _without_order(part: Component) -> Component:
    return ImportCost(part.price.real / 10) if isinstance(part, Order) else part


@contextmanager
def cell_solver(settings: Settings | None = None, statement: Statement | None = None) -> Iterator[CellSolver]:
    """Yield a solver with an engine of its own. Of the user's `settings`, only those for Ipopt apply.

    It has the drivers that the `statement` asks for. With outages among those, it takes cases and no bare cells.
    """
    given = settings or Settings()
    ours = Settings(tol=_TOL, max_iter=_MAX_ITER, nlp_solver=given.nlp_solver, ipopt_options=given.ipopt_options)
    request = Request(
        find_method("central"), ours, Placement(), Controls(), recorded={}, unused={}, stated={}, for_method=None
    )
    with Engine(request) as engine, engine.running():
        yield CellSolver(engine, statement or Statement())


@dataclass(frozen=True)
class LimitPrices:
    """What it costs to break a limit for an hour, in the units of the options with these names."""

    overload_cost: float  # of a MVA above a rating, or of a MW or Mvar beyond an agreed limit
    voltage_cost: float  # of 0.01 pu outside a bus's band

    @classmethod
    def default(cls, cells: Sequence[Cell], largest_mw: float = 0.0) -> "LimitPrices":
        """Return prices at which an operator does all that it can before it breaks a limit.

        With c the dearest price of a MWh, a MVA costs 100·c. With S the largest load or unit in MW, 0.01 pu costs
        100·c·S. So they follow the currency and the size of the grid, and not its base power. S may be given.
        """
        overload = max((part.price for part in cells[0].components if isinstance(part, Overload)), default=0.0)
        dearest = max(dearest_price(cells), overload)
        largest = largest_mw or max(largest_power(cell.actual) for cell in cells) or 1.0
        return cls(_DEARER * dearest, _DEARER * dearest * largest)


def dearest_price(cells: Sequence[Cell]) -> float:
    """Return the highest price of a MWh in the objective: of a unit, of imports, or of shedding or curtailment."""
    prices: list[Any] = [0.0]
    for cell in cells:
        for part in cell.components:
            if isinstance(part, Costs) and part.is_minimised:
                prices += [curve(1.0) - curve(0.0) for curve in cell.actual.gens.cost_p if curve is not None]
            elif isinstance(part, Redispatch):
                prices += [*part.up_cost.ravel(), *part.down_cost.ravel()]
            elif not isinstance(part, Overload | VoltageExcess):
                bids = getattr(part, "bids", None)
                prices += [*np.ravel(getattr(part, "price", 0.0)), *(() if bids is None else bids.values.ravel())]
    return float(np.nanmax(np.abs(prices))) or 1.0


def largest_power(network: Network) -> float:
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


PerPeriod = Sequence[tuple[Component, ...]]


@dataclass(frozen=True)
class Neighbours(Dimension):
    """It makes no further cells. It gives each period's cell what stands for the other operators."""

    last: PerPeriod = ()  # the components that follow the cell's own
    first: PerPeriod = ()
    prices: LimitPrices | None = None  # at which the limits are soft

    def expand(self, cell: Cell) -> list[Cell]:
        period = dict(cell.key).get("period", 0)
        first, last = (parts[period] if parts else () for parts in (self.first, self.last))
        cell = replace(cell, components=(*first, *cell.components, *last))
        return [cell if self.prices is None else with_soft_limits(cell, self.prices)]

    def labels(self, cell: Cell) -> dict[str, Any]:
        return {}


def before_outages(case: Case, added: Dimension) -> Case:
    """Return the case with one more dimension. The outages stay last, to be made from the intact grid's cells."""
    outages = [part for part in case.dimensions if isinstance(part, Outages)]
    return replace(case, dimensions=(*without_outages(case).dimensions, added, *outages))


def without_outages(case: Case) -> Case:
    return replace(case, dimensions=tuple(part for part in case.dimensions if not isinstance(part, Outages)))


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

    Once the operator has failed to meet its limits, they are soft: at the `prices`, or else at its own default ones.
    """

    def __init__(self, solver: CellSolver, prices: LimitPrices | None = None) -> None:
        self._solver, self._prices, self._is_soft = solver, prices, False
        self._last: Optimum | None = None

    def plan(self, case: Case, is_near_the_last: bool = True) -> Optimum | None:
        """`case` has its `Neighbours`."""
        near = self._last if is_near_the_last else None
        if not self._is_soft:
            self._last = self._solver.solve(case, near)
            if self._last is not None or interrupted():
                return self._last
            self._is_soft, near = True, None
            self._prices = self._prices or LimitPrices.default(without_outages(case).cells())
        assert self._prices is not None
        self._last = self._solver.solve_soft(case, self._prices, near)
        return self._last
