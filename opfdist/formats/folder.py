"""Replaces the output that a folder holds, such as a result or a split, and loses nothing of the user's.

The new output is first written whole into a hidden folder, and then moved into place with its manifest last, so that
no manifest ever describes the files of another output.
"""

import hashlib
import json
import os
import shutil
import sys
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from opfdist.errors import InputError
from opfdist.formats.atomic import draft_folder, set_aside, warn_of_backups
from opfdist.formats.inputs import is_input, reading_own_output, require_no_input

_SEAL = "sha256"
_MISSHAPEN = (LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError)
_UNREADABLE = (EOFError, OSError, zipfile.BadZipFile, zlib.error)


@dataclass(frozen=True)
class FolderKind:
    """`earlier` returns the names that belong to a folder's output, manifest first, and whether each is unedited."""

    noun: str
    manifests: Collection[str]
    earlier: Callable[[Path], dict[str, bool]]

    def require_writable(self, folder: Path) -> None:
        """Raise InputError unless an output can be saved here. Nothing is left behind."""
        path = folder.absolute()
        nearest = next(candidate for candidate in (path, *path.parents) if os.path.lexists(candidate))
        if not os.path.isdir(nearest):
            raise self._refusal(folder, f", because {'it' if nearest == path else nearest} is a file, not a folder")
        with self._explained(folder), draft_folder(nearest) as trial:
            parts = (part for part in path.relative_to(nearest).parts if part != "..")
            os.makedirs(os.path.join(trial, *parts), exist_ok=True)
        if sys.platform == "win32" and nearest == path:
            self._require_closed(folder)

    def _require_closed(self, folder: Path) -> None:
        """Windows cannot replace a file that a spreadsheet has open. Renaming it to its own name finds that out."""
        with self._explained(folder), reading_own_output():
            for name in self.earlier(folder):
                try:
                    if not is_input(folder / name):
                        os.rename(folder / name, folder / name)
                except PermissionError:
                    raise self._refusal(folder, f", because {name} is open in another program") from None

    @contextmanager
    def replacing(self, folder: Path) -> Iterator[Path]:
        """Yield an empty folder. If the block ends well, what it wrote there replaces the earlier output in `folder`.

        Inputs stay where they are. Edited files, and others that are in the way, are kept as NAME.bak.
        """
        self.require_writable(folder)
        with self._explained(folder):
            folder.mkdir(parents=True, exist_ok=True)
            with draft_folder(folder) as draft:
                yield draft
                for new in draft.rglob("*"):
                    require_no_input(folder / new.relative_to(draft))
                backups = self._move_in(draft, folder)
        warn_of_backups(folder, backups)

    def _move_in(self, draft: Path, target: Path) -> list[Path]:
        names = sorted(os.listdir(draft), key=lambda name: name in self.manifests)
        merged = [name for name in names if (draft / name).is_dir() and (target / name).is_dir()]
        backups = self._clear(target, merged)
        for name in names:
            if name in merged:
                backups += self._move_in(draft / name, target / name)
                continue
            if os.path.lexists(target / name):
                backups.append(set_aside(target / name))
            shutil.move(draft / name, target / name)
        return backups

    def _clear(self, folder: Path, but: Collection[str] = ()) -> list[Path]:
        """Remove the earlier output, and each of its folders that held nothing else. Return the backups."""
        with reading_own_output():
            earlier = self.earlier(folder)
        backups = []
        for name, unedited in earlier.items():
            path = folder / name
            if name in but or is_input(path):
                continue
            if not unedited:
                backups.append(set_aside(path))
            elif path.is_symlink() or not path.is_dir():
                path.unlink()
            else:
                backups += self._clear(path)
                with suppress(OSError):
                    path.rmdir()
        return backups

    @contextmanager
    def _explained(self, folder: Path) -> Iterator[None]:
        """Name the user's folder, and not the hidden one, when the system refuses a write."""
        try:
            yield
        except (OSError, InputError) as error:
            cause = error if isinstance(error, OSError) else error.__cause__
            if not isinstance(cause, OSError):
                raise
            raise self._refusal(folder, f" ({cause.strerror})") from None

    def _refusal(self, folder: Path, cause: str) -> InputError:
        return InputError(f"{folder}: the {self.noun} cannot be saved there{cause}.")


def sealed(content: Mapping[str, Any]) -> dict[str, Any]:
    """Return a JSON object with the digest of its other keys, by which a later edit shows."""
    rest = {key: value for key, value in content.items() if key != _SEAL}
    return rest | {_SEAL: hashlib.sha256(json.dumps(rest).encode()).hexdigest()}


def is_unedited(content: Mapping[str, Any]) -> bool:
    return bool(content.get(_SEAL) == sealed(content)[_SEAL])


@contextmanager
def reporting_damage(path: Path, noun: str = "file") -> Iterator[None]:
    """Report whatever the block finds missing or misshapen in an earlier output as damage."""
    try:
        yield
    except InputError:
        raise
    except (*_MISSHAPEN, *_UNREADABLE) as error:
        cause = f"the key {error} is missing" if isinstance(error, KeyError) else str(error)[:200].rstrip(".")
        raise InputError(f"{path}: the {noun} is damaged: {cause}.") from None
