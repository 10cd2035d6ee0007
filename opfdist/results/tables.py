"""The result tables, in pandapower's units and signs, with a row for each of the user's elements.

A bus that takes no part has no voltage and no price. Other elements that take no part carry no power.
"""

from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.grid.columns import columns_of, rows_of
from opfdist.grid.grid import Grid
from opfdist.partition.cut import Partition
from opfdist.results.operators import interface_table, operator_table
from opfdist.results.stack import Stack, column_of

Columns = dict[str, Any]

_ORIGIN = ("table", "index", "name")


def stacked_tables(
    grid: Grid, points: Stack, partition: Partition, own_buses: int | None = None
) -> dict[str, pd.DataFrame]:
    """Return bus, gen, branch, ties, dcline and internal_bus, and a study's further tables, cell by cell.

    Any buses after the first `own` stand for other regions'.
    """
    network, region = points.network, np.array(partition.labels, object)[partition.assignment]
    buses, is_internal = _buses(grid, points, region)
    branches = _powers(points.flows * network.base_mva) | {"loading_percent": points.loading}
    columns = {
        "bus": {name: values[..., ~is_internal] for name, values in buses.items()},
        "gen": _gens(grid, points),
        "branch": _rows(grid, grid.branch, network.branches.id, branches) | _angles(grid, points),
        "ties": _ties(grid, points, region),
        "dcline": _rows(grid, grid.dcline, network.dclines.id, _powers(points.dcline_flows * network.base_mva)),
        "internal_bus": {name: values[..., is_internal] for name, values in buses.items()},
    }
    for name, labels in (("bus", "region"), ("internal_bus", "region"), ("ties", "from_region"), ("ties", "to_region")):
        columns[name][labels] = _as_labels(columns[name][labels])
    tables = {name: points.table(table) for name, table in columns.items()}
    if grid.is_study:
        tables["operators"] = operator_table(grid, points, own_buses or len(network.buses))
        tables["interfaces"] = interface_table(grid, points)
        tables["load"] = points.table(_loads(grid, points))
    return tables


def _as_labels(regions: Array) -> Any:
    """Regions that go by numbers are whole numbers, with gaps for the buses that take no part."""
    kinds = set(map(type, regions.tolist())) - {type(None)}
    if not kinds or not all(issubclass(kind, int | np.integer) for kind in kinds):
        return regions
    is_missing = pd.isna(regions)
    return pd.arrays.IntegerArray(np.where(is_missing, 0, regions).astype(np.int64), is_missing)


def _buses(grid: Grid, points: Stack, region: Array) -> tuple[Columns, Array]:
    numbers = np.append(grid.bus.index, np.fromiter(grid.fused, int))
    rows = np.append(grid.bus.index, np.fromiter(grid.fused.values(), int))
    if grid.fused:
        order = np.argsort(numbers)
        numbers, rows = numbers[order], rows[order]
    network, state = points.network, points.state
    given, at = (
        rows_of(columns_of(grid.bus), grid.bus.index.get_indexer(rows)),
        pd.Index(network.buses.id).get_indexer(rows),
    )
    solved = {
        "vm_pu": state.vm,
        "va_degree": np.degrees(state.va),
        "lam_p": state.lam_p / network.base_mva,
        "lam_q": state.lam_q / network.base_mva,
    }
    parts = {"lam_energy": state.lam_energy, "lam_loss": state.lam_loss}
    parts["lam_congestion"] = state.lam_p - state.lam_energy - state.lam_loss
    columns = (
        {"bus": numbers, "region": np.append(region, np.array([None]))[at]}
        | {name: np.where(at >= 0, values[:, at], np.nan) for name, values in solved.items()}
        | {f"{name}_pu": _voltage_limits(points, name, given[f"{name}_pu"], at) for name in ("vm_min", "vm_max")}
        | {"base_kv": given["base_kv"]}
        | {"name": np.where(numbers == rows, given["name"], "")}
    )
    if grid.is_study:  # a fused bus was renumbered by as much as its row
        columns |= {"operator": given["operator"], "own_bus": given["own_id"] + numbers - rows}
    columns |= {name: np.where(at >= 0, values[:, at] / network.base_mva, np.nan) for name, values in parts.items()}
    if grid.positions:
        place = np.array([grid.positions.get(number, complex(np.nan, np.nan)) for number in numbers.tolist()])
        columns |= {"geo_x": place.real, "geo_y": place.imag}
    columns["file_id"] = file_ids = given["file_id"].astype(object)
    if grid.fused:  # such a bus has no row of its own, so its key is known only where the file goes by numbers
        own_rows = given["own_id"] if grid.is_study else rows
        by_number = np.where(file_ids == own_rows.astype(str), (own_rows + numbers - rows).astype(str), "")
        file_ids[numbers != rows] = by_number[numbers != rows]
    return columns, given["is_internal"].astype(bool) & (numbers == rows)


def _voltage_limits(points: Stack, name: str, given: Array, at: Array) -> Array:
    """A profile may have changed them."""
    used = np.array([getattr(network.buses, name) for network in points.networks])
    return np.where(at >= 0, used[:, at], given)


def _gens(grid: Grid, points: Stack) -> Columns:
    gen, base, live = grid.gen, points.network.base_mva, points.network.gens.id
    sign, at = gen["sign"].to_numpy(), gen.index.get_indexer(live)
    powers = {"p_mw": points.state.pg * base * sign[at] + 0.0, "q_mvar": points.state.qg * base * sign[at] + 0.0}
    limits = {}
    for power, unit in (("p", "mw"), ("q", "mvar")):
        ends = [f"{power}_min", f"{power}_max"]
        given = np.array([gen[f"{end}_{unit}"].to_numpy(float) for end in ends])[:, None].repeat(
            len(points.networks), 1
        )
        used = np.array([[getattr(network.gens, end) for network in points.networks] for end in ends])
        # A profile may have changed a limit. The others are shown as given, without the rounding of per unit.
        given[..., at] = np.where(used == given[..., at] / base, given[..., at], used * base)
        limits[f"{ends[0]}_{unit}"], limits[f"{ends[1]}_{unit}"] = np.sort(given * sign + 0.0, axis=0)
    return _rows(grid, gen, live, powers, limits)


def _loads(grid: Grid, points: Stack) -> Columns:
    """The fixed powers as they are served, in the sign of the user's table."""
    live, base = points.network.loads.id, points.network.base_mva
    sign = np.where(np.isin(column_of(grid.load, live, "table"), ("sgen", "asymmetric_sgen")), -base, base)
    power = np.array([network.loads.power for network in points.networks]) * sign
    cuts = {"shed_mw": "p_shed", "curtailment_mw": "p_curtailed"}
    solved = {column: getattr(points.state, name, np.zeros(power.shape)) * base for column, name in cuts.items()}
    return _rows(grid, grid.load, live, {"p_mw": power.real + 0.0, "q_mvar": power.imag + 0.0} | solved)


def _angles(grid: Grid, points: Stack) -> Columns:
    branches, va = points.network.branches, points.state.va
    across = np.full((len(va), len(grid.branch)), np.nan)
    across[:, grid.branch.index.get_indexer(branches.id)] = np.degrees(
        va[:, branches.from_bus] - va[:, branches.to_bus]
    )
    limits = {name: grid.branch[name].to_numpy() for name in ("angle_min_degree", "angle_max_degree")}
    return {"angle_degree": across, **limits}


def _ties(grid: Grid, points: Stack, region: Array) -> Columns:
    """The exchange is the power that the from region sends, at the middle. The price is the mean of the ends'."""
    network, state = points.network, points.state
    branches = network.branches
    is_tie = region[branches.from_bus] != region[branches.to_bus]
    near, far = branches.from_bus[is_tie], branches.to_bus[is_tie]
    exchange = (points.flows[0] - points.flows[1])[:, is_tie] / 2 * network.base_mva
    return {
        "branch": branches.id[is_tie],
        "from_bus": network.buses.id[near],
        "to_bus": network.buses.id[far],
        "from_region": region[near],
        "to_region": region[far],
        "p_mw": exchange.real,
        "q_mvar": exchange.imag,
        "lam_p": (state.lam_p[:, near] + state.lam_p[:, far]) / 2 / network.base_mva,
        "lam_q": (state.lam_q[:, near] + state.lam_q[:, far]) / 2 / network.base_mva,
        "file_id": column_of(grid.branch, branches.id[is_tie], "file_id"),
    }


def _powers(flows: Array) -> Columns:
    near, far = flows
    return {"p_from_mw": near.real, "q_from_mvar": near.imag, "p_to_mw": far.real, "q_to_mvar": far.imag}


def _rows(grid: Grid, given: pd.DataFrame, live: Array, solved: Columns, more: Columns | None = None) -> Columns:
    kind, at = str(given.index.name), pd.Index(live).get_indexer(given.index)
    buses = {name: given[name].to_numpy() for name in ("bus", "from_bus", "to_bus") if name in given}
    columns = {kind: given.index.to_numpy()} | buses
    columns |= {
        name: np.append(values, np.zeros((len(values), 1), values.dtype), axis=1)[:, at]
        for name, values in solved.items()
    }
    origin = _ORIGIN if (given["table"].to_numpy() != "").any() else ("name",)
    columns |= {name: given[name].to_numpy() for name in origin} | {"in_service": at >= 0} | (more or {})
    if grid.is_study:  # whose a row is, and how that operator's own case numbers it and its buses
        number = given["own_id"].to_numpy(np.int64)
        columns["operator"] = column_of(grid.bus, list(buses.values())[-1], "operator")
        columns[f"own_{kind}"] = pd.arrays.IntegerArray(number, number < 0)
        columns |= {f"own_{name}": column_of(grid.bus, numbers, "own_id") for name, numbers in buses.items()}
    return columns | {"file_id": given["file_id"].to_numpy()}


def with_identity(grid: Grid, table: pd.DataFrame) -> pd.DataFrame:
    """Add what tells the user which element a row with an `element` and an `id` is about."""
    blanks: Columns = {"bus": None, "name": ""}
    if any((getattr(grid, kind)["table"].to_numpy() != "").any() for kind in ("load", "gen", "branch")):
        blanks |= {"table": "", "index": -1}
    blanks |= {"operator": "", "own_id": -1} if grid.is_study else {}
    blanks["file_id"] = ""
    columns = {name: np.full(len(table), blank, object) for name, blank in blanks.items()}
    elements, ids = table["element"].to_numpy(), table["id"].to_numpy()
    for kind in {"bus", "load", "gen", "branch", "dcline"} & set(elements):
        given, rows = getattr(grid, kind), elements == kind
        at = given.index.get_indexer(ids[rows].astype(int))
        for name in columns.keys() & set(given.columns):
            columns[name][rows] = given[name].to_numpy()[at]
    columns["bus"][elements == "bus"] = ids[elements == "bus"]
    types = {"bus": "Int64", "index": "int64", "own_id": "int64"}
    added = {name: pd.array(values, types.get(name, str)) for name, values in columns.items()}
    return pd.DataFrame(dict(table.items()) | added, table.index, copy=False)
