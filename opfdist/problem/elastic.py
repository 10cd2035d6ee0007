"""The elastic form of a Pyomo model, in which limits give at a price.

lower ≤ c(x) + s⁺ − s⁻ ≤ upper, with s ≥ 0, at the cost Σ price·(s⁺ + s⁻)

Here c stands for a constraint, or for a variable with a bound. The 1-norm leaves most slacks at zero.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Block, Objective, Reals, Var, quicksum

from opfdist.arrays import Array
from opfdist.problem.components import active_constraints, own_variables
from opfdist.problem.local import Solution
from opfdist.problem.rows import Rows, Term, Total, numbers, pick
from opfdist.problem.shapes import Column
from opfdist.problem.units import declare_units, units_of

Prices = Callable[[Any, Sequence[Any]], Array]  # of a component's entries, by their keys. inf holds an entry as it is

_BROKEN = 1e-6  # a limit that is passed by less, in its own unit, counts as met
_PULL = 1e-6  # towards the start, relative to the cheapest slack; it settles the variables that no limit decides


@dataclass(frozen=True)
class RelaxedLimit:
    """One bound of a Var or Constraint entry, and the value beyond it that the entry needs, in the model's units."""

    component: str  # the full name, as in "period[3].vm"
    key: Any
    limit: float
    needed: float
    is_equality: bool
    cost: float


@dataclass(frozen=True)
class _Softened:
    """The slacks of one component. Each belongs to the entry `at` in `keys`, and adds `sign` times itself to it."""

    name: str
    keys: Sequence[Any]
    lower: Array
    upper: Array
    units: Array
    prices: Array
    slacks: Any
    at: Array
    sign: Array


class Elastic:
    """Gives a model's limits slacks, in place. What declares no unit counts in `unit`."""

    def __init__(self, model: Any, prices: Prices, unit: float = 1.0) -> None:
        self._model, self._unit = model, unit
        self._softened: list[_Softened] = []
        self._variables, constraints = own_variables(model), list(active_constraints(model))
        model.elastic = Block()
        for variable in self._variables:
            self._soften_bounds(variable, prices(variable, list(variable)))
        for component, active in constraints:
            keys = list(component.index_set()) if active is None else active
            self._soften_rows(component, keys, prices(component, keys), is_deferred=active is None)
        self.cost = quicksum(
            self._total(numbers(softened.prices[softened.at]) * pick(softened.slacks), len(softened.at))
            for softened in self._softened
        )
        self.least_price = min(
            (float((softened.prices * softened.units)[softened.at].min()) for softened in self._softened), default=1.0
        )

    def minimise_alone(self) -> None:
        """Make the slacks' cost the objective. Where the model is not convex, its minimum is a local one."""
        for objective in self._model.component_data_objects(Objective, active=True):
            objective.deactivate()
        self._model.elastic.objective = Objective(expr=self.cost + quicksum(map(self._pull, self._variables)))

    def _pull(self, variable: Any) -> Any:
        entries, units = list(variable.values()), units_of(variable, list(variable), self._unit)[0]
        chosen = np.flatnonzero([entry.is_continuous() for entry in entries])
        distance = Column(chosen, entries) - numbers(np.array([entries[k].value or 0.0 for k in chosen]))
        return self._total(numbers(_PULL * self.least_price / units[chosen] ** 2 / 2) * distance**2, len(chosen))

    def _total(self, expression: Any, count: int) -> Any:
        block, total = self._model.elastic, Total(expression, count)
        block.add_component(f"total_{len(block.component_map())}", total)
        return total

    def hold(self, local_names: Collection[str]) -> None:
        for softened in self._softened:
            if softened.name.rpartition(".")[2] in local_names:
                softened.slacks.fix(0.0)

    def relaxations(self, solution: Solution) -> list[RelaxedLimit]:
        """Return the limits that give, the dearest first."""
        found = []
        for softened in self._softened:
            added = np.bincount(
                softened.at, softened.sign * solution.variables[softened.slacks.name].values, len(softened.keys)
            )
            for k in np.flatnonzero(np.abs(added) > _BROKEN * softened.units).tolist():
                limit, is_equality = (
                    float(softened.lower[k] if added[k] > 0 else softened.upper[k]),
                    softened.lower[k] == softened.upper[k],
                )
                cost = float(softened.prices[k] * abs(added[k]))
                found.append(
                    RelaxedLimit(softened.name, softened.keys[k], limit, limit - float(added[k]), is_equality, cost)
                )
        return sorted(found, key=lambda relaxation: -relaxation.cost)

    def _soften_bounds(self, variable: Any, prices: Array) -> None:
        """The bounds become rows. A fixed entry has its value as both."""
        entries = list(variable.values())
        bounds = np.array([(own.value,) * 2 if own.fixed else own.bounds for own in entries], float).reshape(-1, 2)
        lower, upper = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T
        prices = np.where([own.is_continuous() for own in entries], prices, np.inf)
        if not (softened := self._add_slacks(variable, list(variable), lower, upper, prices)):
            return
        chosen = np.unique(softened.at)
        for k in chosen:
            entry = entries[k]
            entry.domain, entry.bounds, entry.fixed = Reals, (None, None), False
            entry.set_value(float(np.clip(entry.value or 0.0, lower[k], upper[k])), skip_validation=True)
        own = Term(Column(chosen, entries), np.arange(len(chosen)))
        slack = Term(numbers(softened.sign) * pick(softened.slacks), np.searchsorted(chosen, softened.at))
        rows = Rows(range(len(chosen)), own, slack, lower=lower[chosen], upper=upper[chosen])
        self._model.elastic.add_component(f"bounds_{len(self._softened)}", rows)
        declare_units(rows, softened.units[chosen])

    def _soften_rows(self, component: Any, keys: Sequence[Any], prices: Array, is_deferred: bool) -> None:
        if is_deferred:
            if softened := self._add_slacks(component, keys, component.row_lower, component.row_upper, prices):
                component.terms = (*component.terms, Term(numbers(softened.sign) * pick(softened.slacks), softened.at))
            return
        sides = [component[key].to_bounded_expression(evaluate_bounds=True) for key in keys]
        bounds = np.array([(lower, upper) for lower, _, upper in sides], float).reshape(-1, 2)
        lower, upper = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T
        if softened := self._add_slacks(component, keys, lower, upper, prices):
            for k, sign, slack in zip(softened.at, softened.sign.tolist(), softened.slacks.values(), strict=True):
                sides[k] = sides[k][0], sides[k][1] + sign * slack, sides[k][2]
                component[keys[k]].set_value(sides[k])

    def _add_slacks(
        self, component: Any, keys: Sequence[Any], lower: Array, upper: Array, prices: Array
    ) -> _Softened | None:
        """Add a slack for each finite side of each entry that has a price."""
        side, at = np.nonzero(np.isfinite([lower, upper]) & np.isfinite(prices))
        if not len(at):
            return None
        slacks, (units, sizes) = (
            Var(range(len(at)), bounds=(0, None), initialize=0.0),
            units_of(component, keys, self._unit),
        )
        self._model.elastic.add_component(f"slacks_{len(self._softened)}", slacks)
        declare_units(slacks, sizes[at], units[at])
        self._softened.append(_Softened(component.name, keys, lower, upper, units, prices, slacks, at, 1.0 - 2 * side))
        return self._softened[-1]
