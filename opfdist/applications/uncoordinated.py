"""The dispatch of a study's operators when each optimises alone.

1. From the lowest level up, each feeder plans at a fixed price and voltage. The plans of the feeders below it are
   fixed loads.
2. The transmission operator serves the exchange.
3. A power flow of the feeders, at the voltages that it has chosen, gives their real losses and so a new exchange.

Steps 2 and 3 repeat until the exchange settles. Each has one model, which takes the new numbers of each pass.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from opfdist.applications.alone import CellSolver, Optimum, Planner, cell_solver, held_as_planned
from opfdist.arrays import Array
from opfdist.cells.cell import Cell
from opfdist.cells.check import snapshot
from opfdist.cells.state import gather
from opfdist.dimensions.options import Statement
from opfdist.dimensions.read import case_of
from opfdist.grid.grid import COLUMNS, Grid
from opfdist.grid.study.alone import Hierarchy, Subgrid, without_limits
from opfdist.methods.settings import Settings
from opfdist.models.component import State
from opfdist.models.components.exchange import Exchange, ImportCost, SourceVoltages, imports
from opfdist.models.forms.base import branch_limits
from opfdist.opf.case import Case
from opfdist.runtime.interrupts import interrupted

_SETTLED = 1e-7  # per unit: the passes end when the exchange changes by less
_PASSES = 30
_UNDAMPED = 4  # passes; after them half steps, because a large feeder makes the exchange swing
_POWER_FLOW_RESULTS = ("vm", "va", "pg", "qg")  # all else stays as planned


class NoOperatingPoint(Exception):
    """The operators alone reach no operating point. The message says why."""


def uncoordinated(
    case: Case, hierarchy: Hierarchy, prices: Mapping[str, Array], voltage: float | None, settings: Settings
) -> list[State]:
    """Return the state of each cell of the whole grid. `prices` holds what each feeder pays a MWh in each cell."""
    dispatch = Dispatch(case, hierarchy)
    with cell_solver(settings) as opf_solver, cell_solver(settings) as flow_solver:
        for feeder in sorted(prices, key=lambda name: -hierarchy.levels[name]):
            subgrid = hierarchy.at_voltage(hierarchy.subgrid(hierarchy.operator == feeder), voltage)
            plan = Planner(opf_solver).plan(dispatch.cells_of(subgrid, prices[feeder]))
            dispatch.add_plan(subgrid, _states(plan, f"{feeder} finds no dispatch of its own"))
        dispatch.settle(opf_solver, flow_solver)
    return dispatch.states


class Dispatch:
    """The states of the whole grid, as they are put together from the operators' plans."""

    def __init__(self, case: Case, hierarchy: Hierarchy) -> None:
        self._case, self._hierarchy, self._cells = case, hierarchy, case.cells()
        self.states = [gather(cell, ()) for cell in self._cells]
        # What leaves each bus for the levels below it, in each cell.
        self._exports = np.zeros((len(self._cells), len(case.network.buses)), complex)

    def cells_of(self, subgrid: Subgrid, prices: Array | None = None) -> list[Cell]:
        """Return an operator's OPF, with the plans below it as fixed loads. Imports cost each cell's price."""
        exports = self._exports[:, self._case.network.find("bus", subgrid.ids("bus"))]
        buses, cells = np.flatnonzero(exports.any(axis=0)), []
        for number, cell in enumerate(self._case.cells(subgrid.network)):
            components = [*cell.components, Exchange(subgrid.sources, buses, exports[number, buses])]
            if prices is not None and len(subgrid.sources):
                components.append(ImportCost(float(prices[number])))
            cells.append(replace(cell, components=tuple(components)))
        return cells

    def add_plan(self, subgrid: Subgrid, plan: Sequence[State]) -> None:
        """Take a feeder's plan. Its imports become loads of the level above."""
        self._copy_in(subgrid, plan, vars(self.states[0]))
        self._exports[:, subgrid.above] += [imports(state)[subgrid.sources] for state in plan]

    def settle(self, opf_solver: CellSolver, flow_solver: CellSolver) -> None:
        """Once all feeders have planned, find the transmission grid's dispatch and the real operating point."""
        hierarchy = self._hierarchy
        transmission, feeders = hierarchy.subgrid(hierarchy.level == 0), hierarchy.subgrid(hierarchy.level > 0)
        planner, power_flow = Planner(opf_solver), _PowerFlow(self._case, feeders, self.states, flow_solver)
        for number in range(_PASSES):
            plan = planner.plan(self.cells_of(transmission))
            self._copy_in(transmission, _states(plan, "the exchange cannot be served"), vars(self.states[0]))
            flows = power_flow.below(self.states)
            change = np.array([imports(state)[feeders.sources] for state in flows]) - self._exports[:, feeders.above]
            if np.abs(change).max() < _SETTLED:
                self._copy_in(feeders, flows, _POWER_FLOW_RESULTS)
                _measure_soft_limits(self._cells, self.states)
                return
            self._exports[:, feeders.above] += change if number < _UNDAMPED else change / 2
        raise NoOperatingPoint(f"the exchange does not settle in {_PASSES} passes")

    def _copy_in(self, subgrid: Subgrid, states: Sequence[State], names: Iterable[str]) -> None:
        """Copy the arrays with these names from a subgrid's states into those of the whole grid."""
        for cell, whole, part in zip(self._cells, self.states, states, strict=True):
            elements = _elements(cell)
            for name in names:
                ids = subgrid.ids(elements[name])
                getattr(whole, name)[cell.network.find(elements[name], ids)] = getattr(part, name)[: len(ids)]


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
        return _states(self._last, "the feeders' power flow has no solution")

    def _cell(self, number: int, first: SourceVoltages) -> Cell:
        """Return one cell's power flow, which starts from the voltages of the first pass."""
        (cell,) = self._plain_case.cells(without_limits(self._planned[number].held_at(first.vm, first.va).network))
        return replace(cell, key=(("flow", number),), components=(*cell.components, Exchange(first.sources)))


def _without_rules(grid: Grid) -> Grid:
    """Return the grid without what only limits or prices a dispatch, since a power flow takes that as planned."""
    plain = {name: COLUMNS["gen"][name] for name in ("s_max_mva", "cos_phi_min", "q_curve", "stay", "curtailment_cost")}
    return replace(grid, gen=grid.gen.assign(**plain), load=grid.load.assign(curtailment_cost=np.nan), agreements=())


def _states(optimum: Optimum | None, why_not: str) -> list[State]:
    if interrupted():
        raise KeyboardInterrupt
    if optimum is None:
        raise NoOperatingPoint(why_not)
    return optimum.states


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
        buses = cell.network.buses
        if hasattr(state, "vm_over"):
            state.vm_under, state.vm_over = np.maximum([buses.vm_min - state.vm, state.vm - buses.vm_max], 0.0)
        if hasattr(state, "overload"):
            seen = snapshot(cell, by_key)
            rated, raised_by_one = (branch_limits(seen.network, state, extra) for extra in (0.0, 1.0))
            is_rated, by_end = np.isfinite(rated), np.zeros(rated.shape)
            excess = np.abs(seen.flows)[is_rated] - rated[is_rated]
            by_end[is_rated] = excess / (raised_by_one[is_rated] - rated[is_rated])
            state.overload = by_end.max(axis=0, initial=0.0)
