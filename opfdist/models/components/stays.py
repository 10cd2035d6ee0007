"""Flexible loads, which need some energy by their departure. Each is a generator whose `pg` is negative when it draws.

    delivered = delivered before − hours·pg

The schedule gives each period's limits on `pg`. A cell holds only the loads that are present in it, so that two blocks
of time agree only on those that stay across their border.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.grid.periods.schedule import Stays
from opfdist.models.blocks import add_variables, entries, set_all_bounds
from opfdist.models.component import (
    BEFORE,
    DEFINITION,
    Carried,
    Excess,
    Linked,
    Period,
    Quantity,
    Snapshot,
    SoftViolation,
    State,
    constraint,
    outside,
)
from opfdist.problem.rows import Rows, Term, Total, numbers, pick
from opfdist.problem.units import bounded_size, declare_units


@dataclass(frozen=True)
class Delivery(Linked):
    """In a stay's last period, it must have its energy. In a window's last, the rest must fit into the time left."""

    loads: Stays  # those that are present in this period, and have a choice
    has_arrived: Array = field(default_factory=lambda: np.empty(0, bool))  # in an earlier one
    # What each must have by the end of this period, or else pay for. NaN where nothing is due at a price.
    due: Array = field(default_factory=lambda: np.empty(0))

    is_by_element = True
    quantities = (
        Quantity("delivered", "gen", "MWh", "delivered energy", 1 / 3, limits=("charge_min", "charge_max")),
        Quantity("undelivered", "gen", "MWh", slack_weight=DEFINITION),
        constraint("delivery", "gen", slack_weight=DEFINITION),
        constraint("delivery_due", "gen", slack_weight=DEFINITION),
    )

    def during(self, period: Period) -> Self:
        loads = self.loads.take((self.loads.shares(period.index) > 0) & self.loads.has_choice)
        now = replace(self, period=period, loads=loads, has_arrived=loads.arrival < period.index)
        is_priced = now._is_closing() & np.isfinite(loads.price)
        return replace(now, due=np.where(is_priced, now._within_reach(period.index + 1)[0], np.nan))

    def _is_closing(self) -> Array:
        """Whether no later period of this solve holds the load."""
        return (self.loads.departure <= self.period.index + 1) | self.period.is_last

    def _within_reach(self, time: int) -> Array:
        """Return the least and the most that each load may have at this time, to end with just its energy."""
        loads = self.loads
        hours_left = self.period.hours * np.maximum(loads.departure - time, 0)
        return loads.energy + hours_left * np.array([loads.p_min, loads.p_max])

    def _limits(self, time: int, is_closing: Array | bool) -> Array:
        """Return the limits on `delivered`. One that the limits on the power imply is left out."""
        loads, (least, most) = self.loads, self._within_reach(time)
        least = np.where(is_closing & np.isinf(loads.price), least, -np.inf)
        return np.array(
            [np.maximum(least, loads.emptied), np.minimum(np.where(is_closing, most, np.inf), loads.filled)]
        )

    def carried(self) -> list[Carried]:
        return [Carried("delivered", "gen", self.loads.id[self.has_arrived], np.nan, "delivery")]

    def left_by(self, network: Network, state: State) -> tuple[Array, ...]:
        """An amount that is out of reach by the solver's tolerance would leave the next step without a solution."""
        return (
            np.clip(super().left_by(network, state)[0], *self._limits(self.period.index, True)[:, self.has_arrived]),
        )

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        loads, gens, every = self.loads, self.loads.id.tolist(), np.arange(len(self.loads))
        if not gens:
            return
        sizes = network.sizes("gen")[network.find("gen", loads.id)]
        add_variables(block, "delivered", gens, sizes, start=loads.evenly_by(self.period.index + 1))
        terms = [Term(pick(block.delivered) + self.period.hours * entries(block.pg, gens), every)]
        if earlier := loads.id[self.has_arrived].tolist():
            terms.append(Term(-entries(linked[BEFORE].delivered, earlier), every[self.has_arrived]))
        block.delivery = Rows(gens, *terms)
        declare_units(block.delivery, sizes)

        is_priced = np.isfinite(self.due)
        if priced := loads.id[is_priced].tolist():
            add_variables(block, "undelivered", priced, sizes[is_priced], lower=0.0)
            covered = Term(entries(block.delivered, priced) + pick(block.undelivered), np.arange(len(priced)))
            block.delivery_due = Rows(priced, covered, lower=self.due[is_priced], upper=np.inf)
            declare_units(block.delivery_due, sizes[is_priced])
            hourly = numbers(loads.price[is_priced] * network.base_mva / self.period.hours) * pick(block.undelivered)
            block.undelivered_cost = Total(hourly, len(priced))

    def set_data(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        if len(self.loads):
            set_all_bounds(block.delivered, *self._limits(self.period.index + 1, self._is_closing()))

    def penalty(self, block: Any) -> Any:
        return block.undelivered_cost if np.isfinite(self.due).any() else 0

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        loads, state, at = self.loads, seen.state, seen.network.find("gen", self.loads.id)
        before = np.zeros(len(loads))
        if self.has_arrived.any():
            before[self.has_arrived] = self.before(seen.network, seen.linked).delivered[at[self.has_arrived]]
        delivered = before - self.period.hours * state.pg[at]
        limits = self._limits(self.period.index + 1, self._is_closing())
        amounts = np.maximum(np.abs(state.delivered[at] - delivered), outside(delivered, *limits))
        return {"delivery": Excess(amounts, bounded_size(seen.network.sizes("gen")[at]))}

    def soft_violations(self, seen: Snapshot) -> list[SoftViolation]:
        if not (is_priced := np.isfinite(self.due)).any():
            return []
        at = seen.network.find("gen", self.loads.id[is_priced])
        missing, prices = np.zeros((2, len(seen.network.gens)))
        missing[at] = np.maximum(self.due[is_priced] - seen.state.delivered[at], 0)
        prices[at] = self.loads.price[is_priced] / self.period.hours
        return [SoftViolation("gen", "undelivered", "MWh", missing, prices)]
