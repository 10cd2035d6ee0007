"""What the public functions take. The commands get their flags from here too."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import KW_ONLY, MISSING, dataclass, field
from functools import partial
from numbers import Integral
from typing import Any

from opfdist.applications.households.options import FLEET_METHODS, FleetOptions
from opfdist.dimensions.controls.options import ControlChoice, ControlData, Controlling
from opfdist.dimensions.options import (
    Layout,
    Operation,
    Optimality,
    Partitioning,
    PeriodData,
    Periods,
    PeriodTables,
    Pricing,
    Scheduling,
    Security,
    Spanning,
    Uncertainty,
    allowance,
)
from opfdist.engine.controls import Controls, Output, SeriesControls
from opfdist.errors import InputError
from opfdist.methods.registry import MethodChoice, method_option
from opfdist.methods.settings import QpSettings, Settings
from opfdist.options import MODELS, Arguments, FilePath, Reading, Table, choice, keyword, option
from opfdist.runtime.placement import Placement

CASE = "A file, a standard case's name, a pandapower net, a PYPOWER dict, a Study, a Grid or a split folder."
NET = "Net load in kW, with a time column and a column for each home, or in Ausgrid's layout."


@dataclass(frozen=True)
class SolveArguments(
    Arguments,
    Reading,
    Layout,
    Periods,
    Operation,
    Spanning,
    Security,
    Uncertainty,
    Controlling,
    Optimality,
    Settings,
    Placement,
    Controls,
    Output,
):
    case: Any = keyword(CASE, MISSING)
    method: MethodChoice = method_option()


@dataclass(frozen=True)
class ModelArguments(Arguments, Reading, PeriodData, Operation, Spanning, ControlData):
    refuses = {
        Periods: "{name} is an option of solve. build_model returns one model over all periods.",
        Controlling: "{name} is an option of solve. In the model, give the positions the domain Integers.",
    }
    case: Any = keyword(CASE, MISSING)
    model: str = choice(MODELS, "The power-flow model.", Layout.model)


@dataclass(frozen=True)
class PartitionArguments(Arguments, Reading, Partitioning):
    """What the command `partition` takes."""


@dataclass(frozen=True)
class SeparableArguments(Arguments, Settings, Placement, Controls):
    models: Any = keyword("A list of concrete Pyomo models, or a dict of them by name. Each is one agent.", MISSING)
    coupling: Any = keyword("Relations such as `a.x + b.x <= 5`: one, a list, a dict or a Pyomo Constraint.", MISSING)
    method: MethodChoice = method_option()


@dataclass(frozen=True)
class SplitArguments(Arguments, Reading, Partitioning, PeriodTables, Pricing, Scheduling, ControlChoice):
    refuses = dict.fromkeys(
        (Periods, Operation, Spanning, Security, Uncertainty, Controlling),
        "{name} is an option of solve, not of split.",
    )
    case: Any = keyword(CASE, MISSING)
    out: FilePath = option(str, "DIR", "The folder for the manifest and the region files.", MISSING)
    _: KW_ONLY
    keep_results: bool = option(bool, "", "Each region writes its tables beside its file, and sends none.", False)
    scenarios: Table = option(str, "CSV", "Give each owner its share of this table of scenarios.")


@dataclass(frozen=True)
class SeveralArguments(
    Arguments,
    Reading,
    Layout,
    Periods,
    Operation,
    Spanning,
    Security,
    Uncertainty,
    Controlling,
    Optimality,
    Settings,
    Placement,
    SeriesControls,
    FleetOptions,
):
    """What compare and sweep share."""

    case: Any = keyword(f"{CASE} Or a table of homes' net load.", MISSING)


@dataclass(frozen=True)
class CompareArguments(SeveralArguments):
    refuses = {Controls: "compare has no option {name!r}, because a checkpoint holds the run of one method."}
    methods: str | Iterable[Any] = option(
        str, "M,M", "The methods to run beside central. Each may have options, as admm:rho=2:plain.", "admm,aladin"
    )


@dataclass(frozen=True)
class SweepArguments(SeveralArguments):
    refuses = {Controls: "sweep has no option {name!r}, because a checkpoint holds a single run."}
    vary: Mapping[str, Any] = option(dict, "NAME=A,B", "An option, and the values to run it with.", MISSING)
    method: MethodChoice = method_option()


@dataclass(frozen=True)
class HouseholdsArguments(Arguments, FleetOptions, QpSettings, Placement, SeriesControls):
    refuses = {
        Settings: "{name} has no effect on households, whose problems are QPs with methods of their own.",
        Controls: "checkpoint and resume apply to a single solve, not to a series of them.",
    }
    net: Table = keyword(f"{NET} Without it, a synthetic fleet is made from `seed`.")
    method: str = method_option(FLEET_METHODS)


@dataclass(frozen=True)
class StudyArguments(Arguments):
    case: Any = keyword("A Study, or its .toml file.", MISSING)
    _: KW_ONLY
    voltage: float | None = option(float, "PU", "The voltage above a feeder. By default, mid-way in its limits.")


@dataclass(frozen=True)
class CoordinationArguments(
    StudyArguments, Reading, Layout, PeriodData, Operation, Security, Controlling, Settings, Placement, Controls
):
    refuses = {
        Layout: "coordination_value takes no {name}, because the operators alone have other models.",
        Periods: "coordination_value takes no {name}, because each operator alone plans all periods at once.",
        Spanning: "coordination_value takes no {name}, because no operator alone can keep a sum over all.",
        Uncertainty: "coordination_value takes no {name}, because each operator alone plans for one future.",
    }
    customize: None = field(init=False, default=None)
    method: MethodChoice = method_option()
    _: KW_ONLY
    price: float | Mapping[str, float] | None = option(  # it is checked once the feeders are known
        float, "X", "What a feeder pays a MWh. By default, the interfaces' mean price.", check=lambda *_: None
    )


@dataclass(frozen=True)
class RegionArguments(StudyArguments, Reading, PeriodTables, Pricing, ControlChoice):
    feeder: str | None = option(str, "NAME", "The feeder, if the study has several.")
    _: KW_ONLY
    points: int = option(int, "N", "The most points on the outline.", 40)
    period: int | None = option(int, "T", "Draw only this period of the profile, from 0.", check=lambda *_: None)
    partition: str | None = option(str, "operator", "Find the operators in a case that is no study.")
    curtailment_cost: float | None = option(float, "X", "Let fixed generation be cut, at this price for a MWh.")
    out: FilePath | None = option(str, "DIR", "Write pq_region.csv, pq_region.png and a report here.")


def _require_percentage(name: str, value: Any, below: float) -> None:
    with suppress(InputError):
        share, is_share = allowance(name, value)
        if (is_share or not share) and share < below:
            return
    raise InputError(f"{name} must be a percentage below {below:.0%}, such as 5%, not {value!r}.")


def _require_count(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 0:
        raise InputError(f"{name} must be zero or a positive whole number, not {value!r}.")


@dataclass(frozen=True)
class QuestionArguments(
    Arguments, Reading, Layout, PeriodTables, Security, Controlling, Settings, Placement, SeriesControls
):
    """What hosting and envelopes share."""

    refuses = {
        Periods: "{name} has no meaning for this question, which looks at all periods at once.",
        Operation: "{name} has no meaning for this question, in which every limit must hold.",
        Spanning: "{name} is not for envelopes, at whose ends only the source is redispatched.",
        Uncertainty: "{name} is not for this question. Ask it for each scenario's profile in turn.",
        Optimality: "{name} is for a solve's cost, which this question does not minimise.",
        Controls: "checkpoint and resume apply to a single solve, not to a series of them.",
        SeriesControls: "{name} applies to a single solve, not to a series of different ones.",
        Layout: "{name} is not for this question, which solves models of its own.",
    }
    customize: None = field(init=False, default=None)
    warm_start: None = field(init=False, default=None)
    case: Any = keyword("Whatever `solve` takes, but for a split folder.", MISSING)
    method: MethodChoice = method_option()
    _: KW_ONLY
    buses: str | Iterable[int | str] | None = option(
        str, "5,7", "The buses, in a study also as north:18. By default, those with a load."
    )


@dataclass(frozen=True, kw_only=True)
class HostingArguments(QuestionArguments, Spanning):
    as_load: bool = option(bool, "", "Add a load, and not generation.", False)
    plant_profile: Table = option(str, "CSV", "The new plant follows this table of times and shares of its size.")
    curtail: str | None = option(
        str, "5%", "The share of its energy that may be curtailed.", check=partial(_require_percentage, below=1.0)
    )


@dataclass(frozen=True, kw_only=True)
class EnvelopeArguments(QuestionArguments, Pricing):
    fair: str = choice(
        ("equal", "proportional"), "One envelope for all, or the largest product of them.", "proportional"
    )
    margin: str = option(
        str,
        "SHARE",
        "What the dispatch of the other units keeps free of each limit.",
        "10%",
        check=partial(_require_percentage, below=0.5),
    )
    mixes: int = option(int, "N", "The random mixes of exports and imports to try.", 200, check=_require_count)
