"""The powers that a feeder can exchange at its interface, within all its limits.

The outline starts from the points that lie farthest in twelve directions. Then its longest side is split, again and
again, at the boundary point that lies across from the side's middle. So it follows hollows too, which losses cause.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core import Constraint

from opfdist.applications.alone import require_study, solve_model
from opfdist.applications.arguments import RegionArguments
from opfdist.cells.cell import Cell
from opfdist.cells.check import excesses, worst
from opfdist.cells.model import CellModel
from opfdist.dimensions.options import Statement
from opfdist.dimensions.read import case_of
from opfdist.engine.execute import Clock
from opfdist.errors import InputError, suggest
from opfdist.formats.load import load
from opfdist.formats.results.folder import require_writable
from opfdist.grid.grid import Grid
from opfdist.grid.study.alone import expected_voltage, feeder_view, interfaces_into
from opfdist.methods.settings import Settings
from opfdist.models.component import State
from opfdist.options import takes
from opfdist.report.result import Result
from opfdist.results.check import Violation
from opfdist.results.stack import column_of, stack
from opfdist.runtime.interrupts import deferred_interrupts, deferred_termination, interrupted
from opfdist.words import counted, listed

_DIRECTIONS = 12  # 30° apart
_FIRST_TRIES = 3  # if this many directions give no point, the feeder counts as infeasible
_MOST_POINTS = 10_000  # each is an AC OPF, and this many lie about as close as points that count as one
_VIOLATION = 1e-5  # the most that the independent check may find at a point, as for a solve
_SAME = 1e-4  # points nearer than this share of the interfaces' rating count as one


@dataclass(frozen=True, eq=False)
class _Vertex:
    power: complex  # imported, in per unit
    state: State
    violation: Violation


class _Explorer:
    """Finds boundary points of a feeder whose last `count` generators stand for its interfaces."""

    def __init__(self, cell: Cell, count: int) -> None:
        self._cell, self._built, self._count, self.solves = cell, CellModel([cell]), count, 0
        self._model = model = self._built.model
        sources = cell.network.gens.id[-count:].tolist()
        self._powers = sum(model.pg[gen] for gen in sources), sum(model.qg[gen] for gen in sources)

    def _along(self, direction: complex) -> Any:
        return direction.real * self._powers[0] + direction.imag * self._powers[1]

    def farthest(self, direction: complex, through: complex | None = None) -> _Vertex | None:
        """Go as far as possible in a direction: anywhere, or on the line through a point."""
        model, across = self._model, 1j * direction
        model.objective.expr = -self._along(direction)
        model.del_component("line")
        if through is not None:
            model.line = Constraint(expr=self._along(across) == (through * across.conjugate()).real)
        self.solves += 1
        state = solve_model(self._built, Settings())
        violation = Violation() if state is None else worst(excesses(self._cell, {(): state}).values())
        if state is None or not violation.relative <= _VIOLATION:
            return None
        return _Vertex(complex((state.pg + 1j * state.qg)[-self._count :].sum()), state, violation)


@takes(RegionArguments)
@deferred_termination()
def feasible_region(arguments: RegionArguments) -> Result:
    """Return the outline of the P and Q that a study's feeder can import, as the table `pq_region` of a Result.

    They are metered at the transmission bus, which is held at `voltage` in per unit: by default the middle of its
    limits. A feeder with several interfaces has their sum. Each of the up to `points` points is a solved AC OPF.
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
    clock, grid = Clock(), load(arguments.case)
    feeder = _chosen(grid, arguments.feeder)
    clock.lap("read")
    case = case_of(grid, Statement())
    whole = case.network
    inside = column_of(grid.bus, whole.buses.id, "operator") == feeder
    links = whole.branches.take(interfaces_into(whole, inside))
    above = whole.buses.take(links.from_bus)
    vm = expected_voltage(above.vm_min, above.vm_max) if voltage is None else np.full(len(links), float(voltage))
    (cell,) = case.cells(feeder_view(whole, inside, vm, above.va_start, np.zeros(len(links))).network)
    explorer = _Explorer(cell, len(links))
    clock.lap("build")
    with deferred_interrupts():
        outline = _outline(explorer, points, _SAME * min(links.rate_from.sum(), whole.buses.size.max()))
        status, message = _verdict(len(outline), feeder, vm[0])
    clock.lap("solve")
    table = _table(cell, outline, len(links))
    result = Result(
        status=status,
        message=message,
        case=grid.name,
        method="central",
        model="ac",
        regions=1,
        iterations=explorer.solves,
        consensus=0.0,
        violation=max((point.violation.absolute for point in outline), default=math.nan),
        seconds=clock.seconds(),
        notes=grid.notes,
        extras={"feeder": feeder, "voltage_pu": float(vm[0]), **_extent(table)},
        options={"feeder": feeder, "voltage": voltage, "points": points},
        tables={"pq_region": table},
    )
    if out is not None:
        with deferred_interrupts():
            result.save(out)
    return result


def _verdict(points: int, feeder: str, vm: float) -> tuple[str, str]:
    if interrupted():
        return "interrupted", f"Interrupted after {counted(points, 'point')} of the outline."
    if not points:
        return "infeasible", f"No dispatch was found that keeps {feeder} within its limits at {vm:g} pu."
    found = f"{points} points outline" if points > 1 else "Nothing is flexible, so one point is"
    return "optimal", f"{found} what {feeder} can import at {vm:g} pu."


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


def _outline(explorer: _Explorer, count: int, same: float) -> list[_Vertex]:
    """Return boundary points, anticlockwise."""
    outline: list[_Vertex] = []
    for direction in np.exp(2j * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS).tolist():
        point = explorer.farthest(direction)
        if point and all(abs(point.power - other.power) > same for other in outline):
            outline.append(point)
        if interrupted() or (not outline and explorer.solves == _FIRST_TRIES):
            break
    failed: set[_Vertex] = set()  # the points whose next side could not be split
    while 1 < len(outline) < count and len(failed) < count and not interrupted():
        sides = [after.power - point.power for point, after in zip(outline, [*outline[1:], outline[0]], strict=True)]
        lengths = [0.0 if point in failed else abs(side) for point, side in zip(outline, sides, strict=True)]
        at = int(np.argmax(lengths))
        if lengths[at] <= 2 * same:
            break
        middle = outline[at].power + sides[at] / 2
        point = explorer.farthest(-1j * sides[at] / lengths[at], through=middle)
        if point and abs(point.power - middle) <= lengths[at]:
            outline.insert(at + 1, point)
        else:
            failed.add(outline[at])
    return outline


def _table(cell: Cell, outline: list[_Vertex], sources: int) -> pd.DataFrame:
    """The voltages and the loading show which limit each point meets."""
    rows = [
        (
            point.power.real * cell.network.base_mva,
            point.power.imag * cell.network.base_mva,
            point.state.vm[:-sources].min(),
            point.state.vm[:-sources].max(),
            np.fmax.reduce(stack([cell.network], [point.state], cell.form).loading[0]),
        )
        for point in outline
    ]
    return pd.DataFrame(rows, columns=["p_mw", "q_mvar", "vm_min_pu", "vm_max_pu", "max_loading_percent"], dtype=float)


def _extent(table: pd.DataFrame) -> dict[str, float]:
    p, q = table["p_mw"], table["q_mvar"]
    return {
        "p_min_mw": float(p.min()),
        "p_max_mw": float(p.max()),
        "q_min_mvar": float(q.min()),
        "q_max_mvar": float(q.max()),
        "area": abs(float(np.dot(p, np.roll(q, -1)) - np.dot(q, np.roll(p, -1)))) / 2,
    }
