"""The search for a shift δ of the Hessian that gives a Newton system the inertia of a minimum."""

from collections.abc import Iterator

_FIRST, _SMALLEST, _LARGEST = 1e-4, 1e-9, 1e12


class Shifts:
    """Yields `least`, then a third of the last shift that was needed, then eight times more each time."""

    def __init__(self) -> None:
        self.least = self._last = 0.0

    def __iter__(self) -> Iterator[float]:
        yield self.least
        shift = max(self._last / 3, _SMALLEST, 8 * self.least) if self._last else max(_FIRST, 8 * self.least)
        while shift < _LARGEST:
            self._last = shift
            yield shift
            shift *= 8
