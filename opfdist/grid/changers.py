"""Tap changers, phase shifters and switched shunts: what each position does to a branch or a bus."""

from dataclasses import dataclass
from math import isfinite
from numbers import Real
from typing import NamedTuple

from opfdist.magnitudes import LARGEST


class Kind(NamedTuple):
    """Where the changers of one kind are found, in a Grid and in a model."""

    element: str  # the Grid's table
    column: str
    variable: str
    laws: tuple[str, ...]


KINDS = {
    "tap": Kind("branch", "tap_changer", "tap_position", ("ratio",)),
    "shift": Kind("branch", "phase_shifter", "shift_position", ("angle", "chord", "ratio")),
    "shunt": Kind("bus", "switched_shunt", "shunt_position", ("power",)),
}


@dataclass(frozen=True)
class Changer:
    """A device with whole positions from `lowest` to `highest`. The row's own columns hold at `position`.

    At d positions above `neutral`, by its `law`:
        ratio   the winding's voltage is multiplied by 1 + d·(step + j·quadrature)
        angle   the branch's shift grows by d·step degrees
        chord   it grows by 2·asin(d·step / 2)
        power   the shunt injects d·step Mvar and consumes d·quadrature MW, at 1 pu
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

    def winding(self, position: float) -> complex:
        """Return the factor on the winding's voltage, under the law "ratio"."""
        return 1 + (position - self.neutral) * complex(self.step, self.quadrature)

    def fault(self, kind: str) -> str:
        """Say why no model can be built from it, if so."""
        figures = (self.position, self.lowest, self.highest, self.step, self.quadrature, self.neutral)
        if not all(isinstance(figure, Real) and isfinite(figure) and abs(figure) <= LARGEST for figure in figures):
            return f"needs finite numbers within ±{LARGEST:g}"
        if self.law not in KINDS[kind].laws or (kind == "tap" and self.quadrature):
            return f"cannot follow the law {self.law!r}" + " with a quadrature" * (self.law == "ratio")
        if self.law != "ratio" and (self.is_at_to_bus or self.is_inverse):
            return "can be at the to bus, or inverse, only under the law 'ratio'"
        if self.lowest % 1 or self.highest % 1 or self.lowest > self.highest:
            return f"needs whole positions in rising order, not {self.lowest:g} to {self.highest:g}"
        if not (self.step or self.quadrature):
            return "has a step of 0"
        for position in (self.lowest, self.highest, self.position):
            if self.law == "ratio" and self.winding(position).real <= 0:
                return f"has no positive ratio at position {position:g}"
            if self.law == "chord" and abs((position - self.neutral) * self.step) >= 2:
                return f"would turn by 180° or more at position {position:g}"
        return ""
