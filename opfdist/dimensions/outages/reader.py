"""Adds the outages to a case, with the rules that hold after each."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfdist.arrays import Array
from opfdist.dimensions.options import Statement, allowance
from opfdist.dimensions.outages.contingency import Topology, islands_of
from opfdist.dimensions.outages.dimension import Outages, Rules
from opfdist.errors import InputError
from opfdist.formats.outages import read_outages
from opfdist.grid.network import Network
from opfdist.models.components.controls import Controls
from opfdist.models.forms.base import Form
from opfdist.opf.case import Case

# The tables of units that follow a set-point for Q. All others regulate their voltage.
KEEPING_Q = ("sgen", "load", "storage", "pv", "battery", "flexible_load", "heat_store", "flexible")


class ResponseTotals(NamedTuple):
    """The sums over the whole grid by which the units' shares of a response are scaled."""

    participation: float  # of the factors APF
    unlimited: int  # the units without a Pmax
    capacity: float  # the load and all finite Pmax, in per unit


def extend(case: Case, statement: Statement) -> Case:
    if statement.outages is None:
        return case
    require_form(case.form, statement)
    rules, listed, skipped, file_ids = read_rules(case, statement, response_totals(case)), {}, {}, {}
    topology = topology_of(case, statement)
    for outage in read_outages(statement.outages, case.grid):
        file_ids[outage.name] = outage.file_id
        if isinstance(found := topology.contingency(outage), str):
            skipped[outage.name] = found
        else:
            listed[outage.name] = found
    outages = Outages(listed, skipped, file_ids, rules, None if statement.no_screening else {})
    has_regions = (statement.regions or 1) > 1 or statement.partition is not None or case.grid.is_study
    is_left_whole = case.is_left_whole or (not has_regions and statement.decompose is None)
    return replace(case, dimensions=(*case.dimensions, outages), is_left_whole=is_left_whole)


def require_form(form: Form, statement: Statement) -> None:
    if form.is_relaxed:
        raise InputError(
            f"outages need the AC or the DC model, not {form.name}: a relaxed state is no power flow, so it cannot "
            "show that an outage is survived. For a lower bound with outages, give bound."
        )
    if statement.hold_voltages and "q" not in form.powers:
        raise InputError(f"hold_voltages needs the AC model, not {form.name}.")


def topology_of(case: Case, statement: Statement) -> Topology:
    controls = [part for part in case.components if isinstance(part, Controls) and "shunt" in part.changers]
    switched = {bus for part in controls for bus in part.changers["shunt"].id.tolist()}
    return Topology(case.grid, case.peak or case.network, islands_of(case.network), switched, statement.islanding)


def response_totals(case: Case) -> ResponseTotals:
    p_max, loads = case.network.gens.p_max, case.network.loads
    capacity = np.abs(loads.power).sum() + p_max[np.isfinite(p_max)].clip(min=0).sum()
    return ResponseTotals(float(_participation(case).sum()), int(np.isinf(p_max).sum()), float(capacity))


def _participation(case: Case) -> Array:
    return case.grid.gen.loc[case.network.gens.id, "participation"].to_numpy(float).clip(min=0)


def read_rules(case: Case, statement: Statement, totals: ResponseTotals) -> Rules:
    """Shares follow APF where the case has it. Else units without a Pmax respond alone, or else all by their Pmax."""
    network, base = case.network, case.network.base_mva
    gen, branch = case.grid.gen.loc[network.gens.id], case.grid.branch.loc[network.branches.id]
    if totals.participation:
        weights = _participation(case) / totals.participation
    else:
        weights = np.isinf(network.gens.p_max) / totals.unlimited if totals.unlimited else np.full(len(gen), np.nan)
    room = np.zeros(len(gen)) if statement.correction is None else allowed(statement.correction, network)
    weights, room = (np.where(gen["stay"].isna(), values, 0.0) for values in (weights, room))  # these keep their plan
    at_from, at_to = (branch[name].to_numpy(float) / base for name in ("rate_emergency_mva", "rate_emergency_to_mva"))
    ratings = np.array([at_from, np.where(np.isfinite(at_to), at_to, at_from)])
    return Rules(
        network,
        statement.correction is None,
        weights,
        room,
        statement.hold_voltages,
        statement.emergency_rating or 1.0,
        np.full_like(ratings, np.inf) if statement.emergency_rating else ratings,
        islands_of(network),
        network.gens.id[gen["table"].isin(KEEPING_Q).to_numpy()],
        totals.capacity or 1.0,
    )


def allowed(given: object, network: Network) -> Array:
    """Return for each generator a number of MW, or a share of its Pmax (of a load, its Pmin), in per unit."""
    (amount, is_share), gens = allowance("", given), network.gens
    if not (is_share and amount):
        return np.full(len(gens), amount / network.base_mva)
    return amount * np.where(gens.p_max > 0, gens.p_max, -gens.p_min)
