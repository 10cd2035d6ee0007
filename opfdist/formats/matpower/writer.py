"""Write a Grid as a MATPOWER case of plain numbers."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from opfdist.errors import InputError
from opfdist.formats.atomic import write_text
from opfdist.formats.matpower.columns import MATRICES
from opfdist.formats.matpower.export import to_matrices
from opfdist.grid.grid import Grid
from opfdist.grid.validate import validate

_CONTROL = re.compile(r"[\x00-\x1f\x7f\x85\u2028\u2029]")


def write_case(grid: Grid, path: str | Path) -> list[str]:
    """Write a version 2 .m file, and return a warning for each thing that the format cannot hold."""
    path = Path(path)
    if path.suffix != ".m":
        raise InputError(f"{path}: the name of a MATPOWER case file must end in .m.")
    validate(grid)
    matrices, warnings = to_matrices(grid)
    function = re.sub(r"^(?![A-Za-z])", "case_", re.sub(r"[^A-Za-z0-9_]", "_", path.stem))[:63]
    comments = [f"{grid.name}, written by opfdist.", *grid.notes, *warnings]
    lines = [f"function mpc = {function}", *(f"% {_one_line(comment)}" for comment in comments), ""]
    lines += ["mpc.version = '2';", f"mpc.baseMVA = {_number(float(grid.base_mva))};"]
    for field, matrix in matrices.items():
        heading = "\t".join(["%", *list(MATRICES[field])[: matrix.shape[1]]])
        lines += ["", heading, f"mpc.{field} = [", *_rows(matrix), "];"]
    for table in ("bus", "gen", "branch", "dcline"):
        names = getattr(grid, table)["name"].fillna("").astype(str)
        if (names != "").any():
            quoted = (_one_line(name).replace("'", "''") for name in names)
            lines += ["", f"mpc.{table}_name = {{", *(f"\t'{name}';" for name in quoted), "};"]
    write_text(path, "\n".join(lines) + "\n")
    if function != path.stem:
        warnings.append(f"MATLAB cannot call a file named {path.name}. Rename it to {function}.m for MATPOWER.")
    return warnings


def _one_line(text: str) -> str:
    """Replace line breaks, after which the rest of a name or a comment would run as code."""
    return _CONTROL.sub(" ", text)


def _number(value: float) -> str:
    """Return the shortest text that reads back as the same number."""
    return repr(value + 0.0).removesuffix(".0").replace("inf", "Inf").replace("nan", "NaN")


def _rows(matrix: np.ndarray) -> list[str]:
    codes, distinct = pd.factorize(matrix.ravel(), use_na_sentinel=False)
    texts = np.array([_number(value) for value in distinct.tolist()], dtype=object)
    return ["\t" + "\t".join(row) + ";" for row in texts[codes].reshape(matrix.shape).tolist()]
