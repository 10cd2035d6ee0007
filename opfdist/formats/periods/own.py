"""Reads the profile of a case: one for the whole grid, or in a study each operator's own."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.formats.periods.profile import read_profile
from opfdist.formats.periods.simbench import asks_for_simbench, has_profiles, simbench_net, simbench_profile
from opfdist.formats.study import read_study
from opfdist.formats.tables.times import NOMINAL_DAY
from opfdist.grid.grid import Grid
from opfdist.grid.periods.profile import Profile
from opfdist.grid.study.members import Member
from opfdist.grid.study.spec import Study
from opfdist.words import counted, listed

OWN = "own"  # the profile that stands for those which a study names
_BY_GEN = ("p_min", "p_max", "price", "fee", "has_own_price")


def has_own_profiles(case: Any) -> bool:
    """Return whether a case is a study that names profiles, without reading its grids."""
    if isinstance(case, str | os.PathLike) and (path := Path(os.path.expanduser(case))).suffix.lower() == ".toml":
        case = read_study(path) if os.path.isfile(path) else None
    if isinstance(case, Grid):
        return any(member.profile is not None for member in case.members.values())
    return isinstance(case, Study) and (
        case.profile is not None or any(feeder.profile is not None for feeder in case.feeders)
    )


def case_profile(given: Any, step: str | None, grid: Grid) -> Profile:
    """`given` holds for every grid that names no profile of its own. `step` takes the place of a study's steps."""
    is_simbench = asks_for_simbench(given)
    if grid.is_one_case or not grid.members:
        whole = simbench_profile(given, simbench_net(grid), grid) if is_simbench else read_profile(given, grid)
        return whole.coarsened(step)
    sources = {name: _source(member, given) for name, member in grid.members.items()}
    shared = None
    if not is_simbench and not (isinstance(given, str) and given == OWN and has_own_profiles(grid)):
        shared = read_profile(given, grid).coarsened(step or grid.members[grid.operators[0]].step)
    if is_simbench and not any(map(asks_for_simbench, sources.values())):
        raise InputError(f"The profile `simbench` needs a grid that has SimBench's profiles, and {grid.name} has none.")
    rows = {table: getattr(grid, table).groupby("operator").indices for table in ("bus", "load", "gen", "branch")}
    at = {name: {table: own.get(name, np.empty(0, int)) for table, own in rows.items()} for name in sources}
    own = {name: _own(grid, name, at[name], source, step) for name, source in sources.items() if source is not None}
    if not own and shared is not None:
        return shared
    timed = own | ({} if shared is None else {"the whole study": shared})
    clock = _common_times(grid, timed)
    whole = replace(shared or Profile.flat(grid, clock.times, clock.hours), times=clock.times)
    for name, profile in own.items():
        whole.load[:, at[name]["load"]] = profile.load
        whole.series.update(profile.series)
        for array in _BY_GEN:
            getattr(whole, array)[..., at[name]["gen"]] = getattr(profile, array)
    notes = [note for profile in timed.values() for note in profile.notes]
    if shared is None and (flat := [name for name in sources if name not in own]):
        notes.append(f"These grids have no profile, and are the same in every period: {listed(flat)}.")
    return replace(whole, notes=tuple(dict.fromkeys(notes)))


def _source(member: Member, given: Any) -> Any:
    """The days of a solve's `simbench:DAY` hold for every SimBench grid that has no table of its own."""
    is_open = asks_for_simbench(member.profile) or member.profile is None and has_profiles(member.origin)
    return given if is_open and asks_for_simbench(given) else member.profile


def _own(grid: Grid, operator: str, at: dict[str, Array], source: Any, step: str | None) -> Profile:
    """Read a profile against one operator's rows, which then have the labels of its own case."""
    member = grid.members[operator]
    tables = {table: getattr(grid, table).iloc[rows] for table, rows in at.items()}
    member_grid = replace(grid, name=operator, **tables, origin=member.origin, members={})
    try:
        if not asks_for_simbench(source):
            return read_profile(source, member_grid).coarsened(step or member.step)
        profile = simbench_profile(
            source, simbench_net(member_grid), member_grid, member.load_scale, member.generation_scale
        )
        return profile.coarsened(step or member.step)
    except InputError as error:
        raise InputError(f"{grid.name}: the profile of {operator}: {error}") from None


def _common_times(grid: Grid, profiles: dict[str, Profile]) -> Profile:
    """Return the profile whose times say most: with a zone, or else with a date. All must agree with it."""
    first = max(profiles, key=lambda name: (profiles[name].times.tz is not None, _is_dated(profiles[name].times)))
    clock = profiles[first]
    for name, profile in profiles.items():
        if not np.isclose(profile.hours, clock.hours):
            longest = max(profile.hours, clock.hours)
            raise InputError(
                f"{grid.name}: the time steps clash: {first} has {60 * clock.hours:g} min, and {name} has "
                f'{60 * profile.hours:g} min. Give a step that both divide, such as step = "{60 * longest:g}min".'
            )
        if not _agree(profile.times, clock.times):
            spans = f"{first} has {_span(clock.times)}, and {name} has {_span(profile.times)}"
            raise InputError(f"{grid.name}: the times clash: {spans}.")
    return clock


def _is_dated(times: pd.DatetimeIndex) -> bool:
    return bool(times[0].date() != NOMINAL_DAY.date())


def _agree(times: pd.DatetimeIndex, clock: pd.DatetimeIndex) -> bool:
    """Times without a zone are read off the other's clock, and those without a date fall on its first day."""
    if len(times) != len(clock):
        return False
    if times.tz is not None:
        return bool(times[0] == clock[0])
    start = clock[0].tz_localize(None)
    return bool(times[0] == start if _is_dated(times) else times[0].time() == start.time())


def _span(times: pd.DatetimeIndex) -> str:
    return f"{counted(len(times), 'period')} from {times[0] if _is_dated(times) else times[0].time()}"
