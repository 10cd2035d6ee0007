"""The progress bar of a run that takes many solves. It shows on a terminal or in a notebook, and nowhere else."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_open_bars: list[str] = []


def on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"


def is_bar_open() -> bool:
    """Return whether a bar has the terminal's last line, so that nothing else should draw there."""
    return bool(_open_bars)


@contextmanager
def progress_bar(label: str, total: int, unit: str) -> Iterator[Callable[..., object]]:
    """Yield a function to call after each `unit` of work, or with the number of units done since the last call.

    The bar goes to standard error, and is wiped at the end. A bar within another stays hidden.
    """
    if is_bar_open() or not (on_terminal() or "ipykernel" in sys.modules):
        yield lambda count=1: None
        return
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # its thread would keep the process from forking its workers

    _open_bars.append(label)
    try:
        with Bar(desc=label, total=total, unit=unit, leave=False, dynamic_ncols=True, miniters=1) as bar:
            yield bar.update
    finally:
        _open_bars.pop()
