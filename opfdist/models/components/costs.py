"""The cost of an hour's dispatch, in the case's currency."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, Self

import numpy as np
from pyomo.core import Any as AnyIndex
from pyomo.core import Constraint, Expression, Var, quicksum

from opfdist.arrays import Array
from opfdist.grid.costs import PiecewiseLinear, Polynomial
from opfdist.grid.network import Network
from opfdist.models.component import DEFINITION, Component, Quantity, Snapshot, State, constraint
from opfdist.problem.rows import Total, numbers, pick
from opfdist.problem.units import declare_units


@dataclass(frozen=True)
class Costs(Component):
    is_minimised: bool = True  # otherwise `cost` is left empty, because nothing would hold its levels down
    renewable = ()
    is_by_element = True
    quantities = (Quantity("cost_level", "", "MW"), constraint("cost_segment", "", slack_weight=DEFINITION))

    @classmethod
    def of(cls, grid: Any, options: Any) -> Self:
        return cls(options.objective == "cost")

    def after_outage(self) -> "Costs":
        return Costs(is_minimised=False)

    def penalty(self, block: Any) -> Any:
        return block.cost if self.is_minimised else 0

    def value(self, seen: Snapshot) -> float:
        return float(costs_by_bus(seen.network, seen.state, "q" in seen.powers).sum()) if self.is_minimised else 0.0

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        block.cost_level = Var(AnyIndex, dense=False)
        block.cost_segment = Constraint(AnyIndex)
        terms, levels = list[Any](), []
        for name, element, curves, starts in (
            _priced(network, block.component("qg") is not None) if self.is_minimised else ()
        ):
            powers = block.component(name)
            terms += _polynomials(block, powers, curves, network.base_mva)
            units = zip(powers.items(), curves, network.sizes(element), starts, strict=True)
            for (key, power), curve, size, start in units:
                if isinstance(curve, PiecewiseLinear):
                    terms.append(_epigraph(block, (name, key), curve, power, network.base_mva))
                    levels.append(_level_units(network, curve, size, start))
        block.cost = Expression(expr=quicksum(terms))
        declare_units(block.cost_level, *np.array(levels).reshape(-1, 3).T)


def _priced(network: Network, has_q: bool) -> list[tuple[str, str, Array, Array]]:
    """Return each variable that may have a cost, its element, its curves and its starts."""
    gens, lines = network.gens, network.dclines
    active = [
        ("pg", "gen", gens.cost_p, gens.p_start),
        ("p_dcline", "dcline", lines.cost_p, np.full(len(lines), np.nan)),
    ]
    return active + ([("qg", "gen", gens.cost_q, gens.q_start)] if has_q else [])


def costs_by_bus(network: Network, state: State, has_q: bool) -> Array:
    """Return the hourly cost at each bus, from the curves themselves. A DC line's counts where it sends."""
    total = np.zeros(len(network.buses))
    for name, element, curves, _ in _priced(network, has_q):
        powers = (getattr(state, name) * network.base_mva).tolist()
        costs = [0.0 if curve is None else curve(power) for curve, power in zip(curves, powers, strict=True)]
        np.add.at(total, network.place(element), costs)
    return total


def _polynomials(block: Any, powers: Any, curves: Array, base_mva: float) -> Iterator[Any]:
    """Yield a total for the curves up to the square, and for each higher degree. A constant stays with its unit."""
    by_degree: dict[int, list[int]] = {}
    for k, curve in enumerate(curves):
        if isinstance(curve, Polynomial) and (
            degrees := [d for d, coefficient in enumerate(curve.coefficients) if coefficient]
        ):
            by_degree.setdefault(max(degrees[-1], 2), []).append(k)
    for highest, at in by_degree.items():
        power = pick(powers, np.array(at))
        columns = np.array(list(zip_longest(*((*curves[k].coefficients, 0.0) for k in at), fillvalue=0.0)))
        cost = sum(
            numbers(column * base_mva**degree) * power**degree
            for degree, column in enumerate(columns)
            if degree == 1 or column.any()
        )
        block.add_component(f"{powers.local_name}_polynomials_{highest}", total := Total(cost, len(at)))
        yield total


def _epigraph(block: Any, key: tuple[str, int], curve: PiecewiseLinear, power: Any, base_mva: float) -> Any:
    """A level that lies on or above each segment. It counts in the steepest segment's units, to scale like a power."""
    segments = curve.segments()
    unit = base_mva * _steepest(curve)
    level = block.cost_level[key]
    level.value = curve(power.value * base_mva) / unit
    for number, (slope, intercept) in enumerate(segments):
        block.cost_segment[*key, number] = level >= slope * base_mva / unit * power + intercept / unit
    return unit * level


def _steepest(curve: PiecewiseLinear) -> float:
    return max(abs(slope) for slope, _ in curve.segments()) or 1.0


def _level_units(network: Network, curve: PiecewiseLinear, size: float, start: float) -> tuple[float, float, float]:
    """Return a level's size, unit and start. A segment that is too dear to run does not set its unit."""
    slopes = [abs(slope) for slope, _ in curve.segments() if 0 < abs(slope) <= network.price_cap]
    steepest, base = _steepest(curve), network.base_mva
    usual = max(slopes, default=min(steepest, network.price_cap))
    return size, size * usual / steepest, curve(start * base) / (base * steepest)


COMPONENT = Costs
