"""Grids from PSS/E's RAW and RAWX files."""

from opfdist.formats.exchange import Content
from opfdist.formats.powsybl import reader as powsybl
from opfdist.grid.grid import Grid


def read_case(content: Content, name: str, source: str) -> Grid:
    """Return the grid in a RAW or RAWX file. `source` names the file in messages."""
    return powsybl.read_case(content, name, source)
