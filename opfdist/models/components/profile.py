"""One period's loads, availabilities and prices, as parameters and bounds that a receding horizon sets again."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from opfdist.grid.network import Network
from opfdist.grid.periods.schedule import Schedule
from opfdist.models.blocks import add_parameters, entries, set_bounds
from opfdist.models.component import Component
from opfdist.problem.rows import Total, pick


@dataclass(frozen=True)
class Profile(Component):
    schedule: Schedule  # of this period alone
    renewable = tuple(f"schedule.{name}" for name in ("load", "p_min", "p_max", "price", "fee", "ramps", "storage"))
    is_by_element = True

    @classmethod
    def of_period(cls, schedule: Schedule) -> "Profile":
        """Ratings and voltage limits shape the model, so the cell's own network has them, and this does not."""
        return cls(replace(schedule, series={}) if schedule.series else schedule)

    def adjust(self, network: Network) -> Network:
        return self.schedule.network_at(network, 0)

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        block.model().hours = self.schedule.hours
        if gens := network.gens.id[self.schedule.is_priced].tolist():
            for name in ("price", "fee"):
                add_parameters(block, name, gens, np.zeros(len(gens)))
            cost = pick(block.fee) + network.base_mva * pick(block.price) * entries(block.pg, gens)
            block.profile_cost = Total(cost, len(gens))
            block.cost.expr += block.profile_cost

    def set_data(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        """Only what the profile changes is touched, so that what a user has set elsewhere stays."""
        schedule = self.schedule
        changed = np.unique(network.loads.bus[schedule.load_varies])
        buses, demand = network.buses.id[changed].tolist(), network.demand()[changed]
        for name, values in (("pd", demand.real), ("qd", demand.imag)):
            if block.component(name) is not None:
                block.component(name).store_values(dict(zip(buses, values.tolist(), strict=True)), check=False)
        if schedule.is_priced.any():
            for parameter, values in ((block.price, schedule.price), (block.fee, schedule.fee)):
                parameter.store_values(dict(zip(parameter, values[0, schedule.is_priced].tolist(), strict=True)))
        gens = network.gens.take(schedule.limits_vary)
        for gen, lower, upper in zip(gens.id.tolist(), gens.p_min, gens.p_max, strict=True):
            set_bounds(block.pg[gen], lower, upper)
            if np.isfinite(upper - lower):
                block.pg[gen].set_value(float(lower + upper) / 2, skip_validation=True)
