"""The agent of a split region: its recipe, which holds none of its data, and its answers to the coordinator."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from opfdist.agent.answers import BindingLimit, binding_limits, group_of
from opfdist.agent.edits import relaxations
from opfdist.arrays import Array
from opfdist.cells.assembler import Border, Group, GroupProblem
from opfdist.cells.cell import Key
from opfdist.cells.state import by_cell
from opfdist.dimensions.options import Statement
from opfdist.engine.formulation import Findings
from opfdist.errors import InputError
from opfdist.federation.owner import Owner
from opfdist.formats.periods.profile import ProfileTable
from opfdist.formats.split.folder import RegionFile
from opfdist.methods.base import Method, own_solution
from opfdist.opf.case import Change
from opfdist.opf.relaxed import WORKING_COLUMNS, relaxed_limits
from opfdist.problem.local import Solution
from opfdist.problem.separable import Subproblem
from opfdist.runtime.host import Agent
from opfdist.runtime.operations import Effect, On, operation

_BYTES_AN_ELEMENT = 100


@dataclass(frozen=True)
class FilePart:
    file: RegionFile
    keys: Sequence[Key]
    border: Border
    statement: Statement
    profile: ProfileTable | None  # the times, and the columns that hold for all regions
    method: Method
    edition: int = 0  # for each, the owner reads its files again
    changes: tuple[Change, ...] = ()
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
        return self._problem(Owner(piece, path.absolute(), self.statement, self.profile, len(self.border.admittances)))

    def renew(self, old: Subproblem) -> GroupProblem | None:
        is_current = isinstance(old, GroupProblem) and old.group.edition == self.edition
        return self._problem(old.owner, old) if isinstance(old, GroupProblem) and is_current else None

    def _problem(self, owner: Owner, old: GroupProblem | None = None) -> GroupProblem:
        owner.stated = owner.changed(self.changes)
        cells = owner.stated.cells(owner.region.network)
        if [cell.key for cell in cells] != list(self.keys):
            kind = owner.stated.dimensions[0].plural
            raise InputError(f"{self.file.find()}: a split folder takes periods, but no {kind}.")
        ends: list[Any] = self.border.ends(owner.region, cells)
        group = Group(self.name, self.label, cells, ends, self.statement.customize, self.edition)
        problem = (old and old.renewed(group)) or group.build()
        problem.owner = owner
        return problem


def _owner(agent: Agent) -> Owner:
    owner: Owner = group_of(agent).owner
    return owner


@operation("owner.keeps_results", On.AGENT, Effect.NONE)
def keeps_results(agent: Agent) -> bool:
    return _owner(agent).piece.keep_results


@operation("owner.limits", On.AGENT)
def limits(agent: Agent) -> list[BindingLimit]:
    return [] if _owner(agent).piece.keep_results else binding_limits(agent)


def terminals(agent: Agent, message: tuple[Sequence[Solution], Sequence[Change]]) -> Array:
    """Begin a report: on the agent's current point, or on the cells' solutions that the coordinator has kept."""
    shares, changes = message
    keys = [cell.key for cell in group_of(agent).cells]
    return _owner(agent).terminals(shares or by_cell(own_solution(agent), keys), changes)


def readings(agent: Agent, far: Array) -> tuple[Array, Array]:
    return _owner(agent).readings(far)


def report(agent: Agent, message: tuple[Array, Array, list[BindingLimit]]) -> Findings:
    """End a report, with the other sides' readings and the limits that this region has sent."""
    owner, (far, price_parts, sent) = _owner(agent), message
    return owner.report(far, price_parts, binding_limits(agent) if owner.piece.keep_results else sent)


def limits_that_give(agent: Agent) -> pd.DataFrame:
    """A region that keeps its results says only what kinds of limit have to give, and when."""
    owner = _owner(agent)
    table = relaxed_limits(owner.stated, group_of(agent).cells, own_solution(agent), relaxations(agent))
    if not owner.piece.keep_results or table.empty:
        return table
    owner.keep({"relaxed": table.drop(columns=list(WORKING_COLUMNS))})
    hidden = dict.fromkeys(("limit", "needed", "excess", "cost"), np.nan)
    return table.assign(element="region", id=owner.piece.label, **hidden)
