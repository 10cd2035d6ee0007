"""The cost of an hour's dispatch, in the case's currency."""

from typing import Any

import numpy as np
from pyomo.core import Any as AnyIndex
from pyomo.core import Constraint, Expression, Var, quicksum

from opfdist.grid.costs import PiecewiseLinear, Polynomial
from opfdist.grid.network import Network
from opfdist.problem.units import declare_units


def add_cost(block: Any, network: Network, reactive: bool) -> None:
    block.cost_level = Var(AnyIndex, dense=False)
    block.cost_segment = Constraint(AnyIndex)
    gens, unstarted = network.gens, np.full(len(network.dclines), np.nan)
    priced = [
        ("pg", gens.cost_p, network.gen_sizes, gens.p_start),
        ("p_dcline", network.dclines.cost_p, network.dcline_sizes, unstarted),
    ]
    if reactive:
        priced.append(("qg", gens.cost_q, network.gen_sizes, gens.q_start))
    terms, levels = [], []
    for name, curves, sizes, starts in priced:
        for (key, power), curve, size, start in zip(block.component(name).items(), curves, sizes, starts, strict=True):
            if isinstance(curve, Polynomial):
                terms += _polynomial(curve, power, network.base_mva)
            elif curve is not None:
                terms.append(_epigraph(block, (name, key), curve, power, network.base_mva))
                levels.append(_level_units(network, curve, size, start))
    block.cost = Expression(expr=quicksum(terms))
    declare_units(block.cost_level, *np.array(levels).reshape(-1, 3).T)


def _polynomial(curve: Polynomial, power: Any, base_mva: float) -> list[Any]:
    return [
        coefficient * base_mva**degree * power**degree
        for degree, coefficient in enumerate(curve.coefficients)
        if coefficient
    ]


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
