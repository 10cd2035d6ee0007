"""Adds the outages to a case, with the rules that hold after each."""

from dataclasses import replace

import numpy as np

from opfdist.arrays import Array
from opfdist.cells.case import Case
from opfdist.dimensions.options import Statement, allowance
from opfdist.dimensions.outages.dimension import Outages, Rules
from opfdist.errors import InputError
from opfdist.formats.outages import Outage, read_outages
from opfdist.grid.islands import components
from opfdist.grid.network import Network


def extend(case: Case, statement: Statement) -> Case:
    if statement.outages is None:
        return case
    if case.form.name not in ("ac", "dc") or (statement.hold_voltages and "q" not in case.form.powers):
        what = "hold_voltages needs the AC model" if case.form.is_linear else "outages need the AC or the DC model"
        raise InputError(f"{what}, not {case.form.name}.")
    network, listed, skipped = case.network, {}, {}
    islands = _islands(network)
    for outage in read_outages(statement.outages, case.grid):
        live = Outage(
            outage.name,
            np.unique(outage.branches[np.isin(outage.branches, network.branches.id)]),
            np.unique(outage.gens[np.isin(outage.gens, network.gens.id)]),
        )
        if not len(live.branches) + len(live.gens):
            skipped[outage.name] = "it is out of service already"
        elif len(live.branches) and not np.array_equal(_islands(network, live.branches), islands):
            skipped[outage.name] = "it splits the grid"
        else:
            listed[outage.name] = live
    outages = Outages(listed, skipped, _rules(case, statement), None if statement.no_screening else {})
    has_regions = (statement.regions or 1) > 1 or statement.partition is not None or case.grid.is_study
    is_left_whole = case.is_left_whole or (not has_regions and statement.decompose is None)
    return replace(case, dimensions=(*case.dimensions, outages), is_left_whole=is_left_whole)


def _islands(network: Network, without: Array | None = None) -> Array:
    branches = network.branches
    kept = slice(None) if without is None else ~np.isin(branches.id, without)
    return components(len(network.buses), branches.from_bus[kept], branches.to_bus[kept])


def _rules(case: Case, statement: Statement) -> Rules:
    """Shares follow APF where the case has it. Else units without a Pmax respond alone, or else all by their Pmax."""
    network, base = case.network, case.network.base_mva
    gen, branch = case.grid.gen.loc[network.gens.id], case.grid.branch.loc[network.branches.id]
    factors = gen["participation"].to_numpy(float).clip(min=0)
    factors = factors if factors.any() else np.isinf(network.gens.p_max).astype(float)
    weights = factors / factors.sum() if factors.any() else np.full(len(gen), np.nan)
    room = np.zeros(len(gen)) if statement.correction is None else allowed(statement.correction, network)
    ratings = np.inf if statement.emergency_rating else branch["rate_emergency_mva"].to_numpy(float) / base
    return Rules(
        network,
        statement.correction is None,
        weights,
        room,
        statement.hold_voltages,
        statement.emergency_rating or 1.0,
        np.broadcast_to(ratings, len(branch)),
        _islands(network),
    )


def allowed(given: object, network: Network) -> Array:
    """Return for each generator a number of MW, or a share of its Pmax (of a load, its Pmin), in per unit."""
    (amount, is_share), gens = allowance("", given), network.gens
    if not (is_share and amount):
        return np.full(len(gens), amount / network.base_mva)
    return amount * np.where(gens.p_max > 0, gens.p_max, -gens.p_min)
