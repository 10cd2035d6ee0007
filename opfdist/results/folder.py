"""Replaces the run that a folder holds, and leaves the user's own files alone.

A run's manifest lists its files. A new run is first written whole into a hidden folder, and then moved into place
with its manifest last, so that no manifest ever describes the files of another run.
"""

import json
import os
import shutil
import tempfile
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from opfdist.errors import InputError, InputWarning
from opfdist.files.atomic import write_text
from opfdist.files.text import read_text
from opfdist.options import as_path

FORMAT_VERSION = 1
RESULT, COMPARISON = "result.json", "comparison.json"
Folder = str | os.PathLike[str]


def as_folder(folder: Folder) -> Path:
    return as_path("The folder of a result", folder)


def require_writable(folder: Folder) -> None:
    """Raise InputError unless a result can be saved here. Nothing is left behind."""
    path = as_folder(folder).absolute()
    nearest = next(candidate for candidate in (path, *path.parents) if os.path.lexists(candidate))
    if not os.path.isdir(nearest):
        culprit = "it" if nearest == path else nearest
        raise InputError(f"{folder}: the result cannot be saved there, because {culprit} is a file, not a folder.")
    with _explained(folder), tempfile.TemporaryDirectory(prefix=".opfdist-", dir=nearest) as trial:
        os.makedirs(
            os.path.join(trial, *(part for part in path.relative_to(nearest).parts if part != "..")), exist_ok=True
        )


@contextmanager
def replacing(folder: Folder, keep: Collection[Path]) -> Iterator[Path]:
    """Yield an empty folder. If the block ends well, what it wrote there replaces the earlier run in `folder`.

    The files in `keep` stay, even if they belong to that run.
    """
    require_writable(folder)
    target = as_folder(folder)
    with _explained(folder):
        target.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".opfdist-", dir=target) as draft:
            yield Path(draft)
            _move_in(Path(draft), target, keep)


def write_manifest(path: Path, content: dict[str, Any]) -> None:
    """Write a manifest that lists the files and folders now beside it."""
    listing = {"format_version": FORMAT_VERSION, "files": sorted(os.listdir(path.parent))}
    write_text(path, json.dumps(content | listing, indent=2, allow_nan=False) + "\n")


def read_manifest(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        content = json.loads(text)
    except ValueError as error:
        raise InputError(f"{path}: the file is damaged ({error}).") from None
    version = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(version, int) or not isinstance(content.get("files"), list):
        raise InputError(f"{path}: this is not a result that opfdist saved with --out.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: the format has version {version}, and this opfdist reads up to {FORMAT_VERSION}. Upgrade opfdist."
        )
    return dict(content)


def _move_in(draft: Path, target: Path, keep: Collection[Path]) -> None:
    earlier = _listed(target)
    names = sorted(os.listdir(draft), key=lambda name: name in (RESULT, COMPARISON))
    for name in earlier:
        if name not in names or not (target / name).is_dir():
            _remove(target / name, keep)
    for name in names:
        new, place = draft / name, target / name
        if new.is_dir() and place.is_dir():
            _move_in(new, place, keep)
            continue
        if os.path.lexists(place):
            _set_aside(place)
        shutil.move(new, place)


def _listed(folder: Path) -> list[str]:
    """Return the names in a folder that belong to a saved run, its manifest first."""
    present, names = set(os.listdir(folder)), []
    for manifest in (RESULT, COMPARISON):
        with suppress(InputError):
            files = read_manifest(folder / manifest)["files"]
            names += [manifest, *(name for name in files if isinstance(name, str) and name in present)]
    return names


def _remove(path: Path, keep: Collection[Path]) -> None:
    """Remove a file of a run. Of a method's folder, remove what its manifest lists, and the folder if that was all."""
    if path.resolve() in keep:
        return
    if path.is_symlink() or not path.is_dir():
        path.unlink(missing_ok=True)
        return
    for name in _listed(path):
        _remove(path / name, keep)
    with suppress(OSError):
        path.rmdir()


def _set_aside(path: Path) -> None:
    candidates = (path.with_name(f"{path.name}.bak{number or ''}") for number in count())
    backup = next(candidate for candidate in candidates if not os.path.lexists(candidate))
    path.rename(backup)
    warnings.warn(f"{path} was not part of a saved result, so it is kept as {backup.name}.", InputWarning, stacklevel=1)


@contextmanager
def _explained(folder: Folder) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{folder}: the result cannot be saved there ({error.strerror}).") from None
