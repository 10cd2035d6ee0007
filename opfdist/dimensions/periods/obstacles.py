"""Says, before any round is run, in which period ramps or storage cannot do what is asked of them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from opfdist.engine.formulation import Diagnosis
from opfdist.grid.periods.names import gen_name
from opfdist.grid.periods.profile import TimedSchedule
from opfdist.grid.periods.schedule import Swing, energy_range, output_range, steep_swings
from opfdist.opf.case import Case
from opfdist.opf.diagnosis import capacity_shortage, diagnose_case, smallest_gap

Restate = Callable[[TimedSchedule], Case]


def period_obstacle(case: Case, timed: TimedSchedule, restate: Restate, deadline: float) -> Diagnosis | None:
    """None proves nothing."""
    return _out_of_reach(case, timed) or _final_charge(case, timed) or _steep_load(case, timed, restate, deadline)


def _out_of_reach(case: Case, timed: TimedSchedule) -> Diagnosis | None:
    """Find the first period whose load, or one of whose generators' limits, lies beyond what can be reached."""
    schedule, base = timed.schedule, case.network.base_mva
    lowest, highest = output_range(schedule)
    reachable = replace(schedule, p_min=lowest, p_max=highest)
    for period in range(len(schedule)):
        if (stuck := np.flatnonzero(lowest[period] > highest[period] + smallest_gap(case.network))).size:
            k = stuck[0]
            is_high = lowest[period, k] > schedule.p_max[period, k]
            reach, limit = (lowest, schedule.p_max) if is_high else (highest, schedule.p_min)
            return Diagnosis(
                f"In {timed.period_name(period)}, its ramp limit keeps {gen_name(case.grid, schedule.ramps.id[k])} "
                f"{'above' if is_high else 'below'} {reach[period, k] * base:.6g} MW, but it must give "
                f"at {'most' if is_high else 'least'} {limit[period, k] * base:.6g} MW."
            )
        if found := capacity_shortage(reachable.network_at(case.network, period), case.form):
            anyway = capacity_shortage(schedule.network_at(case.network, period), case.form)
            opening = "No dispatch meets the load in" if anyway else "The ramp limits cannot follow the load into"
            found = anyway or found
            tables = {name: table.assign(time=timed.times[period]) for name, table in found.tables.items()}
            return Diagnosis(f"{opening} {timed.period_name(period)}. {found.message}", tables)
    return None


def _final_charge(case: Case, timed: TimedSchedule) -> Diagnosis | None:
    units, base = timed.schedule.storage, case.network.base_mva
    (low, high), gap = energy_range(timed.schedule), smallest_gap(case.network)
    for k in np.flatnonzero((high < units.e_final_min - gap) | (low > units.e_final_max + gap)):
        side, reach, final = (
            ("most", high, units.e_final_min) if high[k] < units.e_final_min[k] else ("least", low, units.e_final_max)
        )
        return Diagnosis(
            f"After {timed.period_name(len(timed.schedule) - 1)}, the storage of {gen_name(case.grid, units.id[k])} "
            f"holds at {side} {reach[k] * base:.6g} MWh, but it must end with {final[k] * base:.6g} MWh."
        )
    return None


def _steep_load(case: Case, timed: TimedSchedule, restate: Restate, deadline: float) -> Diagnosis | None:
    """Where power is lost, a change in the losses might bridge the gap, so an elastic solve of the swing decides."""
    swings = steep_swings(timed.schedule, smallest_gap(case.network))
    if swings and case.form.is_linear and not case.network.dclines.loss_share.any():
        return Diagnosis(_swing_in_words(timed, swings[0]))
    bridged, widest = 0.0, max((swing.gap for swing in swings), default=0.0)
    for swing in swings:
        if swing.gap <= bridged or swing.gap < min(2 * bridged, widest):  # so that only a few solves are needed
            continue
        bridged = swing.gap
        stretch = timed.between(swing.start, swing.end + 1)
        unknown, no_storage = np.full(len(case.network.gens), np.nan), stretch.schedule.storage.take(np.empty(0, int))
        freed = stretch.schedule.starting_from(unknown, unknown, np.empty(0)) if swing.start else stretch.schedule
        if found := diagnose_case(
            restate(replace(stretch, schedule=replace(freed, storage=no_storage))), None, deadline
        ):
            return Diagnosis(_swing_in_words(timed, swing), found.tables)
    return None


def _swing_in_words(timed: TimedSchedule, swing: Swing) -> str:
    verb, base = "rise" if swing.is_rise else "fall", timed.network.base_mva
    return (
        f"The ramp limits cannot follow the load into {timed.period_name(swing.end)}. Since {timed.clock(swing.start)} "
        f"it {verb}s by {swing.load * base:.6g} MW, but generation can {verb} by at most {swing.reach * base:.6g} MW."
    )
