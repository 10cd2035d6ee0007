"""The options that state an OPF: its form, its regions and its dimensions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from opfdist.errors import InputError
from opfdist.grid.periods.step import step_seconds
from opfdist.magnitudes import LARGEST
from opfdist.options import Arguments, Options, Table, choice, keyword, option, require_callable, require_positive

MODELS = ("ac", "dc")  # the modules in models/forms
RATIOS = (0.1, 10.0)  # a tap beyond these was meant in percent, or as a position
SMALLEST_STEP = 1e-6
_TAP_STEP = 0.0125
_CONTROLS = ("taps", "shifts", "shunts")


@dataclass(frozen=True, kw_only=True)
class Partitioning(Options):
    section = "Model and regions"
    regions: int | None = option(int, "N", "Cut the grid into this many regions. By default, a number is chosen.")
    partition: "Table | Mapping[int, Any]" = option(
        str, "area|zone|operator|FILE", "Take the regions from a bus column, the operators or a bus,region CSV."
    )

    def check_together(self) -> None:
        if self.regions is not None and self.partition is not None:
            raise InputError("Give regions or partition, not both.")


@dataclass(frozen=True, kw_only=True)
class Layout(Partitioning):
    model: str = choice(MODELS, "The power-flow model.", "ac")
    customize: Callable[[Any], object] | None = keyword("Gets each region's Pyomo model.", check=require_callable)


def _require_penalty(name: str, value: Any) -> None:
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 <= float(value) <= LARGEST):
        raise InputError(f"{name} must be zero or a positive number up to {LARGEST:g}, not {value!r}.")


def _require_step(name: str, value: Any) -> None:
    if step_seconds(value) is None:
        raise InputError(f"{name} must be a length of time such as 30min, 1h or 1d, not {value!r}.")


@dataclass(frozen=True, kw_only=True)
class PeriodTables(Options):
    section = "Several periods"
    profile: Table = option(str, "CSV", "Solve the periods of this table of times and loads, or of simbench:DAY.")
    step: str | None = option(str, "1h", "Coarsen the profile to periods of this length.", check=_require_step)
    ramp: "float | Table" = option(
        str, "LIMIT", "A share of Pmax an hour (10%), MW an hour, none, or a CSV by generator."
    )
    storage: Table = option(str, "CSV", "A table of storage units.")


@dataclass(frozen=True, kw_only=True)
class PeriodData(PeriodTables):
    ramp_penalty: float | None = option(
        float, "W", "The price of squared changes in P and Q between periods.", check=_require_penalty
    )


@dataclass(frozen=True, kw_only=True)
class Periods(PeriodData):
    unused_if_central = ("decompose", "time_blocks")
    horizon: int | None = option(int, "T", "Solve this many periods, apply the first, shift, and repeat.")
    cold_start: bool = option(bool, "", "Start each step of a receding horizon afresh, to compare rounds.", False)
    decompose: str | None = choice(("time", "regions", "both"), "By default time, or both where regions are given.")
    time_blocks: int | None = option(int, "N", "Cut the periods into this many blocks. By default, a number is chosen.")

    def check_together(self) -> None:
        if self.profile is None and (given := list(self.changed())):
            raise InputError(f"{given[0]} needs a profile: a table of times and load multipliers, as in grids/day.csv.")
        if self.cold_start and self.horizon is None:
            raise InputError("cold_start is for a receding horizon. Give horizon too.")
        if self.decompose == "regions" and (self.time_blocks or 1) > 1:
            raise InputError("Decomposing by regions leaves one block of time. With time_blocks, use time or both.")


def _require_price(name: str, value: Any) -> None:
    require_positive(name, value)
    _require_penalty(name, value)


def _price(help: str) -> Any:
    return option(float, "X", help, check=_require_price)


@dataclass(frozen=True, kw_only=True)
class Scheduling(Options):
    section = "Objective and soft limits"
    schedule: Table = option(str, "case|CSV", "The planned output of the generators, for redispatch or losses.")


@dataclass(frozen=True, kw_only=True)
class Operation(Scheduling):
    objective: str = choice(("cost", "losses", "redispatch"), "What is minimised.", "cost")
    shed_cost: float | None = _price("Let load be shed, at this price for a MWh.")
    overload_cost: float | None = _price("Let a rating be passed, at this price for a MVA and an hour.")
    voltage_cost: float | None = _price("Let a voltage leave its band, at this price for 0.01 pu and an hour.")
    curtailment_cost: float | None = _price("Let fixed generation be cut, at this price for a MWh.")

    def check_together(self) -> None:
        if self.schedule is not None and self.objective == "cost":
            raise InputError("schedule needs the objective redispatch or losses.")


def control_kinds(control: Any) -> list[str]:
    """Return the kinds that `control` names, such as "tap". A table names none."""
    words = control.lower().replace(",", " ").split() if isinstance(control, str) else control
    is_named = isinstance(words, list | tuple | set) and all(
        f"{word}s" in _CONTROLS or word in _CONTROLS for word in words
    )
    return [kind[:-1] for kind in _CONTROLS if kind in words or kind[:-1] in words] if is_named else []


def _require_controls(name: str, value: Any) -> None:
    if not control_kinds(value):
        raise InputError(f"{name} must be some of {','.join(_CONTROLS)}, not {value!r}.")


def tap_range_of(value: Any) -> tuple[float, float, float]:
    """Return the lowest ratio, the highest and the step."""
    try:
        low, high, step = [*map(float, value.split(":") if isinstance(value, str) else value), _TAP_STEP][:3]
        is_valid = len(value.split(":") if isinstance(value, str) else value) in (2, 3)
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise InputError(f"tap_range must be LOW:HIGH or LOW:HIGH:STEP, such as 0.9:1.1:0.0125, not {value!r}.")
    if not (RATIOS[0] <= low < high <= RATIOS[1] and SMALLEST_STEP <= step <= (high - low) * (1 + 1e-9)):
        raise InputError(
            f"tap_range must be two rising ratios from {RATIOS[0]:g} to {RATIOS[1]:g}, with a step that fits between "
            f"them, not {low:g} to {high:g} in steps of {step:g}."
        )
    return low, high, step


@dataclass(frozen=True, kw_only=True)
class ControlRanges(Options):
    section = "Taps, shifts and shunts"
    control: "Table | Sequence[str]" = option(
        str, "KINDS|CSV", "Let taps,shifts,shunts move, or those that a table lists.", check=_require_controls
    )
    tap_range: "str | Sequence[float] | None" = option(
        str,
        "LOW:HIGH[:STEP]",
        "The ratios of transformers that state no range. By default 0.9:1.1:0.0125.",
        check=lambda _, value: tap_range_of(value),
    )


@dataclass(frozen=True, kw_only=True)
class Controlling(ControlRanges):
    def check_together(self) -> None:
        if self.control is None and (given := list(self.changed())):
            raise InputError(f"{given[0]} needs control, which names what may move, such as taps.")


@dataclass(frozen=True)
class Statement(Arguments, Layout, Periods, Operation, Controlling):
    """All of them, as the readers of dimensions and components get them."""

    def groups(self) -> list[Options]:
        """Return each group, once its options are found to go together."""
        return [self.group(kind) for kind in Statement.__bases__[1:]]
