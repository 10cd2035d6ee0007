"""What several periods add to the results: the ramps in `gen`, and the tables `period`, `storage` and `flexible`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.cells.check import worst
from opfdist.dimensions.periods.totals import period_figures
from opfdist.engine.formulation import Findings
from opfdist.grid.periods.names import gen_name
from opfdist.grid.periods.profile import TimedSchedule
from opfdist.grid.periods.schedule import Schedule, Stays
from opfdist.models.component import State
from opfdist.models.components.costs import costs_by_bus
from opfdist.models.components.storage import charge_and_discharge
from opfdist.opf.case import Case, Solved

AT_ONCE = "charges and discharges at once"
_SETTLED = 1e-3  # a point that is further from feasible says nothing of how storage would be run
_LINK_KINDS = {"ramp": "ramp", "storage": "storage", "delivery": "storage"}  # of violation; all others are the grid's


def period_findings(case: Case, timed: TimedSchedule, solved: Solved) -> Findings:
    schedule, at = timed.schedule, timed.schedule.converters()
    names = ("pg", "qg", "energy", "p_charge", "p_discharge")
    path = State(**{name: np.array([getattr(state, name) for state in solved.states]) for name in names})
    split = np.stack([charge_and_discharge(schedule.storage, at, state) for state in solved.states], axis=1)
    tables = {
        "gen": solved.tables["gen"].assign(**_gen_columns(case, schedule, path)),
        "storage": _storage(case, schedule, path, split),
        "period": _periods(case, timed, path, solved),
    }
    if schedule.stays is not None:
        tables["flexible"] = _flexible(case, timed, schedule.stays, solved.states)
    notes = _charging_at_once(case, timed, split) if solved.violation.relative <= _SETTLED else []
    return Findings(solved.violation, tables, {"periods": len(schedule), "step_hours": schedule.hours}, tuple(notes))


def _steps(schedule: Schedule, path: State) -> Array:
    """Return each period's change in P and in Q. The first is NaN where no initial dispatch is given."""
    ramps = schedule.ramps
    return np.diff([[ramps.p_initial, *path.pg], [ramps.q_initial, *path.qg]], axis=1)


def _gen_columns(case: Case, schedule: Schedule, path: State) -> dict[str, Array]:
    """Each generator's ramp into the period and its limits, in the user's sign."""
    gen = case.grid.gen
    at, rate = gen.index.get_indexer(case.network.gens.id), case.network.base_mva / schedule.hours

    def spread(values: Array, default: float) -> Array:
        full = np.full((len(schedule), len(gen)), default)
        full[:, at] = values * rate
        return full * gen["sign"].to_numpy()

    limits = spread(-schedule.ramps.down, -np.inf), spread(schedule.ramps.up, np.inf)
    columns = {
        "ramp_mw_per_h": spread(_steps(schedule, path)[0], np.nan),
        "ramp_up_mw_per_h": np.maximum(*limits),
        "ramp_down_mw_per_h": -np.minimum(*limits),
    }
    return {name: values.ravel() + 0.0 for name, values in columns.items()}


def _storage(case: Case, schedule: Schedule, path: State, split: Array) -> pd.DataFrame:
    """As in pandapower, `p_mw` and `q_mvar` are positive when a unit consumes."""
    units, base, converters = schedule.storage, case.network.base_mva, schedule.converters()
    gen = case.grid.gen.loc[units.id]
    energy = path.energy[:, converters]
    outflow, lowest, highest = schedule.storage_by_period()
    capacity = np.where(np.isfinite(units.e_max) & (units.e_max > 0), units.e_max, np.nan)
    columns = {
        "storage": case.grid.storage.index[pd.Index(case.grid.storage["gen"]).get_indexer(units.id)],
        "gen": units.id,
        "bus": gen["bus"],
        "p_mw": 0.0 - path.pg[:, converters] * base,
        "q_mvar": 0.0 - path.qg[:, converters] * base,
        "charge_mw": split[0] * base,
        "discharge_mw": split[1] * base,
        "e_start_mwh": np.vstack([units.e_initial, energy[:-1]]) * base,
        "e_mwh": energy * base,
        "soc_percent": 100 * energy / capacity,
        "e_min_mwh": lowest * base,
        "e_max_mwh": highest * base,
        **({"outflow_mw": outflow * base} if schedule.varies_storage else {}),
        "name": gen["name"],
        "file_id": gen["file_id"],
    }
    return pd.DataFrame({name: np.broadcast_to(values, energy.shape).ravel() for name, values in columns.items()})


def _flexible(case: Case, timed: TimedSchedule, stays: Stays, states: Sequence[State]) -> pd.DataFrame:
    """Each stay has a row in every period. `p_mw` is positive when it draws. Its delivery is NaN while it is away."""
    gen, at, base = case.grid.gen.loc[stays.id], case.network.find("gen", stays.id), case.network.base_mva
    periods = timed.number(range(len(states)))[:, None]
    delivered = np.where(stays.has_choice, [state.delivered[at] for state in states], stays.evenly_by(periods + 1))
    columns = {
        "gen": stays.id,
        "name": np.array([name or f"flexible {k}" for name, k in zip(gen["name"], gen["index"], strict=True)], object),
        "bus": gen["bus"],
        "p_mw": 0.0 - np.array([state.pg[at] for state in states]) * base,
        "delivered_mwh": np.where(stays.shares(periods) > 0, delivered * base, np.nan),
        "energy_mwh": [stay.energy_mwh for stay in gen["stay"]],
        **({"operator": case.grid.bus["operator"].loc[gen["bus"]]} if case.grid.is_study else {}),
    }
    return pd.DataFrame({name: np.broadcast_to(values, delivered.shape).ravel() for name, values in columns.items()})


def _periods(case: Case, timed: TimedSchedule, path: State, solved: Solved) -> pd.DataFrame:
    """The costs come from the curves themselves, not from the models."""
    schedule, base, powers = timed.schedule, case.network.base_mva, case.form.powers
    is_stay = case.grid.gen["stay"].notna().loc[case.network.gens.id].to_numpy()
    pairs = zip(solved.cells, solved.states, strict=True)
    columns = {
        "period": timed.number(np.arange(len(schedule))),
        "time": timed.times,
        "load_mw": (schedule.load.real.sum(axis=1) - path.pg[:, is_stay].sum(axis=1)) * base,
        "generation_mw": path.pg[:, ~is_stay].sum(axis=1) * base,
        "cost": [cell.weight * costs_by_bus(cell.actual, state, "q" in powers).sum() for cell, state in pairs],
        "ramp_cost": (np.nan_to_num(_steps(schedule, path)[: len(powers)]) ** 2).sum(axis=0) @ schedule.ramps.penalty,
    }
    for kind in ("grid", "ramp", "storage"):
        columns[f"{kind}_violation"] = [
            worst(found[name] for name in found if kind == _LINK_KINDS.get(name, "grid")).absolute
            for found in solved.excesses
        ]
    return pd.DataFrame(columns | {"objective": solved.objectives} | period_figures(case, solved))


def _charging_at_once(case: Case, timed: TimedSchedule, split: Array) -> list[str]:
    """Return a sentence for each unit that charges and discharges in the same period."""
    units, base, both = timed.schedule.storage, case.network.base_mva, split.min(axis=0)
    found = (units.overlap(*split) > 0) & units.is_two_way
    return [
        f"The storage of {gen_name(case.grid, units.id[k])} {AT_ONCE}, by up to "
        f"{both[:, k].max() * base:.3g} MW, in {found[:, k].sum()} of the periods, first in "
        f"{timed.period_name(int(found[:, k].argmax()))}. Wasting energy costs nothing or pays there."
        for k in np.flatnonzero(found.any(axis=0))
    ]
