"""Solves the SOC relaxation of an AC case, on the uncut grid and in this process."""

import math
import time
from dataclasses import dataclass, field, replace

from opfdist.cells.cell import Cell, Key
from opfdist.cells.check import excesses, worst
from opfdist.cells.model import CellModel
from opfdist.cells.state import own_states
from opfdist.dimensions.operation import form_of
from opfdist.dimensions.options import Statement
from opfdist.engine.engine import Engine
from opfdist.engine.formulation import Formulation
from opfdist.engine.solve import Outcome
from opfdist.errors import InputError
from opfdist.models.component import State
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

    @property
    def is_exact(self) -> bool:
        """Whether its optimum passes the AC check."""
        found = (excess for cell in self.cells for excess in excesses(cell, self.states).values())
        return self.is_tight and worst(found).relative <= FEASIBLE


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
    if statement.outages is not None:
        return Relaxation(lack="The SOC relaxation cannot carry outages.")
    try:
        cells = replace(case, form=form_of(replace(statement, model="soc"))).cells()
        conic = to_conic(CellModel(cells).model)
    except InputError as refusal:
        return Relaxation(lack=str(refusal))
    except NotConic as cause:
        return Relaxation(lack=f"The relaxation is not a conic programme, because {cause}.")
    found = certify(conic, lambda: interrupted() or time.monotonic() >= deadline)
    if found.bound == -math.inf:
        return Relaxation(lack=f"The conic solver gave no certificate that holds (its status: {found.status}).")
    if found.x is None:
        return Relaxation(found.bound)
    return Relaxation(found.bound, "", found.is_tight, case.cells(), own_states(cells, conic.solution(found.x)))
