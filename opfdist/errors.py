"""The errors and warnings that users see, and the ways in which a runtime fails."""

import importlib
import sys
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from types import ModuleType


class InputError(ValueError):
    """Bad input or usage. The message names the file, the place and the cause."""


class InputWarning(UserWarning):
    """Input that was accepted, but not taken entirely at its word."""


class WorkerError(RuntimeError):
    """A worker is lost for good. The message says which agents it held."""


class CannotSend(InputError):
    """The parts hold something that cannot reach a worker."""


class CannotStart(WorkerError):
    """The system refuses another process."""


class LinkLost(Exception):
    """A worker stopped answering. The message says how, as in "was killed by SIGKILL"."""


class SidesLost(WorkerError):
    """A dead worker's agents were built again, but the run was too long to replay. The method must begin again."""


class MissingModule(Exception):
    """A worker cannot import a module that a request refers to. The message is the module's name."""


def warn(message: str) -> None:
    """Give an InputWarning, at the line of the user's program that called opfdist."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("opfdist", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)


def suggest(name: str, known: Iterable[str]) -> str:
    """Return " Did you mean ...?" for the known names nearest to a misspelt one, or nothing."""
    spelling = {candidate.lower(): candidate for candidate in known}
    near = [spelling[match] for match in get_close_matches(name.lower(), spelling, n=3, cutoff=0.6)]
    return f" Did you mean {' or '.join(near)}?" if near else ""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {module}, which could not be imported ({error}). "
            f'Install it with `pip install {module}`, or `pip install ".[{extra}]"` in a checkout of opfdist.'
        ) from None
