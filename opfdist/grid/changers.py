"""Tap changers, phase shifters and switched shunts: what each position does to a branch or a bus."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from math import isfinite
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from opfdist.arrays import Array
from opfdist.magnitudes import LARGEST

_RATIO_TOLERANCE = 1e-4  # files round their steps, so steps count as even within this
_LOOSER_IMPEDANCE = 10  # impedances are rounded that much more coarsely
_ROUNDING = 1e-12
_DECIMALS = 12  # kept in a table, so that the tables of like transformers are equal


class Kind(NamedTuple):
    """Where the changers of one kind are found, in a Grid and in a model."""

    element: str  # the Grid's table
    column: str
    variable: str
    laws: tuple[str, ...]


KINDS = {
    "tap": Kind("branch", "tap_changer", "tap_position", ("ratio", "table")),
    "shift": Kind("branch", "phase_shifter", "shift_position", ("angle", "chord", "ratio", "table")),
    "shunt": Kind("bus", "switched_shunt", "shunt_position", ("power", "table")),
}


class Steps(NamedTuple):
    """What a changer does at each whole position from `first` on.

    A shunt's row is the MW that it consumes and the Mvar that it injects, at 1 pu. A branch's row is the winding's
    voltage, the branch's shift in degrees, and the series resistance and reactance behind the winding. Only the
    differences from `present` count, and for the voltage and the impedance the quotients. So a branch's table holds
    on every base.
    """

    first: float
    rows: tuple[tuple[float, ...], ...]
    present: tuple[float, ...]  # the row that the Grid's own columns stand for; it may lie between two steps

    def changes(self) -> Array:
        """Return each row's change from `present`: in MW, Mvar and degrees, and otherwise as a share of it."""
        rows, present = np.array(self.rows, float), np.array(self.present, float)
        return (rows - present) / (np.where([True, False, True, True], present, 1.0) if len(present) == 4 else 1.0)

    def fault(self, kind: str) -> str:
        width, rows = 2 if kind == "shunt" else 4, (*self.rows, self.present)
        if len(self.rows) < 2 or any(len(row) != width for row in rows):
            return f"needs a table of two steps or more, each with {width} numbers"
        if not all(map(_is_number, (self.first, *(figure for row in rows for figure in row)))) or self.first % 1:
            return f"needs a table of finite numbers within ±{LARGEST:g}, from a whole position on"
        if kind != "shunt" and (any(row[0] <= 0 or row[3] <= 0 for row in rows) or not self.present[2]):
            return "needs a table with positive ratios and reactances, and a present resistance other than 0"
        if kind == "tap" and self.changes()[:, 1].any():
            return "cannot follow a table that changes the shift"
        return ""


@dataclass(frozen=True)
class Changer:
    """A device with whole positions from `lowest` to `highest`. The row's own columns hold at `position`.

    At d positions above `neutral`, by its `law`:
        ratio   the winding's voltage is multiplied by 1 + d·(step + j·quadrature)
        angle   the branch's shift grows by d·step degrees
        chord   it grows by 2·asin(d·step / 2)
        power   the shunt injects d·step Mvar and consumes d·quadrature MW, at 1 pu
        table   it follows `table`, and `step` is only the size of a mean step: in per unit and radians, or in MVA
    """

    law: str
    position: float
    lowest: float
    highest: float
    step: float
    quadrature: float = 0.0
    neutral: float = 0.0
    is_at_to_bus: bool = False
    is_inverse: bool = False  # it divides the voltage, as one at a star point does
    other_buses: str = ""  # of a three-winding transformer, by which those in parallel know each other
    shunts: tuple[int, ...] = ()  # the pandapower shunts that it switches
    table: Steps | None = None

    def winding(self, position: float) -> complex:
        """Return the factor on the winding's voltage, under the law "ratio"."""
        return 1 + (position - self.neutral) * complex(self.step, self.quadrature)

    def fault(self, kind: str) -> str:
        """Say why no model can be built from it, if so."""
        figures = (self.position, self.lowest, self.highest, self.step, self.quadrature, self.neutral)
        if not all(map(_is_number, figures)):
            return f"needs finite numbers within ±{LARGEST:g}"
        if self.law not in KINDS[kind].laws or (kind == "tap" and self.quadrature):
            return f"cannot follow the law {self.law!r}" + (" with a quadrature" if self.law == "ratio" else "")
        may_be_at_to_bus = self.law in ("ratio", "table") and kind != "shunt"
        if (self.is_at_to_bus and not may_be_at_to_bus) or (self.is_inverse and self.law != "ratio"):
            return "can be at the to bus, or inverse, only under the law 'ratio'; a branch's table can be at the to bus"
        if isinstance(self.table, Steps) != (self.law == "table"):
            return "needs a table under the law 'table', and none under another"
        if self.lowest % 1 or self.highest % 1 or self.lowest > self.highest:
            return f"needs whole positions in rising order, not {self.lowest:g} to {self.highest:g}"
        if not (self.step or self.quadrature):
            return "has a step of 0"
        if self.table is not None:
            if fault := self.table.fault(kind):
                return fault
            first, last = self.table.first, self.table.first + len(self.table.rows) - 1
            if not all(first <= position <= last for position in (self.lowest, self.highest, self.position)):
                return f"has a table only for the positions {first:g} to {last:g}"
        for position in (self.lowest, self.highest, self.position):
            if self.law == "ratio" and self.winding(position).real <= 0:
                return f"has no positive ratio at position {position:g}"
            if self.law == "chord" and abs((position - self.neutral) * self.step) >= 2:
                return f"would turn by 180° or more at position {position:g}"
        return ""


def _is_number(figure: object) -> bool:
    return isinstance(figure, Real) and isfinite(figure) and abs(float(figure)) <= LARGEST


def branch_changer(
    kind: str,
    ratios: ArrayLike,
    impedances: ArrayLike,
    lowest: float,
    present_ratio: complex,
    present_impedance: complex,
    *,
    position: float | None = None,
    is_at_to_bus: bool | None = None,
    tolerance: float = _RATIO_TOLERANCE,
) -> Changer | None:
    """Return the changer that gives a branch these values: by an even law if one fits, and else by a table.

    Args:
        kind: "tap" for the column `tap_changer`, or "shift" for `phase_shifter`. A tap cannot change the shift.
        ratios: The branch's tap·e^{j·shift} at each position, as the Grid would hold it, which is at the from bus.
        impedances: Its r + jx at each position, as the Grid would hold them, or one number for all.
        lowest: The number of the first position. The others count up from it by 1.
        present_ratio: The ratio that the Grid's row holds now. It may lie between two steps.
        present_impedance: The impedance that the row holds now. Only quotients with the present values count, so
            the ratios may all lack a common factor, and the impedances a real one.
        position: The present position, where the file states it. Otherwise it follows from `present_ratio`.
        is_at_to_bus: Whether the winding that changes is at the to bus. If its voltage grows by a factor f there,
            `ratios` must show 1/f and `impedances` f², and the branch's shunts are divided by f². At the from bus,
            the shunts stay. With None, the winding is at the to bus if that explains how the impedance changes.
        tolerance: How far a ratio may lie from an even law. An impedance may lie ten times as far.

    Returns None if the ratio never changes, or if no model could follow the steps: a value is not finite, a ratio
    or reactance reaches 0, or a resistance that is 0 now is not so at another step.
    """
    ratio = np.append(np.asarray(ratios, complex), present_ratio)  # in each array here, the present value is last
    impedance = np.append(np.broadcast_to(np.asarray(impedances, complex), len(ratio) - 1), present_impedance)
    if len(ratio) < 3 or not (np.isfinite([ratio, impedance]).all() and ratio.all() and impedance.all()):
        return None
    ends = (False, True) if is_at_to_bus is None else (is_at_to_bus,)
    with np.errstate(all="ignore"):
        size = np.abs(ratio / ratio[-1])
        behind = {end: impedance * size**2 if end else impedance for end in (False, True)}
        steady = [end for end in ends if _is_near(behind[end] / impedance[-1], 1, _LOOSER_IMPEDANCE * tolerance)]
        for changer in _even_changers(ratio, steady, float(lowest), position, tolerance):
            if not changer.fault(kind):
                return changer
        end = (steady or ends)[0] and not _is_near(size, 1, _ROUNDING)
        degrees = _degrees(ratio / ratio[0])
        winding = _over_largest(1 / size if end else size)
        rows = np.column_stack([winding, degrees, _over_largest(behind[end].real), _over_largest(behind[end].imag)])
        rows[:, 1] = np.round(rows[:, 1], _DECIMALS - 3)  # degrees carry more rounding error
        changer = _tabled(rows, np.log(size) + 1j * np.radians(degrees), float(lowest), position, bool(end))
    return None if changer.fault(kind) else changer


def shunt_changer(
    mw: ArrayLike,
    mvar: ArrayLike,
    present_mw: float,
    present_mvar: float,
    *,
    lowest: float = 0.0,
    position: float | None = None,
    tolerance: float = _RATIO_TOLERANCE,
) -> Changer | None:
    """Return the changer of a switched shunt: by the law "power" if its steps are even, and else by a table.

    Args:
        mw: What the shunt consumes at 1 pu at each position, or one number for all.
        mvar: What it injects at 1 pu at each position. Where the order is free, let these rise or fall throughout.
        present_mw: What the bus's `gs_mw` now includes for this shunt.
        present_mvar: What its `bs_mvar` now includes. It may lie between two steps.
        lowest: The number of the first position. The others count up from it by 1.
        position: The present position, where the file states it. Otherwise it follows from the present powers.
        tolerance: How far a step may lie from an even one, as a share of the largest power.

    Returns None if the power never changes, or is not finite.
    """
    powers = np.append(np.asarray(mw, float) + 1j * np.asarray(mvar, float), complex(present_mw, present_mvar))
    if len(powers) < 3 or not np.isfinite(powers).all() or not (scale := np.abs(powers[:-1]).max()):
        return None
    if found := _even(powers / scale, float(lowest), position, tolerance):
        span, step = found[0], found[1] * scale
        neutral = float(lowest + np.argmin(np.abs(powers[:-1])))
        changer = Changer("power", *span, float(step.imag), float(step.real), neutral)
    else:
        changer = _tabled(np.column_stack([powers.real, powers.imag]), powers, float(lowest), position, False)
    return None if changer.fault("shunt") else changer


def _even_changers(
    ratio: Array, ends: list[bool], lowest: float, position: float | None, tolerance: float
) -> Iterator[Changer]:
    """Yield each even changer that gives the ratios. `ends` are the values of `is_at_to_bus` that fit the impedance."""
    degrees = _degrees(ratio)
    only_turns = bool(ends) and _is_near(np.abs(ratio / ratio[-1]), 1, tolerance)
    if only_turns and (found := _even(degrees, lowest, position, tolerance)):
        yield Changer("angle", *found[0], found[1].real, neutral=lowest + int(np.argmin(np.abs(degrees[:-1]))))
    neutral = int(np.argmin(np.abs(ratio[:-1] - 1)))
    for is_at_to_bus, is_inverse in product(ends, (False, True)):
        winding = (ratio / ratio[neutral]) ** (1 if is_at_to_bus == is_inverse else -1)
        if found := _even(winding, lowest, position, tolerance):
            span, step = found
            across = step.imag if abs(step.imag) > _ROUNDING else 0.0
            yield Changer("ratio", *span, step.real, across, lowest + neutral, is_at_to_bus, is_inverse)


def _even(
    values: Array, lowest: float, position: float | None, tolerance: float
) -> tuple[tuple[float, float, float], complex] | None:
    """If the values lie on even steps, and the present one on their line, return the positions and the step."""
    count = len(values) - 1
    step = complex(values[-2] - values[0]) / (count - 1)
    if abs(step) <= _ROUNDING:
        return None
    if position is None:
        same = np.flatnonzero(np.abs(values[:-1] - values[-1]) <= _ROUNDING * abs(values[-1]))
        position = lowest + (same[0] if len(same) else ((values[-1] - values[0]) / step).real)
    is_even = _is_near(values, values[0] + step * np.append(np.arange(count), position - lowest), tolerance)
    return ((float(position), lowest, lowest + count - 1), step) if is_even else None


def _tabled(rows: Array, path: Array, lowest: float, position: float | None, is_at_to_bus: bool) -> Changer:
    """Return the changer with this table. `path` has a complex number for each row, by which to measure the steps."""
    starts, moves = path[:-2], np.diff(path[:-1])
    if position is None:  # the nearest point on the path
        along = np.clip(((path[-1] - starts) / np.where(moves == 0, 1, moves)).real, 0, 1) * (moves != 0)
        nearest = int(np.argmin(np.abs(starts + along * moves - path[-1])))
        position = lowest + nearest + round(along[nearest], 9)
    *steps, present = map(tuple, (np.round(rows, _DECIMALS) + 0.0).tolist())
    highest, size = lowest + len(moves), round(float(np.abs(moves).mean()), _DECIMALS - 3)
    table, position = Steps(lowest, tuple(steps), present), float(np.clip(position, lowest, highest))
    return Changer("table", position, lowest, highest, size, is_at_to_bus=is_at_to_bus, table=table)


def _degrees(ratio: Array) -> Array:
    """Return the angles with no jump at 180°, and the present one in the same turn as the middle step."""
    angles, middle = np.unwrap(np.angle(ratio[:-1])), (len(ratio) - 1) // 2
    return np.degrees(np.append(angles, angles[middle] + np.angle(ratio[-1] / ratio[middle])))


def _over_largest(values: Array) -> Array:
    return values / values[np.argmax(np.abs(values[:-1]))] if values.any() else np.ones(len(values))


def _is_near(values: Array, others: ArrayLike, tolerance: float) -> bool:
    return bool((np.abs(values - others) <= tolerance).all())
