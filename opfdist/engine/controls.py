"""The options that watch, start and store a run."""

import os
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from opfdist.errors import InputError
from opfdist.options import FilePath, Options, as_path, keyword, option, require_callable, require_choice

if TYPE_CHECKING:
    from opfdist.engine.result import ResultData


@dataclass(frozen=True, kw_only=True)
class SeriesControls(Options):
    """The controls that also apply to a series of solves."""

    section = "Saving and restarting"
    callback: Callable[[Any], object] | None = keyword(
        "Gets each round's row of the history, with `iterates` and `prices`, and returns True to stop.",
        check=require_callable,
    )
    warm_start: "ResultData | FilePath | None" = option(str, "DIR", "Start from a saved result.")
    out: FilePath | None = option(str, "DIR", "Write the result, its tables and its report here.", check=as_path)


@dataclass(frozen=True, kw_only=True)
class Controls(SeriesControls):
    checkpoint: FilePath | None = option(str, "FILE", "Save the run's state here from time to time.", check=as_path)
    resume: FilePath | None = option(str, "FILE", "Go on from a checkpoint.", check=as_path)

    def check_together(self) -> None:
        if self.out is not None and self.checkpoint is not None:
            out, checkpoint = (os.path.abspath(os.path.expanduser(path)) for path in (self.out, self.checkpoint))
            if Path(out).is_relative_to(checkpoint):
                raise InputError(f"checkpoint must be another path than the result's folder, {self.out}.")
        if self.resume is not None and self.warm_start is not None:
            raise InputError("Give resume or warm_start, not both.")


_TABLES = (
    *("bus", "gen", "branch", "load", "ties", "dcline", "internal_bus", "limits", "shed", "controls", "history"),
    *("period", "totals", "storage", "flexible", "step", "outages", "actions", "scenarios", "plan"),
    *("operators", "interfaces", "settlement", "instructions", "relaxed", "capacity", "reserve", "couplings"),
)


def _names(given: Any) -> list[str]:
    names = given.split(",") if isinstance(given, str) else given
    if not isinstance(names, list | tuple | set) or not all(isinstance(name, str) for name in names):
        raise InputError(f"tables must be names such as period,totals, not {given!r}.")
    return [name.strip() for name in names]


def _require_tables(_: str, given: Any) -> None:
    for name in _names(given):
        require_choice("table", name, _TABLES)


@dataclass(frozen=True, kw_only=True)
class Output(Options):
    section = SeriesControls.section
    tables: str | Collection[str] | None = option(str, "NAME,NAME", "Keep only these tables.", check=_require_tables)

    def table_names(self) -> list[str] | None:
        return None if self.tables is None else _names(self.tables)
