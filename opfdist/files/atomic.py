"""Write a file completely or not at all."""

import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path

from opfdist.errors import InputError


def write_bytes(path: str | Path, data: bytes) -> None:
    """Replace a file in one step, making its folder if need be. After a failure the old content is still there."""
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
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise InputError(f"{path}: the file cannot be written ({error.strerror}).") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(path: str | Path, text: str) -> None:
    """Replace a file in one step with UTF-8 text."""
    write_bytes(path, text.encode("utf-8", errors="replace"))
