"""Joins the engine to files: the result to start from, the checkpoint, and the output."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

from opfdist.applications.checkpoints.identity import problem_marks
from opfdist.applications.checkpoints.version_1 import starting_point
from opfdist.engine.engine import Engine
from opfdist.engine.formulation import Formulation
from opfdist.engine.request import Request, warn_unused
from opfdist.engine.watching import Keeper
from opfdist.errors import InputError, warn
from opfdist.formats.checkpoint import Checkpoint, CheckpointFile, Identity, read_checkpoint, require_checkpoint_place
from opfdist.formats.results.folder import require_writable
from opfdist.formats.results.storage import read_result
from opfdist.methods.registry import METHODS, default_method
from opfdist.opf.memory import plain_memory_errors
from opfdist.report.result import Result
from opfdist.runtime.agents import Agents
from opfdist.words import counted


def run(engine: Engine, answer: Callable[[Result | None], Result], is_first: bool = True) -> Result:
    """Make one run of the engine, and save its result. `answer` gets the user's `warm_start`, and does the solves.

    That start, and a checkpoint to resume, are for the engine's first run only.
    """
    request, controls = engine.request, engine.request.controls
    if controls.checkpoint is not None:
        require_checkpoint_place(os.path.expanduser(controls.checkpoint))
    resumed = start = None
    if is_first:
        if controls.resume is not None:
            resumed = read_checkpoint(os.path.expanduser(controls.resume))
            request = engine.request = _resuming(request, resumed)
        start = as_result(controls.warm_start)
        warn_unused(request.unused, [request.method.name])
    if controls.out is not None:
        require_writable(controls.out)
    with plain_memory_errors(), engine.running(partial(_keeper, request, resumed), resumed.path if resumed else None):
        result = answer(start)
        if controls.out is not None:
            result.save(controls.out)
    return result


def as_result(start: Any) -> Result | None:
    """Return the `warm_start` option as a Result. It may name the folder of a saved one."""
    if isinstance(start, str | os.PathLike):
        return read_result(start, Result)
    if not isinstance(start, Result | None):
        raise InputError(f"warm_start must be one Result or its saved folder, not a {type(start).__name__}.")
    return start


def _resuming(request: Request, resumed: Checkpoint) -> Request:
    """Where the user has named no method, return the request for that of the checkpoint."""
    usual = default_method(request.settings)
    if request.for_method is not None:
        is_users_own = resumed.methods[0] not in METHODS  # it cannot be found by its name
        request = request.for_method(usual if usual in resumed.methods or is_users_own else resumed.methods[0])
    resumed.require_method(request.method.name)
    return request


def _keeper(request: Request, resumed: Checkpoint | None, formulation: Formulation, agents: Agents) -> Keeper:
    path = request.controls.checkpoint
    if path is None and resumed is None:
        return Keeper()
    if formulation.final_state(agents, 0 * agents.problem.rhs) is None:
        raise InputError("The regions keep their solutions to themselves here, so there can be no checkpoint.")
    title = f"{formulation.case} ({formulation.model}, {counted(formulation.regions, 'region')})"
    identity = Identity(title, request.method.name, problem_marks(formulation, agents, request.stated))
    write = None if path is None else CheckpointFile(os.path.expanduser(path), identity).write
    if resumed is None:
        return Keeper(write)
    if resumed.version > 1:
        resumed.require_problem(identity)
        return Keeper(write, resumed.state, resumed.history)
    if (found := starting_point(resumed, formulation, agents, title, request.stated)) is None:
        raise resumed.refusal(title)
    state, note = found
    if note:
        warn(note)
        agents.incidents.append(note)
    return Keeper(write, state, resumed.history)
