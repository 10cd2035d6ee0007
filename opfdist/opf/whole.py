"""A case that the coordinator has read. It cuts the grid, and reports and checks each answer on the uncut one."""

import math
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from opfdist.cells.assembler import Group, Interconnections, assemble
from opfdist.cells.cell import Cell, Key
from opfdist.cells.model import Customize
from opfdist.cells.state import gather
from opfdist.engine.formulation import Diagnosis, Findings, Formulation
from opfdist.engine.result import ResultData
from opfdist.grid.network import Network
from opfdist.methods.base import WarmStart
from opfdist.models.component import State
from opfdist.opf.case import Case, Change
from opfdist.opf.diagnosis import advised, capacity_shortage, diagnose_case, whole_agents
from opfdist.opf.findings import case_findings
from opfdist.opf.limits import limits_table, merged_limits
from opfdist.opf.problem import CellAnswer, CellProblem, Shares
from opfdist.opf.warm_start import Point, across_cut, read_points
from opfdist.partition.cut import Cut, Partition, cut
from opfdist.problem.separable import SeparableProblem
from opfdist.region_agent.answers import BindingLimit, binding_limits
from opfdist.runtime.agents import Agents


def border_of(network: Network, regions: Cut) -> Interconnections:
    return Interconnections(1 / np.abs(network.branches.z_from[regions.ties]), len(regions.dclines))


class WholeCase(CellProblem):
    """The tables show the `partition`. With `is_central` the grid is not cut by it, and all cells are one agent.

    `require_memory` may refuse a case before its agents are made. A new `edition` makes them run `customize` again.
    """

    stated: Case

    def __init__(
        self,
        case: Case,
        partition: Partition,
        is_central: bool = False,
        customize: Customize | None = None,
        require_memory: Callable[[Case], None] = lambda _: None,
        edition: int = 0,
    ) -> None:
        self.partition, self._is_central, self._customize = partition, is_central, customize
        self._require_memory, self._edition = require_memory, edition
        self.case, self.model, self.notes = case.grid.name, case.form.name, case.grid.notes
        cut_by = Partition(0 * partition.assignment, [1]) if is_central else partition
        self.cut = cut(case.network, cut_by, case.form.has_tap_in_impedance)
        self._networks = {region.label: region.network for region in self.cut.regions}
        if not is_central:
            networks = list(self._networks.values())
            case = replace(case, dimensions=tuple(part.grouped(networks, case.form) for part in case.dimensions))
        self.stated, self._border = case, border_of(case.network, self.cut)
        copies = (part.count for part in case.dimensions if part.adds_rows and part.times is None)
        self.buses_a_period = len(case.network.buses) * math.prod(copies)
        self.regions, self.rows_a_cell = len(self._networks), len(self._border.weights(1, case.form))

    def changed(self, change: Change) -> Self:
        return self.restated(change.applied(self.stated, self._networks))

    def restated(self, case: Case) -> Self:
        """Return the problem of another case on the same network."""
        other = copy(self)
        for name in ("_assembled", "cells"):
            vars(other).pop(name, None)
        other.stated = case
        return other

    def on(self, network: Network, partition: Partition) -> "WholeCase":
        """Return the same case on another network of the same elements, or in other regions."""
        return WholeCase(replace(self.stated, network=network), partition, self._is_central, self._customize)

    def of(self, case: Case, partition: Partition | None = None) -> "WholeCase":
        """Return the problem of another case with the same buses, by default in the same regions."""
        return WholeCase(case, partition or self.partition, self._is_central, self._customize, self._require_memory)

    @cached_property
    def cells(self) -> list[Cell]:
        """Those of the uncut grid."""
        return self.stated.cells()

    @cached_property
    def _assembled(self) -> tuple[list[Group], SeparableProblem]:
        self._require_memory(self.stated)
        cells = [self.stated.cells(network) for network in self._networks.values()]
        cells = [[replace(cell, group=()) for cell in cells[0]]] if self._is_central else cells
        return assemble(self.cut.regions, cells, self._border, self._customize, self._edition)

    @property
    def members(self) -> list[Group]:
        return self._assembled[0]

    @property
    def problem(self) -> SeparableProblem:
        return self._assembled[1]

    @property
    def keys(self) -> list[Key]:
        return [cell.key for cell in self.cells]

    @property
    def times(self) -> pd.DatetimeIndex:
        found = (dimension.times for dimension in self.stated.dimensions if dimension.times is not None)
        return next(found, pd.DatetimeIndex([]))

    def links_periods(self, agents_for: Callable[[Formulation], Agents]) -> bool:
        return self._customize is not None or bool(self.stated.links_in_time())

    def uncut(self, case: Case) -> "WholeCase":
        """Return a case on the same grid as one agent, with tables that still show the regions."""
        return WholeCase(case, self.partition, is_central=True)

    def states(self, shares: Mapping[Key, Shares]) -> dict[Key, State]:
        return {
            cell.key: gather(cell, ((self._networks[label], share) for label, share in shares[cell.key].items()))
            for cell in self.cells
        }

    def binding_limits(self, agents: Agents) -> list[BindingLimit]:
        return [limit for reply in agents.manage(binding_limits) for limit in reply]

    def report(self, answer: CellAnswer) -> Findings:
        case, states = self.stated, list(self.states(answer.shares).values())
        found = case_findings(case, states, self.partition, {limit.key for limit in answer.limits})
        limits = merged_limits(limits_table(case, answer.limits), list(case.labels(self.cells[0])))
        return replace(found, tables=found.tables | {"limits": limits})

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

    def warm_start(self, result: ResultData) -> WarmStart:
        """Any method, form, partition and periods will do."""
        return self.start_at(read_points(self.cells, result))

    def start_at(self, points: Sequence[Point]) -> WarmStart:
        """Divide among the agents a point of each cell of the uncut grid."""
        cells = self.cells
        shares, prices = zip(*(across_cut(*pair, self.cut) for pair in zip(cells, points, strict=True)), strict=True)
        return self.start(shares, np.concatenate(prices))
