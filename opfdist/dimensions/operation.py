"""Adds the operator's objective and soft limits to a case, as components."""

from dataclasses import replace

import numpy as np
import pandas as pd

from opfdist.dimensions.options import Statement
from opfdist.dimensions.periods.timeline import Timeline
from opfdist.errors import InputError
from opfdist.formats.schedule import CASE, read_schedule
from opfdist.models.component import Component
from opfdist.models.components.cuts import Curtailment, PlantCurtailment, Shedding, is_fixed_plant
from opfdist.models.components.objectives import HeldOutput, Losses, Redispatch, Scheduled
from opfdist.models.components.soft_limits import Overload, VoltageExcess
from opfdist.models.forms import find_form
from opfdist.models.forms.base import Form
from opfdist.opf.case import Case

_ON_VOLTAGES = ("voltage_cost", "control")  # the options whose components read vm or va


def form_of(statement: Statement) -> Form:
    """Return the form, with a coupling row for each variable that the two halves of a tie must share."""
    form = find_form(statement.model)
    for option, is_given in (
        ("objective losses", statement.objective == "losses"),
        ("voltage_cost", statement.voltage_cost),
    ):
        if is_given and "q" not in form.powers:
            raise InputError(f"{option} needs the AC model: the model {form.name} has no losses and no voltages.")
    for option in _ON_VOLTAGES if form.is_relaxed else ():
        if getattr(statement, option):
            raise InputError(f"The SOC relaxation cannot carry {option}, which needs the voltages themselves.")
    return form.sharing("overload") if statement.overload_cost else form


def extend(case: Case, statement: Statement) -> Case:
    soft = (
        (Shedding, statement.shed_cost),
        (Curtailment, statement.curtailment_cost),
        (PlantCurtailment, statement.curtailment_cost),
        (Overload, statement.overload_cost),
        (VoltageExcess, statement.voltage_cost),
    )
    added = (*_objective(case, statement), *(kind(float(price)) for kind, price in soft if price))
    return replace(case, components=(*case.components, *added))


def times_of(case: Case) -> pd.DatetimeIndex | None:
    return next((dimension.timed.times for dimension in case.dimensions if isinstance(dimension, Timeline)), None)


def _objective(case: Case, statement: Statement) -> list[Component]:
    if statement.objective == "redispatch":
        return [_scheduled(Redispatch, case, statement)]
    if statement.objective == "losses":
        return [Losses()] if statement.schedule is None else [Losses(), _scheduled(HeldOutput, case, statement)]
    return []


def _scheduled(kind: type[Scheduled], case: Case, statement: Statement) -> Scheduled:
    grid, network, is_held = case.grid, case.network, kind is HeldOutput
    plan = read_schedule(CASE if statement.schedule is None else statement.schedule, grid, times_of(case), is_held)
    at = grid.gen.index.get_indexer(network.gens.id)
    sign, up, down = grid.gen["sign"].to_numpy()[at], plan.up_cost[:, at], plan.down_cost[:, at]
    if is_held:
        chosen = np.isnan(network.buses.va_reference[network.gens.bus]) & ~is_fixed_plant(network)
    else:
        chosen = np.max(up + down, axis=0) > 0
    arrays = (plan.p_mw[:, at] * sign / network.base_mva, np.where(sign > 0, up, down), np.where(sign > 0, down, up))
    return kind(network.gens.id[chosen], *(values[:, chosen] for values in arrays))
