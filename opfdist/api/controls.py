"""The options that watch, start and store a run."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from opfdist.errors import InputError
from opfdist.options import option, require_callable


@dataclass(frozen=True)
class Controls:
    callback: Callable[[Any], object] | None = None  # sees each round's row of the history, and returns True to stop
    warm_start: Any = option(str, "DIR", "Start from a saved result.")
    checkpoint: str | os.PathLike[str] | None = option(str, "FILE", "Save the run's state here from time to time.")
    resume: str | os.PathLike[str] | None = option(str, "FILE", "Go on from a checkpoint.")
    out: str | os.PathLike[str] | None = option(str, "DIR", "Write the result, its tables and its report here.")

    def __post_init__(self) -> None:
        require_callable("callback", self.callback)
        for name in ("checkpoint", "resume", "out"):
            path = getattr(self, name)
            if path is not None and not (isinstance(path, str | os.PathLike) and os.fspath(path)):
                raise InputError(f"{name} must be a path, not {path!r}.")
        if (
            self.out is not None
            and self.checkpoint is not None
            and _place(self.out).is_relative_to(_place(self.checkpoint))
        ):
            raise InputError(f"checkpoint must be another path than the result's folder, {os.fspath(self.out)}.")
        if self.resume is not None and self.warm_start is not None:
            raise InputError("Give resume or warm_start, not both.")


def _place(path: str | os.PathLike[str]) -> Path:
    return Path(os.path.abspath(os.path.expanduser(path)))
