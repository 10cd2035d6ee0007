"""Reads all the input of a multi-stage OPF: the case, its profile, its ramp limits and its storage."""

from dataclasses import replace
from typing import Any

import numpy as np

from opfdist.formats.load import load
from opfdist.formats.periods.profile import read_profile
from opfdist.formats.periods.ramps import read_ramps
from opfdist.formats.periods.simbench import asks_for_simbench, simbench_net, simbench_profile
from opfdist.formats.periods.storage import add_storage
from opfdist.grid.grid import Grid
from opfdist.grid.per_unit import to_network
from opfdist.grid.periods.case import TimedCase
from opfdist.grid.periods.names import labels
from opfdist.grid.periods.per_unit import to_schedule
from opfdist.grid.periods.profile import Profile
from opfdist.grid.sizes import with_sizes
from opfdist.words import listed


def read_timed_case(
    case: Any, model: str, profile: Any, ramp: Any, ramp_penalty: float, storage: Any, is_customised: bool
) -> TimedCase:
    net = simbench_net(case) if asks_for_simbench(profile) else None
    grid = load(case) if net is None or isinstance(case, Grid) else load(net)
    if net is not None and isinstance(case, str):
        grid = replace(grid, name=case)
    if storage is not None:
        grid = add_storage(grid, storage)
    periods = read_profile(profile, grid) if net is None else simbench_profile(profile, net, grid)
    notes = _notes(grid, periods, ramp)
    gen = grid.gen.assign(cost_p=np.where(periods.has_own_price, np.array(None), grid.gen["cost_p"].to_numpy()))
    grid = replace(grid, gen=gen, notes=(*grid.notes, *notes))
    network = to_network(grid)
    schedule = to_schedule(grid, network, periods, read_ramps(ramp, grid), ramp_penalty, model, is_customised)
    return TimedCase(grid, with_sizes(network, schedule.peak(network)), schedule, periods.times, model)


def _notes(grid: Grid, profile: Profile, ramp: Any) -> list[str]:
    notes = list(profile.notes)
    if ramp is None and (count := np.count_nonzero(np.isfinite(grid.gen["ramp_mw_per_h"]) & grid.gen["in_service"])):
        notes.append(f"The case's own ramp limits hold for {count} of its generators; the ramp `none` lifts them.")
    if profile.has_own_price.any():
        priced = labels(grid, grid.gen[profile.has_own_price])
        notes.append(f"The profile's prices replace the cost of P of {listed(priced)}.")
    fixed = grid.load[(grid.load["table"] == "storage") & grid.load["in_service"]]
    if len(fixed):
        notes.append(f"Storage that is not controllable is a fixed power: {listed(labels(grid, fixed))}.")
    return notes
