"""Turns a profile, ramp limits and a grid's storage into the Schedule that the models read."""

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.grid import Grid
from opfdist.grid.network import Network
from opfdist.grid.periods.profile import Profile, RampLimits
from opfdist.grid.periods.schedule import Ramps, Schedule, Storage


def to_schedule(
    grid: Grid, network: Network, profile: Profile, limits: RampLimits, penalty: float, has_q: bool, is_customised: bool
) -> Schedule:
    """A customised model may have other bounds than the tables show, so then no ramp is judged unable to bind."""
    base, hours, gens = network.base_mva, profile.hours, network.gens
    at = grid.gen.index.get_indexer(gens.id)
    p_min = _limits(profile.p_min[:, at], grid.gen["p_min_mw"].to_numpy()[at], gens.p_min, base)
    p_max = _limits(profile.p_max[:, at], grid.gen["p_max_mw"].to_numpy()[at], gens.p_max, base)
    up, down = limits.up_mw_per_h[at] * hours / base, limits.down_mw_per_h[at] * hours / base
    p_initial, q_initial = limits.initial_mw[at] / base, limits.initial_mvar[at] / base
    price, fee = profile.price[:, at], profile.fee[:, at]
    storage = _storage(grid, network, hours)
    weight = np.where(np.isin(gens.id, storage.id), 0.0, penalty * base**2)
    p_range, q_range = _range(p_min, p_max, p_initial), _range(gens.q_min[None], gens.q_max[None], q_initial)
    if is_customised:
        p_range = q_range = np.full(len(gens), np.inf)
    links_p = (np.minimum(up, down) < p_range) | (weight > 0) & (p_range > 0)
    links_q = (weight > 0) & (q_range > 0) & has_q
    load = profile.load[:, grid.load.index.get_indexer(network.loads.id)] / base
    return Schedule(
        hours,
        load,
        p_min,
        p_max,
        price,
        fee,
        load_varies=(load != network.loads.power).any(axis=0),
        limits_vary=((p_min != gens.p_min) | (p_max != gens.p_max)).any(axis=0),
        is_priced=np.count_nonzero(np.abs(price) + np.abs(fee), axis=0) > 0,
        ramps=Ramps(gens.id, up, down, weight, p_initial, q_initial, links_p, links_q),
        storage=storage,
    )


def _limits(by_period_mw: Array, case_mw: Array, case_limit: Array, base: float) -> Array:
    """A limit that the profile leaves alone is the network's, in which a vast one is none."""
    return np.where((by_period_mw == case_mw).all(axis=0), case_limit, by_period_mw / base)


def _range(lower: Array, upper: Array, initial: Array) -> Array:
    """Return the largest change that each generator's limits leave possible."""
    return np.fmax(upper.max(axis=0), initial) - np.fmin(lower.min(axis=0), initial)


def _storage(grid: Grid, network: Network, hours: float) -> Storage:
    """A unit starts half full unless told otherwise. It ends at its final charge, or else no lower than it started."""
    rows, base = grid.storage[grid.storage["gen"].isin(network.gens.id)].sort_values("gen"), network.base_mva
    gen = grid.gen.loc[rows["gen"]]
    e_min, e_max, initial, final = (
        rows[name].to_numpy(float) / base for name in ("e_min_mwh", "e_max_mwh", "e_initial_mwh", "e_final_mwh")
    )
    initial = np.where(np.isnan(initial), np.where(np.isfinite(e_max), (e_min + e_max) / 2, e_min), initial)
    charge_max, retention = np.maximum(-gen["p_min_mw"].to_numpy() / base, 0), 1 - rows["self_discharge_per_h"]
    return Storage(
        id=rows["gen"].to_numpy(),
        charge_max=charge_max,
        discharge_max=np.maximum(gen["p_max_mw"].to_numpy() / base, 0),
        charge_efficiency=rows["charge_efficiency"].to_numpy(float),
        discharge_efficiency=rows["discharge_efficiency"].to_numpy(float),
        retention=retention.to_numpy(float) ** hours,
        e_min=e_min,
        e_max=e_max,
        e_initial=initial,
        e_final_min=np.where(np.isnan(final), np.where(charge_max > 0, initial, e_min), final),
        e_final_max=np.where(np.isnan(final), e_max, final),
    )
