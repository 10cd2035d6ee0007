"""The dispatch of a study's operators when each optimises alone.

1. From the lowest level up, each feeder plans at a fixed price and voltage. The plans of the feeders below it are
   fixed loads.
2. The transmission operator serves the exchange.
3. A power flow of the feeders, at the voltages that it has chosen, gives their real losses and so a new exchange.

Steps 2 and 3 repeat until the exchange settles. Each has one model, which takes the new numbers of each pass.

An operator whose limits are then broken may mend them: it plans again at the real voltages, and steps 2 and 3 follow.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from itertools import chain

import numpy as np

from opfdist.applications.alone import (
    CellSolver,
    LimitPrices,
    Neighbours,
    Optimum,
    PerPeriod,
    Planner,
    before_outages,
    held_as_planned,
    without_outages,
)
from opfdist.arrays import Array
from opfdist.cells.cell import Cell
from opfdist.cells.check import snapshot
from opfdist.cells.state import gather
from opfdist.dimensions.options import Statement
from opfdist.dimensions.outages.dimension import Outages
from opfdist.dimensions.read import case_of
from opfdist.grid.grid import COLUMNS, Grid
from opfdist.grid.study.alone import Hierarchy, Subgrid, without_limits
from opfdist.models.component import Component, Snapshot, State
from opfdist.models.components.exchange import Exchange, ImportCost, SourceVoltages, imports
from opfdist.models.components.outage import Contingency
from opfdist.models.forms.base import branch_limits
from opfdist.opf.case import Case
from opfdist.runtime.interrupts import interrupted

_SETTLED = 1e-7  # per unit: the passes end when the exchange changes by less
_PASSES = 30
_UNDAMPED = 4  # passes; after them half steps, because a large feeder makes the exchange swing
_MENDINGS = 12  # rounds. What is still broken after them is paid for
_MENDED = 1e-6  # per unit: the rounds end when no voltage changes by more
_POWER_FLOW_RESULTS = ("vm", "va", "pg", "qg")  # all else stays as planned


class NoOperatingPoint(Exception):
    """The operators alone reach no operating point. The message says why."""


Goals = Mapping[str, PerPeriod]  # by feeder: what it pays for its imports, or what it has been told to import


def plan_alone(dispatch: "Dispatch", prices: Mapping[str, Array], advance: Callable[[], object]) -> None:
    """Fill a new dispatch with the operators' first plans. `prices` holds what each feeder pays a MWh in each cell."""
    goals = buying_at(dispatch, prices)
    for feeder in dispatch.feeders:
        plan = Planner(dispatch.solver).plan(dispatch.case_of(dispatch.subgrids[feeder], goals[feeder]))
        dispatch.add_plan(feeder, required(plan, f"{feeder} finds no dispatch of its own").states)
        advance()
    dispatch.settle()


def buying_at(dispatch: "Dispatch", prices: Mapping[str, Array]) -> Goals:
    return {
        feeder: [(ImportCost(complex(price)),) if len(subgrid.sources) else () for price in prices[feeder]]
        for feeder, subgrid in dispatch.subgrids.items()
    }


class Dispatch:
    """The states of the whole grid, as they are put together from the operators' plans.

    Each feeder's subgrid has the buses above it at `voltage`, or else in the middle of their limits.
    """

    def __init__(self, case: Case, voltage: float | None, solver: CellSolver, flow_solver: CellSolver) -> None:
        self.case, self.intact, self.powers = case, without_outages(case), case.form.powers
        self.solver, self._flow_solver = solver, flow_solver
        self.hierarchy = hierarchy = Hierarchy(case.grid, case.network)
        levels = hierarchy.levels
        self.feeders = sorted(filter(levels.get, levels), key=lambda name: -levels[name])  # from the lowest level up
        self.subgrids = {
            name: hierarchy.at_voltage(hierarchy.subgrid(hierarchy.operator == name), voltage) for name in self.feeders
        }
        self.transmission = hierarchy.subgrid(hierarchy.level == 0)
        self._cells = self.intact.cells()
        self.states = [gather(cell, ()) for cell in self._cells]
        # What leaves each bus for the levels below it, in each cell, and each feeder's part of that.
        self._exports = np.zeros((len(self._cells), len(case.network.buses)), complex)
        self._imports: dict[str, Array] = {}
        self._planners: dict[LimitPrices | None, Planner] = {}  # of the transmission operator

    def case_of(self, subgrid: Subgrid, *further: PerPeriod) -> Case:
        """Return an operator's OPF, with the plans below it as fixed loads, and with the outages of its own grid."""
        exports = self._exports[:, self.case.network.find("bus", subgrid.ids("bus"))]
        buses = np.flatnonzero(exports.any(axis=0))
        parts = [
            (Exchange(subgrid.sources, buses, leaving[buses]), *chain(*own))
            for leaving, *own in zip(exports, *further, strict=True)
        ]
        outages = [_own_outages(part, subgrid) for part in self.case.dimensions if isinstance(part, Outages)]
        return before_outages(replace(self.case, network=subgrid.network).with_dimensions(*outages), Neighbours(parts))

    def voltages_above(self, feeder: str) -> PerPeriod:
        """Return what holds a feeder's sources at the voltages that the buses above it have so far.

        Only the differences between the angles matter, so they are turned to suit the start of the feeder's OPF.
        """
        subgrid, held = self.subgrids[feeder], list[tuple[Component, ...]]()
        for state in self.states:
            angles, assumed = state.va[subgrid.above], subgrid.network.buses.va_start[subgrid.sources]
            turn = np.mean(assumed - angles) if len(angles) else 0.0
            held.append((SourceVoltages(subgrid.sources, state.vm[subgrid.above], angles + turn),))
        return held

    def add_plan(self, feeder: str, plan: Sequence[State]) -> None:
        """Take a feeder's plan, in place of any earlier one. Its imports become loads of the level above."""
        subgrid = self.subgrids[feeder]
        self._copy_in(subgrid, plan, vars(self.states[0]))
        self._set_imports(feeder, np.array([imports(state)[subgrid.sources] for state in plan]))

    def _set_imports(self, feeder: str, powers: Array) -> None:
        self._exports[:, self.subgrids[feeder].above] += powers - self._imports.get(feeder, 0.0)
        self._imports[feeder] = powers

    def add_transmission(self, plan: Sequence[State]) -> None:
        self._copy_in(self.transmission, plan, vars(self.states[0]))

    def settle(self, prices: LimitPrices | None = None) -> None:
        """Once all feeders have planned, find the transmission grid's dispatch and the real operating point.

        If the transmission operator cannot meet its limits, it breaks them at the `prices`, or else at its own.
        """
        feeders = self.hierarchy.subgrid(self.hierarchy.level > 0)
        planner = self._planners.setdefault(prices, Planner(self.solver, prices))
        power_flow = _PowerFlow(self.intact, feeders, self.states, self._flow_solver)
        for number in range(_PASSES):
            plan = planner.plan(self.case_of(self.transmission))
            self.add_transmission(required(plan, "the exchange cannot be served").states)
            flows = power_flow.below(self.states)
            change = np.array([imports(state)[feeders.sources] for state in flows]) - self._exports[:, feeders.above]
            if np.abs(change).max() < _SETTLED:
                self._copy_in(feeders, flows, _POWER_FLOW_RESULTS)
                _measure_soft_limits(self._cells, self.states)
                return
            self._exports[:, feeders.above] += change if number < _UNDAMPED else change / 2
        raise NoOperatingPoint(f"the exchange does not settle in {_PASSES} passes")

    def mend(self, goals: Goals, prices: LimitPrices, breakers: Callable[[], Collection[str]]) -> str:
        """Let the operators whose limits are broken plan again at the real voltages, until those stay.

        `breakers` names them. A feeder with outages of its own plans again in any case. If a round reaches no operating
        point, the one before it stays, and the cause is returned.
        """
        menders = {name: Planner(self.solver, prices) for name in self.feeders if self._has_outages(name)}
        for number in range(_MENDINGS):
            if not (broken := breakers()) and (number or not menders):
                break
            menders |= {name: Planner(self.solver, prices) for name in broken if name not in menders}
            before = deepcopy(self.states)
            try:
                self._take_real_imports()
                for feeder in (name for name in self.feeders if name in menders):
                    case = self.case_of(self.subgrids[feeder], goals[feeder], self.voltages_above(feeder))
                    self.add_plan(feeder, required(menders[feeder].plan(case), f"{feeder} finds no dispatch").states)
                self.settle(prices)
            except NoOperatingPoint as cause:
                self.states = before
                return str(cause)
            if (
                max(np.abs(now.vm - then.vm).max() for now, then in zip(self.states, before, strict=True)) < _MENDED
                and number
            ):
                break
        return ""

    def _has_outages(self, feeder: str) -> bool:
        outages = (part for part in self.case.dimensions if isinstance(part, Outages))
        return any(_own_outages(part, self.subgrids[feeder]).listed for part in outages)

    def _take_real_imports(self) -> None:
        """Replace each feeder's planned imports with those of the real operating point."""
        by_key, network = (
            {cell.key: state for cell, state in zip(self._cells, self.states, strict=True)},
            self.case.network,
        )
        flows = np.array([snapshot(cell, by_key).flows for cell in self._cells])  # by cell, end and branch
        ends = np.array([network.branches.from_bus, network.branches.to_bus])
        self._exports[:], self._imports = 0.0, {}
        for feeder, subgrid in self.subgrids.items():
            own = network.find("branch", subgrid.ids("branch"))
            leaves = ends[:, own, None] == subgrid.above
            self._set_imports(feeder, np.einsum("ceb,eba->ca", flows[:, :, own], leaves))

    def _copy_in(self, subgrid: Subgrid, states: Sequence[State], names: Iterable[str]) -> None:
        """Copy the arrays with these names from a subgrid's states into those of the whole grid."""
        for cell, whole, part in zip(self._cells, self.states, states, strict=True):
            elements = _elements(cell)
            for name in names:
                ids = subgrid.ids(elements[name])
                getattr(whole, name)[cell.network.find(elements[name], ids)] = getattr(part, name)[: len(ids)]


def _own_outages(outages: Outages, subgrid: Subgrid) -> Outages:
    """Return the outages that take something from a subgrid. In a feeder, the grid above makes up for what is lost."""

    def is_own(lost: Contingency) -> bool:
        taken = {"branch": np.append(lost.branches, lost.weakened), "gen": lost.gens, "load": lost.loads}
        taken |= {"dcline": lost.dclines, "bus": lost.shunt_buses}
        return any(np.isin(ids, subgrid.ids(element)).any() for element, ids in taken.items())

    rules = outages.rules
    rules = replace(rules, weights=np.zeros_like(rules.weights)) if len(subgrid.above) else rules
    return replace(outages, listed={name: lost for name, lost in outages.listed.items() if is_own(lost)}, rules=rules)


class _PowerFlow:
    """The power flow of all feeders in all cells, with their loads, taps and outputs as planned."""

    def __init__(self, case: Case, feeders: Subgrid, plans: Sequence[State], solver: CellSolver) -> None:
        self._feeders, self._solver = feeders, solver
        self._plain_case = case_of(_without_rules(case.grid), Statement(model=case.form.name))
        self._planned = []
        for whole_cell, cell, whole in zip(case.cells(), case.cells(feeders.network), plans, strict=True):
            plan = _part_of(whole_cell, whole, feeders)
            network = cell.settled(plan)
            is_free = np.isfinite(network.buses.va_reference)[network.gens.bus]
            self._planned.append(replace(feeders, network=held_as_planned(network, plan, is_free, is_free)))
        self._cells: list[Cell] = []
        self._last: Optimum | None = None

    def below(self, states: Sequence[State]) -> list[State]:
        """Return the feeders' states at the voltages that these states of the whole grid have above them."""
        sources, above = self._feeders.sources, self._feeders.above
        voltages = [SourceVoltages(sources, state.vm[above], state.va[above]) for state in states]
        self._cells = self._cells or [self._cell(number, first) for number, first in enumerate(voltages)]
        cells = [
            replace(cell, components=(*cell.components, held)) for cell, held in zip(self._cells, voltages, strict=True)
        ]
        self._last = self._solver.solve(cells, self._last)
        return required(self._last, "the feeders' power flow has no solution").states

    def _cell(self, number: int, first: SourceVoltages) -> Cell:
        """Return one cell's power flow, which starts from the voltages of the first pass."""
        (cell,) = self._plain_case.cells(without_limits(self._planned[number].held_at(first.vm, first.va).network))
        return replace(cell, key=(("flow", number),), components=(*cell.components, Exchange(first.sources)))


def _without_rules(grid: Grid) -> Grid:
    """Return the grid without what only limits or prices a dispatch, since a power flow takes that as planned."""
    plain = {name: COLUMNS["gen"][name] for name in ("s_max_mva", "cos_phi_min", "q_curve", "stay", "curtailment_cost")}
    return replace(grid, gen=grid.gen.assign(**plain), load=grid.load.assign(curtailment_cost=np.nan), agreements=())


def required(optimum: Optimum | None, why_not: str) -> Optimum:
    """Return an optimum that a scheme cannot do without."""
    if interrupted():
        raise KeyboardInterrupt
    if optimum is None:
        raise NoOperatingPoint(why_not)
    return optimum


def _elements(cell: Cell) -> dict[str, str]:
    """Return the element, such as "bus", by which each array of a cell's state is indexed."""
    return {quantity.price or quantity.name: quantity.element for quantity in cell.quantities.values()}


def _part_of(cell: Cell, whole: State, subgrid: Subgrid) -> State:
    """Return a subgrid's part of a state of the whole grid, with zeros at its sources."""
    elements, arrays = _elements(cell), {}
    for name, values in vars(whole).items():
        inside = values[cell.network.find(elements[name], subgrid.ids(elements[name]))]
        arrays[name] = np.pad(inside, (0, len(subgrid.network.table(elements[name])) - len(inside)))
    return State(**arrays)


def _measure_soft_limits(cells: Sequence[Cell], states: Sequence[State]) -> None:
    """Replace the planned excesses over the user's soft limits with the real ones, which are what is paid for."""
    by_key = {cell.key: state for cell, state in zip(cells, states, strict=True)}
    for cell, state in zip(cells, states, strict=True):
        buses = cell.actual.buses
        if hasattr(state, "vm_over"):
            state.vm_under, state.vm_over = np.maximum([buses.vm_min - state.vm, state.vm - buses.vm_max], 0.0)
        if hasattr(state, "overload"):
            state.overload = overloads(snapshot(cell, by_key))


def overloads(seen: Snapshot) -> Array:
    """Return by how much each branch's rating would have to rise."""
    rated, raised_by_one = (branch_limits(seen.network, seen.state, extra) for extra in (0.0, 1.0))
    is_rated, by_end = np.isfinite(rated), np.zeros(rated.shape)
    excess = np.abs(seen.flows)[is_rated] - rated[is_rated]
    by_end[is_rated] = excess / (raised_by_one[is_rated] - rated[is_rated])
    return by_end.max(axis=0, initial=0.0)
