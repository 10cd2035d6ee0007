"""Makes a case ready to hang below another grid: scaled, on the same base, and without its own sources."""

from dataclasses import replace

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.grid.grid import Grid
from opfdist.grid.islands import find_islands, settle_islands, takes_part
from opfdist.grid.study.resources import is_generation, live_bus, with_resources
from opfdist.grid.study.spec import Feeder
from opfdist.words import listed

_USUAL_BAND = (0.9, 1.1)
_UNLIMITED_MW = 1e6  # files state no limit by a vast number: pandapower writes 1e9
_ABOUT_REFERENCES = ("its island has another slack", "reference buses share an island")  # notes that no longer hold
_IMPEDANCES = ["r_pu", "x_pu", "r_asym_pu", "x_asym_pu"]
_ADMITTANCES = ["g_from_pu", "b_from_pu", "g_to_pu", "b_to_pu"]


def prepare(case: Grid, feeder: Feeder, base_mva: float) -> tuple[Grid, Array]:
    """Return the feeder's grid, and its substation buses: its references, and those of its other external sources."""
    marked = case.bus["is_reference"] & case.bus["in_service"]
    grid = with_own_ids(settle_islands(case))
    is_reference = grid.bus["is_reference"] & grid.bus["in_service"]
    is_head = is_reference & marked if (is_reference & marked).any() else is_reference
    is_head |= grid.bus.index.isin(grid.gen["bus"][mark_external(grid) & takes_part(grid, "gen")])
    kept = [live_bus(grid, bus, "keep_sources") for bus in feeder.keep_sources]
    if others := [bus for bus in kept if not is_head[bus]]:
        known = listed(grid.bus.index[is_head])
        raise InputError(f"keep_sources names bus {listed(others)}, but the external sources are at {known}.")
    heads = grid.bus.index[is_head & ~grid.bus.index.isin(kept)].to_numpy()
    if not len(heads):
        raise InputError("keep_sources keeps every source, so no substation is left at which to attach the feeder.")
    island = find_islands(grid)
    is_attached = np.isin(island, island[grid.bus.index.get_indexer(heads)])
    grid = with_resources(_scaled(grid, feeder), feeder)
    grid = without_sources(grid, heads)
    bus = _freed(grid.bus, heads, feeder).assign(is_reference=grid.bus["is_reference"] & ~is_attached)
    notes = tuple(note for note in grid.notes if not any(words in note for words in _ABOUT_REFERENCES))
    return rebased(replace(grid, bus=bus, notes=notes), base_mva), heads


def with_own_ids(grid: Grid) -> Grid:
    tables = {name: getattr(grid, name) for name in ("bus", "load", "gen", "branch", "dcline")}
    return replace(
        grid, **{name: table.assign(own_id=table.index.to_numpy(np.int64)) for name, table in tables.items()}
    )


def _scaled(grid: Grid, feeder: Feeder) -> Grid:
    load = grid.load
    factor = np.select([load["is_demand"], is_generation(load)], [feeder.load_scale, feeder.generation_scale], 1.0)
    return replace(grid, load=load.assign(p_mw=load["p_mw"] * factor, q_mvar=load["q_mvar"] * factor))


def without_sources(grid: Grid, heads: Array) -> Grid:
    """A substation's source is its external grid, or else its first generator, which MATPOWER makes the slack."""
    gen, external = grid.gen, mark_external(grid)
    live = gen[takes_part(grid, "gen")]
    may_be_source = live["table"].isin(("", "gen")) & (live["p_max_mw"] > 0) | external[live.index]
    there = live[live["bus"].isin(heads) & may_be_source]
    is_external = external[there.index]
    is_source = is_external | ~there["bus"].duplicated() & ~there["bus"].isin(there["bus"][is_external])
    notes = grid.notes
    if len(others := there.index[~is_source]):
        notes += (f"These gen rows share a bus with the substation's source, and stay: {listed(others)}.",)
    sources = there.index[is_source]
    if len(slacks := there["bus"][is_source & is_external & (there["table"] == "gen")].unique()):
        notes += (f"A slack gen counts as a substation, unless keep_sources names its bus: {listed(slacks)}.",)
    kept = live[~external[live.index]].drop(sources, errors="ignore")
    if len(unlimited := kept["bus"][(kept["table"] == "gen") & (kept["p_max_mw"] >= _UNLIMITED_MW)].unique()):
        notes += (f"A gen with no max_p_mw stays as a generator, at bus {listed(unlimited)}.",)
    if (gen["own_id"].drop(sources) < 0).all() and grid.dcline.empty:  # nothing is left that such a note concerns
        notes = tuple(note for note in notes if "has no costs" not in note)
    return replace(grid, gen=gen.drop(sources), storage=grid.storage[~grid.storage["gen"].isin(sources)], notes=notes)


def mark_external(grid: Grid) -> pd.Series:
    """Mark what stands for the grid above: an ext_grid, a slack gen, or in MATPOWER what gives and takes any power."""
    gen = grid.gen
    is_slack = (gen["table"] == "gen") & gen["index"].isin(grid.origin.slack_gens if grid.origin else ())
    is_unlimited = (gen["p_min_mw"] <= -_UNLIMITED_MW) & (gen["p_max_mw"] >= _UNLIMITED_MW)
    return (gen["table"] == "ext_grid") | is_slack | (gen["table"] == "") & is_unlimited


def _freed(bus: pd.DataFrame, heads: Array, feeder: Feeder) -> pd.DataFrame:
    """A substation's pinned voltage gets the widest limits that the feeder's other buses have.

    Without a transformer that bus belongs to the level above, whose limits hold there.
    """
    low, high = bus["vm_min_pu"].to_numpy(float, copy=True), bus["vm_max_pu"].to_numpy(float, copy=True)
    is_head, is_pinned = bus.index.isin(heads), low == high
    is_users = ~bus["is_internal"].to_numpy()
    limited = is_users & bus["in_service"].to_numpy() & ~is_pinned & (low > 0) & np.isfinite(high)
    band = (low[limited].min(), high[limited].max()) if limited.any() else _USUAL_BAND
    is_direct = feeder.transformer is False
    low[is_head & is_pinned], high[is_head & is_pinned] = (0.0, np.inf) if is_direct else band
    chosen = is_users & np.where(is_head, not is_direct, ~is_pinned)
    if feeder.vm_min_pu is not None:
        low[chosen] = feeder.vm_min_pu
    if feeder.vm_max_pu is not None:
        high[chosen] = feeder.vm_max_pu
    if (wrong := np.flatnonzero(chosen & (low > high))).size:
        at = wrong[0]
        raise InputError(f"at bus {bus.index[at]}, vm_min_pu ({low[at]:g}) is above vm_max_pu ({high[at]:g}).")
    return bus.assign(vm_min_pu=low, vm_max_pu=high)


def rebased(grid: Grid, base_mva: float) -> Grid:
    """A per-unit impedance grows with the base power, and an admittance falls. All else is in MW and Mvar."""
    ratio, branch = base_mva / grid.base_mva, grid.branch
    impedances = {name: branch[name] * ratio for name in _IMPEDANCES}
    admittances = {name: branch[name] / ratio for name in _ADMITTANCES}
    return replace(grid, base_mva=base_mva, branch=branch.assign(**impedances, **admittances))
