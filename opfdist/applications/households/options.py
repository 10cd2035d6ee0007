"""The options of a fleet of home batteries."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

from opfdist.errors import InputError
from opfdist.options import option, require_positive

FLEET_METHODS = ("aladin", "admm", "central")
MAX_HORIZON = 672  # a week of quarter hours
# The settings that these methods have no use for.
UNUSED_SETTINGS = ("nlp_solver", "ipopt_options", "mu", "sigma", "step_size", "inner_solver")


@dataclass(frozen=True)
class FleetOptions:
    horizon: int = option(int, "T", "Plan this many steps ahead.", 24)
    steps: int | None = option(int, "K", "Apply this many moves. By default one day's, or as many as the data allow.")
    start: Any = option(str, "TIME", "The first step. By default the earliest that has T - 1 steps before it.")
    batteries: Any = option(str, "CSV", "A table of batteries by home. Without it, each home has 2 kWh and 0.5 kW.")
    forecast: Any = option(str, "CSV", "Plan with this net load, while NET.csv is what happens.")
    homes: int | None = option(int, "N", "Use the first N homes. The synthetic example has 100 by default.")
    seed: int | None = option(int, "N", "The seed of the synthetic example.")
    operator_weight: float = option(float, "X", "The weight σ₀ on flattening the total demand.", 2.4e6)
    home_weight: float = option(float, "X", "The weight σᵢ on each home's use of its battery.", 1.0)
    batches: int | None = option(int, "N", "Share the homes among N agents. By default, 500 unlike batteries to each.")

    def __post_init__(self) -> None:
        for name in ("horizon", "steps", "homes", "batches"):
            require_positive(name, getattr(self, name), whole=True)
        for name in ("operator_weight", "home_weight"):
            require_positive(name, getattr(self, name))
        if self.horizon > MAX_HORIZON:
            raise InputError(f"horizon must be at most {MAX_HORIZON} steps, not {self.horizon}.")
        seed = 0 if self.seed is None else self.seed
        if isinstance(seed, bool) or not isinstance(seed, Integral) or int(seed) < 0:
            raise InputError(f"seed must be a whole number from 0 up, not {seed!r}.")
