"""The dispatch of a study's operators when they coordinate by one round of offers.

1. From the lowest level up, each feeder solves its OPF at many prices of P and Q. Each solution is a point of its P-Q
   region, with a cost. The offers of the feeders below it are part of that OPF.
2. From the top down, each operator chooses a mix of the points of each feeder below it. That is the feeder's order.
3. Each feeder delivers its order as nearly as its limits allow, at the voltage that the operator above has planned.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from opfdist.applications.alone import LimitPrices, Optimum, PerPeriod, Planner, dearest_price
from opfdist.applications.uncoordinated import Dispatch, Goals, required
from opfdist.arrays import Array
from opfdist.cells.check import snapshot
from opfdist.drivers.task import answer_of
from opfdist.grid.study.alone import Subgrid
from opfdist.models.components.exchange import ImportCost, imports
from opfdist.models.components.offers import WEIGHT, Offer, Offers, Order
from opfdist.opf.whole import WholeCase
from opfdist.runtime.interrupts import interrupted

# What is added to a feeder's price of P + jQ, as multiples of its dearest price of a MWh. The far ones find the outline
# of its region. The near ones find how the cost rises within it.
_FAR = 10.0
_AXES, _DIAGONALS = _FAR * 1j ** np.arange(4), _FAR * 1j ** (np.arange(4) + 0.5)
_NEAR = np.outer([0.1, 0.4, 1.5, 0.02j, 0.2j], [1, -1]).ravel()
_MISSED = _FAR + 2j  # the price of missing an order, in the same multiples
_SAME = 1e-6  # times the size of the interface: nearer points count as one


class _Points(NamedTuple):
    """A feeder's offer."""

    above: Array  # the buses at which it connects, by position in the whole network
    imports: Array  # by period, point and bus
    costs: Array  # by period and point, for an hour
    dearest: float  # the feeder's own dearest price of a MWh


def by_offers(
    dispatch: Dispatch, prices: Mapping[str, Array], limits: LimitPrices, advance: Callable[[], object]
) -> Goals:
    """Fill a new dispatch with the plans that deliver the orders. Return each feeder's order, as its goal."""
    offered: dict[str, _Points] = {}
    for feeder in dispatch.feeders:
        below = _Below(dispatch, dispatch.subgrids[feeder], offered, feeder)
        if len(dispatch.subgrids[feeder].above):
            offered[feeder] = _offer(dispatch, feeder, below, prices[feeder], Planner(dispatch.solver, limits))
        advance()

    below = _Below(dispatch, dispatch.transmission, offered, "")
    plan = Planner(dispatch.solver, limits).plan(dispatch.case_of(dispatch.transmission, below.parts))
    choice = required(plan, "no choice among the offers can be served")
    dispatch.add_transmission(choice.states)
    orders, goals = below.orders(choice), dict[str, PerPeriod]()
    for feeder in reversed(dispatch.feeders):
        subgrid, below = dispatch.subgrids[feeder], _Below(dispatch, dispatch.subgrids[feeder], offered, feeder)
        goals[feeder] = [() for _ in dispatch.states]
        if feeder in orders:
            price, size = _MISSED * offered[feeder].dearest, float(subgrid.network.buses.size[subgrid.sources].max())
            goals[feeder] = [(Order(complex(power), price, size),) for power in orders[feeder]]
        case = dispatch.case_of(subgrid, below.parts, goals[feeder], dispatch.voltages_above(feeder))
        delivery = required(Planner(dispatch.solver, limits).plan(case), f"{feeder} finds no dispatch for its order")
        dispatch.add_plan(feeder, delivery.states)
        orders |= below.orders(delivery)
        advance()
    return goals


class _Below:
    """The offers among which one operator chooses. The transmission operator has the name ""."""

    def __init__(self, dispatch: Dispatch, subgrid: Subgrid, offered: Mapping[str, _Points], name: str) -> None:
        hierarchy, network = dispatch.hierarchy, subgrid.network
        parents = {feeder: hierarchy.path_to_top(feeder)[1] for feeder in offered}
        self._offered = {
            feeder: offered[feeder]
            for feeder, parent in parents.items()
            if (parent if hierarchy.levels[parent] else "") == name
        }
        by_period: list[list[Offer]] = [[] for _ in dispatch.states]
        for points in self._offered.values():
            ids = hierarchy.network.buses.id[points.above]
            is_here = np.isin(ids, subgrid.ids("bus"))  # a tie to a third operator is not the chooser's to plan
            for offers, powers, costs in zip(by_period, points.imports, points.costs, strict=True):
                offers.append(Offer(network.find("bus", ids[is_here]), powers[:, is_here], costs))
        self._components = [Offers.at(network, offers, dispatch.powers) for offers in by_period if offers]
        self.parts: PerPeriod = [(part,) for part in self._components] or [()] * len(by_period)

    def _mixes(self, optimum: Optimum) -> list[list[Array]]:
        """Return the chosen shares of the points, by period and feeder."""
        found = []
        shares = (own for key, own in answer_of(optimum.outcome).shares.items() if "outage" not in dict(key))
        for part, by_region in zip(self._components, shares, strict=False):
            weights = next(iter(by_region.values())).variables.get(WEIGHT)
            found.append(part.mixes(np.empty(0) if weights is None else weights.values))
        return found

    def orders(self, optimum: Optimum) -> dict[str, Array]:
        """Return what each feeder is to import in each period, over all its interfaces."""
        mixes = self._mixes(optimum)
        return {
            feeder: np.array([mix[k] @ powers.sum(axis=1) for mix, powers in zip(mixes, points.imports, strict=True)])
            for k, (feeder, points) in enumerate(self._offered.items())
        }

    def costs(self, optimum: Optimum) -> Array:
        """Return what the chosen mixes cost the feeders in each period."""
        total = np.zeros(len(self.parts))
        for period, mixes in enumerate(self._mixes(optimum)):
            total[period] = sum(mix @ own.costs[period] for mix, own in zip(mixes, self._offered.values(), strict=True))
        return total


def _offer(dispatch: Dispatch, feeder: str, below: _Below, price: Array, planner: Planner) -> _Points:
    """Each solve covers all periods, so a point respects the energy of storage and of loads with a deadline.

    But the chooser mixes the points of each period apart. So what such a unit moves from the feeder's own optimum is
    offered at the dearest price: it must be made up for in another period.
    """
    subgrid = dispatch.subgrids[feeder]
    dearest = max(dearest_price(dispatch.case_of(subgrid).cells()), float(np.abs(price).max()))
    same, points, costs = _SAME * subgrid.network.buses.size[subgrid.sources].max(), list[Array](), list[Array]()

    grid, network, stored = dispatch.case.grid, subgrid.network, list[Array]()
    stores = np.isin(network.gens.id, [*grid.storage["gen"], *grid.gen.index[grid.gen["stay"].notna()]])
    stores &= len(price) > 1

    def add(step: complex) -> None:
        goal = [(ImportCost(complex(each + dearest * step)),) for each in price]
        optimum = planner.plan(dispatch.case_of(subgrid, below.parts, goal), is_near_the_last=False)
        if optimum is None and points and not interrupted():  # the offer is only the poorer for it
            return
        optimum = required(optimum, f"{feeder} finds no dispatch to offer")
        point = np.array([imports(state)[subgrid.sources] for state in optimum.states])
        if all(np.abs(point - other).max() > same for other in points):
            points.append(point)
            stored.append(np.array([state.pg[stores] for state in optimum.states]) * network.base_mva)
            moved = np.abs(stored[-1] - stored[0]).sum(axis=1)
            costs.append(_hourly_costs(optimum) + below.costs(optimum) + dearest * moved)

    for step in (0j, *_AXES):
        add(step)
    for step in (*_DIAGONALS, *_NEAR) if len(points) > 1 else ():  # otherwise nothing is flexible
        add(step)
    return _Points(subgrid.above, np.stack(points, axis=1), np.stack(costs, axis=1), dearest)


def _hourly_costs(optimum: Optimum) -> Array:
    """Return an operator's own objective in each period, with its penalties. What it pays for imports is left out."""
    problem = optimum.outcome.formulation
    assert isinstance(problem, WholeCase)
    states, costs = problem.states(answer_of(optimum.outcome).shares), list[float]()
    for cell in problem.cells:  # the cells after outages follow their period's
        seen = snapshot(cell, states)
        value = sum(part.value(seen) for part in cell.components)
        costs.append(value if cell.is_shown else costs.pop() + value)
    return np.array(costs)
