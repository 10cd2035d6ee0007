"""The options of a multi-stage OPF."""

from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from opfdist.arrays import LARGEST
from opfdist.errors import InputError
from opfdist.options import option, require_choice, require_positive, require_switch

DECOMPOSITIONS = ("time", "regions", "both")


@dataclass(frozen=True)
class Periods:
    profile: Any = option(str, "CSV", "Solve the periods of this table of times and loads, or of simbench:DAY.")
    ramp: Any = option(str, "LIMIT", "A share of Pmax an hour (10%), MW an hour, none, or a CSV by generator.")
    ramp_penalty: float | None = option(float, "W", "The price of squared changes in P and Q between periods.")
    storage: Any = option(str, "CSV", "A table of storage units.")
    horizon: int | None = option(int, "T", "Solve T periods, apply the first, shift, and repeat.")
    cold_start: bool = option(bool, "", "Start each step of a receding horizon afresh, to compare rounds.", False)
    decompose: str | None = option(str, "time|regions|both", "By default time, or both where regions are given.")
    time_blocks: int | None = option(int, "N", "Cut the periods into this many blocks. By default, a number is chosen.")

    def __post_init__(self) -> None:
        require_positive("horizon", self.horizon, whole=True)
        require_positive("time_blocks", self.time_blocks, whole=True)
        require_switch("cold_start", self.cold_start)
        if self.decompose is not None:
            require_choice("decompose", self.decompose, DECOMPOSITIONS)
        penalty = 0 if self.ramp_penalty is None else self.ramp_penalty
        if isinstance(penalty, bool) or not (isinstance(penalty, Real) and 0 <= float(penalty) <= LARGEST):
            raise InputError(f"ramp_penalty must be zero or a positive number up to {LARGEST:g}, not {penalty!r}.")
        if self.profile is None and (given := self._given()):
            raise InputError(f"{given[0]} needs a profile: a table of times and load multipliers, as in grids/day.csv.")
        if self.cold_start and self.horizon is None:
            raise InputError("cold_start is for a receding horizon. Give horizon too.")
        if self.decompose == "regions" and (self.time_blocks or 1) > 1:
            raise InputError("Decomposing by regions leaves one block of time. With time_blocks, use time or both.")

    def _given(self) -> list[str]:
        return [declared.name for declared in fields(self) if getattr(self, declared.name) is not declared.default]

    @property
    def given(self) -> bool:
        return self.profile is not None
