"""How variable taps, shifts and shunts enter a form's equations. Without any, the equations are the plain ones."""

from dataclasses import dataclass
from typing import Any

from opfdist.arrays import Array
from opfdist.grid.network import Branches
from opfdist.problem.rows import Term

_ATTRIBUTE = "opfdist_regulation"


@dataclass(frozen=True)
class SteppedBranches(Branches):
    """Branches with their changers at given positions, where some of those alter the series impedance."""

    z_added: Array  # the part of `z_from` that they add, of which the far side of a tie knows nothing


class Regulation:
    """Expressions over the chosen branches, or over all. Pyomo drops a factor 1 and a term 0."""

    def is_regulated(self) -> Array | bool:
        """Return which branches have a changer that moves."""
        return False

    def gains(self, chosen: Array | slice = slice(None)) -> tuple[Any, Any]:
        """Return the factors on the voltage magnitudes that the π section sees at its from end and at its to end."""
        return 1, 1

    def turn(self, chosen: Array | slice = slice(None)) -> Any:
        """Return what is added to the shift."""
        return 0

    def stretches(self) -> tuple[Any, Any] | None:
        """Return the factors on each branch's series resistance and reactance, or None if they are all 1."""
        return None

    def shunts(self, power: str) -> list[Term]:
        """Return what switched shunts draw from their buses, beyond the network's own shunts."""
        return []

    def offer(self, block: Any) -> None:
        """Leave it for the form, which states the power flow next."""
        vars(block)[_ATTRIBUTE] = self


def take_regulation(block: Any) -> Regulation:
    found: Regulation = vars(block).pop(_ATTRIBUTE, Regulation())
    return found
