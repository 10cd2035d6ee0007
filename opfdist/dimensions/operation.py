"""Adds the operator's objective and soft limits to a case, as components."""

from dataclasses import replace

import numpy as np
import pandas as pd

from opfdist.dimensions.options import Statement
from opfdist.dimensions.periods.timeline import Timeline
from opfdist.errors import InputError
from opfdist.formats.schedule import CASE, Plan, read_schedule
from opfdist.grid.periods.names import gen_name
from opfdist.grid.periods.schedule import Series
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
    plan = _plan(case, statement)
    added = _objective(case, statement, plan)
    if statement.shed_cost:
        added.append(Shedding(float(statement.shed_cost)))
    for kind, element in ((Curtailment, "load"), (PlantCurtailment, "gen")):
        bids = _bids(case, element, None if plan is None else plan.bids.get(element))
        if statement.curtailment_cost or bids is not None:
            added.append(kind(float(statement.curtailment_cost or 0.0), bids))
    soft = (Overload, statement.overload_cost), (VoltageExcess, statement.voltage_cost)
    added += [limit(float(price)) for limit, price in soft if price]
    case = replace(case, components=(*case.components, *added))
    plants = next((part.within(case.network) for part in added if isinstance(part, PlantCurtailment)), None)
    if plants is not None and plants.bids is not None and times_of(case) is not None:
        return case.with_dimensions(case.dimension(Timeline).with_free_outputs(plants.ids[plants.is_fixed]))
    return case


def _plan(case: Case, statement: Statement) -> Plan | None:
    if statement.schedule is None and statement.objective != "redispatch":
        return None
    source = CASE if statement.schedule is None else statement.schedule
    return read_schedule(source, case.grid, times_of(case), is_held=statement.objective == "losses")


def _bids(case: Case, element: str, scheduled: Series | None) -> Series | None:
    """Return the units' own prices of curtailment, if any has one. A schedule's go before the grid's."""
    rows = getattr(case.grid, element)
    prices = rows["curtailment_cost"].to_numpy()
    if scheduled is None and np.isnan(prices).all():
        return None
    ids, order = np.unique(rows.index.to_numpy(), return_index=True)
    values = prices[None, order] if scheduled is None else scheduled.over(ids, prices[order])
    bids, gens = Series(ids, values).of(ids[np.isfinite(values[0])]), case.network.gens
    for gen in np.intersect1d(gens.id[np.isinf(gens.p_max)], bids.ids) if element == "gen" else ():
        raise InputError(
            f"{case.grid.name}: {gen_name(case.grid, gen)} has a curtailment_cost, but no Pmax to count from."
        )
    return bids


def times_of(case: Case) -> pd.DatetimeIndex | None:
    return next((dimension.timed.times for dimension in case.dimensions if isinstance(dimension, Timeline)), None)


def _objective(case: Case, statement: Statement, plan: Plan | None) -> list[Component]:
    if statement.objective == "losses":
        return [Losses()] if plan is None else [Losses(), _scheduled(HeldOutput, case, plan)]
    return [_scheduled(Redispatch, case, plan)] if plan is not None and statement.objective == "redispatch" else []


def _scheduled(kind: type[Scheduled], case: Case, plan: Plan) -> Scheduled:
    grid, network, is_held = case.grid, case.network, kind is HeldOutput
    at = grid.gen.index.get_indexer(network.gens.id)
    sign, up, down = grid.gen["sign"].to_numpy()[at], plan.up_cost[:, at], plan.down_cost[:, at]
    if is_held:
        chosen = np.isnan(network.buses.va_reference[network.gens.bus]) & ~is_fixed_plant(network)
        chosen &= (grid.gen["stay"].isna() & (grid.gen["table"] != "heat_store")).to_numpy()[at]
    else:
        chosen = np.max(up + down, axis=0) > 0
    arrays = (plan.p_mw[:, at] * sign / network.base_mva, np.where(sign > 0, up, down), np.where(sign > 0, down, up))
    return kind(network.gens.id[chosen], *(values[:, chosen] for values in arrays))
