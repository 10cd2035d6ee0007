"""Remembers the files that a command has read, so that no writer replaces one of them."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from opfdist.errors import InputError

_inputs: ContextVar[set[str] | None] = ContextVar("inputs", default=None)
_outputs: ContextVar[set[str] | None] = ContextVar("outputs", default=None)  # files that are to be written


@contextmanager
def _noting_in(inputs: set[str] | None) -> Iterator[None]:
    token, outputs_token = _inputs.set(inputs), _outputs.set(None if inputs is None else set())
    try:
        yield
    finally:
        _inputs.reset(token)
        _outputs.reset(outputs_token)


@contextmanager
def protecting_inputs(*known: str | Path) -> Iterator[None]:
    """Protect the `known` files, those of an enclosing block, and each file that is read in this one."""
    with _noting_in(set(_inputs.get() or ())):
        for path in known:
            note_input(path)
        yield


@contextmanager
def reading_own_output() -> Iterator[None]:
    """What is read in this block is an earlier output, which a new one may replace."""
    with _noting_in(None):
        yield


def note_input(path: str | Path) -> None:
    if (inputs := _inputs.get()) is not None:
        inputs.add(os.path.realpath(os.path.expanduser(path)))
        for output in _outputs.get() or ():
            require_no_input(output)


def note_output(path: str | Path) -> None:
    """Refuse a file that is an input, or as soon as it becomes one, and not only when the run is over."""
    require_no_input(path)
    if (outputs := _outputs.get()) is not None:
        outputs.add(os.fspath(path))


def is_input(path: str | Path) -> bool:
    """Say whether a path leads to an input, by any link or spelling."""
    inputs = _inputs.get() or ()
    return os.path.isfile(path) and any(os.path.isfile(read) and os.path.samefile(read, path) for read in inputs)


def require_no_input(path: str | Path) -> None:
    if is_input(path):
        raise InputError(f"{path}: this file is an input, so it will not be replaced. Write the output elsewhere.")
