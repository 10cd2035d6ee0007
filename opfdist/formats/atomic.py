"""Write a file completely or not at all, and never over an input or a user's edits."""

import hashlib
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from opfdist.errors import InputError, warn
from opfdist.formats.inputs import require_no_input
from opfdist.words import listed

# A case, a partition or a plot has no manifest, so its digest is kept in this extended attribute, where there are any.
_WRITTEN_AS = "user.opfdist.sha256"


def write_bytes(path: str | Path, data: bytes, *, keep_edits: bool = False) -> None:
    """Replace a file in one step, making its folder if need be. After a failure the old content is still there.

    With `keep_edits`, other content that is not known to be as opfdist wrote it is kept as NAME.bak.
    """
    require_no_input(path)
    target = Path(os.path.realpath(path))
    draft = target.parent / f".opfdist-{uuid.uuid4().hex}.tmp"
    try:
        if Path(path).exists() and not Path(path).is_file():
            Path(path).write_bytes(data)  # a pipe or a device must be written to, not replaced
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        with suppress(AttributeError, OSError):
            os.setxattr(draft, _WRITTEN_AS, digest(draft).encode())
        is_edited = keep_edits and target.exists() and _holds_edits(target, draft)
        if target.exists():
            shutil.copymode(target, draft)
        backups = [set_aside(target)] if is_edited else []
        draft.replace(target)
    except OSError as error:
        raise InputError(f"{path}: the file cannot be written ({error.strerror}).") from error
    finally:
        with suppress(OSError):
            draft.unlink()
    warn_of_backups(Path(path), backups)


def write_text(path: str | Path, text: str) -> None:
    """Replace a file in one step with UTF-8 text, and keep a user's edits to it."""
    write_bytes(path, text.encode("utf-8", errors="replace"), keep_edits=True)


@contextmanager
def draft_folder(parent: Path) -> Iterator[Path]:
    """Yield a new hidden folder, and remove it afterwards.

    On Windows, `tempfile` would leave the files to their owner alone, and retry for hours if it may not write.
    """
    draft = parent / f".opfdist-{uuid.uuid4().hex[:8]}"
    draft.mkdir()
    try:
        yield draft
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def set_aside(path: Path) -> Path:
    """Rename a file or a folder to the first free name of NAME.bak, NAME.bak1 and so on, and return that."""
    candidates = (path.with_name(f"{path.name}.bak{number or ''}") for number in count())
    return path.rename(next(candidate for candidate in candidates if not os.path.lexists(candidate)))


def warn_of_backups(place: Path, backups: Sequence[Path]) -> None:
    if backups:
        warn(f"{place}: what may be your own work is kept as {listed([backup.name for backup in backups])}.")


def _holds_edits(old: Path, new: Path) -> bool:
    unedited = {digest(new)}
    with suppress(AttributeError, OSError):
        unedited.add(os.getxattr(old, _WRITTEN_AS).decode(errors="replace"))
    return old.stat().st_size > 0 and digest(old) not in unedited
