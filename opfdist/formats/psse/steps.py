"""The steps of a RAW file's tap changers, phase shifters and switched shunts, and its impedance corrections."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.formats.psse.sections import Case
from opfdist.grid.changers import KINDS, Changer, branch_changer, shunt_changer
from opfdist.words import listed

MAX_POSITIONS = 10_000  # of one device; PSS/E allows 9,999
MAX_LISTED_POSITIONS = 5_000_000  # of all a file's different devices together
_TAP_CODES, _SHIFT_CODES = (1, 2), (3, 5)  # values of |COD|. With 4, the tap serves a DC line
_ROUNDING = 1e-5  # of a ratio in the file
_ANY_COMBINATION = 1  # a value of a switched shunt's ADJM


def _count_positions(case: Case, count: int) -> None:
    """A short record can stand for a long table of steps, so the file's size does not bound them."""
    case.positions += count
    if case.positions > MAX_LISTED_POSITIONS:
        raise InputError(
            f"{case.source}: the taps and shunts have more than {MAX_LISTED_POSITIONS:,} steps, the limit."
        )


class Corrections:
    """The tables that scale a transformer's impedance with its ratio or its angle."""

    def __init__(self, case: Case) -> None:
        records = case["impcor"]
        numbers, points = records.integers("itable", None), records.numbers("tap")
        factors = records.numbers("refact") + 1j * records.numbers("imfact")
        rows = np.flatnonzero(factors)
        rows = rows[np.argsort(points[rows], kind="stable")]
        groups = pd.Series(rows).groupby(numbers[rows]).indices
        self.tables = {int(number): (points[rows[own]], factors[rows[own]]) for number, own in groups.items()}

    def factor(self, table: int, code: int, ratio: Any, angle: Any) -> Any:
        """Return the factor, which is linear between a table's points and constant beyond them.

        The table is one of angles if COD makes the winding a phase shifter, or if it has a point that no ratio can be.
        """
        points, factors = self.tables[table]
        return np.interp(angle if abs(code) in _SHIFT_CODES or points[0] <= 0 else ratio, points, factors)


class Winding(NamedTuple):
    """What decides a winding's steps. Its ratio and its range are in per unit of its bus's base voltage, or degrees."""

    code: int
    positions: int
    low: float
    high: float
    ratio: float
    angle: float
    table: int
    impedance: complex  # without the correction; 1j where there is none, for then it does not change


def winding_changers(
    case: Case, corrections: Corrections, number: int, rows: Array, ratio: Array, unit: Array, impedance: Array
) -> dict[str, Array]:
    """Return the columns `tap_changer` and `phase_shifter` for one winding of the transformers in `rows`.

    The arrays cover all the file's transformers. `unit` is the ratio for which an RMA or RMI of 1 stands.
    """
    records = case["transformer"]
    code, table = np.abs(records.integers(f"cod{number}")), records.integers(f"tab{number}")
    unit = np.where(np.isin(code, _SHIFT_CODES), 1.0, unit)
    ends = np.sort([records.numbers(f"rmi{number}", 0.9) * unit, records.numbers(f"rma{number}", 1.1) * unit], axis=0)
    count, angle = records.integers(f"ntp{number}", 33), records.numbers(f"ang{number}")
    moves = (
        np.isin(code, _TAP_CODES + _SHIFT_CODES) & (records.integers("stat", 1) > 0) & (count > 1) & (ends[0] < ends[1])
    )
    # With ZCOD = 1, a correction changes the impedance of all three windings, which one Changer cannot do.
    is_shared = (records.integers("kbus") != 0) & (records.integers("zcod") == 1) & (table != 0)
    data = (code, count, *ends, ratio, angle, table, np.where(table != 0, impedance, 1j))
    columns = {KINDS[kind].column: np.full(len(rows), None) for kind in ("tap", "shift")}
    made: dict[Winding, Changer | None] = {}
    held = []
    for at in np.flatnonzero(moves[rows]):
        winding = Winding(*(column[rows[at]].item() for column in data))
        kind = "shift" if winding.code in _SHIFT_CODES else "tap"
        if winding not in made:
            made[winding] = _winding_changer(case, kind, winding, corrections)
        if made[winding] is None or is_shared[rows[at]]:
            held.append(records.places[rows[at]])
        else:
            columns[KINDS[kind].column][at] = made[winding]
    if held:
        case.notes.append(f"`control` cannot follow winding {number} of the transformers at line {listed(held)}.")
    return columns


def _winding_changer(case: Case, kind: str, winding: Winding, corrections: Corrections) -> Changer | None:
    if winding.positions > MAX_POSITIONS or (kind == "tap" and winding.low <= 0):
        return None
    _count_positions(case, winding.positions)
    ratios, angles = np.full(winding.positions + 1, winding.ratio), np.full(winding.positions + 1, winding.angle)
    (ratios if kind == "tap" else angles)[:-1] = np.linspace(winding.low, winding.high, winding.positions)
    impedances = np.full(len(ratios), winding.impedance)  # in each of these arrays, the present value is last
    if winding.table:
        impedances *= corrections.factor(winding.table, winding.code, ratios, angles)
    turns = ratios * np.exp(1j * np.radians(angles)) if kind == "shift" else ratios
    at_step = np.flatnonzero(np.abs(turns[:-1] - turns[-1]) < _ROUNDING)
    position = float(at_step[0]) if len(at_step) else None
    return branch_changer(
        kind, turns[:-1], impedances[:-1], 0, turns[-1], impedances[-1], position=position, is_at_to_bus=False
    )


def with_other_buses(changers: Array, outer: list[Array]) -> Array:
    """Tell the changers of three-winding transformers their buses, as offsets that outlast a study's renumbering."""
    for row in np.flatnonzero(pd.notna(changers)):
        changers[row] = replace(changers[row], other_buses=" ".join(str(bus[row] - outer[0][row]) for bus in outer))
    return changers


def shunt_changers(case: Case, rows: Array) -> list[Changer | None]:
    """Return the changers of these switched shunts. Their positions count from 0, in rising order of Mvar."""
    records, blocks = case["swshunt"], range(1, 9)
    counts = np.array([records.integers(f"n{block}", 0, range(10**9)) for block in blocks]).T
    sizes = np.array([records.numbers(f"b{block}") for block in blocks]).T
    is_used = (
        np.cumprod((counts != 0) & (sizes != 0), axis=1) * np.array([records.is_on(f"s{n}") for n in blocks]).T > 0
    )
    is_free, present = records.integers("adjm") == _ANY_COMBINATION, records.numbers("binit")
    changers, held = list[Changer | None](), []
    for row in rows:
        levels = _shunt_levels(case, counts[row][is_used[row]], sizes[row][is_used[row]], is_free[row])
        changers.append(None if levels is None else shunt_changer(0.0, levels, 0.0, present[row]))
        if levels is None:
            held.append(records.places[row])
    if held:
        case.notes.append(f"`control` cannot move the switched shunts at line {listed(held)}, with so many steps.")
    return changers


def _shunt_levels(case: Case, counts: Array, sizes: Array, is_free: bool) -> Array | None:
    """Return the Mvar that a switched shunt can give, or None if it has too many steps.

    Reactors come on in the file's order, and so do capacitors, unless any combination of them is free.
    """
    if counts.sum() >= MAX_POSITIONS:
        return None
    if not is_free:
        _count_positions(case, int(counts.sum()))
        steps = np.repeat(sizes, counts)
        return np.concatenate([np.cumsum(steps[steps < 0])[::-1], [0.0], np.cumsum(steps[steps > 0])])
    levels = np.zeros(1)
    for count, size in zip(counts.tolist(), sizes, strict=True):
        if len(levels) * (count + 1) > MAX_POSITIONS:
            return None
        _count_positions(case, len(levels) * (count + 1))
        levels = np.unique(np.round(np.add.outer(levels, size * np.arange(count + 1)), 9))
    return levels
