"""A multi-stage run's tables: those of one period, stacked with a `time` column, and `period` and `storage`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.grid.periods.case import TimedCase
from opfdist.partition.cut import Partition
from opfdist.results.stack import stack
from opfdist.results.tables import stacked_tables
from opfdist.results.trajectory import Stage, period_costs, period_violations, steps

AT_ONCE = "charges and discharges at once"
_OVERLAP = 1e-3  # of a unit's rating; less than this is the solver's tolerance


def period_tables(case: TimedCase, stages: Sequence[Stage], partition: Partition) -> dict[str, pd.DataFrame]:
    networks = [case.schedule.network_at(case.network, period) for period in range(len(stages))]
    tables = stacked_tables(case.grid, stack(networks, [stage.state for stage in stages], case.model), partition)
    tables["gen"] = tables["gen"].assign(**_gen_columns(case, stages))
    tables["storage"] = _storage(case, stages)
    for table in tables.values():
        table["time"] = case.times.repeat(len(table) // len(stages))
    return tables | {"period": _periods(case, stages)}


def _gen_columns(case: TimedCase, stages: Sequence[Stage]) -> dict[str, Array]:
    """Each generator's ramp into the period and its limits, in the user's sign."""
    schedule, gen = case.schedule, case.grid.gen
    at, rate = gen.index.get_indexer(case.network.gens.id), case.network.base_mva / schedule.hours

    def spread(values: Array, default: float) -> Array:
        full = np.full((len(stages), len(gen)), default)
        full[:, at] = values * rate
        return full * gen["sign"].to_numpy()

    limits = spread(-schedule.ramps.down, -np.inf), spread(schedule.ramps.up, np.inf)
    columns = {
        "ramp_mw_per_h": spread(steps(schedule, stages)[0], np.nan),
        "ramp_up_mw_per_h": np.maximum(*limits),
        "ramp_down_mw_per_h": -np.minimum(*limits),
    }
    return {name: values.ravel() + 0.0 for name, values in columns.items()}


def _storage(case: TimedCase, stages: Sequence[Stage]) -> pd.DataFrame:
    """As in pandapower, `p_mw` and `q_mvar` are positive when a unit consumes."""
    units, base, converters = case.schedule.storage, case.network.base_mva, case.schedule.converters()
    gen = case.grid.gen.loc[units.id]
    energy = np.array([stage.energy for stage in stages])
    capacity = np.where(np.isfinite(units.e_max) & (units.e_max > 0), units.e_max, np.nan)
    columns = {
        "storage": case.grid.storage.index[pd.Index(case.grid.storage["gen"]).get_indexer(units.id)],
        "gen": units.id,
        "bus": gen["bus"],
        "p_mw": [0.0 - stage.state.pg[converters] * base for stage in stages],
        "q_mvar": [0.0 - stage.state.qg[converters] * base for stage in stages],
        "charge_mw": [stage.charge * base for stage in stages],
        "discharge_mw": [stage.discharge * base for stage in stages],
        "e_start_mwh": np.vstack([units.e_initial, energy[:-1]]) * base,
        "e_mwh": energy * base,
        "soc_percent": 100 * energy / capacity,
        "e_min_mwh": units.e_min * base,
        "e_max_mwh": units.e_max * base,
        "name": gen["name"],
    }
    return pd.DataFrame({name: np.broadcast_to(values, energy.shape).ravel() for name, values in columns.items()})


def _periods(case: TimedCase, stages: Sequence[Stage]) -> pd.DataFrame:
    schedule, base = case.schedule, case.network.base_mva
    cost, ramp_cost = period_costs(case.network, schedule, stages, case.model)
    found = period_violations(case.network, schedule, stages, case.model)
    columns = {
        "period": case.offset + np.arange(len(stages)),
        "time": case.times,
        "load_mw": schedule.load.real.sum(axis=1) * base,
        "generation_mw": [stage.state.pg.sum() * base for stage in stages],
        "cost": cost,
        "ramp_cost": ramp_cost,
    }
    return pd.DataFrame(columns | {f"{kind}_violation": [v.absolute for v in own] for kind, own in found.items()})


def charging_at_once(case: TimedCase, stages: Sequence[Stage]) -> list[str]:
    """Return a sentence for each unit that charges and discharges in the same period."""
    units, base = case.schedule.storage, case.network.base_mva
    both = np.array([np.minimum(stage.charge, stage.discharge) for stage in stages])
    rating = np.minimum(units.charge_max, units.discharge_max)
    found = both > np.maximum(_OVERLAP * np.where(np.isfinite(rating), rating, 1.0), 1e-6)
    return [
        f"The storage of {case.gen_name(units.id[k])} {AT_ONCE}, by up to "
        f"{both[:, k].max() * base:.3g} MW, in {found[:, k].sum()} of the periods, first in "
        f"{case.period_name(int(found[:, k].argmax()))}. Wasting energy costs nothing or pays there."
        for k in np.flatnonzero(found.any(axis=0))
    ]
