"""The JSON that a split folder's files share: a named format with a version, and tables by column.

JSON has no infinity and no NaN, so they are the texts "inf", "-inf" and "nan". Nothing in a file is ever run.
"""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from opfdist.errors import InputError
from opfdist.formats.atomic import write_text
from opfdist.formats.folder import reporting_damage, sealed
from opfdist.formats.text import read_text
from opfdist.grid.changers import Changer, Steps
from opfdist.grid.costs import PiecewiseLinear, Polynomial
from opfdist.grid.grid import OPTIONAL_COLUMNS, Shunt
from opfdist.grid.inverters import CURVES
from opfdist.grid.stays import Stay

VERSION = 3
_ADDED_IN_2 = ("size_mva",)
_NOT_FINITE = ("inf", "-inf", "nan")


def write_document(path: Path, kind: str, content: Mapping[str, Any]) -> None:
    write_text(path, _laid_out(sealed({"format": f"opfdist {kind}", "version": VERSION, **content}), "") + "\n")


def _laid_out(value: Any, indent: str) -> str:
    """A line for each key, so that an owner can read what a file holds."""
    if not isinstance(value, dict) or not value:
        return json.dumps(value, allow_nan=False)
    lines = [f"{indent} {json.dumps(key)}: {_laid_out(entry, indent + ' ')}" for key, entry in value.items()]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


@contextmanager
def open_document(path: Path, kind: str) -> Iterator[dict[str, Any]]:
    """Yield a file's content. Whatever the block finds missing or misshapen is reported as damage."""
    with reporting_damage(path, kind):
        content = json.loads(read_text(path, limit=2**30))
        if not isinstance(content, dict) or content.get("format") != f"opfdist {kind}":
            raise InputError(f"{path}: this is not a {kind} that `opfdist split` wrote.")
        if content["version"] not in range(1, VERSION + 1):
            raise InputError(
                f"{path}: the {kind} has version {content['version']!r}, but this opfdist reads up to {VERSION}. "
                "Update opfdist, or split the case again."
            )
        yield content


def typed(content: Mapping[str, Any], key: str, *kinds: type) -> Any:
    if type(content[key]) not in kinds:
        raise ValueError(f"{key} cannot be {content[key]!r}")
    return content[key]


def encode_table(table: pd.DataFrame, defaults: Mapping[str, Any]) -> dict[str, list[Any]]:
    return {"number": table.index.tolist()} | {
        name: [_encoded_curve(value) if name in CURVES else _encoded(value, default) for value in table[name].tolist()]
        for name, default in defaults.items()
    }


def _encoded_curve(cell: Any) -> Any:
    return {"curve": np.array(cell, float).tolist()} if np.ndim(cell) == 2 else None


def _encoded(value: Any, default: Any) -> Any:
    if isinstance(default, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, Changer):
        return {"changer": asdict(value) | {"table": value.table and value.table._asdict()}}
    if isinstance(value, Stay):
        figures = value.energy_mwh, value.capacity_mwh, value.initial_mwh, value.undelivered_cost
        return {"stay": [value.arrival, value.departure, *(_encoded(float(figure), 0.0) for figure in figures)]}
    if isinstance(value, tuple):
        return {"shunts": [list(shunt) for shunt in value]}
    if isinstance(value, Polynomial):
        return {"polynomial": [_encoded(float(entry), 0.0) for entry in value.coefficients]}
    if isinstance(value, PiecewiseLinear):
        return {"points": [[_encoded(float(entry), 0.0) for entry in point] for point in value.points]}
    return None if default is None else type(default)(value)


def decode_table(content: Mapping[str, Any], table: str, defaults: Mapping[str, Any]) -> pd.DataFrame:
    given, columns = typed(content, table, dict), {}
    for name, default in {"number": 0, **defaults}.items():
        is_absent = name not in given if name in OPTIONAL_COLUMNS else content["version"] == 1 and name in _ADDED_IN_2
        values = [default] * len(given["number"]) if is_absent else typed(given, name, list)
        if len(values) != len(given["number"]):
            raise ValueError(f"{table} has {len(given['number'])} rows, but its column {name} has {len(values)}")
        columns[name] = np.empty(len(values), object if default is None or default == "" else type(default))
        for row, value in enumerate(values):  # NumPy would take cells that are lists for a further axis
            columns[name][row] = _decoded(value, default, table, name)
    index = pd.Index(columns.pop("number"), name=table)
    return pd.DataFrame({name: pd.Series(values, index, values.dtype) for name, values in columns.items()})


def _decoded(value: Any, default: Any, table: str, column: str) -> Any:
    if type(value) is type(default):
        return value
    if isinstance(default, float) and (type(value) is int or value in _NOT_FINITE):
        return float(value)
    if default is None and isinstance(value, dict):
        if "changer" in value:
            return _changer(typed(value, "changer", dict))
        if "stay" in value:
            arrival, departure, energy, capacity, initial, cost = typed(value, "stay", list)
            return Stay(arrival, departure, float(energy), float(capacity), float(initial), float(cost))
        if "curve" in value:
            return typed(value, "curve", list)
        if "shunts" in value:
            return tuple(
                Shunt(str(file_id), str(name), float(gs_mw), float(bs_mvar), bool(is_switched))
                for file_id, name, gs_mw, bs_mvar, is_switched in typed(value, "shunts", list)
            )
        if "polynomial" in value:
            return Polynomial(tuple(map(float, typed(value, "polynomial", list))))
        return PiecewiseLinear(tuple((float(power), float(cost)) for power, cost in typed(value, "points", list)))
    raise ValueError(f"column {column} of {table} cannot hold {value!r}")


def _changer(given: Mapping[str, Any]) -> Changer:
    """Before version 3, no changer has a table."""
    steps = None
    if given.get("table") is not None:
        table = typed(given, "table", dict)
        rows = tuple(tuple(map(float, row)) for row in typed(table, "rows", list))
        steps = Steps(float(table["first"]), rows, tuple(map(float, typed(table, "present", list))))
    return Changer(**{**given, "shunts": tuple(map(int, typed(given, "shunts", list))), "table": steps})
