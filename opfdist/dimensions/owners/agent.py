"""The agent of a split region: its recipe, which holds none of its data, and its answers to the coordinator."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.cells.assembler import Border, Group, GroupProblem
from opfdist.cells.cell import Key
from opfdist.cells.check import group_of
from opfdist.cells.diagnosis import own_relaxed_limits
from opfdist.cells.limits import limits_table, merged_limits, own_limits
from opfdist.cells.problem import Change
from opfdist.cells.relaxed import WORKING_COLUMNS
from opfdist.cells.state import by_cell
from opfdist.dimensions.options import Statement
from opfdist.dimensions.owners.owner import Owner
from opfdist.engine.formulation import Findings
from opfdist.errors import InputError
from opfdist.formats.periods.profile import ProfileTable
from opfdist.formats.split.folder import RegionFile
from opfdist.methods.base import Method, own_solution
from opfdist.problem.local import Solution
from opfdist.runtime.host import Agent

_BYTES_AN_ELEMENT = 100


@dataclass(frozen=True)
class FilePart:
    file: RegionFile
    keys: Sequence[Key]
    border: Border
    statement: Statement
    profile: ProfileTable | None  # the times, and the columns that hold for all regions
    method: Method
    cells = ends = ()

    @property
    def label(self) -> int | str:
        return self.file.label

    @property
    def name(self) -> str:
        return f"region {self.label}"

    @property
    def size(self) -> int:
        try:
            return len(self.keys) * (1 + self.file.find().stat().st_size // _BYTES_AN_ELEMENT)
        except (InputError, OSError):  # it is on another machine
            return 1

    def build(self) -> GroupProblem:
        piece, path = self.file.read(), self.file.find()
        if piece.keep_results and self.method.gathers_problems:
            cause = f"the method {self.method.name} takes each region's whole problem"
            raise InputError(f"{path} has keep_results set, but {cause}.")
        if piece.keep_results and self.statement.horizon:
            raise InputError(
                f"{path} has keep_results set, but a horizon sends each step's solution to the coordinator."
            )
        if piece.keep_results and self.statement.discrete:
            raise InputError(f"{path} has keep_results set, but discrete sends the positions to the coordinator.")
        owner = Owner(piece, path.absolute(), self.statement, self.profile, len(self.border.admittances))
        cells = owner.stated.cells(owner.region.network)
        if [cell.key for cell in cells] != list(self.keys):
            raise InputError(f"{path}: a split folder takes periods, but no {owner.stated.dimensions[0].plural}.")
        ends: list[Any] = self.border.ends(owner.region, cells)
        problem = Group(self.name, self.label, cells, ends, self.statement.customize).build()
        problem.kept["owner"] = owner
        return problem


def _owner(agent: Agent) -> Owner:
    owner: Owner = group_of(agent).kept["owner"]
    return owner


def keeps_results(agent: Agent, _: None) -> bool:
    return _owner(agent).piece.keep_results


def restate(group: GroupProblem, message: tuple[Change, Solution]) -> None:
    owner = group.kept["owner"]
    owner.restate(*message)
    group.built.set_data(owner.stated.cells(owner.region.network))


def terminals(agent: Agent, message: tuple[Sequence[Solution], Change | None]) -> Array:
    """Begin a report: on the agent's current point, or on the cells' solutions that the coordinator has kept."""
    shares, change = message
    keys = [cell.key for cell in group_of(agent).cells]
    return _owner(agent).terminals(shares or by_cell(own_solution(agent), keys), change)


def readings(agent: Agent, far: Array) -> tuple[Array, Array]:
    return _owner(agent).readings(far)


def report(agent: Agent, far: tuple[Array, Array]) -> Findings:
    return _owner(agent).report(*far)


def limits(agent: Agent, _: None) -> pd.DataFrame | None:
    owner = _owner(agent)
    table = limits_table(owner.stated, own_limits(agent, None))
    if owner.piece.keep_results:
        owner.keep({"limits": merged_limits(table, ["time"] * ("time" in table))})
    return None if owner.piece.keep_results else table


def relaxed_limits(agent: Agent, _: None) -> pd.DataFrame:
    """A region that keeps its results says only what kinds of limit have to give, and when."""
    owner = _owner(agent)
    table = own_relaxed_limits(agent, owner.stated)
    if not owner.piece.keep_results or table.empty:
        return table
    owner.keep({"relaxed": table.drop(columns=list(WORKING_COLUMNS))})
    hidden = dict.fromkeys(("limit", "needed", "excess", "cost"), np.nan)
    return table.assign(element="region", id=owner.piece.label, **hidden)
