"""The options that say where the agents live."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from opfdist.errors import InputError
from opfdist.options import option, require_positive


@dataclass(frozen=True)
class Placement:
    workers: int | None = option(int, "N", "Local worker processes. By default, the cores are used when that pays.")
    cluster: Any = option(str, "ADDRESS", "Run the agents on this Dask scheduler's workers.")
    pin: Mapping[str, str] | None = option(dict, "REGION=WORKER", "Keep a region on a named Dask worker.")

    def __post_init__(self) -> None:
        require_positive("workers", self.workers, whole=True)
        if self.workers is not None and self.cluster is not None:
            raise InputError("Give workers or cluster, not both.")
        if not isinstance(self.pin, Mapping | None):
            raise InputError(f"pin must be a dict of worker names by region, not {type(self.pin).__name__}.")
        if self.pin and self.cluster is None:
            raise InputError("pin names Dask workers, so it needs cluster.")
