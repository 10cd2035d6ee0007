"""The options that state an OPF: its form, its regions and its dimensions."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from math import inf
from numbers import Real
from typing import Any

from opfdist.dimensions.controls.options import Controlling
from opfdist.errors import InputError
from opfdist.grid.periods.step import step_seconds
from opfdist.magnitudes import LARGEST
from opfdist.options import (
    MODELS,
    Arguments,
    Options,
    Reading,
    Table,
    choice,
    keyword,
    option,
    require_callable,
    require_positive,
)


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
    profile: Table = option(
        str, "CSV", "Solve the periods of this table of times and loads, or of simbench:DAY, MONTH or YEAR."
    )
    step: str | None = option(str, "1h", "Coarsen the profile to periods of this length.", check=_require_step)
    ramp: "float | Table" = option(
        str, "LIMIT", "A share of Pmax an hour (10%), MW an hour, none, or a CSV by generator."
    )
    storage: Table = option(str, "CSV", "A table of storage units.")
    flexible: Table = option(str, "CSV", "A table of loads that need some energy by a deadline, such as vehicles.")


@dataclass(frozen=True, kw_only=True)
class PeriodData(PeriodTables):
    ramp_penalty: float | None = option(
        float, "W", "The price of squared changes in P and Q between periods.", check=_require_penalty
    )


@dataclass(frozen=True, kw_only=True)
class Periods(PeriodData):
    unused_if_central = ("decompose", "time_blocks")
    horizon: int | None = option(int, "T", "Solve this many periods, apply the first, shift, and repeat.")
    apply: int | None = option(int, "M", "Apply this many periods of each window of the horizon, to the very end.")
    forecast: Table = option(str, "TABLE", "A profile on which a window plans beyond the periods that it applies.")
    cold_start: bool = option(bool, "", "Start each step of a receding horizon afresh, to compare rounds.", False)
    decompose: str | None = choice(("time", "regions", "both"), "By default time, or both where regions are given.")
    time_blocks: int | None = option(int, "N", "Cut the periods into this many blocks. By default, a number is chosen.")

    def check_together(self) -> None:
        if self.profile is None and (given := list(self.changed())):
            raise InputError(f"{given[0]} needs a profile: a table of times and load multipliers, as in grids/day.csv.")
        for name in ("cold_start", "apply", "forecast"):
            if name in self.changed() and self.horizon is None:
                raise InputError(f"{name} is for a receding horizon. Give horizon too.")
        if self.apply and self.horizon and self.apply > self.horizon:
            raise InputError(f"apply must be at most the horizon of {self.horizon} periods, not {self.apply}.")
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
class Pricing(Options):
    section = Scheduling.section
    costs: Table = option(str, "CSV", "A table of gen and cost a MWh, in place of the case's own costs.")


@dataclass(frozen=True, kw_only=True)
class SoftLimits(Options):
    section = Scheduling.section
    shed_cost: float | None = _price("Let load be shed, at this price for a MWh.")
    overload_cost: float | None = _price("Let a rating be passed, at this price for a MVA and an hour.")
    voltage_cost: float | None = _price("Let a voltage leave its band, at this price for 0.01 pu and an hour.")
    curtailment_cost: float | None = _price("Let fixed generation be cut, at this price for a MWh.")


@dataclass(frozen=True, kw_only=True)
class Operation(SoftLimits, Scheduling, Pricing):
    objective: str = choice(("cost", "losses", "redispatch"), "What is minimised.", "cost")

    def check_together(self) -> None:
        if self.schedule is not None and self.objective == "cost":
            raise InputError("schedule needs the objective redispatch or losses.")


def allowance(name: str, value: Any) -> tuple[float, bool]:
    """Return a number of MW or a share, and whether it is a share."""
    text = str(value).strip().lower().removesuffix("mw")
    with suppress(ValueError):
        if not isinstance(value, bool) and 0 <= (amount := float(text.removesuffix("%"))) <= LARGEST:
            return (amount / 100, True) if text.endswith("%") else (amount, False)
    raise InputError(f"{name} must be a share of Pmax, such as 10%, or a number of MW, not {value!r}.")


def _require_reserve(name: str, value: Any) -> None:
    try:
        allowance(name, value)
    except InputError:
        raise InputError(
            f"{name} must be a share of the load, such as 10%, or a number of MW, not {value!r}."
        ) from None


@dataclass(frozen=True)
class Coupling:
    """A limit on a sum over all regions, for the keyword `couple`: lower ≤ Σ term ≤ upper.

    `term` gets the Pyomo model of one region in one period, and returns that region's part for an hour. The sum runs
    over the periods too, each times its hours. With `each_period`, every period must keep the limit by itself.
    """

    term: Callable[[Any], Any]
    _: KW_ONLY
    lower: float = -inf
    upper: float = inf
    each_period: bool = False

    def __post_init__(self) -> None:
        require_callable("A Coupling's term", self.term)
        for name, no_limit in (("lower", -inf), ("upper", inf)):
            bound = getattr(self, name)
            is_number = isinstance(bound, Real) and not isinstance(bound, bool)
            if not (is_number and (abs(bound) < inf or bound == no_limit)):
                raise InputError(f"A Coupling's {name} must be a number, not {bound!r}.")
        if float(self.lower) > float(self.upper) or (self.lower, self.upper) == (-inf, inf):
            raise InputError("A Coupling needs lower or upper, and lower must not be above upper.")


def _require_couplings(name: str, value: Any) -> None:
    entries = value.items() if isinstance(value, Mapping) else [(None, None)]
    if not all(isinstance(label, str) and isinstance(coupling, Coupling) for label, coupling in entries):
        raise InputError(f'{name} must be a dict such as {{"co2": opfdist.Coupling(term, upper=500)}}.')


@dataclass(frozen=True, kw_only=True)
class Spanning(Options):
    section = "Limits across regions"
    reserve: float | str | None = option(
        str, "10%|MW", "Hold this share of the load, or this many MW, in reserve.", check=_require_reserve
    )
    couple: Mapping[str, Coupling] | None = keyword(
        "Your own limits on sums over all regions: a dict from a name to a Coupling.", check=_require_couplings
    )


def _require_share(name: str, value: Any) -> None:
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 <= float(value) <= 1):
        raise InputError(f"{name} must lie between 0 and 1, not {value!r}.")


@dataclass(frozen=True, kw_only=True)
class Security(Options):
    section = "Outages"
    outages: Table = option(str, "n-1|branches|generators|FILE", "Stay within the limits after each of these outages.")
    correction: float | str | None = option(
        str,
        "10%|MW",
        "How far units may be redispatched after one. By default they only share the loss.",
        check=allowance,
    )
    hold_voltages: bool = option(bool, "", "Units keep their bus's voltage after an outage.", False)
    emergency_rating: float | None = option(
        float, "X", "The factor on all ratings after an outage. By default, RATE_C."
    )
    islanding: bool = option(
        bool, "", "Also check outages that cut off load or units, on the part that remains.", False
    )
    no_screening: bool = option(bool, "", "Put every outage into the problem at once.", False)

    def check_together(self) -> None:
        if self.outages is None and (given := list(self.changed())):
            raise InputError(f"{given[0]} needs outages, such as n-1.")


@dataclass(frozen=True, kw_only=True)
class Uncertainty(Options):
    section = "Scenarios"
    scenarios: Table = option(str, "CSV", "Plan for this table of scenario, probability and a profile's columns.")
    recourse: float | str | None = option(
        str, "10%|MW", "How far a unit may leave its plan in a scenario. By default 10%.", check=allowance
    )
    cvar: float | None = option(float, "ALPHA", "Report the mean cost of the worst 1 − ALPHA.", check=_require_share)
    risk_weight: float | None = option(float, "W", "The weight of that CVaR in the objective.", check=_require_share)
    value_of_information: bool = option(bool, "", "Also find EVPI and VSS, by three more solves.", False)

    def check_together(self) -> None:
        if self.scenarios is None and (given := list(self.changed())):
            raise InputError(f"{given[0]} needs scenarios: a table of scenario, probability and a profile's columns.")
        if self.cvar == 1 or (self.risk_weight and self.cvar is None):
            raise InputError("cvar must be a level below 1, such as 0.9, and risk_weight needs one.")


@dataclass(frozen=True, kw_only=True)
class Optimality(Options):
    section = "The global optimum"
    bound: bool = option(bool, "", "Add a proven lower bound and the gap, from the SOC relaxation.", False)
    starts: int | None = option(int, "N", "Try this many further starts, and keep the best optimum.")


@dataclass(frozen=True)
class Statement(
    Arguments, Layout, Periods, Operation, Spanning, Security, Uncertainty, Controlling, Optimality, Reading
):
    """All of them, as the readers of dimensions and components get them."""

    def groups(self) -> list[Options]:
        """Return each group, once its options are found to go together."""
        for name in ("move_cost", "max_moves") if self.profile is None else ():
            if getattr(self, name) is not None:
                raise InputError(f"{name} needs a profile, because a move is a change from one period to the next.")
        for name, coupling in (self.couple or {}).items() if self.horizon is not None else ():
            if not coupling.each_period:
                raise InputError(
                    f"couple: {name} limits a sum over the whole profile, which no step of a horizon sees. Give it "
                    "each_period=True, or leave out the horizon."
                )
        return [self.group(kind) for kind in Statement.__bases__[1:]]
