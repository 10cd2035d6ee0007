"""Agreed limits on what an operator imports: lower ≤ Σ p_from ≤ upper over its interfaces, and the same for Q.

A row is indexed by the first of its branches, and belongs to the region of their from buses.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from pyomo.core import Constraint, quicksum

from opfdist.grid.network import Network
from opfdist.grid.study.members import Agreement, metered_by
from opfdist.models.component import Component, Excess, Snapshot, constraint, outside
from opfdist.problem.units import bounded_size, declare_units

_UNITS = {"p": "MW", "q": "Mvar"}


def _name(power: str, is_total: bool) -> str:
    return f"agreed_{'total_' * is_total}{power}"


def _bounds(agreed: Agreement, power: str, base_mva: float) -> tuple[float, float]:
    lower, upper = (getattr(agreed, f"{power}_{end}_{_UNITS[power].lower()}") for end in ("min", "max"))
    return lower / base_mva, upper / base_mva


@dataclass(frozen=True)
class Agreements(Component):
    agreed: tuple[Agreement, ...]

    renewable = ()
    is_by_element = True
    quantities = tuple(
        constraint(
            _name(power, is_total),
            "branch",
            unit,
            f"{'total ' * is_total}{power.upper()} beyond the agreement",
            limits=(f"agreed_{power}_min", f"agreed_{power}_max"),
        )
        for power, unit in _UNITS.items()
        for is_total in (False, True)
    )

    @classmethod
    def of(cls, grid: Any, options: Any) -> Self | None:
        if not grid.agreements:
            return None
        live = set(grid.branch.index[grid.branch["in_service"]])
        agreed = (replace(own, branches=tuple(b for b in own.branches if b in live)) for own in grid.agreements)
        return cls(tuple(own for own in agreed if own.branches))

    def within(self, network: Network) -> Self:
        branches = network.branches
        metered = set(branches.id[branches.from_bus < network.own_buses].tolist())
        return replace(self, agreed=metered_by(self.agreed, metered))

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        for power in (power for power in _UNITS if block.component(f"{power}_from") is not None):
            flows = block.component(f"{power}_from")
            for is_total in (False, True):
                rows = {}
                for agreed in (agreed for agreed in self.agreed if agreed.is_total == is_total):
                    lower, upper = (b if np.isfinite(b) else None for b in _bounds(agreed, power, network.base_mva))
                    if (lower, upper) != (None, None):
                        rows[agreed.branches[0]] = (lower, quicksum(flows[own] for own in agreed.branches), upper)
                if rows:
                    block.add_component(_name(power, is_total), rule := Constraint(list(rows), rule=rows))
                    declare_units(rule, _sizes(network, list(rows)))

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        if not self.agreed:
            return {}
        network = seen.network
        sent = np.array([seen.flows[0][network.find("branch", np.array(own.branches))].sum() for own in self.agreed])
        sizes, found = bounded_size(_sizes(network, [own.branches[0] for own in self.agreed])), {}
        for power, values in zip(seen.powers, (sent.real, sent.imag), strict=False):
            lower, upper = np.transpose([_bounds(own, power, network.base_mva) for own in self.agreed])
            found[f"agreed_{power}"] = Excess(np.maximum(outside(values, lower, upper), -1.0), sizes)
        return found


def _sizes(network: Network, branches: list[int]) -> Any:
    """An exchange is as large as the grid below it."""
    return network.buses.size[network.branches.to_bus[network.find("branch", np.array(branches))]]


COMPONENT = Agreements
