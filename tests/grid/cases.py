"""The small cases that the readers' tests start from."""

from pathlib import Path

import pandas as pd

from opfdist.formats.load import load
from opfdist.grid.grid import COLUMNS

DATA = Path(__file__).parents[1] / "data"
INPUTS = DATA / "inputs"
READABLE = sorted(path for path in INPUTS.glob("*.m") if not path.stem.startswith("refuse_"))
PLAIN = (INPUTS / "plain.m").read_text(encoding="utf-8")


def edited(folder, statements):
    """Return the grid of plain.m after these further statements, which may use MATPOWER's column names."""
    path = folder / "edited.m"
    path.write_text(f"{PLAIN}define_constants;\n{statements}\n", encoding="utf-8")
    return load(path)


def assert_same_grid(one, other):
    assert one.base_mva == other.base_mva
    for table in COLUMNS:
        pd.testing.assert_frame_equal(getattr(one, table), getattr(other, table), check_exact=True)
