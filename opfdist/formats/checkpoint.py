"""A checkpoint file: a primal-dual point, the history up to it, and the marks of the problem that they belong to.

It is a NumPy .npz archive: the arrays of a saved result's state, and a `header` with the bytes of a JSON object.
That of a long run has version 3 and no point. Its finished chunks lie beside it, in the folder FILE.chunks.
"""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.npyio import NpzFile

from opfdist.errors import InputError
from opfdist.formats.atomic import draft_folder, write_bytes
from opfdist.formats.results.state_arrays import state_from_arrays, state_to_arrays
from opfdist.methods.base import WarmStart
from opfdist.methods.monitor import Round
from opfdist.words import listed

FORMAT = "opfdist checkpoint"
VERSION = 3
_OF_ONE_SOLVE = 2  # the version that such a checkpoint still has
_ROUNDING = 1e-8  # of a mark, since another machine may round a sine differently
_COLUMNS = {column.name for column in fields(Round)}  # one with a default is missing in earlier files
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, ValueError, TypeError, AttributeError, RuntimeError)


@dataclass(frozen=True)
class Identity:
    """What must be the same for a run to go on. `title` only helps the message."""

    title: str
    method: str
    marks: Any  # a number for each side of the problem, by name. In version 1, a list of numbers


@dataclass(frozen=True)
class Checkpoint:
    path: str
    identity: Identity
    state: WarmStart
    history: Sequence[Round]
    version: int

    @property
    def methods(self) -> tuple[str, ...]:
        """Those that may go on from it, with its own first. What version 1 calls aladin took interior-point rounds."""
        method = self.identity.method
        return ("interior-point", method) if (self.version, method) == (1, "aladin") else (method,)

    @property
    def has_chunks(self) -> bool:
        return self.version > _OF_ONE_SOLVE

    def require_method(self, method: str) -> None:
        if method not in self.methods:
            raise InputError(
                f"{self.path}: this is a checkpoint of the method {self.identity.method}, not {method}. "
                "Resume with that method, or use warm_start."
            )

    def require_problem(self, identity: Identity) -> None:
        saved, present = self.identity.marks, identity.marks
        differing = [name for name in present | saved if not abs(saved.get(name, 0) - present.get(name, 0)) < _ROUNDING]
        if differing:
            raise self.refusal(identity.title, listed(differing))

    def refusal(self, title: str, differing: str = "data, regions or constraints") -> InputError:
        """Return the error for resuming the problem of this title."""
        stored_title = self.identity.title
        which = (
            f"{stored_title}, but with other {differing}" if stored_title == title else f"{stored_title}, not {title}"
        )
        return InputError(
            f"{self.path}: this is a checkpoint of another problem: {which}. "
            "To start from a similar problem's solution, use warm_start."
        )


@dataclass(frozen=True)
class CheckpointFile:
    path: str | os.PathLike[str]
    identity: Identity

    def write_for_chunks(self) -> None:
        self.write(WarmStart([], np.zeros(0)), [], VERSION)

    def write(self, state: WarmStart, history: Sequence[Round], version: int = _OF_ONE_SOLVE) -> None:
        header = {
            "format": FORMAT,
            "version": version,
            "title": self.identity.title,
            "method": self.identity.method,
            "marks": self.identity.marks,
            "history": [vars(row) for row in history],
        }
        content = io.BytesIO()
        arrays: dict[str, Any] = state_to_arrays(state)
        np.savez(content, header=np.frombuffer(json.dumps(header, default=float).encode(), np.uint8), **arrays)
        write_bytes(Path(self.path), content.getvalue())


def chunk_path(checkpoint: str, number: int) -> Path:
    return Path(f"{checkpoint}.chunks", f"chunk-{number + 1:06}.npz")


def remove_chunks(checkpoint: str) -> None:
    """Remove those of an earlier run, and nothing else."""
    try:
        for path in sorted(chunk_path(checkpoint, 0).parent.glob(f"chunk-{'[0-9]' * 6}.npz"), reverse=True):
            path.unlink()
    except OSError as error:
        raise InputError(
            f"{checkpoint}.chunks: an earlier run's chunks cannot be removed ({error.strerror})."
        ) from None


def read_checkpoint(path: str | os.PathLike[str]) -> Checkpoint:
    name = os.fspath(path)
    if os.path.isdir(path):
        raise InputError(f"{name}: this is a folder, not a checkpoint. To start from a saved result, use warm_start.")
    try:
        with open(path, "rb") as file, NpzFile(file) as archive:
            header = _read_header(archive)
            if header["version"] > VERSION:
                raise InputError(
                    f"{name}: this checkpoint has format version {header['version']}, and this opfdist reads up to "
                    f"{VERSION}. Upgrade opfdist."
                )
            stored, version = header["marks"], header["version"]
            marks = list(map(float, stored)) if version == 1 else {name: float(array) for name, array in stored.items()}
            identity = Identity(str(header["title"]), str(header["method"]), marks)
            history = [Round(**{key: row[key] for key in row.keys() & _COLUMNS}) for row in header["history"]]
            return Checkpoint(name, identity, state_from_arrays(archive), history, version)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{name}: the checkpoint cannot be read ({error.strerror}).") from None
    except _DAMAGE:
        raise InputError(f"{name}: this is not a checkpoint of opfdist, or it is damaged.") from None


def _read_header(archive: NpzFile) -> Any:
    header = json.loads(archive["header"].tobytes())
    if header["format"] != FORMAT:
        raise ValueError
    return header


def require_checkpoint_place(path: str | os.PathLike[str]) -> None:
    """Refuse a path that cannot be written, or that holds a file of another kind, which would be lost."""
    target = Path(path)
    if os.path.isdir(target) or os.fspath(path).endswith(("/", os.sep)):
        raise InputError(f"{os.fspath(path)}: checkpoint needs the name of a file, not of a folder.")
    try:
        folder = next(parent for parent in target.resolve().parents if parent.exists())
        with draft_folder(folder):
            pass
        if target.is_file() and target.stat().st_size:
            with target.open("rb") as file, NpzFile(file) as archive:
                _read_header(archive)
    except OSError as error:
        raise InputError(f"{target}: the checkpoint cannot be written ({error.strerror}).") from None
    except _DAMAGE:
        raise InputError(f"{target}: this file exists and is not a checkpoint, so it will not be replaced.") from None
