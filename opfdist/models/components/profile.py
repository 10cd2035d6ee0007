"""One period's loads, availabilities and prices, as parameters and bounds that a receding horizon sets again."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Param, quicksum

from opfdist.grid.network import Network
from opfdist.grid.periods.schedule import Schedule
from opfdist.models.blocks import add_parameters, set_bounds
from opfdist.models.component import Component


@dataclass(frozen=True)
class Profile(Component):
    schedule: Schedule  # of this period alone

    @property
    def is_by_element(self) -> bool:
        return not self.schedule.fee.any()  # the fees are one parameter

    def adjust(self, network: Network) -> Network:
        return self.schedule.network_at(network, 0)

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        block.model().hours = self.schedule.hours
        if gens := network.gens.id[self.schedule.is_priced].tolist():
            add_parameters(block, "price", gens, np.zeros(len(gens)))
            block.fee = Param(mutable=True, initialize=0.0)
            block.cost.expr += block.fee + quicksum(network.base_mva * block.price[gen] * block.pg[gen] for gen in gens)

    def set_data(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        """Only what the profile changes is touched, so that what a user has set elsewhere stays."""
        schedule = self.schedule
        changed = np.unique(network.loads.bus[schedule.load_varies])
        buses, demand = network.buses.id[changed].tolist(), network.demand()[changed]
        for name, values in (("pd", demand.real), ("qd", demand.imag)):
            if block.component(name) is not None:
                block.component(name).store_values(dict(zip(buses, values.tolist(), strict=True)), check=False)
        if schedule.is_priced.any():
            block.price.store_values(
                dict(zip(block.price, schedule.price[0, schedule.is_priced].tolist(), strict=True))
            )
            block.fee = float(schedule.fee.sum())
        gens = network.gens.take(schedule.limits_vary)
        for gen, lower, upper in zip(gens.id.tolist(), gens.p_min, gens.p_max, strict=True):
            set_bounds(block.pg[gen], lower, upper)
            if np.isfinite(upper - lower):
                block.pg[gen].set_value(float(lower + upper) / 2, skip_validation=True)
