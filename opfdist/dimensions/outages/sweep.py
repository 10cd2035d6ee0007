"""The order in which screening tests the outages, and its choice of those that join the problem."""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from opfdist.cells.cell import Key
from opfdist.dimensions.outages.table import Assessment
from opfdist.dimensions.outages.tester import Doubt, Limit, Pair

_BATCH = 400  # outages between two choices. The workers' number plays no part, so that it cannot change the answer

Test = Callable[[Sequence[Pair]], list[Assessment | Doubt]]


class Sweeps:
    """Remembers what earlier passes have shown."""

    def __init__(self) -> None:
        self._violations: dict[Pair, float] = {}  # in each outage's last test; 0 if it was secure
        self._added: Counter[tuple[Key, Limit]] = Counter()  # the outages in the problem, by the limits they broke

    def run(self, pairs: Sequence[Pair], test: Test, most: int) -> tuple[list[Assessment], list[Pair]]:
        """Return the secure outages, and up to `most` to add. Only a pass that adds none has tested them all."""
        ranked = sorted(pairs, key=lambda pair: -self._violations.get(pair, np.inf))
        secure, doubts, chosen = [], {}, list[Pair]()
        for first in range(0, len(ranked), _BATCH):
            batch = ranked[first : first + _BATCH]
            for pair, found in zip(batch, test(batch), strict=True):
                self._violations[pair] = found.violation if isinstance(found, Doubt) else 0.0
                if isinstance(found, Doubt):
                    doubts[pair] = found
                else:
                    secure.append(found)
            chosen = self._chosen(doubts)[:most]
            suspects_left = any(self._violations.get(pair, np.inf) for pair in ranked[first + _BATCH :])
            if len(chosen) == most or (chosen and not suspects_left):
                break
        self._added.update((pair[0], limit) for pair in chosen for limit in doubts[pair].limits)
        return secure, chosen

    def _chosen(self, doubts: dict[Pair, Doubt]) -> list[Pair]:
        """The worst outage on a limit mostly mends the others on it. Where it has not, each pass doubles their number.

        The kinds of limit take turns, since their violations do not compare.
        """
        by_limit: dict[tuple[Key, Limit], list[tuple[float, Pair]]] = {}
        for pair, doubt in doubts.items():
            for limit, violation in doubt.limits.items():
                by_limit.setdefault((pair[0], limit), []).append((violation, pair))
        by_kind: dict[tuple[Key, str], list[tuple[float, Pair]]] = {}
        for place, own in by_limit.items():
            by_kind.setdefault((place[0], place[1][0]), []).extend(_worst_first(own)[: max(self._added[place], 1)])
        turns = [(turn, pair) for own in by_kind.values() for turn, (_, pair) in enumerate(_worst_first(own))]
        turns += enumerate(pair for pair, doubt in doubts.items() if not doubt.worst)
        return list(dict.fromkeys(pair for _, pair in sorted(turns, key=lambda turn: turn[0])))


def _worst_first(found: list[tuple[float, Pair]]) -> list[tuple[float, Pair]]:
    return sorted(found, key=lambda own: -own[0])
