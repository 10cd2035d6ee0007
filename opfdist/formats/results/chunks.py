"""The files in which a long run keeps its finished chunks of time. docs/long-runs.md gives the format.

Each is a NumPy .npz archive, which needs no pickle. A column that is the same in every period is stored once.
"""

import io
import json
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.npyio import NpzFile

from opfdist.arrays import Array
from opfdist.engine.tables import StoredTable
from opfdist.errors import InputError
from opfdist.formats.folder import reporting_damage
from opfdist.formats.results.state_arrays import state_from_arrays, state_to_arrays
from opfdist.methods.base import WarmStart


@dataclass(frozen=True)
class Chunk:
    """The results of consecutive periods."""

    periods: int
    tables: dict[str, pd.DataFrame]
    figures: dict[str, Any]  # whatever JSON can hold
    state: WarmStart | None = None  # what the next chunk goes on from


def chunk_bytes(chunk: Chunk) -> bytes:
    arrays: dict[str, Any] = {} if chunk.state is None else state_to_arrays(chunk.state)
    tables: dict[str, Any] = {}
    for number, (name, table) in enumerate(chunk.tables.items()):
        tables[name] = {"rows": len(table), "columns": {}}
        for place, (heading, column) in enumerate(table.items()):
            arrays[f"{number}.{place}"], tables[name]["columns"][heading] = _packed(column, chunk.periods)
    header = {"periods": chunk.periods, "figures": chunk.figures, "tables": tables}
    content = io.BytesIO()
    text = json.dumps(header, default=lambda value: value.tolist())
    np.savez(content, header=np.frombuffer(text.encode(), np.uint8), **arrays)
    return content.getvalue()


def _packed(column: pd.Series, periods: int) -> tuple[Array, dict[str, Any]]:
    """Return a column's numbers, and what is needed to unpack them. Texts and times become codes."""
    described: dict[str, Any] = {"type": str(column.dtype)}
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        values = column.to_numpy()
    else:
        codes, distinct = pd.factorize(column)
        values = codes.astype(np.int32)
        described["values"] = [time.isoformat() for time in distinct] if column.dtype.kind == "M" else distinct.tolist()
    if len(values) and len(values) % periods == 0:
        by_period = np.ascontiguousarray(values).reshape(periods, -1)
        if (by_period.view(np.uint8) == by_period[:1].view(np.uint8)).all():
            values = by_period[0]
    return values, described


def _unpacked(values: Array, described: Mapping[str, Any], rows: int) -> Any:
    values, kind = np.tile(values, rows // max(len(values), 1)), described["type"]
    if "values" not in described:
        return values
    if kind.startswith("datetime64"):
        return pd.to_datetime(described["values"], format="ISO8601", utc="," in kind).astype(kind).array[values]
    distinct = np.array([*described["values"], None], object)
    return distinct[values] if kind == "object" else pd.array(distinct, kind)[values]


class ChunkFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        with self._open() as archive:
            header = json.loads(archive["header"].tobytes())
            self.periods, self.figures, self._tables = int(header["periods"]), header["figures"], header["tables"]
            self.rows = {name: int(table["rows"]) for name, table in self._tables.items()}

    @contextmanager
    def _open(self) -> Iterator[NpzFile]:
        with reporting_damage(self.path), self.path.open("rb") as file, NpzFile(file) as archive:
            yield archive

    def has_times(self, name: str) -> bool:
        return "time" in self._tables[name]["columns"]

    def table(self, name: str) -> pd.DataFrame:
        number, columns = list(self._tables).index(name), self._tables[name]["columns"]
        with self._open() as archive:
            unpacked = {
                heading: _unpacked(archive[f"{number}.{place}"], described, self.rows[name])
                for place, (heading, described) in enumerate(columns.items())
            }
        return pd.DataFrame(unpacked, copy=False)

    def state(self) -> WarmStart:
        with self._open() as archive:
            return state_from_arrays(archive)


class Spool:
    """A temporary folder of chunks. It is removed once no table refers to it."""

    def __init__(self) -> None:
        self.files: list[ChunkFile] = []
        self._folder = Path(tempfile.mkdtemp(prefix="opfdist-"))
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)

    def add(self, content: bytes) -> None:
        path = self._folder / f"{len(self.files)}.npz"
        try:
            path.write_bytes(content)
        except OSError as error:
            raise InputError(
                f"{self._folder.parent}: a long run keeps its tables there, but cannot write ({error.strerror}). "
                "Set TMPDIR to a folder with more room, or keep fewer tables."
            ) from None
        self.files.append(ChunkFile(path))


class SpooledTable(StoredTable):
    def __init__(self, spool: Spool, name: str, first_times: Sequence[pd.Timestamp]) -> None:
        """`first_times` has that of each chunk."""
        self._spool, self._name, self._first_times = spool, name, pd.DatetimeIndex(first_times)
        self._files = [file for file in spool.files if name in file.rows]
        self.rows = sum(file.rows[name] for file in self._files)

    def parts(self) -> Iterator[pd.DataFrame]:
        for file in [file for file in self._files if file.rows[self._name]] or self._files[:1]:
            yield file.table(self._name)

    def at(self, time: pd.Timestamp) -> pd.DataFrame:
        file = self._spool.files[self._first_times.searchsorted(time, "right") - 1]
        rows = (file if file in self._files else self._files[0]).table(self._name)
        return rows[rows["time"] == time].reset_index(drop=True)
