"""The options of a fleet of home batteries."""

from dataclasses import dataclass
from typing import Any

from opfdist.errors import InputError
from opfdist.options import Table, option
from opfdist.runtime.links import Seeded

FLEET_METHODS = ("aladin", "admm", "central")
MAX_HORIZON = 672  # a week of quarter hours


@dataclass(frozen=True, kw_only=True)
class FleetOptions(Seeded):
    section = "For households"
    unused_if_central = ("max_iter", "warm_start")  # the joint QP is solved in one go
    horizon: int = option(int, "T", "Plan this many steps ahead.", 24)
    steps: int | None = option(int, "K", "Apply this many moves. By default one day's, or as many as the data allow.")
    start: Any = option(str, "TIME", "The first step. By default the earliest that has horizon - 1 steps before it.")
    batteries: Table = option(str, "CSV", "A table of batteries by home. By default each has 2 kWh and 0.5 kW.")
    forecast: Table = option(str, "CSV", "Plan with this net load, and not the one that happens.")
    homes: int | None = option(int, "N", "Use only this many homes. The synthetic example has 100 by default.")
    operator_weight: float = option(float, "X", "The weight σ₀ on flattening the total demand.", 2.4e6)
    home_weight: float = option(float, "X", "The weight σᵢ on each home's use of its battery.", 1.0)
    batches: int | None = option(int, "N", "The agents that share the homes. By default, one for 500 unlike batteries.")

    def check_together(self) -> None:
        if self.horizon > MAX_HORIZON:
            raise InputError(f"horizon must be at most {MAX_HORIZON} steps, not {self.horizon}.")
