"""Divides a Grid into the regions' own pieces, and joins them again.

Each element that leaves a region ends there at a node of its own. Of a tie, the from side has the tap, the shift and
the angle limits; each side has half the series impedance, and its own end's shunt and rating.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from math import inf, nan
from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.grid.grid import COLUMNS, Grid
from opfdist.grid.islands import takes_part
from opfdist.grid.network import Network
from opfdist.grid.study.members import Agreement, metered_by

_SERIES = ["r_pu", "x_pu", "r_asym_pu", "x_asym_pu"]

# The columns of a piece's buses. The start is where the solver begins, and the size is that of `grid.sizes`.
BUS_COLUMNS = COLUMNS["bus"] | {"vm_start_pu": 1.0, "va_start_rad": 0.0, "size_mva": nan}

# The columns of a piece's boundary, which has a row for each node.
NODE_COLUMNS = {
    "element": "",  # "branch" or "dcline"
    "id": 0,
    "is_from": False,
    "link": 0,  # the element's place among the manifest's links, or -1 if it takes no part
    "far_bus": 0,
    "far_region": "",
    "far_operator": "",
    "far_own_id": 0,
    "dc_tap": 1.0,  # in the DC model the other side's tap scales this half's reactance too
    "vm_start_pu": 1.0,  # at the far end of the whole series impedance
    "va_start_rad": 0.0,
    "size_mva": nan,  # of the tie
}

_FROM_SIDE = (
    "has_tap",
    "g_from_pu",
    "b_from_pu",
    "rate_from_mva",
    "tap",
    "shift_degree",
    "angle_min_degree",
    "angle_max_degree",
)
_TO_SIDE = ("g_to_pu", "b_to_pu", "rate_to_mva", "rate_emergency_to_mva")
_CHANGERS = ("tap_changer", "phase_shifter")  # each is known at the end where it sits
# What only one side knows of an element, with what the other side's piece holds instead.
_ONLY_AT: dict[tuple[str, bool], dict[str, Any]] = {
    ("branch", True): {name: COLUMNS["branch"][name] for name in _FROM_SIDE},
    ("branch", False): {name: COLUMNS["branch"][name] for name in _TO_SIDE},
    ("dcline", True): {
        "p_min_mw": -inf,
        "p_max_mw": inf,
        "cost_p": None,
        "q_from_min_mvar": 0.0,
        "q_from_max_mvar": 0.0,
    },
    ("dcline", False): {"q_to_min_mvar": 0.0, "q_to_max_mvar": 0.0},
}


@dataclass(frozen=True, eq=False)
class Piece:
    """All that a region's file holds. `tables` are a Grid's, but elements that leave end at one of the `nodes`."""

    label: int | str
    base_mva: float
    tables: dict[str, pd.DataFrame]
    fused: dict[int, int]
    nodes: pd.DataFrame
    keep_results: bool = False
    # The tables beside its file, such as "profile". A piece that was read only says which there must be.
    beside: Mapping[str, pd.DataFrame | None] = field(default_factory=dict)
    agreements: tuple[Agreement, ...] = ()


def find_links(grid: Grid, region: Array) -> pd.DataFrame:
    """Return the branches, then the DC lines, between regions. `region` has an entry for each row of `grid.bus`."""
    found = []
    for element in ("branch", "dcline"):
        table = getattr(grid, element)
        near, far = (grid.bus.index.get_indexer(table[end]) for end in ("from_bus", "to_bus"))
        columns = {"element": element, "id": table.index, "live": takes_part(grid, element), "near": near, "far": far}
        found.append(pd.DataFrame(columns)[region[near] != region[far]])
    links = pd.concat([found[0], found[1]] if len(found[1]) else found[:1], ignore_index=True)
    return links.assign(link=np.where(links["live"], links["live"].cumsum() - 1, -1))


def divide(grid: Grid, region: Array, labels: Sequence[int | str], network: Network) -> Iterator[Piece]:
    """Yield each region's piece. `region` has an entry for each row of `grid.bus`."""
    buses = network.buses
    given = {"vm_start_pu": buses.vm_start, "va_start_rad": buses.va_start, "size_mva": buses.size * grid.base_mva}
    bus = grid.bus[list(COLUMNS["bus"])].join(pd.DataFrame(given, buses.id))
    bus = bus.fillna({name: BUS_COLUMNS[name] for name in given})
    ends, owner_of_end = _ends(grid, bus, region, labels)
    at = {
        (name, end): region[bus.index.get_indexer(getattr(grid, name)[end])]
        for name in ("load", "gen", "branch", "dcline")
        for end in ("bus", "from_bus", "to_bus")
        if end in COLUMNS[name]
    }
    for number, label in enumerate(labels):
        tables = {"bus": bus[region == number]}
        tables |= {name: getattr(grid, name)[at[name, "bus"] == number] for name in ("load", "gen")}
        tables["storage"] = grid.storage[grid.storage["gen"].isin(tables["gen"].index)]
        fused = {other: row for other, row in grid.fused.items() if row in tables["bus"].index}
        nodes = ends[owner_of_end == number]
        nodes = nodes.set_axis(max(tables["bus"].index.max(), *fused, 0) + 1 + np.arange(len(nodes)))
        for name in ("branch", "dcline"):
            touching = getattr(grid, name)[(at[name, "from_bus"] == number) | (at[name, "to_bus"] == number)]
            tables[name] = _own_halves(touching, name, nodes[nodes["element"] == name])
        metered = set(grid.branch.index[at["branch", "from_bus"] == number].tolist())
        yield Piece(label, grid.base_mva, tables, fused, nodes, agreements=metered_by(grid.agreements, metered))


def _ends(grid: Grid, bus: pd.DataFrame, region: Array, labels: Sequence[int | str]) -> tuple[pd.DataFrame, Array]:
    """Return a node for each end of each link, in the links' order, and the region that it belongs to."""
    links = find_links(grid, region)
    links = links.loc[links.index.repeat(2)]
    is_from = np.arange(len(links)) % 2 == 0
    near, other = np.where(is_from, links["near"], links["far"]), np.where(is_from, links["far"], links["near"])
    behind_tap = (links["element"] == "branch").to_numpy() & ~is_from
    tap, shift = np.ones(len(links)), np.zeros(len(links))
    tap[behind_tap], shift[behind_tap] = grid.branch.loc[links["id"][behind_tap], ["tap", "shift_degree"]].to_numpy().T
    far = bus.iloc[other]
    with np.errstate(all="ignore"):  # a branch out of service may hold any value
        columns = {name: links[name].to_numpy() for name in ("element", "id", "link")} | {
            "is_from": is_from,
            "far_bus": far.index.to_numpy(),
            "far_region": np.array(list(map(str, labels)), object)[region[other]],
            "far_operator": far["operator"].to_numpy(),
            "far_own_id": far["own_id"].to_numpy(),
            "dc_tap": tap,
            "vm_start_pu": far["vm_start_pu"].to_numpy() / tap,
            "va_start_rad": far["va_start_rad"].to_numpy() - np.radians(shift),
            "size_mva": bus["size_mva"].to_numpy()[[near, other]].min(axis=0),
        }
    return pd.DataFrame(columns), region[near]


def _own_halves(table: pd.DataFrame, element: str, nodes: pd.DataFrame) -> pd.DataFrame:
    if nodes.empty:
        return table
    columns = {name: table[name].to_numpy(copy=True) for name in COLUMNS[element]}
    rows, is_from = table.index.get_indexer(nodes["id"]), nodes["is_from"].to_numpy()
    for side, far_end in ((True, "to_bus"), (False, "from_bus")):
        columns[far_end][rows[is_from == side]] = nodes.index[is_from == side]
        for name, blank in _ONLY_AT[element, not side].items():
            columns[name] = columns[name].astype(object if blank is None else type(blank))
            columns[name][rows[is_from == side]] = blank
    for name in _CHANGERS if element == "branch" else ():
        is_far = [
            pd.notna(changer) and changer.is_at_to_bus == side
            for changer, side in zip(columns[name][rows], is_from, strict=True)
        ]
        columns[name][rows[is_far]] = None
    for name in _SERIES if element == "branch" else ():
        columns[name] = columns[name] * np.where(np.isin(np.arange(len(table)), rows), 0.5, 1.0)
    return pd.DataFrame(columns, table.index)


def with_whole_ties(piece: Piece) -> pd.DataFrame:
    """Return the piece's branches with the ties' whole series impedance, so that a node stands for the far end."""
    branch = piece.tables["branch"]
    factor = np.where(branch.index.isin(piece.nodes["id"][piece.nodes["element"] == "branch"]), 2.0, 1.0)
    return branch.assign(**{name: branch[name] * factor for name in _SERIES})


def join(name: str, pieces: Sequence[Piece]) -> Grid:
    """Return the grid that was divided, with each table in the order of its numbers."""
    tables = {}
    for table, columns in COLUMNS.items():
        shares = [with_whole_ties(piece) if table == "branch" else piece.tables[table] for piece in pieces]
        tables[table] = pd.concat([part for part in shares if len(part)] or shares[:1])[list(columns)]
        if table in ("branch", "dcline"):
            is_far = [part.index.isin(_arriving(piece, table)) for part, piece in zip(shares, pieces, strict=True)]
            tables[table] = _mended(tables[table], table, np.concatenate(is_far))
    fused = {bus: row for piece in pieces for bus, row in piece.fused.items()}
    tables = {key: table.sort_index() for key, table in tables.items()}
    agreements = tuple(agreed for piece in pieces for agreed in piece.agreements)
    return Grid(name, pieces[0].base_mva, **tables, fused=fused, agreements=agreements)


def _arriving(piece: Piece, element: str) -> pd.Series:
    return piece.nodes["id"][(piece.nodes["element"] == element) & ~piece.nodes["is_from"]]


def _mended(rows: pd.DataFrame, element: str, is_far: Array) -> pd.DataFrame:
    """Complete each from side's row with what its to side knows."""
    whole, far = rows[~is_far].copy(), rows[is_far]
    far = far[far.index.isin(whole.index)]
    for name in ("to_bus", *_ONLY_AT[element, False]):
        whole.loc[far.index, name] = far[name]
    for name in _CHANGERS if element == "branch" else ():
        whole.loc[far[name].dropna().index, name] = far[name].dropna()
    return whole
