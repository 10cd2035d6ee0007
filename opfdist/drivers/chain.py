"""Chains the drivers that a solve's options ask for. Each knows only the solver inside it, so any two combine."""

from functools import partial

from opfdist.dimensions.options import Statement
from opfdist.drivers.bound import with_bound
from opfdist.drivers.chunks import with_chunks
from opfdist.drivers.directions import with_one_direction
from opfdist.drivers.horizon import with_horizon
from opfdist.drivers.information import with_value_of_information
from opfdist.drivers.record import Keeping
from opfdist.drivers.relaxation import Relaxations
from opfdist.drivers.screening import Screening
from opfdist.drivers.starts import with_starts
from opfdist.drivers.task import Solver, solving_once
from opfdist.drivers.whole_steps import with_whole_steps
from opfdist.engine.engine import Engine
from opfdist.errors import InputError


def chain(engine: Engine, statement: Statement, keeping: Keeping | None = None) -> Solver:
    """Return the solver for these options. They are listed from the innermost driver outwards."""
    _refuse_what_has_no_meaning(engine, statement)
    relaxations, keeping = Relaxations(engine, statement), keeping or Keeping()
    if statement.horizon is not None:
        solve = with_horizon(for_one_problem(statement, engine, relaxations), engine, statement, keeping)
    else:
        at_once = for_one_problem(statement, engine, relaxations)
        solve = with_chunks(at_once, partial(for_one_problem, statement), engine, statement, keeping)
    if statement.value_of_information:
        solve = with_value_of_information(solve)
    return with_bound(solve, relaxations) if statement.bound else solve


def for_one_problem(statement: Statement, engine: Engine, relaxations: Relaxations | None = None) -> Solver:
    """Return the drivers that lie inside those of time. Their answer is one point, over all periods at once."""
    solve = with_one_direction(solving_once(engine), engine)
    if statement.discrete:
        solve = with_whole_steps(solve, engine)
    if statement.starts:
        solve = with_starts(solve, engine, relaxations or Relaxations(engine, statement), statement.starts)
    if statement.outages is not None:
        solve = Screening(solve, engine, is_on=not statement.no_screening)
    return solve


def _refuse_what_has_no_meaning(engine: Engine, statement: Statement) -> None:
    for name in ("bound", "starts"):
        if getattr(statement, name) and statement.model != "ac":
            raise InputError(f"{name} is for the AC model, whose optima are local, and not for {statement.model}.")
    if statement.bound and statement.horizon is not None:
        raise InputError("bound is for one optimisation, and a receding horizon is a series of them.")
    controls = engine.request.controls
    if statement.value_of_information and (controls.checkpoint is not None or controls.resume is not None):
        raise InputError("checkpoint and resume apply to a single solve or series. Give no value_of_information.")
