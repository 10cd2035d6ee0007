"""The agent of a region in a split folder: how it is built from its file, and the operations that it answers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from opfdist.arrays import Array
from opfdist.cells.assembler import Group, GroupProblem, Interconnections
from opfdist.cells.cell import Key
from opfdist.cells.ends import End, pool_ends
from opfdist.cells.state import by_cell
from opfdist.dimensions.options import Statement
from opfdist.errors import InputError
from opfdist.federation.messages import Columns, EndValues, OwnersChange, Report, to_columns
from opfdist.federation.outages import Listing, Stock, Survey
from opfdist.federation.owner import Overview, Owner, SharedTables, Terms, without_risk
from opfdist.formats.split.folder import RegionFile
from opfdist.methods.base import Method, own_solution
from opfdist.opf.diagnosis import WORKING_COLUMNS, relaxed_limits
from opfdist.problem.local import Solution
from opfdist.problem.separable import Subproblem
from opfdist.region_agent.answers import BindingLimit, binding_limits, group_of
from opfdist.region_agent.edits import relaxations
from opfdist.runtime.host import Agent
from opfdist.runtime.operations import Effect, On, operation

_BYTES_AN_ELEMENT = 100


@dataclass(frozen=True)
class FilePart:
    """Tells an agent where its region's file is, and what problem to state on it. It holds no region's data."""

    file: RegionFile
    position: int  # among the regions
    region_count: int
    keys: Sequence[Key]
    border: Interconnections
    statement: Statement
    shared: SharedTables
    method: Method
    edition: int = 0  # for each, the owner reads its files again
    terms: Terms | None = None  # until they are settled, the agent builds only its first cell, and is not solved
    changes: tuple[OwnersChange, ...] = ()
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
        return self._problem(Owner(piece, path.absolute(), self.statement, self.shared, self.border))

    def renew(self, old: Subproblem) -> GroupProblem | None:
        is_current = isinstance(old, GroupProblem) and old.group.edition == self.edition
        return self._problem(old.owner, old) if isinstance(old, GroupProblem) and is_current else None

    def _problem(self, owner: Owner, old: GroupProblem | None = None) -> GroupProblem:
        if self.terms is None:
            cells = [replace(owner.stated.cells(owner.region.network)[0], pools=())]
        else:
            owner.agree(self.terms, is_first=not self.position)
            owner.stated = owner.changed(self.changes)
            owner.stated.require_memory(processes=1)
            cells = owner.stated.cells(owner.region.network)
        cells = list(map(without_risk, cells)) if self.position else cells
        if [cell.key for cell in cells] != list(self.keys):
            raise InputError(f"{self.file.find()}: its periods, scenarios or outages are not those of the folder.")
        tie_rows = len(self.border.weights(len(cells), cells[0].form))
        ends: list[End] = [
            *self.border.ends(owner.region, cells),
            *pool_ends(cells, self.position, self.region_count, tie_rows),
        ]
        customize = None if self.terms is None else self.statement.customize
        group = Group(self.name, self.label, cells, ends, customize, self.edition)
        problem = (old and old.renewed(group)) or group.build()
        problem.is_spent |= self.terms is None
        problem.owner = owner
        return problem


def _owner(agent: Agent) -> Owner:
    owner: Owner = group_of(agent).owner
    return owner


@operation("owner.keeps_results", On.AGENT, Effect.NONE)
def keeps_results(agent: Agent) -> bool:
    return _owner(agent).piece.keep_results


@operation("owner.links_periods", On.AGENT, Effect.NONE)
def links_periods(agent: Agent) -> bool:
    """Return whether the owner's periods must be solved together. One who keeps the results writes them at once."""
    return _owner(agent).piece.keep_results or bool(_owner(agent).stated.links_in_time())


@operation("owner.limits", On.AGENT)
def limits(agent: Agent) -> list[BindingLimit]:
    return [] if _owner(agent).piece.keep_results else binding_limits(agent)


@operation("owner.overview", On.AGENT, Effect.NONE)
def overview(agent: Agent, kinds: list[str]) -> Overview:
    return _owner(agent).overview(kinds)


@operation("owner.survey", On.AGENT, Effect.NONE)
def survey(agent: Agent, listing: Listing) -> Survey:
    """Look up the listed elements, and say into which pieces each outage leaves the region."""
    return _owner(agent).outages(listing).survey()


@operation("owner.stocks", On.AGENT, Effect.NONE)
def stocks(agent: Agent, listing: Listing) -> list[Stock]:
    """Return what is left in the region's pieces after each of these outages, which split the grid."""
    outages = _owner(agent).outages(listing)
    return [outages.stock(name) for name in dict.fromkeys(row.outage for row in listing.rows)]


class Point(NamedTuple):
    """The point on which an owner is to report."""

    shares: list[Solution]  # of each cell, as the coordinator has kept them; none stands for the agent's current point
    changes: list[OwnersChange]


class FarEnds(NamedTuple):
    """What an owner needs to finish its tables."""

    readings: Array
    price_parts: Array
    limits: list[BindingLimit]  # those that this region has sent
    is_secured: bool  # whether the point is an optimum with outages, so that these get their tables


@operation("owner.terminals", On.AGENT)
def terminals(agent: Agent, point: Point) -> EndValues:
    keys = [cell.key for cell in group_of(agent).cells]
    return _owner(agent).terminals(point.shares or by_cell(own_solution(agent), keys), point.changes)


@operation("owner.readings", On.AGENT)
def readings(agent: Agent, far: Array) -> tuple[EndValues, Array]:
    return _owner(agent).readings(far)


@operation("owner.report", On.AGENT)
def report(agent: Agent, far: FarEnds) -> Report:
    owner = _owner(agent)
    binding = binding_limits(agent) if owner.piece.keep_results else far.limits
    return owner.report(far.readings, far.price_parts, binding, far.is_secured)


@operation("owner.limits_that_give", On.AGENT)
def limits_that_give(agent: Agent) -> Columns:
    """Return the limits that a diagnosis relaxed. A region that keeps its results says only their kinds and times."""
    owner = _owner(agent)
    table = relaxed_limits(owner.stated, group_of(agent).cells, own_solution(agent), relaxations(agent))
    if owner.piece.keep_results and not table.empty:
        owner.keep({"relaxed": table.drop(columns=list(WORKING_COLUMNS))})
        hidden = dict.fromkeys(("limit", "needed", "excess", "cost"), np.nan)
        table = table.assign(element="region", id=owner.piece.label, file_id="", **hidden)
    return to_columns(table)
