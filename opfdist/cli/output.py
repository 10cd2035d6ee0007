"""What commands print: the answer on standard output, and progress and messages on standard error."""

import json
import os
import shutil
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import dataclass
from typing import Any, NoReturn

import typer

from opfdist.errors import InputError, InputWarning
from opfdist.methods.registry import DEFAULT

SOLVED, NOT_SOLVED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
_CLEAR_LINE = "\r\x1b[K"
# Names come from users' files, and must not be able to send commands to the terminal.
_CONTROL_CODES = dict.fromkeys({*range(32), *range(127, 160)} - {ord("\n"), ord("\t")}, "\ufffd")


class Progress:
    """One line on a terminal that follows the rounds. It serves as the `callback` option."""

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
        if _on_terminal():
            line = f"{self._label}  {text}".strip()[: shutil.get_terminal_size().columns - 1]
            _write(sys.stderr, _CLEAR_LINE + line)


@contextmanager
def working(label: str = "") -> Iterator[Progress]:
    """Wrap a command's work: whatever a library prints goes to standard error, and a warning takes one line."""
    progress = Progress()
    progress.start(label)
    try:
        with _diverted_stdout(), warnings.catch_warnings():
            warnings.simplefilter("always", InputWarning)
            warnings.showwarning = _warning_printer()
            yield progress
    finally:
        if _on_terminal():
            _write(sys.stderr, _CLEAR_LINE)


@dataclass(frozen=True)
class Answer:
    """A Result or a Comparison, and the folder that it went to, or else the reason why it could not be saved."""

    result: Any
    out: object
    not_saved: InputError | None = None

    def finish(self, as_json: bool, text: Callable[[Any], str] = str, **more: Any) -> NoReturn:
        """Print the answer, and end the command with its exit status. `more` holds further keys of the JSON object."""
        is_comparison = isinstance(self.result, Mapping)
        runs = list(self.result.values()) if is_comparison else [self.result]
        if as_json:
            print_json(self.result.to_list() if is_comparison else self.result.to_dict() | more)
            for run in runs:
                if run.status != "optimal":
                    tell(f"{f'{run.method}: ' if is_comparison else ''}{run.status}: {run.message}")
        else:
            print_text(text(self.result))
        if self.not_saved is not None:
            raise self.not_saved
        conclude((run.status for run in runs), self.out)


def answer_of(work: Callable[[Progress], Any], options: Mapping[str, Any], label: str = DEFAULT) -> Answer:
    """Do a command's solving, which saves to the option `out`. The answer outlives a failure to save it."""
    out = options.get("out")
    with working(options.get("method", label)) as progress:
        from opfdist.formats.results.folder import NotSaved

        try:
            return Answer(work(progress), out)
        except NotSaved as error:
            return Answer(error.result, out, error)


def conclude(statuses: Iterable[str], out: object = None) -> NoReturn:
    """Say where the output went, and end the command with the exit status of the worst of these runs."""
    if out is not None:
        tell(f"Written to {out}")
    found = set(statuses)
    raise typer.Exit(INTERRUPTED if "interrupted" in found else SOLVED if found <= {"optimal"} else NOT_SOLVED)


def print_json(value: Any) -> None:
    """Print strict JSON: a figure that is not finite is null."""
    from opfdist.results.plain import to_plain

    _write(sys.stdout, json.dumps(to_plain(value), indent=2, allow_nan=False) + "\n")


def print_text(text: str) -> None:
    _write(sys.stdout, text.translate(_CONTROL_CODES) + "\n")


def tell(message: str) -> None:
    """Print a message on standard error."""
    _write(sys.stderr, (_CLEAR_LINE if _on_terminal() else "") + message.translate(_CONTROL_CODES) + "\n")


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"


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
        if stream is sys.stdout and not isinstance(error, BrokenPipeError):
            tell(f"Error: standard output cannot be written ({error.strerror}).")
            raise typer.Exit(BAD_INPUT) from None


def _warning_printer() -> Callable[..., None]:
    shown: set[str] = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if (line := " ".join(str(message).split())) not in shown:
            shown.add(line)
            tell(f"Warning: {line}")

    return show


@contextmanager
def _diverted_stdout() -> Iterator[None]:
    """Send standard output to standard error, also that of compiled libraries and child processes."""
    if sys.stdout is None or sys.stderr is None:
        yield
        return
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        _flush_buffers()
        os.dup2(original, 1)
        os.close(original)


def _flush_buffers() -> None:
    import ctypes

    with suppress(OSError):
        sys.stdout.flush()
        ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)
