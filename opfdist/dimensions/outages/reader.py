"""Adds the outages to a case, with the rules that hold after each."""

from dataclasses import replace

import numpy as np

from opfdist.arrays import Array
from opfdist.dimensions.options import Statement, allowance
from opfdist.dimensions.outages.contingency import Topology, islands_of
from opfdist.dimensions.outages.dimension import Outages, Rules
from opfdist.errors import InputError
from opfdist.formats.outages import read_outages
from opfdist.grid.network import Network
from opfdist.models.components.controls import Controls
from opfdist.opf.case import Case

# The tables of units that follow a set-point for Q. All others regulate their voltage.
_KEEPING_Q = ("sgen", "load", "storage", "pv", "battery", "flexible_load")


def extend(case: Case, statement: Statement) -> Case:
    if statement.outages is None:
        return case
    if case.form.name not in ("ac", "dc") or (statement.hold_voltages and "q" not in case.form.powers):
        what = "hold_voltages needs the AC model" if case.form.is_linear else "outages need the AC or the DC model"
        raise InputError(f"{what}, not {case.form.name}.")
    rules, listed, skipped, file_ids = _rules(case, statement), {}, {}, {}
    topology = Topology(case.grid, case.peak or case.network, rules.islands, _switched_buses(case), statement.islanding)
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


def _switched_buses(case: Case) -> set[int]:
    controls = [part for part in case.components if isinstance(part, Controls) and "shunt" in part.changers]
    return {bus for part in controls for bus in part.changers["shunt"].id.tolist()}


def _rules(case: Case, statement: Statement) -> Rules:
    """Shares follow APF where the case has it. Else units without a Pmax respond alone, or else all by their Pmax."""
    network, base = case.network, case.network.base_mva
    gen, branch = case.grid.gen.loc[network.gens.id], case.grid.branch.loc[network.branches.id]
    factors = gen["participation"].to_numpy(float).clip(min=0)
    factors = factors if factors.any() else np.isinf(network.gens.p_max).astype(float)
    weights = factors / factors.sum() if factors.any() else np.full(len(gen), np.nan)
    room = np.zeros(len(gen)) if statement.correction is None else allowed(statement.correction, network)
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
        network.gens.id[gen["table"].isin(_KEEPING_Q).to_numpy()],
    )


def allowed(given: object, network: Network) -> Array:
    """Return for each generator a number of MW, or a share of its Pmax (of a load, its Pmin), in per unit."""
    (amount, is_share), gens = allowance("", given), network.gens
    if not (is_share and amount):
        return np.full(len(gens), amount / network.base_mva)
    return amount * np.where(gens.p_max > 0, gens.p_max, -gens.p_min)
