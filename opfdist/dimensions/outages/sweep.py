"""One pass over the outages that are not in the problem: the cheap tests first, and the likeliest failures first."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from opfdist.cells.cell import Key
from opfdist.dimensions.outages.table import Assessment
from opfdist.dimensions.outages.tester import Doubt, Limit, Pair, Task, Voltages, by_optimisation, by_power_flow
from opfdist.runtime.agents import Agents
from opfdist.runtime.host import Agent

Found = TypeVar("Found")

_FLOWS, _SEARCHES = 400, 4  # at a time. They do not follow the workers' number, so that the answer does not either


@dataclass
class Memory:
    """What the passes so far have shown."""

    violations: dict[Pair, float] = field(default_factory=dict)  # of the power flows that broke a limit
    added: Counter[tuple[Key, Limit]] = field(default_factory=Counter)  # the outages in the problem for each limit


class Sweep:
    def __init__(
        self, testers: Agents, task: Task, memory: Memory, may_move_voltages: bool, look_at_clock: Callable[[], None]
    ) -> None:
        self._testers, self._task, self._memory = testers, task, memory
        self._may_move_voltages, self._look_at_clock = may_move_voltages, look_at_clock
        self._voltages: dict[Key, Voltages] = {}  # set-points that have served an outage
        self._doubts: dict[Pair, Doubt] = {}
        self._covered: Counter[tuple[Key, Limit]] = Counter()  # the outages that have failed on each limit
        self.secure: list[Assessment] = []
        self.failing: list[Pair] = []

    def run(self, pairs: Sequence[Pair], most: int) -> None:
        """Find up to `most` outages that fail. Only a pass that finds none has tested them all."""
        known = self._memory.violations
        ranked, step = sorted(pairs, key=lambda pair: -known.get(pair, 0.0)), _FLOWS if known else len(pairs)
        for first in range(0, len(ranked), step):
            self._try_flows(ranked[first : first + step], {})
            self._try_other_voltages()
            while len(self.failing) < most and (batch := self._next_doubts()):
                self._search(batch)
            if self.failing:
                break
        known.update({pair: doubt.violation for pair, doubt in self._doubts.items()})
        self._memory.added += self._covered

    def _try_flows(self, pairs: Sequence[Pair], voltages: dict[Key, Voltages]) -> None:
        for first in range(0, len(pairs), _FLOWS):
            batch = pairs[first : first + _FLOWS]
            for pair, found in zip(batch, self._shared(by_power_flow, batch, voltages), strict=True):
                if isinstance(found, Assessment):
                    self._settle(pair, found)
                elif pair not in self._doubts or found.violation < self._doubts[pair].violation:
                    self._doubts[pair] = found

    def _try_other_voltages(self) -> None:
        """An optimum sits on many limits. The set-points for a mild outage leave room, and so serve most others."""
        if not self._may_move_voltages:
            return
        ranked = self._ranked()
        counts, mildest = Counter(key for key, _ in ranked), {pair[0]: pair for pair in ranked}
        batch = [pair for key, pair in mildest.items() if key not in self._voltages and counts[key] > _SEARCHES]
        for pair, found in zip(batch, self._shared(by_optimisation, batch, {}), strict=True):
            if found is not None:
                self._settle(pair, *found)
        self._try_flows([pair for pair in self._doubts if pair[0] in self._voltages], self._voltages)

    def _ranked(self) -> list[Pair]:
        return sorted(self._doubts, key=lambda pair: -self._doubts[pair].violation)

    def _next_doubts(self) -> list[Pair]:
        """The worst outage on a limit mostly mends the others on it. If it has not, each pass adds twice as many.

        The kinds of limit take turns, since their violations do not compare.
        """
        taken, turns, chosen = self._covered.copy(), Counter(limit[0] for _, limit in self._covered), []
        for pair in self._ranked():
            limits = [(pair[0], limit) for limit in self._doubts[pair].limits]
            kinds = [own[1][0] for own in limits if taken[own] < max(self._memory.added[own], 1)]
            if kinds or not limits:
                chosen.append((min((turns[kind] for kind in kinds), default=0), len(chosen), pair))
                taken.update(limits)
                turns.update(kinds)
        return [pair for *_, pair in sorted(chosen)[:_SEARCHES]]

    def _search(self, batch: Sequence[Pair]) -> None:
        for pair, found in zip(batch, self._shared(by_optimisation, batch, {}), strict=True):
            if found is None:
                self.failing.append(pair)
                self._covered.update((pair[0], limit) for limit in self._doubts.pop(pair).limits)
            else:
                self._settle(pair, *found)

    def _settle(self, pair: Pair, found: Assessment, voltages: Voltages | None = None) -> None:
        self.secure.append(found)
        if voltages is None:
            self._memory.violations.pop(pair, None)
            self._doubts.pop(pair, None)
        else:
            self._memory.violations[pair] = self._doubts.pop(pair).violation
            self._voltages.setdefault(pair[0], voltages)

    def _shared(
        self, test: Callable[[Agent, Task], list[Found]], pairs: Sequence[Pair], voltages: dict[Key, Voltages]
    ) -> list[Found]:
        self._look_at_clock()
        found: list[Any] = [None] * len(pairs)
        count = len(self._testers)
        shares = [replace(self._task, pairs=pairs[number::count], voltages=voltages) for number in range(count)]
        for number, own in enumerate(self._testers.manage(test, shares)):
            found[number::count] = own
        return found
