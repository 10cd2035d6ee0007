"""The dispatch of a study's operators who each optimise alone.

From the lowest level up, each plans at a fixed price and voltage, with the plans of those below it as fixed loads. The
transmission operator then serves the exchange. The voltages that it chooses change the other grids' losses, so the two
are repeated until the exchange has settled. Arrays have a row for each cell.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from opfdist.applications.alone import best_effort, solve_model
from opfdist.arrays import Array
from opfdist.cells.cell import Cell
from opfdist.cells.check import snapshot
from opfdist.cells.model import CellModel
from opfdist.cells.state import gather
from opfdist.dimensions.options import Statement
from opfdist.dimensions.read import case_of
from opfdist.grid.network import Network
from opfdist.grid.study.alone import Tree, View, without_limits
from opfdist.methods.settings import Settings
from opfdist.models.component import State
from opfdist.models.components.exchange import Exchange, imports
from opfdist.models.forms.base import branch_limits
from opfdist.opf.case import Case
from opfdist.runtime.interrupts import interrupted

_SETTLED = 1e-7  # per unit: a change in the exchange that ends the passes
_PASSES = 30
_UNDAMPED = 4  # passes; after them half steps, because a large feeder makes the exchange swing
_OF_THE_FLOW = ("vm", "va", "pg", "qg")  # what a power flow decides; all else stays as planned


class NoPoint(Exception):
    """The operators alone reach no operating point."""


def uncoordinated(
    case: Case, tree: Tree, prices: Mapping[str, Array], voltage: float | None, settings: Settings
) -> list[State]:
    """Return each cell's state. `prices` holds what each feeder pays a MWh."""
    alone = _Alone(case, tree, settings)
    for operator in sorted(prices, key=lambda name: -tree.levels[name]):
        view = tree.view(tree.operator == operator)
        plan = alone.plan(
            view, tree.assumed(view, voltage), prices[operator], f"{operator} finds no dispatch of its own"
        )
        alone.exports[:, view.above] += [imports(state)[view.sources] for state in plan]
    top, rest = tree.view(tree.level == 0), tree.view(tree.level > 0)
    flows = _PowerFlows(case, rest, alone.states, settings)
    for number in range(_PASSES):
        alone.plan(top, top.network, np.zeros(len(alone.states)), "the exchange cannot be served")
        below = [flows.at(cell, state.vm[rest.above], state.va[rest.above]) for cell, state in enumerate(alone.states)]
        change = np.array([imports(state)[rest.sources] for state in below]) - alone.exports[:, rest.above]
        if np.abs(change).max() < _SETTLED:
            for cell, whole, own in zip(alone.cells, alone.states, below, strict=True):
                _put(cell, whole, rest, own, _OF_THE_FLOW)
            _pay_for_excesses(alone.cells, alone.states)
            return alone.states
        alone.exports[:, rest.above] += change * (1.0 if number < _UNDAMPED else 0.5)
    raise NoPoint(f"the exchange does not settle in {_PASSES} passes")


class _Alone:
    """Gathers the operators' plans into states of the whole grid."""

    def __init__(self, case: Case, tree: Tree, settings: Settings) -> None:
        self._case, self._settings, self.cells = case, settings, case.cells()
        self.states = [gather(cell, ()) for cell in self.cells]
        self.exports = np.zeros((len(self.cells), len(tree.operator)), complex)  # to the levels below, by bus

    def plan(self, view: View, network: Network, prices: Array, otherwise: str) -> list[State]:
        own = self._case.network.find("bus", _own_ids(view, "bus"))
        exports = np.pad(self.exports[:, own], ((0, 0), (0, len(view.above))))
        cells = [
            replace(cell, components=(*cell.components, Exchange(view.sources, float(price), sent)))
            for cell, price, sent in zip(self._case.cells(network), prices, exports, strict=True)
        ]
        plan = _found(best_effort(cells, self._settings), otherwise)
        for cell, whole, state in zip(self.cells, self.states, plan, strict=True):
            _put(cell, whole, view, state, list(vars(whole)))
        return plan


class _PowerFlows:
    """The grids below the transmission grid as one, with their loads, taps and outputs as planned."""

    def __init__(self, case: Case, view: View, plans: Sequence[State], settings: Settings) -> None:
        self._view, self._settings = view, settings
        self._plain = case_of(replace(case.grid, agreements=()), Statement(model=case.form.name))
        self._planned = []
        for whole, cell, plan in zip(case.cells(), case.cells(view.network), plans, strict=True):
            own = _part(whole, plan, view)
            self._planned.append(_held_as_planned(cell.settled(own), own))
        self._last: dict[int, tuple[Array, State]] = {}

    def at(self, number: int, vm: Array, va: Array) -> State:
        voltages = np.append(vm, va)
        if number not in self._last or not np.array_equal(self._last[number][0], voltages):
            (cell,) = self._plain.cells(without_limits(replace(self._view, network=self._planned[number]).held(vm, va)))
            model = CellModel([replace(cell, components=(*cell.components, Exchange(self._view.sources)))])
            (state,) = _found(solve_model(model, self._settings), "the feeders' power flow has no solution")
            self._last[number] = voltages, state
        return self._last[number][1]


def _found(states: list[State] | None, otherwise: str) -> list[State]:
    if interrupted():
        raise KeyboardInterrupt
    if states is None:
        raise NoPoint(otherwise)
    return states


def _own_ids(view: View, element: str) -> Array:
    ids: Array = view.network.table(element).id
    return ids[: len(ids) - len(view.above)] if element == "bus" else ids


def _elements(cell: Cell) -> dict[str, str]:
    """Return the table by which each array of a cell's state goes."""
    return {own.price or own.name: own.element for own in cell.quantities.values()}


def _put(cell: Cell, whole: State, view: View, own: State, names: Sequence[str]) -> None:
    elements = _elements(cell)
    for name in names:
        ids = _own_ids(view, elements[name])
        getattr(whole, name)[cell.network.find(elements[name], ids)] = getattr(own, name)[: len(ids)]


def _part(cell: Cell, whole: State, view: View) -> State:
    elements, arrays = _elements(cell), {}
    for name, values in vars(whole).items():
        own = values[cell.network.find(elements[name], _own_ids(view, elements[name]))]
        arrays[name] = np.pad(own, (0, len(view.network.table(elements[name])) - len(own)))
    return State(**arrays)


def _held_as_planned(network: Network, plan: State) -> Network:
    """Hold all but the generators at reference buses."""
    gens, free = network.gens, np.isfinite(network.buses.va_reference)[network.gens.bus]
    held = {
        f"{power}_{end}": np.where(free, getattr(gens, f"{power}_{end}"), planned)
        for power, planned in (("p", plan.pg), ("q", plan.qg))
        for end in ("min", "max")
    }
    gens = replace(gens, **held, q_per_p=np.full(len(gens), np.nan), capability=0 * gens.capability)
    planned = {"p": plan.p_dcline, "q_from": plan.q_dcline_from, "q_to": plan.q_dcline_to}
    lines = replace(network.dclines, **{f"{name}_{end}": planned[name] for name in planned for end in ("min", "max")})
    return replace(network, gens=gens, dclines=lines)


def _pay_for_excesses(cells: Sequence[Cell], states: Sequence[State]) -> None:
    """Soft limits are paid for as they are passed, and not as that was planned."""
    by_key = {cell.key: state for cell, state in zip(cells, states, strict=True)}
    for cell, state in zip(cells, states, strict=True):
        buses = cell.network.buses
        if hasattr(state, "vm_over"):
            state.vm_under, state.vm_over = np.maximum([buses.vm_min - state.vm, state.vm - buses.vm_max], 0.0)
        if hasattr(state, "overload"):
            seen = snapshot(cell, by_key)
            rated, per_mva = (branch_limits(seen.network, state, extra) for extra in (0.0, 1.0))
            is_rated = np.isfinite(rated)
            needed = (np.abs(seen.flows)[is_rated] - rated[is_rated]) / (per_mva[is_rated] - rated[is_rated])
            by_end = np.zeros(rated.shape)
            by_end[is_rated] = needed
            state.overload = by_end.max(axis=0, initial=0.0)
