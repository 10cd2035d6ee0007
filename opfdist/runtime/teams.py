"""Small agents of one worker that compute together, because an array operation costs the same for one as for fifty.

A team is asked through its first member, with the members' vectors end to end. Its problems stay independent, so each
member learns nothing of the others. The messages are counted as if each member had its own.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from opfdist.runtime.agents import Agents, Recipients, Reply, count_numbers
from opfdist.runtime.host import Host
from opfdist.runtime.operations import Call, On, operation

_SMALL = 3_000  # variables, up to which an agent's time goes to Python and not to arithmetic
_FULL = 12_000  # variables, from which a team's factor leaves the processor's cache
_NARROW = 24  # coupling rows. A team takes a solve for each row of its widest member
_ROWS_ALIKE = 4  # so its members differ by fewer rows than this
_ROWS_IN_ALL = 400  # coupling rows of a worker's agents, up to which they may be one team whatever their widths
_FEWEST = 8  # members, for a team to repay its set-up


class Teams(Recipients):
    def __init__(self, agents: Agents, may_join: bool, is_repeated: bool = False) -> None:
        """Form the teams. There are none on a simulated network, where each agent has its own link.

        A solve that `is_repeated` keeps its teams' plans for the next one, so that even a team of two pays.
        """
        self._agents, self.scaling = agents, agents.scaling
        is_alone = not may_join or agents.network is not None
        self._members = [[number] for number in range(len(agents))] if is_alone else _form(agents, is_repeated)
        self.know([np.concatenate([agents.rows[n] for n in team]) for team in self._members], len(agents.problem.rhs))
        agents.deliver(Call.of(_lead, {team[0]: (team,) for team in self._members}, On.HOST))

    def trip(self, handler: Callable[..., Reply], messages: Mapping[int, tuple[Any, ...]]) -> list[Reply]:
        teams = [self._members[number] for number in messages]
        replies = self._agents.trip(handler, dict(zip([team[0] for team in teams], messages.values(), strict=True)))
        sent = received = 0
        for team, message, reply in zip(teams, messages.values(), replies, strict=True):
            if others := len(team) - 1:
                sent, received = sent + others * _scalars(message), received + others * _scalars(reply)
        self._agents.traffic.add(sent, received, to_side=True, trips=0)
        return replies


def _form(agents: Agents, is_repeated: bool) -> list[list[int]]:
    teams: list[list[int]] = []
    sizes = [outline.variables for outline in agents.outlines]
    for on_worker in agents.by_worker():
        widths = [len(agents.rows[number]) for number in on_worker]
        is_small = sum(sizes[number] for number in on_worker) <= _SMALL and sum(widths) <= _ROWS_IN_ALL
        if is_repeated and is_small and min(widths, default=0) > 0:
            teams.append(list(on_worker))
            continue
        alike: dict[int, list[int]] = {}
        for number in on_worker:
            width = len(agents.rows[number])
            if sizes[number] <= _SMALL and 0 < width <= _NARROW:
                alike.setdefault((width - 1) // _ROWS_ALIKE, []).append(number)
            else:
                teams.append([number])
        for numbers in alike.values():
            count = min(sum(sizes[number] for number in numbers) // _FULL + 1, len(numbers) // _FEWEST)
            teams += [team.tolist() for team in np.array_split(numbers, count or len(numbers))]
    return sorted(teams)


@operation("team.lead", On.HOST)
def _lead(host: Host, members: list[int]) -> None:
    """Give the first member's side those of the whole team."""
    sides = [host.agents[number].side for number in members]
    sides[0].lead(sides)


def _scalars(message: Any) -> int:
    """Count the numbers that are not in arrays. Each member would send or receive its own."""
    if isinstance(message, np.ndarray):
        return 0
    if names := getattr(message, "__dataclass_fields__", None):
        message = [getattr(message, name) for name in names]
    return sum(map(_scalars, message)) if isinstance(message, tuple | list) else count_numbers(message)
