"""Reads the periods of a case: its profile, its ramp limits, its storage and its flexible loads."""

from collections.abc import Sized
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from opfdist.dimensions.options import Statement
from opfdist.dimensions.periods.timeline import MANY_STAYS, Timeline
from opfdist.errors import InputError
from opfdist.formats.costs import NO_COSTS
from opfdist.formats.periods.own import case_profile
from opfdist.formats.periods.ramps import read_ramps
from opfdist.formats.periods.stays import add_stays, refuse_stays, with_dated_stays
from opfdist.formats.periods.storage import add_storage
from opfdist.grid.costs import Polynomial
from opfdist.grid.grid import Grid
from opfdist.grid.per_unit import to_network
from opfdist.grid.periods.names import labels
from opfdist.grid.periods.profile import Profile, RampLimits, TimedSchedule, to_schedule
from opfdist.grid.periods.schedule import Schedule
from opfdist.grid.sizes import with_sizes
from opfdist.opf.case import Case
from opfdist.words import listed


@dataclass(frozen=True)
class PeriodInput:
    grid: Grid  # with the storage and the flexible loads that were added
    profile: Profile
    ramps: RampLimits


def extend(case: Case, statement: Statement) -> Case:
    if statement.profile is None:
        refuse_stays(case.grid)
    if statement.scenarios is not None:  # they have read their own periods
        return case
    return case if statement.profile is None else with_periods(case, read_periods(case, statement), statement)


def read_periods(case: Case, statement: Statement) -> PeriodInput:
    if isinstance(statement.profile, PeriodInput):  # an owner has read its own
        return replace(statement.profile, grid=with_dated_stays(statement.profile.grid, statement.profile.profile))
    grid = case.grid if statement.storage is None else add_storage(case.grid, statement.storage)
    grid = grid if statement.flexible is None else add_stays(grid, statement.flexible)
    profile = case_profile(statement.profile, statement.step, grid)
    return PeriodInput(with_dated_stays(_with_free_storage(grid), profile), profile, read_ramps(statement.ramp, grid))


def with_periods(case: Case, given: PeriodInput, statement: Statement) -> Case:
    grid, profile = given.grid, given.profile
    gen = grid.gen.assign(cost_p=np.where(profile.has_own_price, np.array(None), grid.gen["cost_p"].to_numpy()))
    grid = replace(grid, gen=gen, notes=(*grid.notes, *_notes(grid, profile, statement.ramp)))
    network = to_network(grid)
    schedule = schedule_of(replace(case, grid=grid, network=network), given, statement)
    forecast = (
        None if statement.forecast is None else _forecast(replace(case, grid=grid, network=network), given, statement)
    )
    schedule = schedule if forecast is None else schedule.ready_for(forecast)
    peak, count = schedule.peak(network), periods_at_once(profile.times, statement)
    network = with_sizes(network, peak)
    decompose = _decomposition(statement, grid, count, schedule)
    blocks = 1 if decompose == "regions" else statement.time_blocks
    timeline = Timeline(TimedSchedule(network, schedule, profile.times), count, blocks, forecast=forecast)
    dimensions = (*case.dimensions, timeline)
    return replace(
        case, grid=grid, network=network, dimensions=dimensions, peak=peak, is_left_whole=decompose == "time"
    )


def _forecast(case: Case, given: PeriodInput, statement: Statement) -> Schedule:
    """Read the forecast, which is a second profile for the same periods."""
    if statement.scenarios is not None:
        raise InputError("forecast does not go with scenarios, which are the forecast on which each step plans.")
    try:
        forecast, profile = case_profile(statement.forecast, statement.step, given.grid), given.profile
    except InputError as error:
        raise InputError(f"The forecast cannot be read. {error}") from None
    if len(forecast.times) != len(profile.times) or list(forecast.times[[0, -1]]) != list(profile.times[[0, -1]]):
        ours, theirs = (f"{len(each.times):,} from {each.times[0]} to {each.times[-1]}" for each in (profile, forecast))
        raise InputError(f"The forecast needs the profile's periods, which are {ours}. It has {theirs}.")
    if (differs := forecast.has_own_price != profile.has_own_price).any():
        units = listed(labels(given.grid, given.grid.gen[differs]))
        raise InputError(f"The profile and the forecast must price the same units, but only one prices {units}.")
    if lone := sorted(forecast.series.keys() ^ profile.series.keys()):
        raise InputError(f"The profile and the forecast must set the same limits, but only one sets a {lone[0][0]}.")
    forecast = replace(forecast, series={key: forecast.series[key] for key in profile.series})
    return schedule_of(case, replace(given, profile=forecast), statement)


def _with_free_storage(grid: Grid) -> Grid:
    """In a case without costs each MW generated costs 1. Storage generates nothing, and would be paid 1 to charge."""
    lacks_costs = any(NO_COSTS in note for note in grid.notes)
    costs_one = np.array([curve == Polynomial((0.0, 1.0)) for curve in grid.gen["cost_p"]], bool)
    is_free = lacks_costs & costs_one & grid.gen.index.isin(grid.storage["gen"])
    return replace(grid, gen=grid.gen.assign(cost_p=np.where(is_free, np.array(None), grid.gen["cost_p"].to_numpy())))


def schedule_of(case: Case, given: PeriodInput, statement: Statement) -> Schedule:
    has_q, is_customised = "q" in case.form.powers, bool(statement.customize or statement.curtailment_cost)
    penalty = statement.ramp_penalty or 0.0
    return to_schedule(case.grid, case.network, given.profile, given.ramps, penalty, has_q, is_customised)


def periods_at_once(times: Sized, statement: Statement) -> int:
    if (statement.horizon or 0) > len(times):
        raise InputError(f"The horizon of {statement.horizon} periods is longer than the profile of {len(times)}.")
    return statement.horizon or len(times)


def _decomposition(statement: Statement, grid: Grid, count: int, schedule: Schedule) -> str:
    has_regions = (statement.regions or 1) > 1 or statement.partition is not None
    if (statement.time_blocks or 1) > count:
        raise InputError(f"{count} periods at a time are too few for {statement.time_blocks} blocks.")
    if statement.decompose == "time" and has_regions:
        raise InputError("Decomposing by time leaves the grid whole. With regions or a partition, use both or regions.")
    is_crowded = (
        statement.time_blocks is None and schedule.stays is not None and schedule.stays.most_at_once() > MANY_STAYS
    )
    return statement.decompose or ("both" if has_regions or grid.is_study or count == 1 or is_crowded else "time")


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
