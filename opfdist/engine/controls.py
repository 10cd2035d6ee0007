"""The options that watch, start and store a run."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from opfdist.errors import InputError
from opfdist.options import as_path, option, require_callable


@dataclass(frozen=True)
class Controls:
    callback: Callable[[Any], object] | None = None  # sees each round's row of the history, and returns True to stop
    warm_start: Any = option(str, "DIR", "Start from a saved result.")
    checkpoint: str | os.PathLike[str] | None = option(str, "FILE", "Save the run's state here from time to time.")
    resume: str | os.PathLike[str] | None = option(str, "FILE", "Go on from a checkpoint.")
    out: str | os.PathLike[str] | None = option(str, "DIR", "Write the result, its tables and its report here.")

    def __post_init__(self) -> None:
        require_callable("callback", self.callback)
        given = {name: getattr(self, name) for name in ("checkpoint", "resume", "out")}
        paths = {name: os.path.abspath(as_path(name, path)) for name, path in given.items() if path is not None}
        if {"out", "checkpoint"} <= paths.keys() and Path(paths["out"]).is_relative_to(paths["checkpoint"]):
            raise InputError(f"checkpoint must be another path than the result's folder, {self.out}.")
        if self.resume is not None and self.warm_start is not None:
            raise InputError("Give resume or warm_start, not both.")
