"""The powers that a feeder can exchange at its interface, within all its limits.

The outline starts from the points that lie farthest in twelve directions. Then its longest side is split, again and
again, at the boundary point that lies across from the side's middle. So it follows hollows too, which losses cause.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from opfdist.applications.alone import CellSolver, Optimum, cell_solver, require_study
from opfdist.applications.arguments import RegionArguments
from opfdist.arrays import Array
from opfdist.cells.cell import Cell
from opfdist.cells.check import snapshot
from opfdist.dimensions.read import case_of, statement_for, warn_of_stored_mismatch
from opfdist.engine.engine import Clock
from opfdist.engine.plain import to_plain
from opfdist.errors import InputError, suggest
from opfdist.formats.inputs import protecting_inputs
from opfdist.formats.load import read_grid
from opfdist.formats.results.folder import require_writable
from opfdist.grid.grid import Grid
from opfdist.grid.study.alone import Hierarchy, Subgrid
from opfdist.grid.study.keys import is_whole
from opfdist.models.components.costs import Costs
from opfdist.models.components.exchange import Exchange, ImportDirection, imports
from opfdist.opf.case import Case
from opfdist.options import Reading, takes
from opfdist.partition.operators import asks_for_operators, with_operators
from opfdist.report.result import Result
from opfdist.results.stack import stack
from opfdist.runtime.interrupts import deferred_interrupts, deferred_termination, interrupted
from opfdist.words import counted, listed

_DIRECTIONS = 12  # 30° apart
_FIRST_TRIES = 3  # if this many directions give no point, the feeder counts as infeasible
_MOST_POINTS = 10_000  # each is an AC OPF, and this many lie about as close as points that count as one
_SAME = 1e-4  # points nearer than this share of the interfaces' rating count as one


@dataclass(frozen=True, eq=False)
class _Vertex:
    power: complex  # imported, in per unit
    optimum: Optimum


class _Boundary:
    """Finds points on the boundary of a feeder's P-Q region. They share one model, which takes each new direction.

    Each solve starts afresh. From a neighbouring point it would often end at a local optimum inside the region.
    """

    def __init__(self, solver: CellSolver, cell: Cell, sources: Array) -> None:
        self._solver, self._cell, self._sources, self.solves = solver, cell, sources, 0

    def farthest(self, direction: complex, through: complex | None = None) -> _Vertex | None:
        """Return the import that lies farthest in a direction: anywhere, or on the line through a point."""
        goal = Exchange(self._sources), ImportDirection(self._sources, direction, through)
        self.solves += 1
        cell = replace(self._cell, components=(*self._cell.components, *goal), emphasis=0.0)
        optimum = self._solver.solve([cell])
        return None if optimum is None else _Vertex(complex(imports(optimum.states[0]).sum()), optimum)


@takes(RegionArguments)
@deferred_termination()
@protecting_inputs()
def feasible_region(arguments: RegionArguments) -> Result:
    """Return the outline of the P and Q that a study's feeder can import, as the table `pq_region` of a Result.

    They are metered at the bus above it, which is held at `voltage` in per unit: by default the middle of its limits.
    A feeder with several interfaces has their sum, and the grids below it take part. Each of the up to `points` points
    is a solved AC OPF. With a profile, each period has an outline. `operating_point` holds the study's optimum.
    """
    voltage, points, out = arguments.voltage, arguments.points, arguments.out
    if points < _DIRECTIONS:
        raise InputError(f"points must be {_DIRECTIONS} or more, not {points}.")
    if points > _MOST_POINTS:
        raise InputError(
            f"points must be at most {_MOST_POINTS}, not {points}, because each is an AC OPF. "
            "Try 200, which draws a smooth outline."
        )
    if out is not None:
        require_writable(out)
    clock = Clock()
    grid = with_operators(read_grid(arguments.case, arguments.group(Reading)), _partition(arguments.partition))
    warn_of_stored_mismatch(grid)
    feeder, statement = _chosen(grid, arguments.feeder), statement_for(grid, arguments)
    statement.groups()
    case = case_of(grid, statement)
    clock.lap("read")
    hierarchy, periods = Hierarchy(grid, case.network), _periods(case, arguments.period)
    subgrid = hierarchy.at_voltage(hierarchy.subgrid(hierarchy.below(feeder)), voltage)
    network, sources = subgrid.network, subgrid.sources
    vm, resolution = float(network.buses.vm_min[sources].mean()), _resolution(subgrid)
    cells = case.cells(network)
    components = tuple(part.within(network) for part in case.components if not isinstance(part, Costs))
    clock.lap("build")
    tables: list[pd.DataFrame] = []
    violations, solves = [], 0
    with deferred_interrupts(), cell_solver() as solver:
        for period in periods:
            cell = Cell(cells[period].actual, case.form, components)  # this period alone: no ramps, no state of charge
            boundary = _Boundary(solver, cell, sources)
            outline = _outline(boundary, points, resolution)
            tables.append(_table(cell, outline, len(sources)).assign(**case.labels(cells[period])))
            violations += [point.optimum.violation.absolute for point in outline]
            solves += boundary.solves
            if interrupted():
                break
        table = pd.concat([rows for rows in tables if len(rows)] or tables[:1], ignore_index=True)
        optimum = _operating_point(solver, case, subgrid, periods) if len(table) and not interrupted() else None
        status, message = _verdict([len(rows) for rows in tables], feeder, vm)
    clock.lap("solve")
    notes = case.grid.notes
    if optimum is None and status == "optimal":
        notes += ("The study as a whole has no solution, so no operating point is marked.",)
    result = Result(
        status=status,
        message=message,
        case=grid.name,
        method="central",
        model="ac",
        regions=1,
        iterations=solves,
        consensus=0.0,
        violation=max(violations, default=math.nan),
        seconds=clock.seconds(),
        notes=notes,
        extras={"feeder": feeder, "voltage_pu": vm, **_extent(table)},
        options={"feeder": feeder, "voltage": voltage, "points": points} | _further_options(arguments),
        tables={"pq_region": table} | ({} if optimum is None else {"operating_point": optimum}),
    )
    if out is not None:
        with deferred_interrupts():
            result.save(out)
    return result


def _further_options(arguments: RegionArguments) -> dict[str, Any]:
    given = [name for name in arguments.changed() if name not in ("case", "feeder", "out")]
    return {name: to_plain(getattr(arguments, name)) for name in given}


def _partition(partition: Any) -> Any:
    if partition is not None and not asks_for_operators(partition):
        raise InputError(f"A P-Q region is that of an operator, so partition must be operator, not {partition!r}.")
    return partition


def _periods(case: Case, period: Any) -> list[int]:
    count = len(case.cells())
    if period is not None and not (is_whole(period) and 0 <= period < count):
        raise InputError(f"period must be one of the profile's, from 0 to {count - 1}, not {period!r}.")
    return list(range(count)) if period is None else [int(period)]


def _resolution(subgrid: Subgrid) -> float:
    """Return the distance, in per unit, below which two points of an outline count as one."""
    branches, size = subgrid.network.branches, subgrid.network.buses.size[subgrid.sources].sum()
    is_interface = np.isin([branches.from_bus, branches.to_bus], subgrid.sources).any(axis=0)
    return float(_SAME * min(branches.rate_from[is_interface].sum(), size))


def _operating_point(solver: CellSolver, case: Case, subgrid: Subgrid, periods: list[int]) -> pd.DataFrame | None:
    """Return what the feeder imports at the optimum of the whole study, and the mean voltage above it there."""
    cells, network = case.cells(), case.network
    if (optimum := solver.solve(cells)) is None:
        return None
    states = optimum.states
    by_key, rows = {cell.key: state for cell, state in zip(cells, states, strict=True)}, []
    branches = network.branches
    is_metered = np.isin([branches.from_bus, branches.to_bus], subgrid.above) & np.isin(
        branches.id, subgrid.network.branches.id
    )
    for period in periods:
        seen = snapshot(cells[period], by_key)
        power, vm = seen.flows[is_metered].sum() * network.base_mva, states[period].vm[subgrid.above].mean()
        rows.append({"p_mw": power.real, "q_mvar": power.imag, "vm_pu": vm} | case.labels(cells[period]))
    return pd.DataFrame(rows)


def _verdict(points: list[int], feeder: str, vm: float) -> tuple[str, str]:
    """Return the status and the message. `points` holds the number of points in each period's outline."""
    total = sum(points)
    if interrupted():
        return "interrupted", f"Interrupted after {counted(total, 'point')} of the outline."
    if not all(points):
        when = f" in {points.count(0)} of {len(points)} periods" if len(points) > 1 else ""
        return "infeasible", f"No dispatch was found that keeps {feeder} within its limits at {vm:g} pu{when}."
    found = f"{total} points outline" if total > 1 else "Nothing is flexible, so one point is"
    when = f" in {len(points)} periods" if len(points) > 1 else ""
    return "optimal", f"{found} what {feeder} can import at {vm:g} pu{when}."


def _chosen(grid: Grid, feeder: str | None) -> str:
    require_study(grid)
    feeders = grid.operators[1:]
    if feeder is None and len(feeders) > 1:
        raise InputError(f"{grid.name} has {len(feeders)} feeders, so name one: {listed(feeders)}.")
    if feeder is not None and feeder not in feeders:
        raise InputError(
            f"{grid.name} has no feeder {feeder!r}.{suggest(str(feeder), feeders)} Its feeders are {listed(feeders)}."
        )
    return feeder or feeders[0]


def _outline(boundary: _Boundary, count: int, resolution: float) -> list[_Vertex]:
    """Return boundary points, anticlockwise."""
    outline: list[_Vertex] = []
    for direction in np.exp(2j * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS).tolist():
        point = boundary.farthest(direction)
        if point and all(abs(point.power - other.power) > resolution for other in outline):
            outline.append(point)
        if interrupted() or (not outline and boundary.solves == _FIRST_TRIES):
            break
    failed: set[_Vertex] = set()  # the points whose next side could not be split
    while 1 < len(outline) < count and len(failed) < count and not interrupted():
        sides = [after.power - point.power for point, after in zip(outline, [*outline[1:], outline[0]], strict=True)]
        lengths = [0.0 if point in failed else abs(side) for point, side in zip(outline, sides, strict=True)]
        at = int(np.argmax(lengths))
        if lengths[at] <= 2 * resolution:
            break
        middle = outline[at].power + sides[at] / 2
        point = boundary.farthest(-1j * sides[at] / lengths[at], through=middle)
        if point and abs(point.power - middle) <= lengths[at]:
            outline.insert(at + 1, point)
        else:
            failed.add(outline[at])
    return outline


def _table(cell: Cell, outline: list[_Vertex], sources: int) -> pd.DataFrame:
    """Return a row for each point. Its extreme voltages and loading show which limit it meets."""
    rows = []
    for point in outline:
        (state,), power = point.optimum.states, point.power * cell.network.base_mva
        vm, loading = state.vm[:-sources], stack([cell.settled(state)], [state], cell.form).loading[0]
        rows.append((power.real, power.imag, vm.min(), vm.max(), np.fmax.reduce(loading)))
    return pd.DataFrame(rows, columns=["p_mw", "q_mvar", "vm_min_pu", "vm_max_pu", "max_loading_percent"], dtype=float)


def _extent(table: pd.DataFrame) -> dict[str, float]:
    """Return the extreme powers and the area. Over several periods, the area is their mean."""
    p, q = table["p_mw"], table["q_mvar"]
    outlines = [rows for _, rows in table.groupby("time")] if "time" in table and len(table) else [table]
    return {
        "p_min_mw": float(p.min()),
        "p_max_mw": float(p.max()),
        "q_min_mvar": float(q.min()),
        "q_max_mvar": float(q.max()),
        "area": float(np.mean([_area(rows["p_mw"], rows["q_mvar"]) for rows in outlines])),
    }


def _area(p: pd.Series, q: pd.Series) -> float:
    return abs(float(np.dot(p, np.roll(q, -1)) - np.dot(q, np.roll(p, -1)))) / 2
