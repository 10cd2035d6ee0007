"""What a part of the OPF declares once, so that tables, starts, the check and the diagnosis need not know it."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.problem.rows import Term

POWER_UNITS = ("MW", "Mvar", "MVA", "MWh", "MW/h")  # the models hold these in per unit
DEFINITION = np.inf  # the firmness of what only defines a variable, and so is never the limit that has to give


@dataclass(frozen=True)
class Quantity:
    """A Var or a Constraint of a cell's block."""

    name: str
    element: str  # the Grid's table by whose numbers it is indexed; "" for any other index
    unit: str = ""  # as users see it
    words: str = ""  # what a diagnosis calls it
    firmness: float = 1.0  # the price of breaking its limits in a diagnosis; see `cells.diagnosis.slack_prices`
    is_variable: bool = True
    column: str = ""  # the column of its element's result table that shows it
    price: str = ""  # the name of its multiplier in a State
    absent: float = 0.0  # its value in a model that lacks it
    end: str = ""  # where two regions hold a copy, that at this end counts
    is_signed: bool = False  # whether users count it in the sign of their own table, in which a load draws

    @property
    def is_power(self) -> bool:
        return self.unit in POWER_UNITS

    def scale(self, base_mva: float, hours: float = 1.0) -> float:
        """Return the factor from the model's unit to the user's."""
        if self.is_power:
            return base_mva / hours if self.unit == "MW/h" else base_mva
        return 180 / np.pi if self.unit == "degrees" else 1.0


def constraint(
    name: str, element: str, unit: str = "", words: str = "", firmness: float = 1.0, **more: Any
) -> Quantity:
    return Quantity(name, element, unit, words, firmness, is_variable=False, **more)


class State(SimpleNamespace):
    """A cell's operating point: an array for each variable and price, such as `vm` or `lam_p`.

    They are in per unit and radians, in the order of the network's tables. Prices are for a per-unit power and an hour.
    """


class Excess(NamedTuple):
    """By how much each element breaks an equation or limit, and the size against which that must be small."""

    amount: Array  # a negative entry is the room left
    size: Array | float = 1.0


@dataclass(frozen=True)
class Snapshot:
    """What the check sees of a cell."""

    network: Network
    state: State
    linked: Mapping[str, State]  # the states that its links read. Values that they do not carry may be NaN
    powers: tuple[str, ...]  # "p", and "q" unless the form has none
    flows: Array  # the complex power into each branch, by end
    through: Array  # the power that passes each bus


class Component:
    """A part of a cell's OPF. Its methods do nothing unless overridden.

    `network` is the cell's own, which may be a region. The check must not use the equations of the model.
    """

    quantities: ClassVar[tuple[Quantity, ...]] = ()

    @classmethod
    def of(cls, grid: Any, options: Any) -> Self | None:
        """Return the component with its data from a Grid and the options of a solve, or None if it has no part."""
        return cls()

    def within(self, network: Network) -> Self:
        """Return the component with the data of this region's elements only."""
        return self

    def adjust(self, network: Network) -> Network:
        """Return the network with the data that `set_data` gives the model."""
        return network

    def add_powers(self, block: Any, network: Network, power: str) -> list[Term]:
        """Add the variables for `power`, which is "p" or "q". Return what they draw from the nodes."""
        return []

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        """Add constraints and costs, after the power flow. `linked` has the block that each of the links reads."""

    def penalty(self, block: Any) -> Any:
        """Return what it adds to the objective in an hour, beside the block's `cost`."""
        return 0

    def set_data(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        """Set the parameters and bounds that may change from one solve to the next. Nothing is built again.

        Here `network` has been adjusted by all components. Those of the case come after those of its dimensions.
        """

    def settled(self, network: Network, state: State) -> Network:
        """For the check and the tables: return the network with the data that this state has decided."""
        return network

    def injections(self, network: Network, state: State) -> list[tuple[Array, Array]]:
        """For the check: return pairs of bus positions and the complex powers that enter there."""
        return []

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        """For the check: measure its equations and limits."""
        return {}


def outside(values: Array, lower: Array, upper: Array) -> Array:
    return np.maximum(lower - values, values - upper)
