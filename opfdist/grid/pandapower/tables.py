"""Checked copies of a net's tables: every column of the schema present, typed and free of gaps."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from opfdist.errors import InputError
from opfdist.grid.faults import listed
from opfdist.grid.pandapower.report import Report
from opfdist.grid.pandapower.schema import NOT_MODELLED, SCHEMA, SWITCHED, Column, bus_columns

# Within these magnitudes an index is exact as a float, and no product of a few columns overflows.
LARGEST = 1e15
SMALLEST = 1e-15
_FLAGS = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}
# What a cell that cannot be read holds from then on. It matters only in rows that are out of service.
_STAND_IN = {"flag": False, "word": "", "any": "", "index": -1, "bus": -1}


@dataclass(frozen=True)
class Tables:
    """A net's tables under the user's indices, with its base power and frequency."""

    frames: dict[str, pd.DataFrame]
    sn_mva: float
    f_hz: float

    def __getitem__(self, table: str) -> pd.DataFrame:
        return self.frames[table]


def check_tables(net: Mapping[str, Any], report: Report) -> Tables:
    """Return checked copies of the tables, or raise an InputError with all that is wrong in them."""
    if not isinstance(net.get("bus"), pd.DataFrame) or not len(net["bus"]):
        raise InputError(f"{report.source}: the net has no buses.")
    if str(net.get("version", "")).startswith(("0.", "1.")):
        raise InputError(
            f"{report.source}: the net is from pandapower {net['version']}, which counted in kW. "
            "Open it with pandapower and save it again."
        )
    frames = {table: _check_table(table, net.get(table), report) for table in SCHEMA}
    tables = Tables(frames, _parameter(net, "sn_mva", report), _parameter(net, "f_hz", report))
    _check_references(tables, report)
    _check_ranges(tables, report)
    _check_modelled(tables, report)
    report.raise_any()
    return tables


def _parameter(net: Mapping[str, Any], name: str, report: Report) -> float:
    value = net.get(name)
    number = _numbers(pd.Series([value], dtype=object)).iloc[0]
    if not SMALLEST <= number <= LARGEST:
        report.add(f"the net's {name} must be a positive number, not {repr(value)[:40]}")
    return float(number)


def _check_table(table: str, given: Any, report: Report) -> pd.DataFrame:
    if given is not None and not isinstance(given, pd.DataFrame):
        report.add(f"{table} is a {type(given).__name__}, not a table")
    if not isinstance(given, pd.DataFrame) or not len(given):
        return _empty_table(table).copy()
    repeated = given.columns.duplicated()
    report.fault(f"{table} column", given.columns[repeated].intersection(list(SCHEMA[table])), "appears twice")
    given = _with_index(table, given.loc[:, ~repeated], report)
    columns: dict[str, np.ndarray] = {}
    for name, column in SCHEMA[table].items():
        if name in given:
            columns[name] = _check_column(table, given[name], column, columns.get("in_service", True), report)
            continue
        if column.default is None:
            report.add(f"{table} has no column {name}")
        columns[name] = np.full(len(given), _fallback(column), _dtype(column))
    for tap in ("tap", "tap2"):
        if f"{tap}_pos" in columns and f"{tap}_changer_type" not in given:  # as pandapower 2 saved it
            columns[f"{tap}_changer_type"][:] = np.where(columns[f"{tap}_phase_shifter"], "Ideal", "Ratio")
    return pd.DataFrame(columns, given.index)


@cache
def _empty_table(table: str) -> pd.DataFrame:
    columns = {name: np.empty(0, _dtype(column)) for name, column in SCHEMA[table].items()}
    return pd.DataFrame(columns, pd.Index([], dtype=np.int64))


def _with_index(table: str, given: pd.DataFrame, report: Report) -> pd.DataFrame:
    """Return the rows that have a usable index of their own."""
    labels = pd.Series(given.index.to_flat_index())
    ids = _numbers(labels)
    usable = _is_index(ids)
    repeated = usable & ids.duplicated()
    report.fault(f"{table} index", labels[~usable].tolist(), "must be a whole number, 0 or more")
    report.fault(f"{table} index", labels[repeated].tolist(), "appears twice")
    kept = (usable & ~repeated).to_numpy()
    return given[kept].set_axis(pd.Index(ids[kept].to_numpy(np.int64)))


def _check_column(table: str, cells: pd.Series, column: Column, in_service: Any, report: Report) -> np.ndarray:
    empty = cells.isna()
    if not pd.api.types.is_numeric_dtype(cells):
        cells = cells.astype(object)
        empty |= np.array([isinstance(cell, str) and cell.strip().lower() in ("", "nan", "none") for cell in cells])
    values, valid, wanted = _parse(cells, column)
    matters = True if column.kind == "bus" else in_service
    if not column.may_be_empty:
        report.fault(table, empty & matters, f"{cells.name} is empty")
    if (wrong := ~valid & ~empty & matters).any():
        found = listed([repr(cell) for cell in cells[wrong].tolist()])
        report.fault(table, wrong, f"{cells.name} must be {wanted}, not {found}")
    return np.where(valid & ~empty, values, _fallback(column)).astype(_dtype(column))


def _parse(cells: pd.Series, column: Column) -> tuple[pd.Series, pd.Series, str]:
    """Return a column's values, which of them are valid, and words for what a valid one is."""
    if column.kind == "any" or (column.kind == "flag" and cells.dtype == bool):
        return cells.astype(object), pd.Series(True, cells.index), "anything"
    if column.kind in ("flag", "word"):
        known: dict[str, Any] = _FLAGS if column.kind == "flag" else {word.lower(): word for word in column.words}
        values = pd.Series([known.get(str(cell).strip().lower()) for cell in cells], cells.index, object)
        return values, values.notna(), " or ".join(column.words or ("true", "false"))
    values = _numbers(cells)
    match column.kind:
        case "index" | "bus":
            return values, _is_index(values), "a whole number, 0 or more"
        case "positive":
            return values, values.between(SMALLEST, LARGEST), "a positive number"
        case "limit":
            return values.mask(values.abs() > LARGEST, values * np.inf), values.notna(), "a number"
    return values, values.abs() <= LARGEST, "a finite number"


def _fallback(column: Column) -> Any:
    return _STAND_IN.get(column.kind, 1.0) if column.default is None else column.default


def _dtype(column: Column) -> type:
    return {"flag": bool, "word": object, "any": object, "index": np.int64, "bus": np.int64}.get(column.kind, float)


def _numbers(cells: pd.Series) -> pd.Series:
    """Return the cells as floats, with NaN for what is not a number."""
    if cells.dtype.kind in "iuf":
        return pd.Series(cells.to_numpy(float, na_value=np.nan), cells.index)
    return pd.Series([_number(cell) for cell in cells], cells.index, float)


def _number(cell: Any) -> float:
    try:
        return float(cell) if isinstance(cell, Real | str) and not isinstance(cell, bool) else np.nan
    except (ValueError, OverflowError):
        return np.nan


def _is_index(values: pd.Series) -> pd.Series:
    return values.between(0, LARGEST) & (values == values.round())


def _check_references(tables: Tables, report: Report) -> None:
    def check(table: str, ids: pd.Series, target: str) -> None:
        lost = (ids >= 0) & ~ids.isin(tables[target].index)
        report.fault(table, lost, f"{ids.name} names {target} {listed(ids[lost].unique())}, which does not exist")

    for table, rows in tables.frames.items():
        for column in bus_columns(table) if len(rows) else ():
            check(table, rows[column], "bus")
    for table in ("switch", "poly_cost", "pwl_cost"):
        for kind, rows in tables[table].groupby("et"):
            if kind:
                check(table, rows.element, SWITCHED.get(str(kind), str(kind)))


def _check_ranges(tables: Tables, report: Report) -> None:
    for table, columns in SCHEMA.items():
        rows = tables[table]
        if rows.empty:
            continue
        for lower in (column for column in columns if column.startswith("min_") and column != "min_e_mwh"):
            upper = "max_" + lower.removeprefix("min_")
            used = rows.in_service & (rows.controllable if table in ("load", "storage") else True)
            crossed = (rows[lower] > rows[upper]) | (rows[lower] == np.inf) | (rows[upper] == -np.inf)
            report.fault(table, used & crossed, f"no value lies between {lower} and {upper}")
        for column in ("max_loading_percent", "max_i_ka", "length_km", "loss_percent", "loss_mw"):
            if column in columns:
                report.fault(table, rows.in_service & (rows[column] < 0), f"{column} is negative")
    motor, dcline = tables["motor"], tables["dcline"]
    report.fault("motor", motor.in_service & (motor.cos_phi > 1), "cos_phi is above 1")
    report.fault("dcline", dcline.in_service & (dcline.max_p_mw < dcline.loss_mw), "max_p_mw is below loss_mw")


def _check_modelled(tables: Tables, report: Report) -> None:
    for table, elements in NOT_MODELLED.items():
        report.fault(table, tables[table].in_service, f"{elements} are not modelled; take them out of service")
    for table in ("trafo", "trafo3w"):
        report.fault(
            table,
            tables[table].in_service & tables[table].tap_dependent_impedance,
            "tap_dependent_impedance is not modelled; use tap_dependency_table",
        )
    report.note("controller", tables["controller"].in_service, "controllers do not act during an OPF")
