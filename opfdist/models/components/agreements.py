"""Agreed limits on what an operator imports: lower ≤ Σ p_from ≤ upper over its interfaces, and the same for Q.

A row is indexed by the first of its branches, and belongs to the region of their from buses.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, ClassVar, Self

import numpy as np
from pyomo.core import Constraint, Expression, quicksum

from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.grid.study.members import Agreement, metered_by
from opfdist.models.blocks import add_variables
from opfdist.models.component import DEFINITION, Component, Excess, Quantity, Snapshot, constraint, outside
from opfdist.problem.units import bounded_size, declare_units

_UNITS = {"p": "MW", "q": "Mvar"}


def _name(power: str, is_total: bool) -> str:
    return f"agreed_total_{power}" if is_total else f"agreed_{power}"


def _bounds(agreed: Agreement, power: str, base_mva: float) -> tuple[float, float]:
    lower, upper = (getattr(agreed, f"{power}_{end}_{_UNITS[power].lower()}") for end in ("min", "max"))
    return lower / base_mva, upper / base_mva


@dataclass(frozen=True)
class Agreements(Component):
    agreed: tuple[Agreement, ...]

    renewable = ()
    is_by_element = True
    quantities: ClassVar[tuple[Quantity, ...]] = tuple(
        constraint(
            _name(power, is_total),
            "branch",
            unit,
            f"{'total ' if is_total else ''}{power.upper()} beyond the agreement",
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
        agreed = (
            replace(agreement, branches=tuple(b for b in agreement.branches if b in live))
            for agreement in grid.agreements
        )
        return cls(tuple(agreement for agreement in agreed if agreement.branches))

    def within(self, network: Network) -> Self:
        branches = network.branches
        metered = set(branches.id[branches.from_bus < network.own_buses].tolist())
        return replace(self, agreed=metered_by(self.agreed, metered))

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        for power in (power for power in _UNITS if block.component(f"{power}_from") is not None):
            for is_total in (False, True):
                rows = {}
                for agreed in (agreed for agreed in self.agreed if agreed.is_total == is_total):
                    lower, upper = (b if np.isfinite(b) else None for b in _bounds(agreed, power, network.base_mva))
                    if (lower, upper) != (None, None):
                        rows[agreed.branches[0]] = (lower, self._limited(block, power, agreed), upper)
                if rows:
                    block.add_component(_name(power, is_total), rule := Constraint(list(rows), rule=rows))
                    declare_units(rule, _sizes(network, list(rows)))

    def _limited(self, block: Any, power: str, agreed: Agreement) -> Any:
        """Return the expression that must lie within an agreement's limits."""
        return quicksum(block.component(f"{power}_from")[branch] for branch in agreed.branches)

    def _limited_value(self, seen: Snapshot, agreed: Agreement) -> complex:
        """For the check: return its value, with Q as the imaginary part."""
        return complex(seen.flows[0][seen.network.find("branch", np.array(agreed.branches))].sum())

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        if not self.agreed:
            return {}
        network = seen.network
        sent = np.array([self._limited_value(seen, agreed) for agreed in self.agreed])
        sizes, found = bounded_size(_sizes(network, [agreement.branches[0] for agreement in self.agreed])), {}
        for power, values in zip(seen.powers, (sent.real, sent.imag), strict=False):
            lower, upper = np.transpose([_bounds(agreement, power, network.base_mva) for agreement in self.agreed])
            found[f"agreed_{power}"] = Excess(np.maximum(outside(values, lower, upper), -1.0), sizes)
        return found


@dataclass(frozen=True)
class SoftAgreements(Agreements):
    """Agreed limits that may be broken at a price: lower ≤ Σ p_from + under − over ≤ upper, and the same for Q."""

    price: float  # of a MW or Mvar for an hour
    quantities = (
        *Agreements.quantities,
        *(
            Quantity(f"{row.name}_{side}", "branch", row.unit, slack_weight=DEFINITION)
            for row in Agreements.quantities
            for side in ("under", "over")
        ),
    )

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        excesses = []
        for power in (power for power in _UNITS if block.component(f"{power}_from") is not None):
            for is_total, side in product((False, True), ("under", "over")):
                if rows := sorted({agreed.branches[0] for agreed in self.agreed if agreed.is_total == is_total}):
                    name = f"{_name(power, is_total)}_{side}"
                    add_variables(block, name, rows, _sizes(network, rows), lower=0.0)
                    excesses += block.component(name).values()
        block.agreement_cost = Expression(expr=self.price * network.base_mva * quicksum(excesses))
        super().add_rules(block, network, linked)

    def penalty(self, block: Any) -> Any:
        return block.agreement_cost

    def _limited(self, block: Any, power: str, agreed: Agreement) -> Any:
        under, over = (block.component(f"{_name(power, agreed.is_total)}_{side}") for side in ("under", "over"))
        return super()._limited(block, power, agreed) + under[agreed.branches[0]] - over[agreed.branches[0]]

    def _limited_value(self, seen: Snapshot, agreed: Agreement) -> complex:
        (at,), state = seen.network.find("branch", np.array(agreed.branches[:1])), vars(seen.state)
        names = (_name(power, agreed.is_total) for power in _UNITS)
        p, q = (state[f"{name}_under"][at] - state[f"{name}_over"][at] for name in names)
        return super()._limited_value(seen, agreed) + complex(p, q)


def _sizes(network: Network, branches: list[int]) -> Array:
    """An exchange is as large as the grid below it."""
    return network.buses.size[network.branches.to_bus[network.find("branch", np.array(branches))]]


COMPONENT = Agreements
