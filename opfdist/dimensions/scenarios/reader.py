"""Adds the scenarios to a case, with its periods if it has any."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from opfdist.dimensions.options import Statement
from opfdist.dimensions.outages.reader import allowed
from opfdist.dimensions.periods.reader import PeriodInput, read_periods, schedule_of, with_periods
from opfdist.dimensions.periods.timeline import timeline_of
from opfdist.dimensions.scenarios.dimension import Planned, Scenarios
from opfdist.formats.periods.ramps import read_ramps
from opfdist.formats.periods.scenarios import ScenarioSet, read_scenarios
from opfdist.formats.periods.stays import refuse_stays
from opfdist.formats.tables.times import NOMINAL_DAY
from opfdist.grid.periods.profile import Profile
from opfdist.grid.periods.schedule import Schedule
from opfdist.grid.sizes import usual_cost, with_sizes
from opfdist.opf.case import Case

_USUAL_RECOURSE = "10%"
_DATA = ("load", "p_min", "p_max", "price", "fee")


def extend(case: Case, statement: Statement) -> Case:
    if statement.scenarios is None:
        return case
    base = read_base(case, statement)
    return with_scenarios(case, statement, base, read_scenarios(statement.scenarios, base.grid, base.profile))


def with_scenarios(case: Case, statement: Statement, base: PeriodInput, found: ScenarioSet) -> Case:
    first = replace(base, profile=next(iter(found.profiles.values())))
    case = with_periods(case, first, statement if statement.profile is not None else replace(statement, ramp="none"))
    schedules = {
        name: schedule_of(case, replace(base, profile=each), statement) for name, each in found.profiles.items()
    }
    peak = _joined(list(schedules.values())).peak(case.network)
    network, timeline = with_sizes(case.network, peak), timeline_of(case)
    scenarios = Scenarios(network, found.probabilities, schedules if statement.profile is None else None)
    timed = {name: replace(timeline.timed, network=network, schedule=each) for name, each in schedules.items()}
    periods = [] if statement.profile is None else [replace(timeline, by_scenario=timed)]

    room, limits = (
        allowed(_USUAL_RECOURSE if statement.recourse is None else statement.recourse, network),
        schedule_of(case, base, statement),
    )
    is_free = found.has_availability[base.grid.gen.index.get_indexer(network.gens.id)] | (
        limits.p_min == limits.p_max
    ).all(axis=0)
    is_free |= base.grid.gen["stay"].notna().loc[network.gens.id].to_numpy()  # each scenario charges as suits it
    money = usual_cost(network) * timeline.timed.schedule.hours * len(limits)
    weight = statement.risk_weight or 0.0
    planned = Planned(
        scenarios, np.where(is_free, np.inf, room), limits.p_min, limits.p_max, statement.cvar, weight, money
    )
    has_regions = (statement.regions or 1) > 1 or statement.partition is not None or case.grid.is_study
    is_left_whole = case.is_left_whole or (not has_regions and statement.decompose is None)
    return replace(
        case, network=network, peak=peak, dimensions=(scenarios, *periods, planned), is_left_whole=is_left_whole
    )


def read_base(case: Case, statement: Statement) -> PeriodInput:
    """Return the periods on top of which the scenarios apply. Without a profile, that is one hour of the case."""
    if statement.profile is not None:
        return read_periods(case, statement)
    refuse_stays(case.grid)
    flat = Profile.flat(case.grid, pd.DatetimeIndex([NOMINAL_DAY]), 1.0)
    return PeriodInput(case.grid, flat, read_ramps("none", case.grid))


def _joined(schedules: list[Schedule]) -> Schedule:
    arrays: dict[str, Any] = {name: np.concatenate([getattr(each, name) for each in schedules]) for name in _DATA}
    return replace(schedules[0], **arrays, is_priced=np.any([each.is_priced for each in schedules], axis=0), series={})


def mean_schedule(schedules: list[Schedule], probabilities: list[float]) -> Schedule:
    arrays: dict[str, Any] = {
        name: np.average([getattr(each, name) for each in schedules], 0, probabilities) for name in _DATA
    }
    flags: dict[str, Any] = {
        name: np.any([getattr(each, name) for each in schedules], axis=0)
        for name in ("load_varies", "limits_vary", "is_priced")
    }
    series = {
        kind: replace(first, values=np.average([each.series[kind].values for each in schedules], 0, probabilities))
        for kind, first in schedules[0].series.items()
    }
    return replace(schedules[0], **arrays, **flags, series=series)
