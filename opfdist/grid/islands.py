"""Find the parts of a grid that AC branches hold together, and give each a reference bus."""

from dataclasses import replace

import numpy as np
import pandas as pd

from opfdist.errors import InputError
from opfdist.grid.columns import columns_of, rows_of
from opfdist.grid.grid import Grid
from opfdist.words import listed

ANGLE_IS_FREE = "the slack's angle is free, because its island has another slack"  # in a reader's note


def takes_part(grid: Grid, table: str) -> np.ndarray:
    """Return which rows of a table are in service, and their buses too."""
    rows = columns_of(getattr(grid, table))
    live = np.asarray(rows["in_service"], bool)
    live_buses = grid.bus.index.to_numpy()[grid.bus["in_service"].to_numpy(bool)]
    for column in ("bus", "from_bus", "to_bus"):
        if column in rows:
            live = live & np.isin(rows[column], live_buses)
    return live


def find_islands(grid: Grid) -> np.ndarray:
    """Return for each bus the position of its island's first bus. A bus out of service is an island of its own."""
    return components(len(grid.bus), _positions(grid, "branch", "from_bus"), _positions(grid, "branch", "to_bus"))


def components(size: int, near: np.ndarray, far: np.ndarray) -> np.ndarray:
    """Return for each node of a graph the first node that these edges connect it to.

    This is union-find on whole arrays: importing SciPy's graph routines takes longer than loading a large case.
    """
    root, ends = np.arange(size), np.array([near, far])
    while (ends := root[ends][:, root[ends[0]] != root[ends[1]]]).size:
        np.minimum.at(root, ends.max(axis=0), ends.min(axis=0))
        while not np.array_equal(root, higher := root[root]):
            root = higher
    return root


def settle_islands(grid: Grid) -> Grid:
    """Switch off the islands with nothing on them, and choose a reference where one is missing. Notes say which."""
    island, numbers = find_islands(grid), grid.bus.index.to_numpy()
    in_service = grid.bus["in_service"].to_numpy(bool)
    is_reference = grid.bus["is_reference"].to_numpy(bool) & in_service
    users = (("gen", "bus"), ("load", "bus"), ("dcline", "from_bus"), ("dcline", "to_bus"))
    is_used = np.isin(island, island[np.concatenate([_positions(grid, *user) for user in users])])
    if not is_used.any():
        raise InputError(f"{grid.name}: no generator and no load is in service.")
    references = np.bincount(island[is_reference], minlength=len(island))[island]

    notes = []
    if (idle := in_service & ~is_used).any():
        notes.append(f"These buses reach no generator or load, and are left out: {listed(numbers[idle])}.")
    if (chosen := _strongest_buses(grid, island, is_used & (references == 0))).any():
        notes.append(f"These buses are made the reference of an island that had none: {listed(numbers[chosen])}.")
    if (shared := is_reference & is_used & (references > 1)).any():
        notes.append(f"These reference buses share an island, and each keeps its angle: {listed(numbers[shared])}.")
    notes = [note for note in notes if note not in grid.notes]
    if not (notes or idle.any() or chosen.any()):
        return grid
    bus = grid.bus.assign(in_service=is_used, is_reference=is_reference & is_used | chosen)
    return replace(grid, bus=bus, notes=(*grid.notes, *notes))


def free_sources(grid: Grid) -> np.ndarray:
    """Mark the buses whose angle is free, though an external grid or a slack gen would hold it in a power flow."""
    gen = rows_of(columns_of(grid.gen), takes_part(grid, "gen"))
    origins = {"": grid.origin} | {operator: member.origin for operator, member in grid.members.items()}
    slacks = {(operator, index) for operator, origin in origins.items() if origin for index in origin.slack_gens}
    is_slack = np.array([own in slacks for own in zip(gen["operator"], gen["index"], strict=True)], bool)
    tables = np.where(pd.isna(gen["table"]), "", gen["table"].astype(object))
    is_source = is_slack & (tables == "gen") | (tables == "ext_grid")
    has_source = np.isin(grid.bus.index.to_numpy(), gen["bus"][is_source])
    return has_source & ~grid.bus["is_reference"].to_numpy(bool)


def with_held_angles(grid: Grid) -> Grid:
    """Make the bus of every external grid a reference, at its `va_degree`."""
    bus = grid.bus.assign(is_reference=grid.bus["is_reference"] | free_sources(grid))
    return replace(grid, bus=bus, notes=tuple(note for note in grid.notes if ANGLE_IS_FREE not in note))


def _positions(grid: Grid, table: str, column: str) -> np.ndarray:
    return grid.bus.index.get_indexer(getattr(grid, table)[column].to_numpy()[takes_part(grid, table)])


def _strongest_buses(grid: Grid, island: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Mark in each island of the candidates the bus with the largest generator, or else the first."""
    chosen = np.zeros(len(island), dtype=bool)
    if candidates.any():
        capacity = np.zeros(len(island))
        largest = grid.gen["p_max_mw"].to_numpy(float)[takes_part(grid, "gen")]
        np.maximum.at(capacity, _positions(grid, "gen", "bus"), largest)
        chosen[pd.Series(capacity)[candidates].groupby(island[candidates]).idxmax()] = True
    return chosen
