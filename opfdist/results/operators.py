"""A study's results by operator and by interface.

An interface is a branch between two operators. It is metered at its from bus, on the parent's side, so the
transformer and its losses are the feeder's.
"""

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.grid.grid import Grid
from opfdist.grid.stays import FLEXIBLE
from opfdist.results.stack import Stack, column_of

CURTAILABLE = ("pv", "sgen")
STORAGE = ("battery", "storage", "heat_store")

# The columns that are not sums over an operator's buses.
EXTREMES = {"vm_min_pu": "min", "vm_max_pu": "max", "max_loading_percent": "max", "stress_percent": "max"}


class _ByOperator:
    """Gathers values at buses by operator and period. Only the first `own_buses` count; the rest are other regions'."""

    def __init__(self, grid: Grid, operator: Array, own_buses: int) -> None:
        names = pd.Index(grid.operators).intersection(pd.unique(operator[:own_buses]), sort=False)
        codes, self.names = names.get_indexer(operator[:own_buses]), names.to_numpy(object)
        self._owner = np.append(codes, np.full(len(operator) - own_buses, len(self.names)))

    def __call__(self, bus: Array | slice, values: Array, how: np.ufunc = np.add, empty: float = 0.0) -> Array:
        """Combine values at these buses, by their sum or another ufunc, into a column for each operator."""
        found = np.full((len(self.names) + 1, len(values)), empty)
        how.at(found, self._owner[bus], values.T)
        return found[:-1].T


def operator_table(grid: Grid, points: Stack, own_buses: int) -> pd.DataFrame:
    """Return each operator's totals over the first `own_buses`. Generation + import = load + losses.

    Load counts fixed and flexible demand. Generation counts all else, so a battery that charges lowers it. `payment`
    is the imports' worth at the interfaces' prices of P and Q. Like `cost`, it is for an hour.
    """
    network, state, base = points.network, points.state, points.network.base_mva
    buses, branches, every = network.buses, network.branches, slice(None)
    operator = column_of(grid.bus, buses.id, "operator")
    by = _ByOperator(grid, operator, own_buses)
    sent, paid = _traded(operator, points)
    losses = (
        by(branches.to_bus, points.flows.sum(axis=0).real)
        + by(network.dclines.to_bus, points.dcline_flows.sum(axis=0).real)
        + by(every, buses.shunt.real * state.vm**2)
    )
    vm = np.where(column_of(grid.bus, buses.id, "is_internal"), np.nan, state.vm)
    return points.table(
        {"operator": by.names, "cost": by(every, points.costs)}
        | {name: base * power for name, power in _injections(grid, points, by).items()}
        | {
            "import_mw": base * (by(branches.to_bus, sent.real) - by(branches.from_bus, sent.real)),
            "losses_mw": base * losses,
            "vm_min_pu": by(every, vm, np.fmin, np.nan),
            "vm_max_pu": by(every, vm, np.fmax, np.nan),
            "max_loading_percent": by(branches.to_bus, points.loading, np.fmax, np.nan),
            "payment": by(branches.to_bus, paid) - by(branches.from_bus, paid),
        }
    )


def _traded(operator: Array, points: Stack) -> tuple[Array, Array]:
    """Return what enters each interface, and its worth at the prices there. Both are 0 for any other branch."""
    state, near = points.state, points.network.branches.from_bus
    sent = np.where(operator[near] != operator[points.network.branches.to_bus], points.flows[0], 0)
    return sent, np.where(sent, state.lam_p[:, near] * sent.real + state.lam_q[:, near] * sent.imag, 0)


def settlement_table(
    grid: Grid, points: Stack, own_buses: int, hours: Array, shed: pd.DataFrame | None
) -> pd.DataFrame:
    """Return each operator's money and energy over the whole run, in which each cell lasts its `hours`."""
    branches, operator = points.network.branches, column_of(grid.bus, points.network.buses.id, "operator")
    by, paid = _ByOperator(grid, operator, own_buses), _traded(operator, points)[1]
    hourly = operator_table(grid, points, own_buses)
    sums = {name: hours @ hourly[name].to_numpy().reshape(len(hours), -1) for name in hourly if name.endswith("_mw")}
    table = pd.DataFrame(
        {
            "cost": hours @ hourly["cost"].to_numpy().reshape(len(hours), -1),
            "paid": hours @ by(branches.to_bus, paid),
            "received": hours @ by(branches.from_bus, paid),
        }
        | {f"{name}h": energy for name, energy in sums.items()},
        pd.Index(by.names, name="operator"),
    )
    penalties = pd.Series(dtype=float) if shed is None else shed.groupby("operator")["cost"].sum()
    table = table.reindex(table.index.union(penalties.index, sort=False).rename("operator"), fill_value=0.0)
    table.insert(1, "penalties", penalties.reindex(table.index, fill_value=0.0))
    table.insert(4, "payment", table["paid"] - table["received"])
    table.insert(5, "total", table["cost"] + table["penalties"] + table["payment"])
    return table.reset_index()


def _injections(grid: Grid, points: Stack, by: _ByOperator) -> dict[str, Array]:
    """Return each operator's load, shed load, generation and curtailment, in per unit."""
    loads, gens, pg = points.network.loads, points.network.gens, points.state.pg
    drawn = np.array([network.loads.power.real for network in points.networks])
    low, high = (np.array([getattr(network.gens, end) for network in points.networks]) for end in ("p_min", "p_max"))
    kind, is_demand = column_of(grid.gen, gens.id, "table"), column_of(grid.load, loads.id, "is_demand")
    is_load = (low < 0) & (high <= 0) & ~np.isin(kind, STORAGE)
    is_shifted = kind == FLEXIBLE  # what such a load does not draw now, it draws later
    is_curtailable = (np.isin(kind, CURTAILABLE) | (low == high) & (high > 0)) & np.isfinite(high)
    cut = {name: by(loads.bus, getattr(points.state, name, 0 * drawn)) for name in ("p_shed", "p_curtailed")}
    return {
        "load_mw": by(loads.bus, drawn * is_demand) - by(gens.bus, pg * (is_load | is_shifted)),
        "shed_mw": by(gens.bus, np.where(is_load & ~is_shifted & np.isfinite(low), pg - low, 0).clip(min=0))
        + cut["p_shed"],
        "generation_mw": by(gens.bus, pg * ~(is_load | is_shifted)) - by(loads.bus, drawn * ~is_demand),
        "curtailment_mw": by(gens.bus, np.where(is_curtailable, high - pg, 0).clip(min=0)) + cut["p_curtailed"],
    }


def interface_table(grid: Grid, points: Stack) -> pd.DataFrame:
    """Return each interface's exchange, voltage and prices at its from bus. A feeder's import is positive."""
    network, state, base = points.network, points.state, points.network.base_mva
    buses, branches = network.buses, network.branches
    operator = column_of(grid.bus, buses.id, "operator")
    rows = np.flatnonzero(operator[branches.from_bus] != operator[branches.to_bus])
    upper, lower = branches.from_bus[rows], branches.to_bus[rows]
    return points.table(
        {
            "operator": operator[lower],
            "bus": buses.id[upper],
            "feeder_bus": column_of(grid.bus, buses.id[lower], "own_id"),
            "p_mw": points.flows[0][:, rows].real * base,
            "q_mvar": points.flows[0][:, rows].imag * base,
            "lam_p": state.lam_p[:, upper] / base,
            "lam_q": state.lam_q[:, upper] / base,
            "vm_pu": state.vm[:, upper],
            "feeder_vm_pu": state.vm[:, lower],
            "loading_percent": points.loading[:, rows],
            "branch": branches.id[rows],
            "parent": operator[upper],
            "parent_bus": column_of(grid.bus, buses.id[upper], "own_id"),
            "file_id": column_of(grid.branch, branches.id[rows], "file_id"),
        }
    )
