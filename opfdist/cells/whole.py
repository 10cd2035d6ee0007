"""A case that the coordinator has read. It cuts the grid, and reports and checks each answer on the uncut one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from opfdist.cells.advice import advised
from opfdist.cells.assembler import Border, assemble
from opfdist.cells.case import Case
from opfdist.cells.cell import Cell, Key
from opfdist.cells.diagnosis import diagnose_case, whole_agents
from opfdist.cells.findings import case_findings
from opfdist.cells.limits import limits_table, merged_limits, own_limits
from opfdist.cells.model import Customize
from opfdist.cells.problem import CellProblem, Change, Shares
from opfdist.cells.shortage import capacity_shortage
from opfdist.cells.starts.across import across_cut
from opfdist.cells.starts.point import read_points
from opfdist.cells.state import gather
from opfdist.engine.formulation import Diagnosis, Findings
from opfdist.grid.network import Network
from opfdist.grid.start import start_voltages
from opfdist.methods.base import WarmStart, fetch_solutions
from opfdist.models.component import State
from opfdist.partition.cut import Cut, Partition, cut
from opfdist.problem.local import Solution
from opfdist.problem.separable import SeparableProblem
from opfdist.report.result import Result
from opfdist.runtime.agents import Agents


def border_of(network: Network, regions: Cut) -> Border:
    return Border(1 / np.abs(network.branches.z_from[regions.ties]), len(regions.dclines))


class WholeCase(CellProblem):
    """The tables show the `partition`. With `is_central` the grid is not cut by it, and all cells are one agent."""

    stated: Case

    def __init__(
        self,
        case: Case,
        partition: Partition,
        is_central: bool = False,
        customize: Customize | None = None,
        change: Change | None = None,
    ) -> None:
        self.read, self._partition, self._customize = case, partition, customize
        self._is_central = is_central
        self.case, self.model, self.notes = case.grid.name, case.form.name, case.grid.notes
        cut_by = Partition(0 * partition.assignment, [1]) if is_central else partition
        self.cut = cut(case.network, cut_by, case.form.has_tap_in_impedance)
        self._networks = {region.label: region.network for region in self.cut.regions}
        if not is_central:
            networks = list(self._networks.values())
            self.read = replace(case, dimensions=tuple(own.grouped(networks, case.form) for own in case.dimensions))
        self.stated = change(self.read, None) if change else self.read
        border, cells = border_of(case.network, self.cut), self._regional_cells()
        self.members, self.problem = assemble(self.cut.regions, list(cells.values()), border, customize)
        self.regions, self.rows_a_cell = len(cells), len(border.weights(1, case.form))
        self.keys = [cell.key for cell in next(iter(cells.values()))]

    def _regional_cells(self) -> dict[int | str, list[Cell]]:
        cells = {label: self.stated.cells(network) for label, network in self._networks.items()}
        return {1: [replace(cell, group=()) for cell in cells[1]]} if self._is_central else cells

    def _state(self, cell: Cell, shares: Shares) -> State:
        return gather(cell, ((self._networks[label], share) for label, share in shares.items()))

    def states(self, solutions: Sequence[Solution]) -> dict[Key, State]:
        pairs = zip(self.stated.cells(), self.shares(solutions), strict=True)
        return {cell.key: self._state(cell, shares) for cell, shares in pairs}

    def report(self, agents: Agents, shares: Sequence[Shares] | None = None, change: Change | None = None) -> Findings:
        case, shares = (
            change(self.read, None) if change else self.stated,
            shares or self.shares(fetch_solutions(agents)),
        )
        states = [self._state(cell, own) for cell, own in zip(case.cells(), shares, strict=True)]
        return self.with_row_count(case_findings(case, states, self._partition))

    def limits(self, agents: Agents) -> pd.DataFrame:
        rows = [row for own in agents.manage(own_limits, [None] * len(agents)) for row in own]
        return merged_limits(limits_table(self.stated, rows), list(self.stated.labels(self.stated.cells()[0])))

    def restate(self, agents: Agents, change: Change, shares: Shares) -> None:
        self.stated = change(self.read, self._state(self.stated.cells()[0], shares))
        cells = {(label, cell.key): cell for label, own in self._regional_cells().items() for cell in own}
        messages = [[cells[member.label, key] for key in member.keys] for member in self.members]
        agents.update(_set_data, messages, complete=True)

    def with_former_start(self) -> SeparableProblem | None:
        """The flat start then pulled all buses alike towards 1 pu, whatever their sizes."""
        network, buses = self.read.network, self.read.network.buses
        vm, va = start_voltages(replace(network, buses=replace(buses, size=np.ones(len(buses)))))
        if np.array_equal([vm, va], [buses.vm_start, buses.va_start]):
            return None
        case = replace(self.read, network=replace(network, buses=replace(buses, vm_start=vm, va_start=va)))
        return WholeCase(case, self._partition, self._is_central, self._customize).problem

    def obstacle(self, deadline: float) -> Diagnosis | None:
        case = self.stated
        if self._customize or any(component.eases_balance for component in case.components):
            return None  # such a model holds sources that the grid's tables do not show
        found = capacity_shortage(case.network, case.form) if case.peak is None else None
        found = found or next(filter(None, (dimension.obstacle(case, deadline) for dimension in case.dimensions)), None)
        return self._advised(found, deadline)

    def diagnose(self, agents: Agents, deadline: float) -> Diagnosis | None:
        return self._advised(diagnose_case(self.stated, self._customize, deadline), deadline)

    def _advised(self, found: Diagnosis | None, deadline: float) -> Diagnosis | None:
        return found and advised(found, whole_agents(self.stated, self._customize), self.keys, deadline)

    def warm_start(self, result: Result) -> WarmStart:
        """Any method, form, partition and periods will do."""
        cells = self.stated.cells()
        points = read_points(cells, result)
        shares, prices = zip(*(across_cut(*pair, self.cut) for pair in zip(cells, points, strict=True)), strict=True)
        return self.start(shares, np.concatenate(prices))


def _set_data(group: Any, cells: Sequence[Cell]) -> None:
    group.built.set_data(cells)
