"""Reads what the user says of the regions: a number, a bus column, or a table by bus."""

import os
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from opfdist.errors import InputError, suggest, warn
from opfdist.formats.tables.header import header_key
from opfdist.formats.tables.table import Table, read_table
from opfdist.grid.grid import Grid
from opfdist.grid.network import Network
from opfdist.partition.assign import (
    REGION_COLUMNS,
    automatic_regions,
    given_regions,
    regions_by_column,
    with_whole_couplers,
)
from opfdist.partition.cut import Partition
from opfdist.partition.operators import OPERATOR, asks_for_operators
from opfdist.words import listed

# What a look-up that failed leaves in a spreadsheet or a DataFrame. "NA" and "None" may be a region's name.
_NO_REGION = re.compile(r"#?n/a|nan|null|#[a-z/0]+[!?]", re.IGNORECASE)


def read_partition(grid: Grid, network: Network, regions: int | None = None, partition: Any = None) -> Partition:
    """`partition` is "area", "zone", "operator", a file, a DataFrame, or a mapping from bus to region.

    Without one, a study's regions follow its operators.
    """
    if partition is None or asks_for_operators(partition):
        found = automatic_regions(grid, network, regions)
    elif isinstance(partition, str) and partition in REGION_COLUMNS:
        found = regions_by_column(grid, network, partition)
    else:
        found = _from_table(grid, network, partition)
    return with_whole_couplers(grid, network, found)


def _from_table(grid: Grid, network: Network, source: Any) -> Partition:
    if isinstance(source, Mapping | pd.Series):
        source = pd.DataFrame(list(source.items()), columns=["bus", "region"])
    if isinstance(source, str) and not os.path.exists(source) and "." not in source:
        hint = suggest(source, (*REGION_COLUMNS, OPERATOR))
        raise InputError(f"The partition {source!r} is not area, zone or a file, nor operator.{hint}")
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise InputError(f"A partition is area, zone, a file, a DataFrame or a dict, not {type(source).__name__}.")
    table = read_table(source, ["bus", "region"], name="The partition")
    known, seen = set(grid.bus.index.tolist()), set()
    region: dict[int, Any] = {}
    for row, (bus, label) in enumerate(zip(table.integers("bus").tolist(), _region_labels(table), strict=True)):
        if bus in seen:
            raise table.error(row, f"bus {bus} is listed a second time")
        seen.add(bus)
        node = grid.fused.get(bus, bus)
        if node not in known:
            raise table.error(row, f"{grid.name} has no bus {bus}")
        if region.setdefault(node, label) != label:
            raise table.error(row, f"a closed switch joins bus {bus} to a bus of region {region[node]}")
    ids = network.buses.id
    missing = ~np.isin(ids, list(region))
    if (unassigned := missing & ~grid.bus["is_internal"].loc[ids].to_numpy(bool)).any():
        raise table.error(None, f"no region is given for bus {listed(ids[unassigned])}")
    return given_regions(network, region)


def _region_labels(table: Table) -> list[Any]:
    """Return numbers if all are whole numbers, and otherwise the texts."""
    texts = table.texts("region")
    is_missing = [bool(_NO_REGION.fullmatch(text)) for text in texts]
    table.refuse(is_missing, lambda row: f"region {texts[row]!r} marks a missing value")
    if all(re.fullmatch(r"-?\d{1,15}([.,]0*)?", text) for text in texts):
        return [int(re.split("[.,]", text)[0]) for text in texts]
    spelling: dict[str, str] = {}
    for text in dict.fromkeys(texts):
        if (first := spelling.setdefault(header_key(unicodedata.normalize("NFKC", text)), text)) != text:
            warn(f"{table.source}: {first[:60]!r} and {text[:60]!r} count as two regions.")
    return texts
