"""Storage: the energy behind a generator's `pg`, which is positive when the unit discharges."""

from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.grid.periods.schedule import Storage
from opfdist.models.elements import add_variables, index_set
from opfdist.problem.rows import Rows, Term, numbers
from opfdist.problem.shapes import Column


def entries(component: Any, keys: Any) -> Column:
    """Return the column of an indexed Var's entries under these keys."""
    return Column(np.arange(len(keys)), [component[key] for key in keys])


def add_storage(block: Any, previous: Any, network: Network, storage: Storage, hours: float) -> None:
    """energy = retention·previous energy + hours·(η_charge·p_charge − p_discharge / η_discharge), at the period's end.

    It is stated as −hours·pg less the losses, so that a unit without losses needs no split of pg, which nothing
    would decide.
    """
    block.storage = index_set(storage.id)
    sizes = network.sizes_of(storage.id)
    add_variables(block, "energy", block.storage, sizes, storage.e_min, storage.e_max, storage.e_initial)
    lossy, every = storage.take(storage.is_lossy), np.arange(len(storage))
    charge, discharge = _add_split(block, lossy, sizes[storage.is_lossy])
    kept = numbers(storage.retention) * entries(previous.energy, block.storage)
    lost = numbers(1 - lossy.charge_efficiency) * charge + numbers(1 / lossy.discharge_efficiency - 1) * discharge
    block.energy_balance = Rows(
        block.storage,
        Term(entries(block.energy, block.storage) - kept + hours * entries(block.pg, block.storage), every),
        Term(hours * lost, every[storage.is_lossy]),
    )


def _add_split(block: Any, lossy: Storage, sizes: Array) -> tuple[Column, Column]:
    """pg = p_discharge − p_charge, and the two share the period: p_charge / its limit + p_discharge / its limit ≤ 1."""
    block.lossy_storage = units = index_set(lossy.id)
    shares = []
    for name, limit in (("p_charge", lossy.charge_max), ("p_discharge", lossy.discharge_max)):
        start = np.where(np.isfinite(limit), limit / 4, 0.0)
        add_variables(block, name, units, sizes, 0.0, np.where(limit > 0, np.inf, 0.0), start)
        shares.append(numbers(1 / np.where(limit > 0, limit, np.inf)))
    charge, discharge, every = entries(block.p_charge, units), entries(block.p_discharge, units), np.arange(len(lossy))
    block.storage_split = Rows(units, Term(entries(block.pg, units) - discharge + charge, every))
    share = Term(shares[0] * charge + shares[1] * discharge, every)
    block.storage_share = Rows(units, share, lower=-np.inf, upper=1.0)
    return charge, discharge
