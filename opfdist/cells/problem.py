"""The OPF of any cells as a Formulation. What differs is only who holds the grid's tables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.cells.case import Case
from opfdist.cells.cell import Cell, Key, links_of, prefix
from opfdist.cells.check import check_by_agents
from opfdist.cells.directions import with_one_direction
from opfdist.cells.ends import End, Seam
from opfdist.cells.state import by_block, by_cell, joined
from opfdist.engine.formulation import Findings, Formulation
from opfdist.methods.base import WarmStart
from opfdist.models.component import State
from opfdist.problem.local import Solution
from opfdist.report.result import Result
from opfdist.results.check import Violation
from opfdist.runtime.agents import Agents

Shares = dict[int | str, Solution]  # one cell's solution in each region
Change = Callable[[Case, State | None], Case]  # makes another case of the one that was read, given a cell's state


class Member(Protocol):
    """What the coordinator knows of an agent. If the agent reads its own data, it has no `cells` and `ends` here."""

    @property
    def label(self) -> int | str: ...
    @property
    def keys(self) -> Sequence[Key]: ...
    @property
    def cells(self) -> Sequence[Cell]: ...
    @property
    def ends(self) -> Sequence[End]: ...


class CellProblem(Formulation):
    members: Sequence[Member]
    keys: Sequence[Key]
    rows_a_cell: int  # its coupling rows between regions
    stated: Case | None = None  # as the agents hold it now, if the coordinator has read it
    wants_tables = True
    own_check = staticmethod(check_by_agents)

    def report(self, agents: Agents, shares: Sequence[Shares] | None = None, change: Change | None = None) -> Findings:
        """Return the findings at the agents' current point, or else at these shares of a changed case."""
        raise NotImplementedError

    def limits(self, agents: Agents) -> pd.DataFrame | None:
        """Return the limits that bind at the agents' current point, unless all regions keep them."""
        raise NotImplementedError

    def restate(self, agents: Agents, change: Change, shares: Shares) -> None:
        """Give the agents' models the data of a changed case, which starts from one cell's shares."""
        raise NotImplementedError

    def violation(self, agents: Agents) -> Violation:
        return check_by_agents(agents)

    def findings(self, agents: Agents, prices: Array, state: WarmStart | None) -> Findings:
        shares = self.shares(state.solutions) if state and self.stated and self.wants_tables else None
        found = self.report(agents, shares) if self.wants_tables else Findings(self.violation(agents), {})
        limits = self.limits(agents)
        return found if limits is None else replace(found, tables=found.tables | {"limits": limits})

    def realised(self, result: Result, agents: Agents, solve_again: Callable[[Result], Result]) -> Result:
        case = self.stated  # None for a split folder, whose owners must be asked
        if case is not None and not case.network.dclines.is_two_way.any():
            return result
        return with_one_direction(result, agents, solve_again, case is not None and case.form.is_relaxed)

    def with_row_count(self, findings: Findings) -> Findings:
        """A problem with dimensions also reports its number of coupling rows."""
        more = {"coupling_rows": len(self.problem.rhs)} if self.keys != [()] else {}
        return replace(findings, extras=findings.extras | more)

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
            own = {key: by_key[key][member.label] for key in member.keys}
            blocks = by_block(others[number], map(prefix, own)) if others else {}
            blocks |= {prefix(key): share for key, share in own.items()}
            for cell, link in links_of(member.cells):
                if link.source in own:
                    continue
                values = by_key[cell.key if link.source is None else link.source][member.label].variables
                copies = {each.variable: values[each.variable] for each in link.readings if each.variable in values}
                blocks[f"{prefix(cell.key[:-1])}{link.name}."] = Solution(copies, {}, {})
            solutions.append(joined(dict(sorted(blocks.items(), key=lambda item: len(item[0])))))
            for end in member.ends:
                if isinstance(end, Seam) and not end.is_source:
                    prices[end.rows] = _seam_prices(end, own)
        return WarmStart(solutions, prices)


def _seam_prices(seam: Seam, shares: Mapping[Key, Solution]) -> Array:
    """A copy enters one row of each reader, whose multiplier cancels λ."""
    prices = []
    for reading in seam.link.readings:
        total = np.zeros(len(reading.ids))
        for duals in filter(None, (shares[cell.key].duals.get(reading.constraint) for cell in seam.readers)):
            by_number = dict(zip(duals.keys, duals.values.tolist(), strict=True))
            total += [by_number.get(number, 0.0) for number in reading.ids.tolist()]
        prices.append(reading.coefficient * total)
    return np.concatenate(prices)
