"""Checkpoints of format version 1, which know their problem by its models' values near the start point.

Those marks change with the start and with every correction of a model. So there are three tests, in this order:

1. The marks are those of the present models, or of these from the first release's start. The run goes on.
2. They are those of the models with a correction undone. The checkpoint serves as a start.
3. They agree in all that the other corrections have left alone. It serves as a start too. Where a correction has
   touched every agent, only the case's name and its buses are left to compare.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.cells.assembler import GroupProblem
from opfdist.cells.cell import Cell
from opfdist.engine.formulation import Formulation
from opfdist.formats.checkpoint import Checkpoint
from opfdist.formats.costs import NO_COSTS
from opfdist.grid.changers import KINDS
from opfdist.grid.grid import Grid
from opfdist.grid.network import DcLines, Network
from opfdist.grid.start import start_voltages
from opfdist.methods.base import WarmStart
from opfdist.models.components.profile import Profile
from opfdist.opf.problem import CellProblem
from opfdist.opf.warm_start import points_of
from opfdist.opf.whole import WholeCase
from opfdist.partition.cut import Partition
from opfdist.problem.local import Solution
from opfdist.problem.separable import SeparableProblem
from opfdist.runtime.agents import Agents
from opfdist.runtime.host import Agent
from opfdist.runtime.operations import Effect, On, operation
from opfdist.words import listed

# An agent's marks: 0 and 1 count its variables and rows, 2 is its cost, 3 its rows, 4 to 7 their bounds, and 8 and 9
# its coupling rows, whose numbers depend on the other agents.
_MARKS = 10
_OWN, _ALL_BUT_COST = list(range(8)), [0, 1, *range(3, 8)]
_SAME_BUSES = 0.6  # the share that two readings of one file have in common, at least
_HUGE = 1e12  # at buses of this many times their size, no branch counts as a coupler


def starting_point(
    saved: Checkpoint, formulation: Formulation, agents: Agents, title: str, options: dict[str, Any]
) -> tuple[WarmStart, str] | None:
    """Return the point to go on from, and a note if it is only a start. None if it is of another problem."""
    marks = np.asarray(saved.identity.marks, float)
    present = np.concatenate([[_blend(agents.problem.rhs)], *agents.manage(_marks)])
    if _agree(marks, present):
        return saved.state, ""
    if not isinstance(formulation, CellProblem) or len(marks) != 1 + _MARKS * len(saved.state.solutions):
        return None
    if saved.identity.title.rpartition(",")[0] != title.rpartition(",")[0]:  # all but the number of regions
        return None
    if isinstance(formulation, WholeCase):
        return _in_whole_case(saved, formulation, present, options)
    causes = agents.manage(_corrected_in_region)
    is_alike = len(marks) == len(present) and len(saved.state.prices) == len(agents.problem.rhs)
    if is_alike and any(causes) and _agree_where_untouched(marks, [present], list(map(bool, causes)), _OWN):
        return saved.state, _note(saved, [cause for reason in causes for cause in reason])
    return None


def _in_whole_case(
    saved: Checkpoint, problem: WholeCase, present: Array, options: dict[str, Any]
) -> tuple[WarmStart, str] | None:
    marks, network, grid = np.asarray(saved.identity.marks, float), problem.stated.network, problem.stated.grid
    regions = list(dict.fromkeys(map(_buses, saved.state.solutions)))
    old, new = frozenset[int]().union(*regions), set(network.buses.id.tolist())
    if _is_from_exchange_file(grid):  # any figure of it may be read otherwise now
        causes = ["the reading of RAW, CGMES and UCTE files"]
        return _as_start(saved, problem, causes) if len(old & new) >= _SAME_BUSES * len(old | new) else None
    if old != new:
        return None

    partition = problem.partition
    if network.is_coupler.any() and "partition" not in options and len(regions) > 1:  # the automatic cut has changed
        number_of = {bus: number for number, buses in enumerate(regions) for bus in buses}
        assignment = np.array([number_of[bus] for bus in network.buses.id.tolist()])
        partition = Partition(assignment, list(range(1, len(regions) + 1)))
    causes, candidates, former = _corrected_in(network), [present], problem
    for earlier in _former_networks(network):
        former = problem.on(earlier, partition)
        candidates.append(_marks_here(former.problem))
        if _agree(marks, candidates[-1]):
            return _as_start(saved, problem, causes) if causes else (saved.state, "")

    by_agent = [_corrected_in_agent(member.cells, problem, options) for member in former.members]
    costs = _corrected_costs(problem, options)
    is_touched, compared = list(map(bool, by_agent)), _ALL_BUT_COST if costs else _OWN
    others = costs + [cause for agent_values in by_agent for cause in agent_values]
    has_same_regions = len(regions) == former.regions
    if others and has_same_regions and _agree_where_untouched(marks, candidates, is_touched, compared):
        return _as_start(saved, problem, causes + others)
    return None


def _is_from_exchange_file(grid: Grid) -> bool:
    """A MATPOWER case's branches name no table, and a pandapower net's are identified by their table and index."""
    rows = zip(grid.branch["table"], grid.branch["index"], grid.branch["file_id"], strict=True)
    return any(table and file_id not in ("", f"{table} {index}") for table, index, file_id in rows)


def _corrected_in(network: Network) -> list[str]:
    """Return the corrections that `_former_networks` can undo."""
    found = {"couplers": network.is_coupler.any(), "DC lines that run backwards": (network.dclines.p_min < 0).any()}
    return [cause for cause, is_present in found.items() if is_present]


def _corrected_in_agent(cells: Sequence[Cell], problem: WholeCase, options: dict[str, Any]) -> list[str]:
    """Return the other corrections that may have changed this agent's variables or rows."""
    grid, network = problem.stated.grid, cells[0].network
    schedules = [part.schedule for cell in cells for part in cell.components if isinstance(part, Profile)]
    changers = [
        changer
        for kind in KINDS.values()
        for changer in getattr(grid, kind.element)[kind.column].reindex(network.table(kind.element).id).dropna()
    ]
    added_by_study = grid.gen["own_id"].reindex(network.gens.id) < 0
    found = {
        "outages": not all(cell.is_shown for cell in cells),
        "redispatch in a study": grid.is_study and "objective" in options and added_by_study.any(),
        "scenarios on top of a profile": {"scenarios", "profile"} <= options.keys()
        and any(own.limits_vary.any() or own.is_priced.any() for own in schedules),
        "changers with uneven steps": "control" in options and any(own.law == "table" for own in changers),
    }
    return [cause for cause, applies in found.items() if applies]


def _corrected_costs(problem: WholeCase, options: dict[str, Any]) -> list[str]:
    """Return the corrections that have changed only the objective."""
    grid = problem.stated.grid
    lacks_costs = any(NO_COSTS in note for note in grid.notes)
    found = {
        "a risk weight of 1": options.get("risk_weight", 0) > 0.999,
        "storage in a case without costs": lacks_costs and len(grid.storage) and len(problem.times),
    }
    return [cause for cause, applies in found.items() if applies]


@operation("version_1.corrected", On.AGENT, Effect.NONE)
def _corrected_in_region(agent: Agent) -> list[str]:
    assert isinstance(agent.subproblem, GroupProblem)
    return _corrected_in(agent.subproblem.cells[0].network)


class _ForwardLines(DcLines):
    """DC lines whose losses follow the formula for a forward flow, whichever way they run."""

    @property
    def is_backward(self) -> Array:
        return np.zeros(len(self), bool)

    is_two_way = is_backward


def _former_networks(network: Network) -> Iterator[Network]:
    """Yield the networks that a release may have made of the same case, where they differ from this one."""
    lines, variants = network.dclines, [network.dclines]
    if (lines.p_min < 0).any():  # of a pandapower net's lines, the lower limit was not read
        forward = _ForwardLines(**vars(lines))
        variants = [forward, replace(forward, p_min=np.maximum(lines.p_min, 0))]
    for buses in _former_starts(network):
        is_present = buses is network.buses and not _corrected_in(network)
        buses = replace(buses, size=buses.size * _HUGE) if network.is_coupler.any() else buses
        yield from (replace(network, buses=buses, dclines=variant) for variant in variants if not is_present)


def _former_starts(network: Network) -> Iterator[Any]:
    """The first release's flat start pulled all buses alike towards 1 pu, whatever their sizes."""
    yield (buses := network.buses)
    vm, va = start_voltages(replace(network, buses=replace(buses, size=np.ones(len(buses)))))
    if not np.array_equal([vm, va], [buses.vm_start, buses.va_start]):
        yield replace(buses, vm_start=vm, va_start=va)


def _buses(solution: Solution) -> frozenset[int]:
    """Return the numbers of an agent's own buses. Auxiliary nodes have texts as their keys."""
    balances = (entries for name, entries in solution.duals.items() if name.rpartition(".")[2] == "p_balance")
    return frozenset(key for entries in balances for key in entries.keys if isinstance(key, int))


def _as_start(saved: Checkpoint, problem: WholeCase, causes: list[str]) -> tuple[WarmStart, str]:
    """The regions and the cells may differ from those of the checkpoint."""
    points = points_of(problem.cells, saved.state, {}, 1 / problem.cells[0].weight)
    return problem.start_at(points), _note(saved, causes)


def _note(saved: Checkpoint, causes: list[str]) -> str:
    return (
        f"The checkpoint {saved.path} is from an earlier opfdist, and its model has since been corrected "
        f"({listed(list(dict.fromkeys(causes)))}). Its point serves only as a start."
    )


def _agree(one: Array, other: Array) -> bool:
    """Another machine may round a sine differently."""
    return one.shape == other.shape and np.allclose(one, other, 1e-10, 1e-9)


def _agree_where_untouched(marks: Array, candidates: list[Array], is_touched: list[bool], compared: list[int]) -> bool:
    """Return whether, for one of the candidates, the checkpoint has the marks of each agent that is untouched."""
    stored = marks[1:].reshape(-1, _MARKS)[:, compared]
    by_agent = (own[1:].reshape(-1, _MARKS)[:, compared] for own in candidates)
    return any(
        all(np.isclose(stored, agent, 1e-10, 1e-9).all(axis=1).any() for agent in own[~np.array(is_touched)])
        for own in by_agent
        if len(own) == len(is_touched)
    )


def _marks_here(problem: SeparableProblem) -> Array:
    """Return a problem's marks without agents, by building one part at a time in this process."""
    return np.concatenate([[_blend(problem.rhs)], *(_marks(Agent(part)) for part in problem.parts)])


@operation("version_1.marks", On.AGENT, Effect.NONE)
def _marks(agent: Agent) -> Array:
    """Blend the bounds, and the functions at a point off the start, where no term vanishes by symmetry."""
    local, nlp = agent.local, agent.local.nlp
    probe = np.clip(nlp.start + 0.01 * np.sin(np.arange(nlp.size) + 1), nlp.lower, nlp.upper)
    with np.errstate(all="ignore"):
        cost, rows = local.functions.values(probe)
    bounds = (nlp.lower, nlp.upper, nlp.row_lower, nlp.row_upper)
    blends = map(_blend, (np.array([cost]), rows, *bounds, local.coupling.rows, local.coupling.times(probe)))
    return np.array([nlp.size, nlp.row_count, *blends], float)


def _blend(values: Array) -> float:
    """Return a sum in which each place has its own weight. asinh keeps a huge entry from hiding the others."""
    finite = np.nan_to_num(np.arcsinh(values), nan=0.0, posinf=100.0, neginf=-100.0)
    return float(finite @ np.cos(np.arange(len(finite))))
