"""A home with a battery (Jiang, Sauerteig, Houska and Worthmann 2020), in kW, kWh and hours."""

from collections.abc import Mapping
from dataclasses import dataclass

import pyomo.core as pyo

from opfdist.arrays import Array
from opfdist.problem.batch.statement import Batch

PARAMETERS = (
    *("capacity_kwh", "initial_kwh", "charge_kw", "discharge_kw"),
    *("retention", "charge_efficiency", "discharge_efficiency", "step_hours", "weight"),
)


def build_home(horizon: int) -> pyo.ConcreteModel:
    """Return the model of one home. Its PARAMETERS are scalar variables, so that one model serves every battery.

    x(t+1) = α·x(t) + τ(β·u⁺ + u⁻) within [0, C], with u⁺ ≥ 0 ≥ u⁻ and u⁺/ū + u⁻/u̲ ≤ 1, which also limits each.
    The battery adds z − w = u⁺ + γ·u⁻ to the net load w, and the cost is (σ/2)(‖z − w‖² + ‖u‖²).
    """
    m = pyo.ConcreteModel("home")
    for name in PARAMETERS:
        m.add_component(name, pyo.Var(initialize=1.0))
    m.steps = pyo.RangeSet(0, horizon - 1)
    m.charge = pyo.Var(m.steps, bounds=(0, None))
    m.discharge = pyo.Var(m.steps, bounds=(None, 0))
    m.stored = pyo.Var(m.steps, bounds=(0, None))  # at the end of the step

    def balance(m: pyo.ConcreteModel, t: int) -> object:
        before = m.stored[t - 1] if t else m.initial_kwh
        return m.stored[t] == m.retention * before + m.step_hours * (m.charge_efficiency * m.charge[t] + m.discharge[t])

    m.balance = pyo.Constraint(m.steps, rule=balance)
    m.capacity = pyo.Constraint(m.steps, rule=lambda m, t: m.stored[t] - m.capacity_kwh <= 0)
    m.power = pyo.Constraint(
        m.steps, rule=lambda m, t: m.charge[t] / m.charge_kw - m.discharge[t] / m.discharge_kw <= 1
    )
    m.exchange = pyo.Expression(m.steps, rule=lambda m, t: m.charge[t] + m.discharge_efficiency * m.discharge[t])
    m.cost = pyo.Objective(
        expr=sum(m.weight / 2 * (m.exchange[t] ** 2 + m.charge[t] ** 2 + m.discharge[t] ** 2) for t in m.steps)
    )
    return m


@dataclass(frozen=True)
class HomeBatch:
    """The recipe for an agent that hosts many homes. Homes whose PARAMETERS are all equal count as one member."""

    name: str
    size: int
    horizon: int
    parameters: Mapping[str, Array]
    counts: Array

    def build(self) -> Batch:
        model = build_home(self.horizon)
        coupling = dict(model.exchange.items())
        return Batch(
            model, coupling, shape=("home", self.horizon), parameters=dict(self.parameters), counts=self.counts
        )
