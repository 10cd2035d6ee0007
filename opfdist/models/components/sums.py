"""A cell's part in a limit on a sum over all regions: the reserve, or a user's own.

Each has one variable for the region's term in the sum, and a row that defines it, whose multiplier is the limit's
price. Both stand under the number of the region's first bus. A pool then joins the regions' variables.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core import Constraint, Var, value
from pyomo.core.expr.relational_expr import RelationalExpression

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.grid.network import Network
from opfdist.models.blocks import add_parameters, add_variables, entries, set_bounds, set_parameters
from opfdist.models.component import (
    BEFORE,
    DEFINITION,
    Excess,
    IntactOnly,
    Limit,
    Quantity,
    Snapshot,
    State,
    constraint,
    outside,
)
from opfdist.models.components.storage import Storing
from opfdist.problem.rows import Rows, Term, numbers, pick
from opfdist.problem.units import bounded_size, declare_units


def first_bus(network: Network) -> int:
    return int(network.buses.id[0])


def _price_row(name: str, price: str, unit: str = "", words: str = "", slack_weight: float = DEFINITION) -> Quantity:
    return constraint(name, "bus", unit, words, slack_weight, price=price, absent=np.nan, is_overall=True)


@dataclass(frozen=True)
class Reserve(IntactOnly):
    """Each unit holds back 0 ≤ reserve ≤ its ramp, with pg + reserve ≤ Pmax. Storage must have the charge for that:

        hours·(pg + reserve) / η_discharge ≤ retention·energy before − hours·outflow − e_min

    The region's `reserve_gap` is its share of the requirement less its units' reserve, and the gaps add up to zero.
    Asking for just the requirement costs the same as asking for at least that, and says who is to hold it.
    """

    ids: Array  # of the units that can hold any
    p_max: Array
    ramp: Array
    required: float
    storing: Storing | None = None

    renewable = ("required", *(f"storing.{name}" for name in Storing.renewable if name != "units.outflow"))
    quantities = (
        Quantity("reserve", "gen", "MW", slack_weight=DEFINITION, column="reserve_mw", limits=("", "reserve_ramp")),
        Quantity("reserve_gap", "bus", "MW", slack_weight=DEFINITION),
        constraint("headroom", "gen", "MW", "P with its reserve", limits=("reserve_headroom",) * 2),
        constraint("reserve_charge", "gen", "MW", "P beyond its charge", limits=("reserve_charge",) * 2),
        _price_row("reserve_sum", "reserve_price", "MW", "lack of reserve", 0.1),
    )

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        sizes = network.sizes("gen")[network.find("gen", self.ids)]
        start = np.minimum(sizes / 10, self.ramp / 2)
        add_variables(block, "reserve", self.ids.tolist(), sizes, 0.0, self.ramp, start)

        def called(chosen: Array) -> Any:
            return entries(block.pg, self.ids[chosen].tolist()) + entries(block.reserve, self.ids[chosen].tolist())

        if len(limited := np.flatnonzero(np.isfinite(self.p_max))):
            term = Term(called(limited), np.arange(len(limited)))
            block.headroom = Rows(self.ids[limited].tolist(), term, lower=-np.inf, upper=self.p_max[limited])
            declare_units(block.headroom, sizes[limited])
        if self._has_storage:
            stored, gens, per_charge, offset = self._stored()
            lasting = numbers(per_charge) * entries(linked[BEFORE].energy, gens.tolist())
            term = Term(called(stored) - lasting, np.arange(len(gens)))
            block.reserve_charge = Rows(gens.tolist(), term, lower=-np.inf, upper=offset)
            declare_units(block.reserve_charge, sizes[stored])

        key, size = [first_bus(network)], network.buses.size.max(keepdims=True)
        add_variables(block, "reserve_gap", key, size)
        add_parameters(block, "reserve_required", key, np.zeros(1))
        held = [Term(-pick(block.reserve), np.zeros(len(self.ids), int))] if len(self.ids) else []
        block.reserve_sum = Rows(
            key, Term(pick(block.reserve_required) - pick(block.reserve_gap), np.zeros(1, int)), *held
        )
        declare_units(block.reserve_sum, size)

    @property
    def _has_storage(self) -> bool:
        return self.storing is not None and bool(np.isin(self.ids, self.storing.units.id).any())

    def _stored(self) -> tuple[Array, Array, Array, Array]:
        """Return the storage's positions among the units, its numbers, and a and b of pg + reserve ≤ a·energy + b."""
        assert self.storing is not None
        units, hours = self.storing.units, self.storing.period.hours
        _, positions, rows = np.intersect1d(self.ids, units.id, return_indices=True)
        units = units.take(rows)
        efficiency = units.discharge_efficiency
        return (
            positions,
            units.id,
            efficiency * units.retention / hours,
            -efficiency * (units.e_min / hours + units.outflow),
        )

    def set_data(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        set_parameters(block.reserve_required, np.array([self.required]))

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        network, state, at = seen.network, seen.state, seen.network.find("gen", self.ids)
        most, reserve = self.p_max.copy(), state.reserve[at]
        if self.storing is not None and self._has_storage:
            positions, gens, per_charge, offset = self._stored()
            before = self.storing.before(network, seen.linked).energy[network.find("gen", gens)]
            most[positions] = np.minimum(most[positions], per_charge * before + offset)
        beyond = outside(reserve, 0 * reserve, np.minimum(self.ramp, most - state.pg[at]))
        unexplained = abs(self.required - reserve.sum() - state.reserve_gap.sum())
        return {
            "reserve": Excess(beyond, bounded_size(network.sizes("gen")[at])),
            "reserve_gap": Excess(np.array([unexplained]), bounded_size(network.buses.size.max(keepdims=True))),
        }

    def broken_limit(self, row: str, at: int, network: Network, state: State) -> tuple[float, float] | None:
        if row != "headroom":
            return None
        return float(self.p_max[self.ids == network.gens.id[at]][0]), float(state.pg[at] + state.reserve[at])

    def shown_limit(self, row: str, at: int, found: Limit, network: Network, state: State) -> Limit:
        called = float(state.pg[at] + state.reserve[at])
        return found._replace(value=called, bound=called) if row == "reserve_charge" else found


@dataclass(frozen=True)
class Coupled(IntactOnly):
    """A user's term in a sum over regions. One cell of the sum also holds its total, within the user's bounds."""

    number: int  # among the user's couplings
    name: str
    term: Callable[[Any], Any]
    bounds: tuple[float, float] | None  # in that one cell
    edition: int  # a model is built again for each, since the function may then give another term

    renewable = ()

    @property
    def variable(self) -> str:
        return f"coupled_{self.number}"

    @property
    def quantities(self) -> tuple[Quantity, ...]:  # type: ignore[override]
        """In a diagnosis, a user's own limit gives first."""
        size = max((abs(bound) for bound in self.bounds or () if np.isfinite(bound)), default=0.0) or 1.0
        return (
            Quantity(self.variable, "bus", slack_weight=DEFINITION),
            Quantity(f"{self.variable}_total", "bus", "", f"sum {self.name}", 0.01 / size, is_overall=True),
            _price_row(f"{self.variable}_term", f"{self.variable}_price"),
        )

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        term, key = self._stated(block, network), first_bus(network)
        block.add_component(self.variable, own := Var([key], initialize=value(term, exception=False) or 0.0))
        block.add_component(f"{self.variable}_term", Constraint([key], rule={key: term - own[key] == 0}))
        if self.bounds is not None:
            start = min(self.bounds, key=abs)
            block.add_component(f"{self.variable}_total", total := Var([key], initialize=start))
            set_bounds(total[key], *self.bounds)

    def _stated(self, block: Any, network: Network) -> Any:
        block.base_mva, place = network.base_mva, f"couple: the term of {self.name}"
        try:
            term = self.term(block)
        except (AttributeError, KeyError) as error:
            raise InputError(
                f"{place} raised {type(error).__name__}: {error}. It gets one period of one region, so take its "
                "elements from sets such as `model.gens`, which holds storage and flexible loads too."
            ) from error
        if term is None:
            return 0.0
        is_number = isinstance(term, Real) and not isinstance(term, bool) and np.isfinite(float(term))
        is_expression = hasattr(term, "is_expression_type") and not isinstance(term, RelationalExpression)
        if not (is_number or (is_expression and not term.is_indexed())):
            raise InputError(
                f"{place} must be a Pyomo expression or a number, not {type(term).__name__}. Give its bound as upper "
                "or lower."
            )
        return term
