"""The OPF of any cells as a Formulation. What differs is only who holds the grid's tables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.cells.cell import Cell, Key, links_of, prefix
from opfdist.cells.ends import End, LinkEnd
from opfdist.cells.state import by_block, by_cell, joined
from opfdist.engine.formulation import Answer, Findings, Formulation
from opfdist.methods.base import WarmStart
from opfdist.opf.case import Case, Change
from opfdist.opf.limits import with_hours_at_limit
from opfdist.problem.local import Solution
from opfdist.problem.violation import Violation
from opfdist.region_agent.answers import BindingLimit, check_by_agents
from opfdist.runtime.agents import Agents

Shares = dict[int | str, Solution]  # one cell's solution in each region


class AgentOutline(Protocol):
    """What the coordinator knows of an agent. If the agent reads its own data, it has no `cells` and `ends` here."""

    @property
    def label(self) -> int | str: ...
    @property
    def keys(self) -> Sequence[Key]: ...
    @property
    def cells(self) -> Sequence[Cell]: ...
    @property
    def ends(self) -> Sequence[End]: ...


@dataclass(frozen=True)
class CellAnswer(Answer):
    """A point of an OPF. Its findings are made when they are first wanted."""

    problem: "CellProblem"
    agents: Agents
    solutions: Sequence[Solution] | Mapping[Key, Shares] | None  # by agent or by cell; None if regions keep theirs
    limits: Sequence[BindingLimit]
    coupling_rows: int

    @cached_property
    def shares(self) -> Mapping[Key, Shares]:
        """Each cell's solution, or nothing if regions keep theirs."""
        if isinstance(self.solutions, Sequence):
            return dict(zip(self.problem.keys, self.problem.shares(self.solutions), strict=True))
        return self.solutions or {}

    @cached_property
    def _found(self) -> Findings:
        found = self.problem.report(self)
        if "totals" in found.tables:
            found = replace(found, tables=found.tables | {"totals": with_hours_at_limit(found.tables, found.extras)})
        has_dimensions = self.problem.keys != [()]
        return replace(found, extras=found.extras | {"coupling_rows": self.coupling_rows}) if has_dimensions else found

    def findings(self) -> Findings:
        return self._found

    def changed(self, change: Change) -> Self:
        """Return the same point, to be reported for a changed case with the same cells."""
        return replace(self, problem=self.problem.after(change), solutions=self.shares or None)


class CellProblem(Formulation):
    """It never changes. Drivers make others from it, with `after`."""

    rows_a_cell: int  # its coupling rows between regions
    buses_a_period: int  # over all its scenarios; a guess where only the owners know
    stated: Case | None = None  # if the coordinator has read it
    applied_changes: tuple[Change, ...] = ()  # those that led to it, in their order
    own_check = staticmethod(check_by_agents)

    @property
    def members(self) -> Sequence[AgentOutline]:
        raise NotImplementedError

    @property
    def keys(self) -> Sequence[Key]:
        raise NotImplementedError

    @property
    def times(self) -> pd.DatetimeIndex:
        """Those of its periods, or none."""
        raise NotImplementedError

    def links_periods(self, agents_for: Callable[[Formulation], Agents]) -> bool:
        """Return whether anything may tie a period to others. `agents_for` gives agents, if they must be asked."""
        raise NotImplementedError

    def changed(self, change: Change) -> Self:
        """Return the problem of a changed case, with the same regions."""
        raise NotImplementedError

    def after(self, change: Change) -> Self:
        """Return the `changed` problem, which remembers the change."""
        other = self.changed(change)
        other.applied_changes = (*self.applied_changes, change)
        return other

    def binding_limits(self, agents: Agents) -> list[BindingLimit]:
        """Return the limits that bind at the agents' current point, but for those that regions keep."""
        raise NotImplementedError

    def report(self, answer: CellAnswer) -> Findings:
        raise NotImplementedError

    def violation(self, agents: Agents) -> Violation:
        return check_by_agents(agents)

    def answer(self, agents: Agents, prices: Array, state: WarmStart | None) -> CellAnswer:
        return CellAnswer(self, agents, state.solutions if state else None, self.binding_limits(agents), len(prices))

    def shares(self, solutions: Sequence[Solution]) -> list[Shares]:
        """Return those of each cell."""
        found: dict[Key, Shares] = {key: {} for key in self.keys}
        for member, solution in zip(self.members, solutions, strict=True):
            for key, share in zip(member.keys, by_cell(solution, member.keys), strict=True):
                found[key][member.label] = share
        return list(found.values())

    def start(self, shares: Sequence[Shares], tie_prices: Array, others: Sequence[Solution] | None = None) -> WarmStart:
        """Undo `shares`. Copies take their originals' values, and what lies outside the cells is that of `others`."""
        by_key, solutions = dict(zip(self.keys, shares, strict=True)), []
        prices = np.append(tie_prices, np.zeros(len(self.problem.rhs) - tie_prices.size))
        for number, member in enumerate(self.members):
            by_cell = {key: by_key[key][member.label] for key in member.keys}
            blocks = by_block(others[number], map(prefix, by_cell)) if others else {}
            blocks |= {prefix(key): share for key, share in by_cell.items()}
            for cell, link in links_of(member.cells):
                if link.source in by_cell:
                    continue
                values = by_key[cell.key if link.source is None else link.source][member.label].variables
                copies = {each.variable: values[each.variable] for each in link.readings if each.variable in values}
                blocks[f"{prefix(cell.key[:-1])}{link.name}."] = Solution(copies, {}, {})
            solutions.append(joined(dict(sorted(blocks.items(), key=lambda item: len(item[0])))))
            for end in member.ends:
                if isinstance(end, LinkEnd) and not end.is_source:
                    prices[end.rows] = _link_prices(end, by_cell)
        return WarmStart(solutions, prices)


def _link_prices(end: LinkEnd, shares: Mapping[Key, Solution]) -> Array:
    """A copy enters one row of each reader, whose multiplier cancels λ."""
    prices = []
    for reading in end.link.readings:
        total = np.zeros(len(reading.ids))
        for duals in filter(None, (shares[cell.key].duals.get(reading.constraint) for cell in end.readers)):
            by_number = dict(zip(duals.keys, duals.values.tolist(), strict=True))
            total += [by_number.get(number, 0.0) for number in reading.ids.tolist()]
        prices.append(reading.coefficient * total)
    return np.concatenate(prices)
