"""What a study's Grid knows beside its tables: where each operator's grid came from, and what was agreed."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from math import inf
from typing import Any

from opfdist.errors import InputError
from opfdist.words import listed


@dataclass(frozen=True, eq=False)
class Origin:
    """The pandapower net that a Grid was read from. Of a file, `net` holds only the tables."""

    net: Mapping[str, Any]
    buses: tuple[int, ...]  # the numbers of the rows of its bus table
    slack_gens: tuple[int, ...]  # indices in its gen table


@dataclass(frozen=True, eq=False)
class Member:
    """An operator of a study."""

    parent: str = ""
    origin: Origin | None = None
    # Its own substation buses that have become its parent's, each with the number that it has in the study.
    joined: Mapping[int, int] = field(default_factory=dict)
    profile: Any = None
    step: str | None = None
    load_scale: float = 1.0
    generation_scale: float = 1.0
    couplers: tuple[int, ...] = ()  # the study's branches that stand for closed switches to its parent


@dataclass(frozen=True)
class Agreement:
    """Limits on the sum of what enters these branches at their from buses."""

    branches: tuple[int, ...]
    is_total: bool  # over all of an operator's connection points, and not at one of them
    p_min_mw: float = -inf
    p_max_mw: float = inf
    q_min_mvar: float = -inf
    q_max_mvar: float = inf


def metered_by(agreements: Iterable[Agreement], branches: set[int]) -> tuple[Agreement, ...]:
    """Return the agreements of the region in which these branches start."""
    metered = tuple(agreed for agreed in agreements if not branches.isdisjoint(agreed.branches))
    for agreed in metered:
        if not branches.issuperset(agreed.branches):
            raise InputError(
                f"An agreed limit holds for the sum of the branches {listed(agreed.branches)}, but they start in "
                "different regions. Use a region for each operator, or give limits for each substation's bus."
            )
    return metered


def parents_of(operators: Iterable[str], near: Iterable[str], far: Iterable[str]) -> dict[str, str]:
    """Return each operator's parent: its neighbour on the shortest path to the first operator.

    `near` and `far` hold the operators at the two ends of each branch. The first operator has the parent "". So has
    the first of any group of operators that is not connected to it.
    """
    neighbours: dict[str, list[str]] = {operator: [] for operator in operators}
    for first, second in dict.fromkeys(zip(near, far, strict=True)):
        neighbours[first].append(second)
        neighbours[second].append(first)
    parents: dict[str, str] = {}
    for top in neighbours:
        reached = [] if top in parents else [top]
        parents.setdefault(top, "")
        for operator in reached:
            below = [other for other in dict.fromkeys(neighbours[operator]) if other not in parents]
            parents |= dict.fromkeys(below, operator)
            reached += below
    return parents
