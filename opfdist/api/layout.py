"""The options that shape an OPF and its regions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from opfdist.errors import InputError
from opfdist.options import Options, Table, choice, keyword, option, require_callable

MODELS = ("ac", "dc")


@dataclass(frozen=True, kw_only=True)
class Partitioning(Options):
    section = "Model and regions"
    regions: int | None = option(int, "N", "Cut the grid into this many regions. By default, a number is chosen.")
    partition: "Table | Mapping[int, Any]" = option(
        str, "area|zone|FILE", "Take the regions from a bus column, or from a bus,region CSV."
    )

    def check_together(self) -> None:
        if self.regions is not None and self.partition is not None:
            raise InputError("Give regions or partition, not both.")


@dataclass(frozen=True, kw_only=True)
class Layout(Partitioning):
    model: str = choice(MODELS, "The power-flow model.", "ac")
    customize: Callable[[Any], object] | None = keyword("Gets each region's Pyomo model.", check=require_callable)
