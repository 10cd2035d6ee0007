"""The cost of an hour's dispatch, in the case's currency."""

from typing import Any

from pyomo.core import Any as AnyIndex
from pyomo.core import Constraint, Expression, Var, quicksum

from opfdist.grid.costs import PiecewiseLinear, Polynomial
from opfdist.grid.network import Network


def add_cost(block: Any, network: Network, reactive: bool) -> None:
    block.cost_level = Var(AnyIndex, dense=False)
    block.cost_segment = Constraint(AnyIndex)
    priced = [("pg", network.gens.cost_p), ("p_dcline", network.dclines.cost_p)]
    if reactive:
        priced.append(("qg", network.gens.cost_q))
    terms = []
    for name, curves in priced:
        for (key, power), curve in zip(block.component(name).items(), curves, strict=True):
            if isinstance(curve, Polynomial):
                terms += _polynomial(curve, power, network.base_mva)
            elif curve is not None:
                terms.append(_epigraph(block, (name, key), curve, power, network.base_mva))
    block.cost = Expression(expr=quicksum(terms))


def _polynomial(curve: Polynomial, power: Any, base_mva: float) -> list[Any]:
    return [
        coefficient * base_mva**degree * power**degree
        for degree, coefficient in enumerate(curve.coefficients)
        if coefficient
    ]


def _epigraph(block: Any, key: tuple[str, int], curve: PiecewiseLinear, power: Any, base_mva: float) -> Any:
    """A level that lies on or above each segment. It counts in the steepest segment's units, to scale like a power."""
    segments = curve.segments()
    unit = base_mva * (max(abs(slope) for slope, _ in segments) or 1.0)
    level = block.cost_level[key]
    level.value = curve(power.value * base_mva) / unit
    for number, (slope, intercept) in enumerate(segments):
        block.cost_segment[*key, number] = level >= slope * base_mva / unit * power + intercept / unit
    return unit * level
