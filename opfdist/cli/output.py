"""What commands print: the answer on standard output, and progress and messages on standard error."""

import errno
import json
import os
import shutil
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout, suppress
from functools import cache
from typing import Any, NoReturn

import typer

from opfdist.collector import importing
from opfdist.errors import InputWarning
from opfdist.progress import is_bar_open, on_terminal

SOLVED, NOT_SOLVED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
# Names come from users' files, and must not be able to send commands to the terminal.
_CONTROL_CODES = dict.fromkeys({*range(32), *range(127, 160)} - {ord("\n"), ord("\t")}, "\ufffd")


class ProgressDisplay:
    """One line on a terminal that follows the rounds. It serves as the `callback` option."""

    is_display = True  # so it need not see the rounds that a long run leaves to other processes

    def __init__(self) -> None:
        self._label, self._shown_at = "", 0.0

    def start(self, label: str) -> None:
        self._label = label
        self._draw("preparing")

    def __call__(self, row: Any) -> None:
        if time.monotonic() - self._shown_at > 0.1:
            self._shown_at = time.monotonic()
            self._draw(
                f"round {row.iteration}  cost {row.objective:.7g}  consensus {row.consensus:.1e}  "
                f"stationarity {row.stationarity:.1e}  {row.seconds:.1f} s"
            )

    def _draw(self, text: str) -> None:
        if on_terminal() and not is_bar_open():
            line = f"{self._label}  {text}".strip()[: shutil.get_terminal_size().columns - 1]
            _write(sys.stderr, _clear_line() + line)


@contextmanager
def working(label: str = "") -> Iterator[ProgressDisplay]:
    """Wrap a command's work: whatever a library prints goes to standard error, and a warning takes one line."""
    progress, tell_once = ProgressDisplay(), cache(tell)
    progress.start(label)
    try:
        with _diverted_stdout(), warnings.catch_warnings():
            warnings.simplefilter("always", InputWarning)
            warnings.showwarning = lambda message, *_, **__: tell_once(f"Warning: {' '.join(str(message).split())}")
            yield progress
    finally:
        if on_terminal():
            _write(sys.stderr, _clear_line())


def answer(
    work: Callable[[ProgressDisplay], Any],
    options: Mapping[str, Any],
    as_json: bool,
    label: str = "",
    more_keys: Callable[[Any], dict[str, Any]] = lambda _: {},
) -> NoReturn:
    """Do a command's solving, which saves to the option `out`. Print the answer, and end with its exit status.

    The answer, a Result or a Comparison, outlives a failure to save it. `more_keys` adds to a Result's JSON object.
    """
    with working(options.get("method") or label) as progress:
        with importing():
            from opfdist.formats.results.folder import NotSaved
            from opfdist.report.text import in_lines

        try:
            result, not_saved = work(progress), None
        except NotSaved as error:
            result, not_saved = error.result, error
    is_comparison = isinstance(result, Mapping)
    runs = list(result.values()) if is_comparison else [result]
    if as_json:
        print_json(result.to_list() if is_comparison else result.to_dict() | more_keys(result))
        for name, run in result.items() if is_comparison else [("", result)]:
            if run.status != "optimal":
                tell(in_lines(f"{name and f'{name}: '}{run.status}:", run.message))
    else:
        print_text(str(result))
    if not_saved is not None:
        raise not_saved
    conclude((run.status for run in runs), options.get("out"))


def conclude(statuses: Iterable[str], out: object = None) -> NoReturn:
    """Say where the output went, and end the command with the exit status of the worst of these runs."""
    if out is not None:
        tell(f"Written to {out}")
    found = set(statuses)
    raise typer.Exit(INTERRUPTED if "interrupted" in found else SOLVED if found <= {"optimal"} else NOT_SOLVED)


def print_json(value: Any) -> None:
    """Print strict JSON: a figure that is not finite is null."""
    from opfdist.engine.plain import to_plain

    _write(sys.stdout, json.dumps(to_plain(value), indent=2, allow_nan=False) + "\n")


def print_text(text: str) -> None:
    _write(sys.stdout, text.translate(_CONTROL_CODES) + "\n")


def tell(message: str) -> None:
    """Print a message on standard error."""
    _write(sys.stderr, (_clear_line() if on_terminal() else "") + message.translate(_CONTROL_CODES) + "\n")


def _clear_line() -> str:
    """Overwrite it with spaces, because the classic console of Windows prints escape codes as they are."""
    return "\r" + " " * (shutil.get_terminal_size().columns - 1) + "\r"


def _write(stream: Any, text: str) -> None:
    """If the stream's reader has gone, as `head` does, drop the rest in silence."""
    if stream is None:
        return
    try:
        stream.write(text)
        stream.flush()
    except OSError as error:
        with open(os.devnull, "w") as nowhere:  # or Python would fail again when it flushes at exit
            os.dup2(nowhere.fileno(), stream.fileno())
        has_gone = isinstance(error, BrokenPipeError) or (sys.platform == "win32" and error.errno == errno.EINVAL)
        if stream is sys.stdout and not has_gone:
            tell(f"Error: standard output cannot be written ({error.strerror}).")
            raise typer.Exit(BAD_INPUT) from None


@contextmanager
def _diverted_stdout() -> Iterator[None]:
    """Send standard output to standard error, also that of compiled libraries and child processes."""
    import ctypes

    if sys.stdout is None or sys.stderr is None:
        yield
        return
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        with suppress(OSError):
            sys.stdout.flush()
            ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)  # the buffers of C libraries
        os.dup2(original, 1)
        os.close(original)
