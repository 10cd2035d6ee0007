"""The folder of a saved run. Its manifest lists its files, with the digests by which a user's edits show."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from opfdist.errors import InputError
from opfdist.formats.atomic import digest, write_text
from opfdist.formats.folder import FolderKind, is_unedited, reporting_damage, sealed
from opfdist.formats.tables.excel.paths import asks_for_workbook
from opfdist.formats.tables.excel.writer import require_workbook_place
from opfdist.formats.text import read_text
from opfdist.options import as_path

FORMAT_VERSION = 2  # of a folder with Parquet tables. Any other has version 1, which earlier releases can read
RESULT, COMPARISON = "result.json", "comparison.json"
Folder = str | os.PathLike[str]


class NotSaved(InputError):
    """A run is over, but its folder or workbook could not be written. `result` holds the Result or the Comparison."""

    result: Any


def as_folder(folder: Folder) -> Path:
    return as_path("The folder of a result", folder)


def require_writable(folder: Folder) -> None:
    """Raise InputError unless a result can be saved here. Nothing is left behind."""
    path = as_folder(folder)
    if asks_for_workbook(path):
        require_workbook_place(path)
    else:
        SAVED_RUN.require_writable(path)


def write_manifest(path: Path, content: dict[str, Any]) -> None:
    """Write a manifest that lists the files and folders now beside it."""
    beside = sorted(path.parent.iterdir())
    listing = {
        "format_version": FORMAT_VERSION if any(file.suffix == ".parquet" for file in beside) else 1,
        "files": [file.name for file in beside],
        "digests": {file.name: digest(file) for file in beside if file.is_file()},
    }
    write_text(path, json.dumps(sealed(content | listing), indent=2, allow_nan=False) + "\n")


def read_manifest(path: Path) -> dict[str, Any]:
    with reporting_damage(path):
        content = json.loads(read_text(path))
    version = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(version, int) or not isinstance(content.get("files"), list):
        raise InputError(f"{path}: this is not a result that opfdist saved with --out.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: the format has version {version}, and this opfdist reads up to {FORMAT_VERSION}. Upgrade opfdist."
        )
    return dict(content)


def _earlier_run(folder: Path) -> dict[str, bool]:
    """A file without a digest may have been edited. A method's folder has a manifest of its own."""
    found = {}
    for manifest in (RESULT, COMPARISON):
        with suppress(InputError):
            content = read_manifest(folder / manifest)
            digests = content["digests"] if isinstance(content.get("digests"), dict) else {}
            found[manifest] = is_unedited(content)
            for path in sorted(folder.iterdir()):
                if path.name in content["files"]:
                    found[path.name] = path.is_dir() or (path.is_file() and digest(path) == digests.get(path.name))
    return found


SAVED_RUN = FolderKind("result", (RESULT, COMPARISON), _earlier_run)
