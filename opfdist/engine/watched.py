"""What a callback gets."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.methods.base import WarmStart
from opfdist.methods.monitor import Round


class WatchedRound(Round):
    """A row of the history, with the round's `prices` and `iterates`. As slots, these stay out of `vars`."""

    __slots__ = ("_fetch", "_iterates", "_names", "prices")
    prices: Array  # λ by coupling row, in the problem's own units
    _fetch: Callable[[], WarmStart | None] | None
    _iterates: dict[str, dict[str, dict[Any, float]]] | None
    _names: Sequence[str]

    @property
    def iterates(self) -> dict[str, dict[str, dict[Any, float]]] | None:
        """The values by agent, variable and index. They are fetched when first read, which must be in the callback.

        None where there are none to show: in a central solve, and where the owners keep their solutions.
        """
        if not hasattr(self, "_iterates"):
            if self._fetch is None:
                raise InputError("A round's iterates can be read only while the callback has that round.")
            state = self._fetch()
            self._iterates = None
            if state is not None and state.solutions:
                self._iterates = {
                    agent: {
                        name: dict(zip(e.keys, e.values.tolist(), strict=True)) for name, e in own.variables.items()
                    }
                    for agent, own in zip(self._names, state.solutions, strict=True)
                }
        return self._iterates

    def __reduce__(self) -> tuple[Any, ...]:
        return Round, tuple(vars(self).values())


@contextmanager
def watched(row: Round, prices: Array, names: Sequence[str], fetch: Callable[[], WarmStart | None]) -> Iterator[Round]:
    shown = WatchedRound(**vars(row))
    shown.prices, shown._names, shown._fetch = prices.copy(), names, fetch
    try:
        yield shown
    finally:
        shown._fetch = None
