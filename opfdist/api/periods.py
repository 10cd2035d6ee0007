"""The options of a multi-stage OPF."""

from dataclasses import dataclass
from typing import Any

from opfdist.options import option, record


@dataclass(frozen=True)
class Periods:
    profile: Any = option(str, "CSV", "Solve the periods of this table of times and load multipliers.")
    ramp: Any = option(str, "LIMIT", "A share of Pmax an hour (10%), MW an hour, or a CSV by generator.")
    ramp_penalty: float | None = option(float, "W", "The price of squared changes in P and Q between periods.")
    storage: Any = option(str, "CSV", "A table of storage units.")
    horizon: int | None = option(int, "T", "Solve T periods, apply the first, shift, and repeat.")

    @property
    def given(self) -> bool:
        return any(value is not None for value in record(self).values())
