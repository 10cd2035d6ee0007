"""One period's result tables, in pandapower's units and signs, with a row for each of the user's elements.

A bus that takes no part has no voltage and no price. Other elements that take no part carry no power.
"""

from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.grid.grid import Grid
from opfdist.grid.network import Network
from opfdist.partition.cut import Partition
from opfdist.results.check import branch_flows, branch_limits, dcline_flows
from opfdist.results.state import State

_ORIGIN = ("table", "index", "name")


def opf_tables(grid: Grid, network: Network, state: State, model: str, partition: Partition) -> dict[str, pd.DataFrame]:
    """Return the tables bus, gen, branch, ties, dcline and internal_bus."""
    region = np.array(partition.labels, object)[partition.assignment]
    flows = branch_flows(network, state, model)
    buses, is_internal = _buses(grid, network, state, region)
    return {
        "bus": buses[~is_internal].reset_index(drop=True),
        "gen": _gens(grid, network, state),
        "branch": _branches(grid, network, state, flows),
        "ties": _ties(network, state, flows, region),
        "dcline": _rows(
            grid.dcline, network.dclines.id, ("from_bus", "to_bus"), _powers(network, dcline_flows(network, state))
        ),
        "internal_bus": buses[is_internal].reset_index(drop=True),
    }


def _buses(grid: Grid, network: Network, state: State, region: Array) -> tuple[pd.DataFrame, Array]:
    numbers = np.append(grid.bus.index, np.fromiter(grid.fused, int))
    rows = np.append(grid.bus.index, np.fromiter(grid.fused.values(), int))
    if grid.fused:
        order = np.argsort(numbers)
        numbers, rows = numbers[order], rows[order]
    given, at = grid.bus.loc[rows], pd.Index(network.buses.id).get_indexer(rows)
    solved = {
        "vm_pu": state.vm,
        "va_degree": np.degrees(state.va),
        "lam_p": state.lam_p / network.base_mva,
        "lam_q": state.lam_q / network.base_mva,
    }
    table = pd.DataFrame(
        {
            "bus": numbers,
            "region": pd.Series(np.append(region, np.array([None]))[at]).convert_dtypes(convert_string=False),
        }
        | {name: np.append(values, np.nan)[at] for name, values in solved.items()}
        | {name: given[name].to_numpy() for name in ("vm_min_pu", "vm_max_pu", "base_kv")}
        | {"name": np.where(numbers == rows, given["name"].to_numpy(), "")}
    )
    return table, given["is_internal"].to_numpy(bool) & (numbers == rows)


def _gens(grid: Grid, network: Network, state: State) -> pd.DataFrame:
    powers = {"p_mw": state.pg * network.base_mva, "q_mvar": state.qg * network.base_mva}
    table, sign = _rows(grid.gen, network.gens.id, ("bus",), powers), grid.gen["sign"].to_numpy()
    table[list(powers)] = table[list(powers)].mul(sign, axis=0) + 0.0
    for low, high in (("p_min_mw", "p_max_mw"), ("q_min_mvar", "q_max_mvar")):
        table[low], table[high] = np.sort(grid.gen[[low, high]].to_numpy() * sign[:, None], axis=1).T
    return table


def _branches(grid: Grid, network: Network, state: State, flows: tuple[Array, Array]) -> pd.DataFrame:
    limits = branch_limits(network, state)
    loading = 100 * np.maximum(np.abs(flows[0]) / limits[0], np.abs(flows[1]) / limits[1])
    columns = _powers(network, flows) | {"loading_percent": np.where(np.isfinite(np.minimum(*limits)), loading, np.nan)}
    return _rows(grid.branch, network.branches.id, ("from_bus", "to_bus"), columns)


def _ties(network: Network, state: State, flows: tuple[Array, Array], region: Array) -> pd.DataFrame:
    """The exchange is the power that the from region sends, at the middle. The price is the mean of the ends'."""
    branches = network.branches
    is_tie = region[branches.from_bus] != region[branches.to_bus]
    near, far = branches.from_bus[is_tie], branches.to_bus[is_tie]
    exchange = (flows[0] - flows[1])[is_tie] / 2 * network.base_mva
    return pd.DataFrame(
        {
            "branch": branches.id[is_tie],
            "from_bus": network.buses.id[near],
            "to_bus": network.buses.id[far],
            "from_region": region[near].tolist(),
            "to_region": region[far].tolist(),
            "p_mw": exchange.real,
            "q_mvar": exchange.imag,
            "lam_p": (state.lam_p[near] + state.lam_p[far]) / 2 / network.base_mva,
            "lam_q": (state.lam_q[near] + state.lam_q[far]) / 2 / network.base_mva,
        }
    )


def _powers(network: Network, flows: tuple[Array, Array]) -> dict[str, Array]:
    near, far = (flow * network.base_mva for flow in flows)
    return {"p_from_mw": near.real, "q_from_mvar": near.imag, "p_to_mw": far.real, "q_to_mvar": far.imag}


def _rows(given: pd.DataFrame, live: Array, buses: tuple[str, ...], solved: dict[str, Array]) -> pd.DataFrame:
    at = pd.Index(live).get_indexer(given.index)
    columns: dict[Any, Array] = {given.index.name: given.index.to_numpy()}
    columns |= {name: given[name].to_numpy() for name in buses}
    columns |= {name: np.append(values, 0.0)[at] for name, values in solved.items()}
    origin = _ORIGIN if (given["table"] != "").any() else ("name",)
    return pd.DataFrame(columns | {name: given[name].to_numpy() for name in origin} | {"in_service": at >= 0})
