"""Solves the SOC relaxation of an AC case, on the uncut grid and in this process.

It holds every scenario, and the outages that screening has put into the problem. Leaving the others out only relaxes
the problem further, so the bound holds for all of them.
"""

import math
import time
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import Constraint

from opfdist.cells.cell import Cell, Key, Pool
from opfdist.cells.check import excesses, worst
from opfdist.cells.ends import PoolEnd
from opfdist.cells.model import CellModel
from opfdist.cells.state import own_states
from opfdist.dimensions.operation import form_of
from opfdist.dimensions.options import Statement
from opfdist.dimensions.outages.assessment import Assessment
from opfdist.dimensions.outages.dimension import Outages
from opfdist.dimensions.outages.outage_model import OutageModels
from opfdist.dimensions.outages.tester import Tester, Tests
from opfdist.engine.engine import Engine
from opfdist.engine.formulation import Formulation
from opfdist.engine.solve import Outcome
from opfdist.errors import InputError
from opfdist.models.component import State
from opfdist.models.components.plan import Risk
from opfdist.opf.case import Case
from opfdist.opf.whole import WholeCase
from opfdist.problem.certificate import certify
from opfdist.problem.conic import NotConic, to_conic
from opfdist.runtime.interrupts import interrupted

FEASIBLE = 1e-5  # the relative violation up to which a point counts as an AC solution in a proof
GLOBAL_GAP = 1e-5  # up to this gap, an optimum is called global
_SPLIT = "The relaxation needs the whole grid in one place, and a split folder keeps each region with its owner."


@dataclass(frozen=True)
class Relaxation:
    bound: float = -math.inf  # infinity if no point is feasible
    lack: str = ""  # why there is no bound, as a sentence
    is_tight: bool = False  # whether the bound is the relaxation's optimum
    cells: list[Cell] = field(default_factory=list)  # of the AC problem
    states: dict[Key, State] = field(default_factory=dict)  # with the recovered voltages
    outages: Outages | None = None

    @cached_property
    def is_exact(self) -> bool:
        """Whether its optimum passes the AC check, and is secure against the outages that it does not hold."""
        found = (excess for cell in self.cells for excess in excesses(cell, self.states).values())
        return self.is_tight and worst(found).relative <= FEASIBLE and self._survives_other_outages()

    def _survives_other_outages(self) -> bool:
        if self.outages is None:
            return True
        intact, models = {cell.key: cell for cell in self.cells if cell.is_shown}, OutageModels()
        tester = Tester("the bound's tester", 1, self.outages.rules, self.outages.listed, intact)
        dispatch = {key: vars(self.states[key]) for key in intact}
        return all(
            not interrupted()
            and isinstance(tester.run(Tests(dispatch, [(key, name)], FEASIBLE), models)[0], Assessment)
            for key in intact
            for name in self.outages.listed
            if (*key, ("outage", name)) not in self.states
        )


def reported_objective(outcome: Outcome) -> float:
    """Return the objective without any tie-break. It is what the relaxation bounds."""
    return outcome.objective - outcome.answer.findings().tie_break


class Relaxations:
    """Solves the relaxation of a problem once, for all drivers that want it."""

    def __init__(self, engine: Engine, statement: Statement) -> None:
        self._engine, self._statement = engine, statement
        self._last: tuple[Formulation, Relaxation] | None = None

    def of(self, outcome: Outcome) -> Relaxation:
        """Return that of the problem which the outcome answers."""
        problem = outcome.formulation
        if not isinstance(problem, WholeCase):
            return Relaxation(lack=_SPLIT)
        if self._last is None or self._last[0] is not problem:
            with self._engine.spending("bound") as deadline:
                if self._engine.stop(outcome):
                    return Relaxation(lack="The run was stopped before the relaxation was solved.")
                self._last = problem, relax(problem.stated, self._statement, deadline)
        return self._last[1]


def relax(case: Case, statement: Statement, deadline: float = math.inf) -> Relaxation:
    """`deadline` is by `time.monotonic`."""
    if statement.customize is not None:
        return Relaxation(lack="The SOC relaxation cannot carry customize, which changes the AC model itself.")
    try:
        cells = replace(case, form=form_of(replace(statement, model="soc"))).cells()
        conic = to_conic(_convex_model(cells))
    except InputError as refusal:
        return Relaxation(lack=str(refusal))
    except NotConic as cause:
        return Relaxation(lack=f"The relaxation is not a conic programme, because {cause}.")
    found = certify(conic, lambda: interrupted() or time.monotonic() >= deadline)
    if found.bound == -math.inf:
        return Relaxation(lack=f"The conic solver gave no certificate that holds (its status: {found.status}).")
    if found.x is None:
        return Relaxation(found.bound)
    states = own_states(cells, conic.solution(found.x))
    outages = None if statement.outages is None else case.dimension(Outages)
    return Relaxation(found.bound, "", found.is_tight, case.cells(), states, outages)


def _convex_model(cells: Sequence[Cell]) -> Any:
    """State the objective without a tie-break, and let CVaR count at least each scenario's cost.

    The problem itself has an equation there, which is not convex. A slack in it makes the two the same.
    """
    risk = next((part for cell in cells for part in cell.components if isinstance(part, Risk)), None)
    built = CellModel(cells if risk is None else [replace(cell, emphasis=1 - risk.weight) for cell in cells])
    sums: dict[Hashable, list[tuple[Key, Pool]]] = {}
    for cell in cells:
        for pool in (pool for pool in cell.pools if not pool.is_common):
            sums.setdefault(pool.name, []).append((cell.key, pool))
    totals = ((PoolEnd(members, np.empty(0, int)).total(built), members[0][1]) for members in sums.values())
    rows = [total <= 0 if pool.size is None else total == 0 for total, pool in totals]
    built.model.pooled = Constraint(range(len(rows)), rule=dict(enumerate(rows)))
    return built.model
