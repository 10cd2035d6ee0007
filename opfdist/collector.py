"""Spares Python's cyclic garbage collector work that frees nothing."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """Setting agents up makes millions of lasting objects, which it would walk again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@contextmanager
def importing() -> Iterator[None]:
    """New modules last too, so they go straight to the oldest generation, unless the program has frozen objects."""
    before = len(sys.modules)
    with collector_paused():
        yield
        if len(sys.modules) > before and not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()
