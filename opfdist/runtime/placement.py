"""The options that say where the agents live, and what joins them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from opfdist.errors import InputError
from opfdist.options import option
from opfdist.runtime.links import Links


@dataclass(frozen=True, kw_only=True)
class Placement(Links):
    section = "Where the agents run"
    workers: int | None = option(int, "N", "Local worker processes. By default, the cores are used when that pays.")
    cluster: Any = option(str, "ADDRESS", "Run the agents on this Dask scheduler's workers.")
    pin: Mapping[Any, str] | None = option(dict, "REGION=WORKER", "Keep a region on a named Dask worker.")

    def check_together(self) -> None:
        if self.workers is not None and self.cluster is not None:
            raise InputError("Give workers or cluster, not both.")
        if not isinstance(self.pin, Mapping | None):
            raise InputError(f"pin must be a dict of worker names by region, not {type(self.pin).__name__}.")
        if self.pin and self.cluster is None:
            raise InputError("pin names Dask workers, so it needs cluster.")
