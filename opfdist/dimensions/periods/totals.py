"""What a planner adds up: the main figures of each period, and each unit's energy over all of them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.opf.case import Case, Solved
from opfdist.results.operators import CURTAILABLE, STORAGE
from opfdist.results.stack import column_of
from opfdist.results.tables import with_identity

_FEEDING = ("sgen", "asymmetric_sgen")  # tables of fixed powers that count generation as positive


class _Powers(NamedTuple):
    """In MW, with a row for each cell and a column for each unit. `p` is what a unit feeds into the grid."""

    p: Array
    curtailed: Array
    shed: Array
    is_demand: Array  # for each unit


def _loads(case: Case, solved: Solved) -> _Powers:
    loads, base = case.network.loads, case.network.base_mva
    drawn = np.array([cell.actual.loads.power.real for cell in solved.cells]) * base
    curtailed, shed = (
        np.array([getattr(state, name, np.zeros(len(loads))) for state in solved.states]).clip(min=0) * base
        for name in ("p_curtailed", "p_shed")
    )
    is_demand = column_of(case.grid.load, loads.id, "is_demand").astype(bool)
    return _Powers(shed - drawn - curtailed, curtailed, shed, is_demand)


def _gens(case: Case, solved: Solved) -> _Powers:
    """A plant that follows the weather, or whose output is fixed, is curtailed by what it leaves unused."""
    base, kind = case.network.base_mva, column_of(case.grid.gen, case.network.gens.id, "table")
    p = np.array([state.pg for state in solved.states]) * base
    low = np.array([cell.actual.gens.p_min for cell in solved.cells]) * base
    high = np.array([cell.actual.gens.p_max for cell in solved.cells]) * base
    is_storage = np.isin(kind, STORAGE) | np.isin(case.network.gens.id, case.grid.storage["gen"])
    is_demand = (case.network.gens.p_min < 0) & (case.network.gens.p_max <= 0) & ~is_storage
    is_shifted = pd.notna(column_of(case.grid.gen, case.network.gens.id, "stay"))  # what it spares now, it draws later
    has_bid = np.isfinite(column_of(case.grid.gen, case.network.gens.id, "curtailment_cost"))
    is_plant = (np.isin(kind, CURTAILABLE) | has_bid | (low == high) & (high > 0)) & np.isfinite(high)
    curtailed = np.where(is_plant, high - p, 0.0).clip(min=0)
    shed = np.where(is_demand & ~is_shifted & np.isfinite(low), p - low, 0.0).clip(min=0)
    return _Powers(p, curtailed, shed, is_demand | is_shifted)


def period_figures(case: Case, solved: Solved) -> dict[str, Array]:
    """Return the columns of the table `period` that say how much is served or cut, and how stressed the grid is.

    The stress is the highest loading, or the largest share of its band's half that a voltage is off the middle.
    """
    loads, gens, count = _loads(case, solved), _gens(case, solved), len(solved.cells)

    def by_cell(table: str, column: str) -> Array:
        return solved.tables[table][column].to_numpy(float).reshape(count, -1)

    def extreme(pick: np.ufunc, values: Array) -> Array:
        return pick.reduce(values, axis=1, initial=np.nan)

    vm, low, high = (by_cell("bus", name) for name in ("vm_pu", "vm_min_pu", "vm_max_pu"))
    with np.errstate(invalid="ignore", divide="ignore"):
        off_middle = np.where((low < high) & ("q" in case.form.powers), abs(2 * vm - low - high) / (high - low), np.nan)
    loading = extreme(np.fmax, by_cell("branch", "loading_percent"))
    return {
        "demand_mw": 0.0 - sum(units.p[:, units.is_demand].sum(axis=1) for units in (loads, gens)),
        "fixed_generation_mw": loads.p[:, ~loads.is_demand].sum(axis=1),
        "curtailment_mw": loads.curtailed.sum(axis=1) + gens.curtailed.sum(axis=1),
        "shed_mw": loads.shed.sum(axis=1) + gens.shed.sum(axis=1),
        "max_loading_percent": loading,
        "vm_min_pu": extreme(np.fmin, vm),
        "vm_max_pu": extreme(np.fmax, vm),
        "stress_percent": np.fmax(loading, 100 * extreme(np.fmax, off_middle)),
    }


def energy_totals(case: Case, solved: Solved) -> pd.DataFrame:
    """Return the table `totals` for the units, in the signs of the user's tables. Over scenarios it holds means.

    The hours at a limit are filled in once the limits of all regions are known.
    """
    grid, network = case.grid, case.network
    hours = np.array([cell.weight * cell.probability for cell in solved.cells])
    load_signs = np.where(np.isin(column_of(grid.load, network.loads.id, "table"), _FEEDING), 1, -1)
    kinds = (
        ("gen", network.gens.id, _gens(case, solved), column_of(grid.gen, network.gens.id, "sign")),
        ("load", network.loads.id, _loads(case, solved), load_signs),
    )
    parts = [
        {
            "element": np.full(len(ids), element, object),
            "id": ids,
            "energy_mwh": hours @ units.p * signs + 0.0,
            "curtailed_mwh": hours @ units.curtailed,
            "shed_mwh": hours @ units.shed,
            "hours_at_limit": np.zeros(len(ids)),
        }
        for element, ids, units, signs in kinds
    ]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return with_identity(grid, pd.DataFrame(columns))
