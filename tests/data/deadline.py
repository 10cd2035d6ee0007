"""Loads that each need some energy by the end of a period, and may draw it at any time until then."""

from dataclasses import dataclass, replace

import numpy as np
from pyomo.core import Constraint

from opfdist.models.blocks import add_variables, entries, set_all_bounds
from opfdist.models.component import BEFORE, Carried, Excess, Linked, Quantity, constraint, outside
from opfdist.problem.rows import Term


@dataclass(frozen=True)
class Deadline(Linked):
    ids: np.ndarray  # of their buses
    data: np.ndarray  # a row each for their power and their energy, in per unit, and for their last period

    eases_balance = True
    quantities = (
        Quantity("drawn", "bus", "MW", column="drawn_mw"),
        Quantity("got", "bus", "MWh", "delivered energy", in_time="stock"),
        constraint("delivery", "bus", in_time="stock"),
    )

    @classmethod
    def of(cls, grid, options):
        rows = grid.bus.reindex(columns=["need_mw", "need_mwh", "need_by"]).dropna()
        return (
            cls(rows.index.to_numpy(), (rows.to_numpy() / [grid.base_mva, grid.base_mva, 1]).T) if len(rows) else None
        )

    def within(self, network):
        is_here = np.isin(self.ids, network.buses.id[: network.own_buses])
        return replace(self, ids=self.ids[is_here], data=self.data[:, is_here])

    def carried(self):
        return [Carried("got", "bus", self.ids, 0.0, "delivery")]

    def limits(self):  # what is still missing must fit into the periods that are left, also beyond a horizon
        power, need, last = self.data
        return need - power * self.period.hours * (last - self.period.index).clip(0), need

    def add_powers(self, block, network, power):
        if power == "q":
            return []
        add_variables(block, "drawn", self.ids.tolist(), self.data[0], 0.0, self.data[0])
        return [Term(entries(block.drawn, self.ids.tolist()), network.find("bus", self.ids))]

    def add_rules(self, block, network, linked):
        buses, before, hours = self.ids.tolist(), linked[BEFORE], self.period.hours
        add_variables(block, "got", buses, self.data[0], 0.0, self.data[1])
        block.delivery = Constraint(buses, rule=lambda b, k: b.got[k] - before.got[k] - hours * b.drawn[k] == 0)

    def set_data(self, block, network, linked):
        set_all_bounds(block.got, *self.limits())

    def injections(self, network, state):
        return [(np.arange(len(state.drawn)), -state.drawn)]

    def excesses(self, seen):
        state, at = seen.state, seen.network.find("bus", self.ids)
        gap = (state.got - self.before(seen.network, seen.linked).got - self.period.hours * state.drawn)[at]
        return {"deadline": Excess(np.maximum(abs(gap), outside(state.got[at], *self.limits())))}


COMPONENT = Deadline
