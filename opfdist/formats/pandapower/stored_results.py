"""Checks a net's Grid against the power flow or OPF whose results the net holds."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from opfdist.formats.pandapower.assembly import Assembly
from opfdist.formats.pandapower.injections import SIGNS
from opfdist.formats.pandapower.schema import VOLTAGE_DEPENDENCE
from opfdist.formats.pandapower.tables import RESULTS
from opfdist.grid.grid import Grid
from opfdist.grid.stored_state import StoredState, stored_injections, with_mismatch_if_solved, written_rounding
from opfdist.magnitudes import LARGEST


def checked_grid(net: Mapping[str, Any], assembly: Assembly) -> Grid:
    """Return the net's grid, with its stored mismatch if `res_bus` holds an AC solution for all its buses."""
    grid = assembly.grid
    is_users = (grid.bus["in_service"] & ~grid.bus["is_internal"]).to_numpy()
    vm, va = np.where(is_users, _results(net, "bus", grid.bus.index), np.nan)
    if not np.isfinite(vm + va)[is_users].all() or np.ptp(vm[is_users]) == 0:  # a DC solution has 1 pu everywhere
        return grid
    sources = assembly.topology.inner["xward"]
    at = grid.bus.index.get_indexer(sources)
    vm[at], va[at] = _results(net, "xward", sources.index)
    injected = _injections(net, assembly)
    if not np.isfinite(injected.imag[grid.bus["is_reference"]]).all():  # nor has it any Q
        return grid
    state = StoredState(vm * np.exp(1j * np.radians(va)), injected, written_rounding(vm, 3), written_rounding(va, 1))
    checked = with_mismatch_if_solved(grid, state)
    if grid.branch["shift_degree"].any() and (checked.stored_mismatch is None or checked.stored_mismatch.is_large):
        # Without calculate_voltage_angles, pandapower has left out the transformers' phase shifts.
        unshifted = replace(grid, branch=grid.branch.assign(shift_degree=0.0))
        if (found := with_mismatch_if_solved(unshifted, state).stored_mismatch) and not found.is_large:
            return replace(grid, stored_mismatch=found)
    return checked


def _results(net: Mapping[str, Any], table: str, ids: Any) -> np.ndarray:
    """Return a row for each of a result table's columns. What is missing or is no number is NaN, and never a fault."""
    given, columns = net.get(f"res_{table}"), list(RESULTS[f"res_{table}"])
    if not isinstance(given, pd.DataFrame) or given.empty or not given.columns.is_unique:
        return np.full((len(columns), len(ids)), np.nan)
    given = given.set_axis(pd.to_numeric(given.index.to_flat_index(), errors="coerce"))
    given = given[~given.index.duplicated()].reindex(index=np.asarray(ids), columns=columns)
    values = np.array([pd.to_numeric(given[column], errors="coerce") for column in columns], float)
    return np.where(np.abs(values) <= LARGEST, values, np.nan)


def _injections(net: Mapping[str, Any], assembly: Assembly) -> np.ndarray:
    """Fixed powers are taken as we read them. The results give those that the solve has chosen."""
    grid, tables = assembly.grid, assembly.tables
    gen, load = grid.gen.assign(p_mw=np.nan, q_mvar=np.nan), grid.load.copy()
    for table in (table for table in gen["table"].unique() if table != "xward"):
        rows = gen["table"] == table
        gen.loc[rows, ["p_mw", "q_mvar"]] = SIGNS[table] * _results(net, table, gen["index"][rows]).T
    follows_voltage = tables["load"].index[tables["load"][list(VOLTAGE_DEPENDENCE)].any(axis=1)]
    # pandapower spreads a load's dependence on voltage over its whole bus, which its results do not show.
    load.loc[(load["table"] == "load") & load["index"].isin(follows_voltage), ["p_mw", "q_mvar"]] = np.nan
    injected = stored_injections(replace(grid, gen=gen, load=load))
    if len(lines := tables["dcline"][tables["dcline"]["in_service"]]):
        p_from, q_from, p_to, q_to = _results(net, "dcline", lines.index)
        for end, taken in (("from_bus", p_from + 1j * q_from), ("to_bus", p_to + 1j * q_to)):
            np.add.at(injected, grid.bus.index.get_indexer(assembly.topology.nodes(lines[end])), -taken)
    return injected
