"""Where a net's buses lie. Only the map uses that, so a position that cannot be read is left out."""

import pandas as pd

from opfdist.formats.pandapower.tables import Tables

_NUMBER = r"\s*([-+.\deE]{1,40})\s*"
_POINT = rf"""["']coordinates["']\s*:\s*[\[(]{_NUMBER},{_NUMBER}"""


def bus_positions(tables: Tables) -> dict[int, complex]:
    """Return x + iy from the GeoJSON points in the column `geo`, or from pandapower 2's table `bus_geodata`."""
    points = tables["bus"]["geo"].map(str).str.extract(_POINT).dropna()
    given = points if len(points) else tables["bus_geodata"]
    x, y = (pd.to_numeric(column.map(str), errors="coerce").astype(float) for _, column in given.items())
    is_known = (x.abs() < float("inf")) & (y.abs() < float("inf"))
    return dict(zip(given.index[is_known].tolist(), (x[is_known] + 1j * y[is_known]).tolist(), strict=True))
