"""Judges a dispatch of the whole grid: its cost, the limits that it breaks and their price, for each operator.

The limits are measured at the real operating point, whatever the operators had planned to pay for.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import median_low

import numpy as np
import pandas as pd

from opfdist.applications.alone import CellSolver, LimitPrices, Neighbours, before_outages, largest_power
from opfdist.applications.uncoordinated import Dispatch, overloads, required
from opfdist.arrays import Array
from opfdist.cells.cell import Cell, Key
from opfdist.cells.check import snapshot
from opfdist.drivers.task import answer_of
from opfdist.engine.solve import Outcome
from opfdist.grid.grid import Grid
from opfdist.grid.network import Network
from opfdist.models.component import Component, Snapshot, SoftViolation, State, unit_scale
from opfdist.models.components.agreements import Agreements
from opfdist.models.components.costs import Costs, costs_by_bus
from opfdist.models.components.exchange import SetPoints
from opfdist.models.components.objectives import Losses, Redispatch
from opfdist.models.components.soft_limits import VOLTAGE_STEP, Overload, VoltageExcess
from opfdist.opf.case import Case
from opfdist.opf.whole import WholeCase
from opfdist.results.tables import with_identity

_ABOVE_SHADOW = 2.0  # a chosen price is at least this many times the highest shadow price at the joint optimum
_BROKEN = 1e-5  # in per unit of voltage, in radians, or as a share of the rating or of the place's size
_LIMITS = (Overload, VoltageExcess, Agreements)  # the components whose own `value` is a price on limits
_COLUMNS = {"element": object, "id": int, "kind": object, "amount": float, "unit": object, "penalty": float}


def fair_prices(dispatch: Dispatch, limits: pd.DataFrame) -> LimitPrices:
    """Return prices at which it does not pay to break a limit at the joint optimum, whose binding `limits` these are.

    That optimum is then also one of the problem in which every limit may be broken at its price.
    """
    sizes = [largest_power(subgrid.network) for subgrid in dispatch.subgrids.values()]
    usual = LimitPrices.default(dispatch.intact.cells(), median_low(sizes))
    on_flows = limits["price"][limits["limit"].str.startswith(("rating", "agreed"))]
    on_voltages = VOLTAGE_STEP * limits["price"][limits["limit"].isin(("vm_min", "vm_max"))]
    pairs = (usual.overload_cost, on_flows), (usual.voltage_cost, on_voltages)
    return LimitPrices(*(_rounded_up(max([least, *(_ABOVE_SHADOW * shadow)])) for least, shadow in pairs))


def _rounded_up(price: float) -> float:
    """Return a price with two digits."""
    step = 10.0 ** (math.floor(math.log10(price)) - 1)
    return float(f"{math.ceil(price / step - 1e-9) * step:.3g}")


@dataclass(frozen=True)
class Point:
    """An operating point of the whole grid, with the states after those outages that are not secure by themselves."""

    case: Case
    states: Mapping[Key, State]

    @classmethod
    def of(cls, outcome: Outcome) -> "Point":
        problem = outcome.formulation
        assert isinstance(problem, WholeCase)
        return cls(problem.stated, problem.states(answer_of(outcome).shares))

    @classmethod
    def intact(cls, dispatch: Dispatch) -> "Point":
        keys = (cell.key for cell in dispatch.intact.cells())
        return cls(dispatch.intact, dict(zip(keys, dispatch.states, strict=True)))


def after_outages(dispatch: Dispatch, prices: LimitPrices, solver: CellSolver) -> Point:
    """Return a dispatch with what each outage comes to, under the same rules as at the joint optimum."""
    held = [(SetPoints(state),) for state in dispatch.states]
    case = before_outages(dispatch.case, Neighbours(first=held))
    found = required(solver.solve_soft(case, prices), "an outage leaves no operating point")
    return replace(point := Point.of(found.outcome), states={**point.states, **_as_planned(point, dispatch)})


def _as_planned(point: Point, dispatch: Dispatch) -> dict[Key, State]:
    """Return the intact states as they were planned. The solve has moved them by its tolerance."""
    planned = Point.intact(dispatch).states
    return {key: State(**vars(point.states[key]) | vars(state)) for key, state in planned.items()}


def broken_limits(point: Point, prices: LimitPrices) -> pd.DataFrame:
    """Return a row for each limit that is broken in each period and after each outage, with its penalty."""
    case, rows, homes = point.case, [], []
    for cell in case.cells():
        seen = snapshot(cell, point.states)
        for found, ids, is_broken in _measured(cell, seen, prices):
            amounts = found.amounts[is_broken] * unit_scale(found.unit, seen.network.base_mva)
            for number, amount in zip(ids[is_broken].tolist(), amounts.tolist(), strict=True):
                rows.append((found.element, number, found.kind, amount, found.unit, cell.weight * found.price * amount))
            homes += [cell] * len(amounts)
    table = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
    return case.labelled(with_identity(case.grid, table), homes)


def _measured(cell: Cell, seen: Snapshot, prices: LimitPrices) -> Iterator[tuple[SoftViolation, Array, Array]]:
    """Yield each kind of limit, with the numbers of its elements and which of them break it. A user's price holds."""
    buses, branches, vm = seen.network.buses, seen.network.branches, seen.state.vm
    given = {type(part): part.price for part in cell.components if isinstance(part, Overload | VoltageExcess)}
    plain, has_q = cell.form.excesses(seen), "q" in seen.powers
    price = given.get(Overload, prices.overload_cost)
    flows = SoftViolation("branch", "overload", "MVA" if has_q else "MW", overloads(seen), price)
    yield flows, branches.id, plain["flow"].amount > _BROKEN * plain["flow"].size
    for kind, amounts in {"undervoltage": buses.vm_min - vm, "overvoltage": vm - buses.vm_max}.items() if has_q else ():
        price = given.get(VoltageExcess, prices.voltage_cost) / VOLTAGE_STEP
        yield SoftViolation("bus", kind, "pu", amounts, price), buses.id, amounts > _BROKEN
    # A degree counts as the power that it drives through the branch.
    driven = plain["angle"].amount / np.abs(branches.z_from)
    yield (
        SoftViolation("branch", "angle", "MW", driven, prices.overload_cost),
        branches.id,
        plain["angle"].amount > _BROKEN,
    )
    for part in (part for part in cell.components if isinstance(part, Agreements)):
        firsts = np.array([agreed.branches[0] for agreed in part.agreed], int)
        for kind, (amounts, sizes) in Agreements(part.agreed).excesses(seen).items():
            unit = "MW" if kind.endswith("p") else "Mvar"
            yield SoftViolation("branch", kind, unit, amounts, prices.overload_cost), firsts, amounts > _BROKEN * sizes


def costs(point: Point, networks: Mapping[str, Network]) -> tuple[float, pd.Series]:
    """Return the objective without the price of broken limits, and each operator's part. `networks` are their own.

    A price on ramps, tap moves or undelivered energy counts in the whole only.
    """
    case, total = point.case, 0.0
    own = pd.Series(0.0, list(networks))
    for cell in case.cells():
        seen = snapshot(cell, point.states)
        for part in (part for part in cell.components if not isinstance(part, _LIMITS)):
            total += cell.weight * part.value(seen)
            if isinstance(part, Redispatch):
                own += cell.weight * np.array([part.within(network).value(seen) for network in networks.values()])
            for element, values in _by_element(part, seen):
                own = own.add(cell.weight * _by_operator(case.grid, seen.network, element, values), fill_value=0.0)
    return total, own[list(networks)]


def _by_element(part: Component, seen: Snapshot) -> Sequence[tuple[str, Array]]:
    base = seen.network.base_mva
    if isinstance(part, Costs):
        return [("bus", costs_by_bus(seen.network, seen.state, "q" in seen.powers))] if part.is_minimised else []
    if isinstance(part, Losses):
        return [("branch", seen.flows.real.sum(axis=0) * base)]
    found = part.soft_violations(seen)
    return [(each.element, each.price * each.amounts * unit_scale(each.unit, base)) for each in found]


def _by_operator(grid: Grid, network: Network, element: str, values: Array) -> pd.Series:
    operators = getattr(grid, element)["operator"].loc[network.table(element).id].to_numpy()
    return pd.Series(values).groupby(operators).sum()
