"""Says in which period a multi-stage OPF is infeasible, and what is short there."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from opfdist.api.diagnosis import capacity_shortage, relax_opf, slack_weights
from opfdist.api.relaxed import COLUMNS, relaxed_diagnosis, relaxed_limits
from opfdist.engine.formulation import Diagnosis
from opfdist.grid.periods.case import TimedCase
from opfdist.grid.periods.reach import Swing, energy_range, output_range, steep_swings
from opfdist.models.periods import CARRIED_BY, build_periods
from opfdist.models.region import Customize
from opfdist.problem.elastic import Elastic, Relaxation
from opfdist.words import listed

_DEFINITIONS = (*CARRIED_BY.values(), "qg_step", "storage_split", "storage_share", "p_charge", "p_discharge")


def _gap(case: TimedCase) -> float:
    """A smaller gap is left to the solver and its tolerance."""
    return 1e-6 * float(case.network.buses.size.max())


def period_obstacle(case: TimedCase, deadline: float) -> Diagnosis | None:
    """Look for infeasibility before any round is run. None proves nothing."""
    return _out_of_reach(case) or _final_charge(case) or _steep_load(case, deadline)


def _out_of_reach(case: TimedCase) -> Diagnosis | None:
    """Find the first period whose load, or one of whose generators' limits, lies beyond what can be reached."""
    schedule, base = case.schedule, case.network.base_mva
    lowest, highest = output_range(schedule)
    reachable = replace(schedule, p_min=lowest, p_max=highest)
    for period in range(len(schedule)):
        if (stuck := np.flatnonzero(lowest[period] > highest[period] + _gap(case))).size:
            k = stuck[0]
            is_high = lowest[period, k] > schedule.p_max[period, k]
            reach, limit = (lowest, schedule.p_max) if is_high else (highest, schedule.p_min)
            return Diagnosis(
                f"In {case.period_name(period)}, its ramp limit keeps {case.gen_name(schedule.ramps.id[k])} "
                f"{'above' if is_high else 'below'} {reach[period, k] * base:.6g} MW, but it must give "
                f"at {'most' if is_high else 'least'} {limit[period, k] * base:.6g} MW."
            )
        if found := capacity_shortage(reachable.network_at(case.network, period), case.model):
            anyway = capacity_shortage(schedule.network_at(case.network, period), case.model)
            opening = "No dispatch meets the load in" if anyway else "The ramp limits cannot follow the load into"
            found = anyway or found
            tables = {name: _timed(table, case.times[period]) for name, table in found.tables.items()}
            return Diagnosis(f"{opening} {case.period_name(period)}. {found.message}", tables)
    return None


def _timed(table: pd.DataFrame, time: Any) -> pd.DataFrame:
    return table.assign(time=time)


def _final_charge(case: TimedCase) -> Diagnosis | None:
    units, base = case.schedule.storage, case.network.base_mva
    low, high = energy_range(case.schedule)
    for k in np.flatnonzero((high < units.e_final_min - _gap(case)) | (low > units.e_final_max + _gap(case))):
        side, reach, final = (
            ("most", high, units.e_final_min) if high[k] < units.e_final_min[k] else ("least", low, units.e_final_max)
        )
        return Diagnosis(
            f"After {case.period_name(len(case.schedule) - 1)}, the storage of {case.gen_name(units.id[k])} holds "
            f"at {side} {reach[k] * base:.6g} MWh, but it must end with {final[k] * base:.6g} MWh."
        )
    return None


def _steep_load(case: TimedCase, deadline: float) -> Diagnosis | None:
    """Where power is lost, a change in the losses might bridge the gap, so an elastic solve of the swing decides."""
    swings = steep_swings(case.schedule, _gap(case))
    if swings and case.model == "dc" and not case.network.dclines.loss_share.any():
        return Diagnosis(_swing_in_words(case, swings[0]))
    bridged, widest = 0.0, max((swing.gap for swing in swings), default=0.0)
    for swing in swings:
        if swing.gap <= bridged or swing.gap < min(2 * bridged, widest):  # so that only a few solves are needed
            continue
        bridged = swing.gap
        stretch = case.between(swing.start, swing.end + 1)
        unknown, no_storage = np.full(len(case.network.gens), np.nan), stretch.schedule.storage.take(np.empty(0, int))
        freed = stretch.schedule.starting_from(unknown, unknown, np.empty(0)) if swing.start else stretch.schedule
        if found := diagnose_periods(replace(stretch, schedule=replace(freed, storage=no_storage)), None, deadline):
            return Diagnosis(_swing_in_words(case, swing), found.tables)
    return None


def _swing_in_words(case: TimedCase, swing: Swing) -> str:
    verb, base = "rise" if swing.is_rise else "fall", case.network.base_mva
    return (
        f"The ramp limits cannot follow the load into {case.period_name(swing.end)}. Since {case.clock(swing.start)} "
        f"it {verb}s by {swing.load * base:.6g} MW, but generation can {verb} by at most {swing.reach * base:.6g} MW."
    )


def diagnose_periods(case: TimedCase, customize: Customize | None, deadline: float) -> Diagnosis | None:
    """Name the limits that have to give, and when. None if the periods are feasible, or the elastic solve fails."""
    build = partial(build_periods, case.network, case.schedule, case.model)
    weights, default = slack_weights(case.network)
    own = {"pg_step": weights["pg"] / 3, "energy": weights["pg"] / 3} | dict.fromkeys(_DEFINITIONS, np.inf)
    elastic = relax_opf(build, customize, weights | own, default, deadline)
    if elastic is None or not elastic.relaxations:
        return None
    by_period: dict[int, list[Relaxation]] = {}
    for relaxation in elastic.relaxations:
        match = re.match(r"period\[(\d+)\]\.", relaxation.component)
        by_period.setdefault(int(match[1]) if match else 0, []).append(relaxation)
    tables = [_relaxed(case, period, Elastic(found, elastic.solution)) for period, found in by_period.items()]
    found = relaxed_diagnosis(pd.concat(tables, ignore_index=True), case.model)
    periods = listed([case.period_name(period) for period in sorted(by_period)], most=3)
    return Diagnosis(f"The limits cannot be met in {periods}. {found.message}", found.tables)


def _relaxed(case: TimedCase, period: int, elastic: Elastic) -> pd.DataFrame:
    """Return one period's relaxed limits. Those of a user's component outside the periods count with the first."""
    prefix, rows, others = f"period[{period}].", [], []
    for relaxation in elastic.relaxations:
        name = relaxation.component.removeprefix(prefix)
        if name in ("pg_step", "energy", "before.energy"):
            rows.append(_row(case, relaxation, name))
        else:
            others.append(replace(relaxation, component=prefix + name))
    tables = [pd.DataFrame(rows, columns=list(COLUMNS))] if rows else []
    if others:
        network = case.schedule.network_at(case.network, period)
        tables.append(relaxed_limits(case.grid, network, case.model, replace(elastic, relaxations=others), prefix))
    return _timed(pd.concat(tables), case.times[period])


def _row(case: TimedCase, relaxation: Relaxation, name: str) -> tuple[Any, ...]:
    gen, scale = case.grid.gen.loc[relaxation.key], case.network.base_mva
    quantity, unit = {"pg_step": ("ramp", "MW/h"), "energy": ("charge", "MWh")}.get(name, ("initial charge", "MWh"))
    if name == "pg_step":
        scale *= gen["sign"] / case.schedule.hours
    limit, needed = relaxation.limit * scale + 0.0, relaxation.needed * scale
    kind = "fixed" if relaxation.is_equality else "max" if needed > limit else "min"
    origin = (gen["table"], int(gen["index"])) if gen["table"] else ("gen", relaxation.key)
    return *origin, quantity, kind, limit, needed, abs(needed - limit), unit
