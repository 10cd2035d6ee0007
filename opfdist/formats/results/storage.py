"""Saves results and comparisons as folders, which load again, or as workbooks. docs/results.md gives the format.

A workbook's sheets hold the summary first, then the tables, then the options.
"""

import math
import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from opfdist.engine.plain import to_plain
from opfdist.engine.result import ADDED_FIGURES, FIGURES, AnyResult, ResultData
from opfdist.engine.tables import StoredTable, Tables, row_counts, unloaded
from opfdist.errors import InputError
from opfdist.formats.folder import reporting_damage
from opfdist.formats.inputs import is_input, protecting_inputs, reading_own_output
from opfdist.formats.results.folder import (
    COMPARISON,
    RESULT,
    SAVED_RUN,
    Folder,
    NotSaved,
    as_folder,
    read_manifest,
    require_writable,
    write_manifest,
)
from opfdist.formats.tables import parquet
from opfdist.formats.tables.excel.paths import asks_for_workbook, file_of
from opfdist.formats.tables.excel.writer import with_named_index, write_workbook
from opfdist.formats.tables.output import describe_columns, describing, read_columns, write_parts, write_table
from opfdist.results.comparison import ComparisonData

_FIRST_FIGURES = ("status", "message", "case", "objective")
_EFFORT = (
    "time_blocks",
    "coupling_rows",
    "chunks",
    "screening_passes",
)  # further figures that are no part of the answer


if TYPE_CHECKING:
    from opfdist.methods.base import WarmStart

Draw = Callable[[Path], None]  # writes convergence.png and report.html into a folder

_STATE = "state.npz"


def save_result(result: ResultData, folder: Folder, draw: Draw) -> None:
    """Write result.json, each table, the warm-start state, convergence.png and report.html; or one .xlsx."""
    if asks_for_workbook(as_folder(folder)):
        _save_workbook(result, as_folder(folder))
        return
    with _saving(result, folder, RESULT, draw) as (draft, manifest):
        manifest |= _write_data(result, draft, as_folder(folder))
    for name, table in unloaded(result.tables).items():
        if isinstance(table, parquet.ParquetTable):  # the file that it was loaded from may just have been replaced
            described = manifest["layout"]["tables"][name]
            result.tables[name] = parquet.ParquetTable(as_folder(folder) / described["file"], described)


def save_comparison(comparison: ComparisonData, folder: Folder, draw: Draw) -> None:
    """Write a folder of data for each method, summary.csv, convergence.png and report.html; or one .xlsx."""
    if asks_for_workbook(as_folder(folder)):
        _save_workbook(comparison, as_folder(folder))
        return
    with _saving(comparison, folder, COMPARISON, draw) as (draft, manifest):
        for method, result in comparison.items():
            (draft / method).mkdir()
            write_manifest(draft / method / RESULT, _write_data(result, draft / method, as_folder(folder) / method))
        write_table(comparison.summary, draft / _table_file("summary", as_folder(folder)))
        manifest["methods"] = list(comparison)


def _save_workbook(subject: ResultData | ComparisonData, path: Path) -> None:
    with _guarding(subject):
        require_writable(path)
        for run in subject.values() if isinstance(subject, ComparisonData) else [subject]:
            if large := [name for name, rows in row_counts(run.tables).items() if rows > parquet.PARQUET_ROWS]:
                raise InputError(
                    f"{path}: the table {large[0]} has too many rows for a workbook. Save a folder, or keep fewer "
                    "tables, as with --tables period,totals."
                )
        write_workbook(sheets_of(subject), path)


@contextmanager
def _guarding(subject: ResultData | ComparisonData) -> Iterator[None]:
    """Protect the runs' inputs in the block. If it cannot save, the error holds the result."""
    runs = subject.values() if isinstance(subject, ComparisonData) else [subject]
    try:
        with protecting_inputs(*(path for run in runs for path in _inputs(run))):
            yield
    except InputError as error:
        failure = NotSaved(str(error))
        failure.result = subject
        raise failure from None


@contextmanager
def _saving(
    subject: ResultData | ComparisonData, folder: Folder, manifest: str, draw: Draw
) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Yield a draft folder and the manifest's content to fill. Then add the figures, and move it all into place."""
    content: dict[str, Any] = {}
    trouble = None  # Ctrl-C or a fault while drawing must not lose the tables, so it is raised once they are safe
    with _guarding(subject):
        with SAVED_RUN.replacing(as_folder(folder)) as draft:
            yield draft, content
            try:
                draw(draft)
            except (Exception, KeyboardInterrupt) as caught:
                trouble = caught
            write_manifest(draft / manifest, content)
        if isinstance(trouble, InputError) and isinstance(cause := trouble.__cause__, OSError):
            raise InputError(f"{folder}: the tables are saved, but not the report ({cause.strerror}).")
    if trouble is not None:
        raise trouble


def read_saved(folder: Folder, kind: type[AnyResult]) -> AnyResult | dict[str, AnyResult]:
    """Read a saved result, or a comparison's results by method."""
    path = _saved_folder(folder)
    if not (path / COMPARISON).exists():
        return read_result(path, kind)
    with reporting_damage(path / COMPARISON):
        return {
            method: read_result(path / _own_name(method), kind)
            for method in read_manifest(path / COMPARISON)["methods"]
        }


@reading_own_output()
def read_result(folder: Folder, kind: type[AnyResult]) -> AnyResult:
    """Read the result of one method, as an instance of `kind`. A run that starts from it may be saved in its place."""
    path = _saved_folder(folder)
    if (path / COMPARISON).exists():
        raise InputError(f"{folder}: this is a comparison. Name the folder of one method, such as {path / 'central'}.")
    content = read_manifest(path / RESULT)
    with reporting_damage(path / RESULT):
        layout = content["layout"]
        for *keys, last, text in layout["not_finite"]:
            reduce(getitem, keys, content)[last] = float(text)
        return kind(
            **{key: content[key] for key in FIGURES if key in content or key not in ADDED_FIGURES},
            notes=tuple(content["notes"]),
            extras={key: content[key] for key in layout["extras"]},
            options=content["options"],
            tables=_read_tables(path, layout["tables"]),
            state=_read_state(path / _STATE) if _STATE in content["files"] else None,
        )


def _read_tables(folder: Path, described: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    """A Parquet table is read when it is first used."""
    tables: dict[str, Any] = {}
    for name, table in described.items():
        file = folder / _own_name(table["file"])
        tables[name] = (parquet.ParquetTable if file.suffix == ".parquet" else read_columns)(file, table)
    return Tables(tables) if any(isinstance(table, StoredTable) for table in tables.values()) else tables


def _write_data(result: ResultData, draft: Path, target: Path) -> dict[str, Any]:
    """Write the tables and the state, and return the content of result.json."""
    tables: dict[str, dict[str, Any]] = {}
    rows = row_counts(result.tables)
    for name, table in unloaded(result.tables).items():
        is_large = rows[name] > parquet.PARQUET_ROWS
        taken = {entry["file"].lower() for entry in tables.values()}
        file = _table_file(name, target, taken, ".parquet" if is_large else ".csv")
        tables[name] = {"file": file}
        if is_large:
            parts = table.parts() if isinstance(table, StoredTable) else [table]
            parquet.write_parquet(describing(parts, tables[name]), draft / file)
        elif isinstance(table, StoredTable):
            write_parts(describing(table.parts(), tables[name]), draft / file)
        else:
            write_table(table, draft / file)
            tables[name] |= describe_columns(table)
    if result.state is not None:
        from opfdist.formats.results.state_arrays import state_to_arrays

        np.savez_compressed(draft / _STATE, **state_to_arrays(result.state))  # type: ignore[arg-type]
    figures = {key: getattr(result, key) for key in FIGURES} | result.extras
    layout = {"extras": list(result.extras), "not_finite": list(_not_finite(figures)), "tables": tables}
    return result.to_dict() | {"options": to_plain(result.options), "layout": layout}


def _table_file(name: str, target: Path, taken: Collection[str] = (), suffix: str = ".csv") -> str:
    """Return a file name that is free: `--storage storage.csv --out .` must not replace that input."""
    stem = re.sub(r"[^\w-]", "_", name)
    while f"{stem}{suffix}".lower() in taken or is_input(target / f"{stem}{suffix}"):
        stem += "_result"
    return f"{stem}{suffix}"


def _inputs(result: ResultData) -> list[str]:
    """Return the files that a run's options name. It may be saved long after it read them."""
    given = (result.case, *(value for name, value in result.options.items() if name != "out"))
    return [file_of(value) for value in given if isinstance(value, str) and os.path.isfile(file_of(value))]


def _not_finite(value: Any, *keys: str | int) -> Iterator[list[str | int]]:
    """Yield the keys that lead to each nan or inf, and then its name. JSON holds null in its place."""
    if isinstance(value, float) and not math.isfinite(value):
        yield [*keys, str(value)]
    elif isinstance(value, dict):
        for key, entry in value.items():
            yield from _not_finite(entry, *keys, str(key))
    elif isinstance(value, list | tuple):
        for position, entry in enumerate(value):
            yield from _not_finite(entry, *keys, position)


def _read_state(path: Path) -> "WarmStart":
    from opfdist.formats.results.state_arrays import state_from_arrays

    if not path.is_file():
        raise InputError(f"{path}: there is no such file.")
    with reporting_damage(path), path.open("rb") as file:
        return state_from_arrays(np.load(file, allow_pickle=False))


def _saved_folder(folder: Folder) -> Path:
    path = as_folder(folder)
    if path.name in (RESULT, COMPARISON):
        path = path.parent
    if not any(os.path.isfile(path / manifest) for manifest in (RESULT, COMPARISON)):
        cause = f"it holds no {RESULT}" if os.path.isdir(path) else "there is no such folder"
        if asks_for_workbook(path) and os.path.isfile(path):
            cause = "only a folder can be loaded again, and not a workbook"
        raise InputError(f"{folder}: this is not a saved result; {cause}.")
    return path


def _own_name(name: str) -> str:
    if Path(name).name != name or name == "..":
        raise ValueError(f"{name!r} lies outside the folder")
    return name


def sheets_of(subject: ResultData | ComparisonData) -> dict[str, pd.DataFrame]:
    if isinstance(subject, ResultData):
        return _result_sheets(subject, "summary")
    runs = {label: _result_sheets(result, "figures") for label, result in subject.items()}
    names = dict.fromkeys(name for sheets in (runs[subject.label(subject.featured)], *runs.values()) for name in sheets)
    stacked = {
        name: _stacked({label: run_sheets[name] for label, run_sheets in runs.items() if name in run_sheets})
        for name in names
    }
    return {"summary": subject.summary} | stacked


def _result_sheets(result: ResultData, first: str) -> dict[str, pd.DataFrame]:
    figures = dict.fromkeys(_FIRST_FIGURES) | result.to_dict()
    figures = dict(
        sorted(figures.items(), key=lambda item: item[0] not in (*_FIRST_FIGURES, *result.extras) or item[0] in _EFFORT)
    )
    tables = dict(sorted(result.tables.items(), key=lambda item: (item[1].empty, item[0] == "history")))
    return {first: _pairs("figure", figures), **tables, "options": _pairs("option", to_plain(result.options))}


def _pairs(noun: str, values: Mapping[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(list(_flattened(values)), columns=[noun, "value"], dtype=object)


def _flattened(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Yield a row for each entry of a dict, as seconds.total, and for each entry of a list."""
    if isinstance(value, Mapping):
        for key, entry in value.items():
            yield from _flattened(entry, f"{name}.{key}" if name else key)
    elif isinstance(value, list):
        for entry in value:
            yield from _flattened(entry, name)
    elif value is not None:
        yield name, value


def _stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return the runs' tables below each other, with each run's label in the first column."""
    parts = [with_named_index(table).astype(object) for table in tables.values()]
    whole = pd.concat(parts, ignore_index=True)
    labels = [label for label, part in zip(tables, parts, strict=True) for _ in range(len(part))]
    whole.insert(0, "run", pd.Series(labels, dtype=object), allow_duplicates=True)
    return whole
