"""Hosting capacity: the most generation that can be added at each bus alone, while every limit holds.

Each bus is one OPF over all periods, which maximises the new plant's size. All buses share one model.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from opfdist.applications.arguments import HostingArguments
from opfdist.applications.questions.asking import (
    SAFE,
    UNLIMITED,
    UNSOLVED,
    OnlyTheGoal,
    Question,
    ask,
    bus_columns,
    ceiling_of,
    chosen_buses,
    hardest_limit,
    without_a_limit,
)
from opfdist.arrays import Array
from opfdist.dimensions.operation import times_of
from opfdist.dimensions.options import allowance
from opfdist.drivers.task import Task, answer_of
from opfdist.engine.solve import Outcome
from opfdist.errors import InputError
from opfdist.formats.costs import NO_COSTS
from opfdist.formats.inputs import protecting_inputs
from opfdist.formats.plant import read_plant_profile
from opfdist.models.component import Component
from opfdist.models.components.connections import Connections, PlantSize
from opfdist.models.components.costs import Costs
from opfdist.opf.case import Case
from opfdist.opf.whole import WholeCase
from opfdist.options import takes
from opfdist.progress import progress_bar
from opfdist.region_agent.answers import BindingLimit
from opfdist.report.answer.connections import power_span
from opfdist.report.result import Result
from opfdist.words import listed


@takes(HostingArguments)
@protecting_inputs()
def hosting(arguments: HostingArguments) -> Result:
    """Return how much generation each bus can take, and what stops it, as the table `hosting` of a Result.

    A capacity holds for that bus alone, at unity power factor, in every period. Whatever the case lets the OPF move
    may move. If the grid breaks its limits before anything is added, the status is `infeasible` and the message says
    where.
    """

    def prepare(case: Case) -> Callable[[Question], Result]:
        return partial(_capacities, _Plant.of(case, arguments))

    return ask("hosting", arguments, prepare)


@dataclass(frozen=True)
class _Plant:
    """The new plant, and the buses at which it is tried."""

    buses: Array
    sign: float  # −1 for a load
    shape: Array | None  # None if the case has no periods
    curtailable: float
    ceiling: float

    @classmethod
    def of(cls, case: Case, arguments: HostingArguments) -> "_Plant":
        times, given = times_of(case), arguments.plant_profile
        for name in (name for name in ("plant_profile", "curtail") if getattr(arguments, name) is not None):
            if times is None:
                raise InputError(f"{name} needs a profile, which gives the periods.")
        shape = None if times is None else np.ones(len(times))
        if times is not None and given is not None:
            shape = read_plant_profile(given, times, case.cells()[0].weight)
        curtailable = 0.0 if arguments.curtail is None else allowance("curtail", arguments.curtail)[0]
        sign = -1.0 if arguments.as_load else 1.0
        return cls(chosen_buses(case, arguments.buses), sign, shape, curtailable, ceiling_of(case.network))

    def added_to(self, case: Case, bus: int) -> Case:
        goal: Literal["most", ""] = "most" if self.shape is None else ""
        added = Connections(self.buses, self.sign * (self.buses == bus), True, goal, self.ceiling)
        parts: list[Component] = [Costs(False) if isinstance(part, Costs) else part for part in case.components]
        parts.append(added)
        if self.shape is not None:
            unit = float(added.sizes(case.network)[0])
            parts.append(PlantSize(self.buses[:1], self.shape, self.curtailable, unit, self.ceiling))
        return replace(case, components=tuple(parts), dimensions=(*case.dimensions, OnlyTheGoal()))

    def size_in(self, outcome: Outcome) -> float:
        problem = outcome.formulation
        assert isinstance(problem, WholeCase)
        name, bus = "p_connected" if self.shape is None else "plant_size", int(self.buses[0])
        found = (share.variables.get(name) for share in answer_of(outcome).shares[problem.keys[0]].values())
        return next(float(entries.values[0]) for entries in found if entries is not None and entries.keys == [bus])


class _Capacity(NamedTuple):
    p_mw: float
    limit: BindingLimit | None


def _capacities(plant: _Plant, question: Question) -> Result:
    case, found, last, stop = question.case, list[_Capacity](), None, None
    with progress_bar("hosting capacity", len(plant.buses), "bus") as advance:
        for bus in plant.buses.tolist():
            if _has_unlimited_source(case, bus, plant.sign):
                found.append(_Capacity(np.inf, None))
                advance()
                continue
            last = question.answer(Task(question.variant(plant.added_to(case, bus)), wants_diagnosis=False))
            if stop := question.engine.stop(last):
                break
            found.append(_capacity(plant, last, case.network.base_mva))
            advance()
    # A limit's cell may be one after an outage, which screening has added by the last solve.
    stated = last.formulation.stated if last and isinstance(last.formulation, WholeCase) else case
    table = _table(question, stated, plant.buses[: len(found)], found)
    unsolved = table["bus"][table["limit"] == UNSOLVED]
    if stop:
        status, message = stop.status, f"{stop.message} {len(found)} of {len(plant.buses)} buses have been tried."
    elif len(unsolved):
        status, message = (
            "failed",
            f"No capacity was found for bus {listed(unsolved.tolist())}. Another method may find it.",
        )
    else:
        status, message = "optimal", _headline(table["p_mw"], "load" if plant.sign < 0 else "generation")
    extremes = {"least_mw": table["p_mw"].min(), "median_mw": table["p_mw"].median(), "most_mw": table["p_mw"].max()}
    result = question.result(status, message, {"hosting": table}, {key: float(x) for key, x in extremes.items()})
    return replace(result, notes=tuple(note for note in result.notes if NO_COSTS not in note))


def _has_unlimited_source(case: Case, bus: int, sign: float) -> bool:
    """Return whether a unit at the bus itself would take up any power in every period, as an external grid does."""
    network = case.network
    is_here = network.buses.id[network.gens.bus] == bus
    if not is_here.any():
        return False
    each = (cell.actual.gens for cell in case.cells())
    return all(np.isinf(gens.p_min if sign > 0 else gens.p_max)[is_here].any() for gens in each)


def _capacity(plant: _Plant, outcome: Outcome, base_mva: float) -> _Capacity:
    if not outcome.is_optimal:
        return _Capacity(np.nan, None)
    if (size := plant.size_in(outcome)) > UNLIMITED * plant.ceiling:
        return _Capacity(np.inf, None)
    return _Capacity(SAFE * size * base_mva, hardest_limit(answer_of(outcome).limits, size * base_mva))


def _table(question: Question, case: Case, buses: Array, found: list[_Capacity]) -> pd.DataFrame:
    limits = question.limit_columns(case, [each.limit for each in found])
    limits["limit"] = limits["limit"].where(limits["limit"] != "", [without_a_limit(each.p_mw) for each in found])
    if "time" not in limits:
        limits.insert(3, "time", pd.NaT)
    table = pd.DataFrame({"bus": buses, "p_mw": np.array([each.p_mw for each in found], float)})
    return table.join(limits).assign(**bus_columns(case.grid, buses))


def _headline(p_mw: pd.Series, what: str) -> str:
    if len(p_mw) == 1:
        return f"The bus can take {power_span(p_mw)} of new {what}."
    return f"Each of {len(p_mw):,} buses can take {power_span(p_mw)} of new {what}, if the others take none."
