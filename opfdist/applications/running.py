"""Joins the engine to files: the result to start from, the checkpoint, and the output."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from opfdist.engine.controls import Controls
from opfdist.engine.engine import Engine
from opfdist.engine.formulation import Formulation
from opfdist.engine.request import warn_unused
from opfdist.engine.watching import Keeper
from opfdist.errors import InputError
from opfdist.formats.checkpoint import Checkpoint, CheckpointFile, Identity, read_checkpoint, require_checkpoint_place
from opfdist.formats.results.folder import require_writable
from opfdist.formats.results.storage import read_result
from opfdist.opf.memory import plain_memory_errors
from opfdist.report.result import Result
from opfdist.runtime.agents import Agents
from opfdist.runtime.fingerprint import fingerprint, fingerprint_here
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
            resumed.require_method(request.method.name)
        start = as_result(controls.warm_start)
        warn_unused(request.unused, [request.method.name])
    if controls.out is not None:
        require_writable(controls.out)
    with plain_memory_errors(), engine.running(partial(_keeper, request.method.name, controls, resumed)):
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


def _keeper(
    method: str, controls: Controls, resumed: Checkpoint | None, formulation: Formulation, agents: Agents
) -> Keeper:
    path = controls.checkpoint
    if path is None and resumed is None:
        return Keeper()
    if formulation.final_state(agents, 0 * agents.problem.rhs) is None:
        raise InputError("The regions keep their solutions to themselves here, so there can be no checkpoint.")
    title = f"{formulation.case} ({formulation.model}, {counted(formulation.regions, 'region')})"
    identity = Identity(title, method, fingerprint(agents))
    if resumed is not None:
        may_be_former = resumed.identity.title == title and not resumed.has_marks(identity.marks)
        former = formulation.with_former_start() if may_be_former else None
        resumed.require_problem(identity if former is None else replace(identity, marks=fingerprint_here(former)))
    write = None if path is None else CheckpointFile(os.path.expanduser(path), identity).write
    return Keeper(write) if resumed is None else Keeper(write, resumed.state, resumed.history)
