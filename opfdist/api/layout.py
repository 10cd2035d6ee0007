"""The options that shape an OPF and its regions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from opfdist.errors import InputError
from opfdist.options import option, require_callable, require_choice, require_positive

MODELS = ("ac", "dc")


@dataclass(frozen=True)
class Layout:
    model: str = option(str, "ac|dc", "The power-flow model.", "ac")
    regions: int | None = option(int, "N", "Cut the grid into this many regions. By default, a number is chosen.")
    partition: Any = option(str, "area|zone|FILE", "Take the regions from a bus column, or from a bus,region CSV.")
    customize: Callable[[Any], object] | None = None  # called with each region's Pyomo model

    def __post_init__(self) -> None:
        require_choice("model", self.model, MODELS)
        require_positive("regions", self.regions, whole=True)
        require_callable("customize", self.customize)
        if self.regions is not None and self.partition is not None:
            raise InputError("Give regions or partition, not both.")
