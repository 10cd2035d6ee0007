"""Checked copies of a net's tables: every column of the schema present, typed and free of gaps."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from opfdist.errors import InputError
from opfdist.formats.pandapower.report import Report
from opfdist.formats.pandapower.schema import NOT_MODELLED, SCHEMA, SWITCHED, Column, bus_columns
from opfdist.grid.columns import Columns, columns_of
from opfdist.magnitudes import LARGEST, SMALLEST
from opfdist.words import listed

# The results of an earlier solve that are read, only to check the grid against them.
RESULTS = {
    "res_bus": ("vm_pu", "va_degree"),
    "res_xward": ("vm_internal_pu", "va_internal_degree"),
    "res_dcline": ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"),
    **{f"res_{table}": ("p_mw", "q_mvar") for table in ("ext_grid", "gen", "sgen", "load", "storage")},
}

_FLAGS = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}
_NO_VALUE = ("", "nan", "none", "<na>")
# What a cell that cannot be read holds from then on. It matters only in rows that are out of service.
_STAND_IN = {"flag": False, "word": "", "any": "", "index": -1, "bus": -1}


@dataclass(frozen=True)
class Tables:
    """A net's tables under the user's indices, with its base power and frequency."""

    frames: dict[str, pd.DataFrame]
    sn_mva: float
    f_hz: float
    _columns: dict[str, Columns] = field(default_factory=dict)

    def columns(self, table: str) -> Columns:
        """Return a table as arrays, with its rows' labels under "index"."""
        if table not in self._columns:
            self._columns[table] = columns_of(self[table]) | {"index": self[table].index.to_numpy()}
        return self._columns[table]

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
    names = [str(name) for name, value in net.items() if isinstance(value, pd.DataFrame)]
    _note_misspelt("table", [name for name in names if not name.startswith(("res_", "_"))], SCHEMA, report)
    _note_unknown_elements(net, report)
    frames = {table: _check_table(table, net.get(table), report) for table in SCHEMA}
    tables = Tables(frames, _parameter(net, "sn_mva", report), _parameter(net, "f_hz", report))
    _check_references(tables, report)
    for table, rows in frames.items():
        if len(rows) and "in_service" in rows:
            _check_ranges(table, rows, report)
    for table, elements in NOT_MODELLED.items():
        report.fault(table, tables[table].in_service, f"{elements} are not modelled; take them out of service")
    report.note("controller", tables["controller"].in_service, "controllers do not act during an OPF")
    report.raise_any()
    return tables


def with_numbers(
    tables: Tables, net: Mapping[str, Any], edits: Mapping[str, Collection[str]], report: Report
) -> Tables:
    """Do what `check_tables` does, for a net in which only these columns of numbers differ from `tables`."""
    frames = dict(tables.frames)
    for table, names in edits.items():
        in_service = tables.columns(table).get("in_service", True)
        frames[table] = rows = tables[table].copy(deep=False)  # the edited columns are replaced, never written to
        for name in names:
            rows[name] = _check_column(table, net[table][name], SCHEMA[table][name], in_service, report)
        if "in_service" in rows:
            _check_ranges(table, rows, report)
    report.raise_any()
    kept = {table: columns for table, columns in tables._columns.items() if table not in edits}
    return replace(tables, frames=frames, _columns=kept)


def _parameter(net: Mapping[str, Any], name: str, report: Report) -> float:
    value = net.get(name)
    number = _number(value)
    if not SMALLEST <= number <= LARGEST:
        report.add(f"the net's {name} must be a positive number, not {repr(value)[:40]}")
    return number


def _check_table(table: str, given: Any, report: Report) -> pd.DataFrame:
    if given is not None and not isinstance(given, pd.DataFrame):
        report.add(f"{table} is a {type(given).__name__}, not a table")
    if not isinstance(given, pd.DataFrame) or not len(given):
        return _empty_table(table).copy()
    if (repeated := given.columns.duplicated()).any():
        report.fault(f"{table} column", given.columns[repeated].intersection(list(SCHEMA[table])), "appears twice")
        given = given.loc[:, ~repeated]
    given = _with_index(table, given, report)
    _note_misspelt(f"{table} column", given.columns, SCHEMA[table], report)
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
    if "tap_dependent_impedance" in columns and "tap_dependency_table" in given:
        overruled = given.index[columns["tap_dependent_impedance"] & columns["in_service"]]
        cause = "tap_dependent_impedance has no effect, as in pandapower, beside a column tap_dependency_table"
        report.note(table, overruled, cause)
        columns["tap_dependent_impedance"][:] = False
    return pd.DataFrame(columns, given.index)


def _note_misspelt(kind: str, given: Collection[Any], known: Collection[str], report: Report) -> None:
    """A net may hold any further table or column, so only a near miss of one that is absent gets a note."""
    absent = [name for name in known if name not in given]
    for name in given:
        if name not in known and (near := get_close_matches(str(name).lower()[:60], absent, n=1, cutoff=0.85)):
            report.notes.append(f"{kind} {str(name)[:60]} is not used. Did you mean {near[0]}?")


def _note_unknown_elements(net: Mapping[str, Any], report: Report) -> None:
    """A further table with buses and `in_service` holds equipment, perhaps of a later pandapower."""
    for name, rows in net.items():
        if name in SCHEMA or str(name).startswith(("res_", "_")) or not isinstance(rows, pd.DataFrame):
            continue
        if list(rows.columns).count("in_service") == 1 and any(str(column).endswith("bus") for column in rows):
            is_on = rows["in_service"].map(lambda cell: _FLAGS.get(str(cell).lower(), True)).astype(bool)
            report.note(str(name)[:60], is_on, "this kind of element is not known, and is left out")


@cache
def _empty_table(table: str) -> pd.DataFrame:
    columns: dict[str, np.ndarray] = {name: np.empty(0, _dtype(column)) for name, column in SCHEMA[table].items()}
    return pd.DataFrame(columns, pd.Index([], dtype=np.int64))


def _with_index(table: str, given: pd.DataFrame, report: Report) -> pd.DataFrame:
    """Return the rows that have a usable index of their own."""
    labels = given.index.to_flat_index()
    ids = _numbers(labels.to_numpy())
    usable = _is_index(ids)
    repeated = usable & pd.Index(ids).duplicated()
    report.fault(f"{table} index", labels[~usable].tolist(), "must be a whole number, 0 or more")
    report.fault(f"{table} index", labels[repeated].tolist(), "appears twice")
    kept = usable & ~repeated
    return (given if kept.all() else given[kept]).set_axis(pd.Index(ids[kept].astype(np.int64)))


def _check_column(table: str, given: pd.Series, column: Column, in_service: Any, report: Report) -> np.ndarray:
    """This works on arrays: a net has a hundred columns, and each step on a Series costs more than all its cells."""
    is_plain = isinstance(given.dtype, np.dtype) and given.dtype.kind in "biuf"
    cells = given.to_numpy() if is_plain else given.to_numpy(object)
    empty = pd.isna(cells)
    if not is_plain:
        empty |= np.array([isinstance(cell, str) and cell.strip().lower() in _NO_VALUE for cell in cells], bool)
    values, valid, wanted = _parse(cells, column)
    matters = True if column.kind == "bus" else in_service
    if not column.may_be_empty and (missing := empty & matters).any():
        report.fault(table, given.index[missing], f"{given.name} is empty")
    if (wrong := ~valid & ~empty & matters).any():
        found = listed(list(dict.fromkeys(map(repr, cells[wrong].tolist()))))
        report.fault(table, given.index[wrong], f"{given.name} must be {wanted}, not {found}")
    return np.where(valid & ~empty, values, _fallback(column)).astype(_dtype(column))


def _parse(cells: np.ndarray, column: Column) -> tuple[np.ndarray, np.ndarray, str]:
    """Return a column's values, which of them are valid, and words for what a valid one is."""
    if column.kind == "any" or (column.kind == "flag" and cells.dtype == bool):
        return cells.astype(object), np.ones(len(cells), bool), "anything"
    if column.kind in ("flag", "word"):
        known: dict[str, Any] = _FLAGS if column.kind == "flag" else {word.lower(): word for word in column.words}
        if column.kind == "word" and column.may_be_empty:  # a column of None that was once cast to bool
            known |= {text: "" for text, flag in _FLAGS.items() if not flag}
        words = np.array([known.get(str(cell).strip().lower()) for cell in cells], object)
        return words, pd.notna(words), " or ".join(column.words or ("true", "false"))
    values = _numbers(cells)
    match column.kind:
        case "index" | "bus":
            return values, _is_index(values), "a whole number, 0 or more"
        case "positive":
            return values, (values >= SMALLEST) & (values <= LARGEST), "a positive number"
        case "limit":
            is_vast = np.abs(values) > LARGEST
            return np.where(is_vast, np.copysign(np.inf, values), values), ~np.isnan(values), "a number"
    return values, np.abs(values) <= LARGEST, "a finite number"


def _fallback(column: Column) -> Any:
    return _STAND_IN.get(column.kind, 1.0) if column.default is None else column.default


def _dtype(column: Column) -> type:
    return {"flag": bool, "word": object, "any": object, "index": np.int64, "bus": np.int64}.get(column.kind, float)


def _numbers(cells: np.ndarray) -> np.ndarray:
    """Return the cells as floats, with NaN for what is not a number."""
    return cells.astype(float) if cells.dtype.kind in "iuf" else np.array([_number(cell) for cell in cells], float)


def _number(cell: Any) -> float:
    if isinstance(cell, str) and "_" in cell:  # Python would read 1_5 as 15
        return np.nan
    try:
        return float(cell) if isinstance(cell, Real | str) and not isinstance(cell, bool) else np.nan
    except (ValueError, OverflowError):
        return np.nan


def _is_index(values: np.ndarray) -> np.ndarray:
    return (values >= 0) & (values <= LARGEST) & (values == np.round(values))


def _check_references(tables: Tables, report: Report) -> None:
    def check(table: str, column: str, chosen: Any, target: str) -> None:
        ids = tables[table][column].to_numpy()
        if (lost := chosen & (ids >= 0) & ~np.isin(ids, tables[target].index)).any():
            cause = f"{column} names {target} {listed(pd.unique(ids[lost]))}, which does not exist"
            report.fault(table, tables[table].index[lost], cause)

    for table, rows in tables.frames.items():
        for column in bus_columns(table) if len(rows) else ():
            check(table, column, True, "bus")
    for table in ("switch", "poly_cost", "pwl_cost"):
        kinds = tables[table].et.to_numpy()
        for kind in sorted(set(kinds) - {""}):
            check(table, "element", kinds == kind, SWITCHED.get(kind, kind))


def _check_ranges(table: str, rows: pd.DataFrame, report: Report) -> None:
    cells = columns_of(rows)

    def refuse(wrong: np.ndarray, cause: str) -> None:
        report.fault(table, rows.index.to_numpy()[cells["in_service"] & wrong].tolist(), cause)

    used = cells["controllable"] if table in ("load", "storage") else True
    for column in SCHEMA[table]:
        if column.startswith("min_") and column != "min_e_mwh":
            upper = "max_" + column.removeprefix("min_")
            low, high = cells[column], cells[upper]
            crossed = (low > high) | (low == np.inf) | (high == -np.inf)
            refuse(used & crossed, f"no value lies between {column} and {upper}")
        if column in ("max_loading_percent", "max_i_ka", "length_km", "loss_percent", "loss_mw"):
            refuse(cells[column] < 0, f"{column} is negative")
    if table == "motor":
        refuse(rows.cos_phi.to_numpy() > 1, "cos_phi is above 1")
    if table == "dcline":
        refuse(((rows.max_p_mw < rows.loss_mw) & ~(rows.min_p_mw < 0)).to_numpy(), "max_p_mw is below loss_mw")
