"""What a part of the OPF declares once, so that tables, starts, the check and the diagnosis need not know it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.problem.rows import Term

POWER_UNITS = ("MW", "Mvar", "MVA", "MWh", "MW/h")  # the models hold these in per unit
DEFINITION = np.inf  # the slack weight of a row that only defines a variable, which a diagnosis never relaxes
BEFORE = "before"  # the link from a period to the one before
_NOISE = 1e-5  # times the place's size, or in per unit of voltage
_SMALL = 0.01  # times the largest size. A smaller place's cost is too slight for the methods to bring it nearer to zero


@dataclass(frozen=True)
class Quantity:
    """A Var or a Constraint of a cell's block."""

    name: str
    element: str  # the Grid's table by whose numbers it is indexed; "" for any other index
    unit: str = ""  # as users see it
    words: str = ""  # what a diagnosis calls it
    slack_weight: float = 1.0  # the price of breaking its limits in a diagnosis; see `agent.edits.slack_prices`
    is_variable: bool = True
    limits: tuple[
        str, ...
    ] = ()  # what the table `limits` calls its lower and its upper bound; "" for one that it omits
    column: str = ""  # the column of its element's result table that shows it
    price: str = ""  # the name of its multiplier in a State
    absent: float = 0.0  # its value in a model that lacks it
    end: str = ""  # where two regions hold a copy, that at this end counts
    is_signed: bool = False  # whether users count it in the sign of their own table, in which a load draws
    is_overall: bool = False  # whether it is about the grid as a whole, and only filed under one of its buses
    proximal_weight: float | None = None  # in ALADIN's local step, if not that of a power or of a voltage
    # For the start of a horizon's next step: a "stock", such as a charge, stays as it was in the period that the step
    # adds, and a "change" from the period before is zero there.
    in_time: Literal["", "stock", "change"] = ""

    @property
    def is_power(self) -> bool:
        return self.unit in POWER_UNITS


def unit_scale(unit: str, base_mva: float, hours: float = 1.0) -> float:
    """Return the factor from the models' unit to this one."""
    if unit in POWER_UNITS:
        return base_mva / hours if unit == "MW/h" else base_mva
    return 180 / np.pi if unit == "degrees" else 1.0


def constraint(
    name: str, element: str, unit: str = "", words: str = "", slack_weight: float = 1.0, **more: Any
) -> Quantity:
    return Quantity(name, element, unit, words, slack_weight, is_variable=False, **more)


class State(SimpleNamespace):
    """A cell's operating point: an array for each variable and price, such as `vm` or `lam_p`.

    They are in per unit and radians, in the order of the network's tables. Prices are for a per-unit power and an hour.
    """


class Excess(NamedTuple):
    """By how much each element breaks an equation or limit, and the size against which that must be small."""

    amount: Array  # a negative entry is the room left
    size: Array | float = 1.0


class Limit(NamedTuple):
    """A limit that binds. Its numbers are in the models' units, and `unit` is the user's."""

    name: str
    unit: str
    value: float
    bound: float
    price: float


class SoftViolation(NamedTuple):
    """By how much each of a network's elements passes a soft limit, in the models' units."""

    element: str
    kind: str
    unit: str
    amounts: Array
    price: Array | float  # of one `unit` for an hour

    def is_real(self, network: Network) -> Array:
        """Return which amounts are more than an interior point leaves of a zero."""
        if self.unit == "pu":
            return self.amounts > _NOISE
        return self.amounts > _NOISE * np.maximum(network.sizes(self.element), _SMALL * network.buses.size.max())


@dataclass(frozen=True)
class Snapshot:
    """What the check sees of a cell."""

    network: Network
    state: State
    linked: Mapping[str, State]  # the states that its links read. Values that they do not carry may be NaN
    powers: tuple[str, ...]  # "p", and "q" unless the form has none
    flows: Array  # the complex power into each branch, by end
    through: Array  # the power that passes each bus
    own_buses: int  # any further ones stand for those of other regions

    def is_own(self, element: str) -> Array:
        """A branch between regions belongs to that of its from bus."""
        return self.network.place(element) < self.own_buses

    def losses(self) -> float:
        return float(self.flows.real.sum(axis=0) @ self.is_own("branch"))


@dataclass(frozen=True)
class Period:
    """The period that a cell stands for."""

    index: int  # in the whole profile, from 0
    hours: float
    is_first: bool  # of the periods that are solved at once, such as a horizon's window
    is_last: bool


class Component:
    """A part of a cell's OPF. Its methods do nothing unless overridden.

    `network` is the cell's own, which may be a region. The check must not use the equations of the model.
    """

    quantities: ClassVar[tuple[Quantity, ...]] = ()
    is_soft: ClassVar[bool] = False  # it only lets limits give, at a price
    eases_balance: ClassVar[bool] = False  # it can take or give power that the grid's tables do not show
    # How a built model takes new data. None means that it must be built again. Otherwise it serves other loads and
    # other limits of the units, and `set_data` passes on the fields that are named here, such as "ramps.p_initial".
    renewable: ClassVar[tuple[str, ...] | None] = None

    @property
    def is_by_element(self) -> bool:
        """Whether several regions may be stated in one block, with its arrays joined along their last axis.

        No row, bound or cost may then depend on the region as a whole, as one on its total load would.
        """
        return False

    @classmethod
    def of(cls, grid: Any, options: Any) -> Self | None:
        """Return the component with its data from a Grid and the options of a solve, or None if it has no part."""
        return cls()

    def within(self, network: Network) -> Self:
        """Return the component with the data of this region's elements only."""
        return self

    def during(self, period: Period) -> Self:
        """Return the component with the data of this period only."""
        return self

    def after_outage(self) -> "Component | None":
        """Return what holds of it in the state after an outage, which has no objective and no earlier period."""
        return self

    def without_gens(self, lost: Array) -> Self:
        """Return the component for a state in which the generators with these numbers have failed."""
        return self

    def held_after_outage(self) -> list[tuple[str, str, Array]]:
        """Return each variable that cannot move after an outage, with its element and its entries."""
        return []

    def adjust(self, network: Network) -> Network:
        """Return the network with the data that `set_data` gives the model."""
        return network

    def add_powers(self, block: Any, network: Network, power: str) -> list[Term]:
        """Add the variables for `power`, which is "p" or "q". Return what they draw from the nodes."""
        return []

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        """Add constraints and costs, after the power flow. `linked` has the block that each of the links reads."""

    def penalty(self, block: Any) -> Any:
        """Return what it adds to the objective in an hour."""
        return 0

    def overall_penalty(self, block: Any) -> Any:
        """Return what it adds to the objective once, whatever the cell's weight."""
        return 0

    def take_network(self, block: Any, network: Network) -> None:
        """Give a built model other loads and other limits of the units. `set_data` follows."""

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
        """For the check: measure its equations and limits. An entry replaces an earlier component's of that name."""
        return {}

    def soft_violations(self, seen: Snapshot) -> list[SoftViolation]:
        """For the table `shed`: return what passes its soft limits."""
        return []

    def value(self, seen: Snapshot) -> float:
        """Return its `penalty` at a state, without the model."""
        base = seen.network.base_mva
        return sum(
            unit_scale(violation.unit, base)
            * float((violation.price * violation.amounts) @ seen.is_own(violation.element))
            for violation in self.soft_violations(seen)
        )

    def columns(self, seen: Snapshot) -> list[tuple[Quantity, Array]]:
        """Return its columns of the result tables, in the models' units."""
        return [(quantity, getattr(seen.state, quantity.name)) for quantity in self.quantities if quantity.column]

    def shown_limit(self, row: str, at: int, found: Limit, network: Network, state: State) -> Limit:
        """For the table `limits`: restate the entry `at` of a Var or Constraint as the limit that users know."""
        return found

    def broken_limit(self, row: str, at: int, network: Network, state: State) -> tuple[float, float] | None:
        """For a diagnosis: return the limit that the entry `at` of a Constraint stands for, and the value beyond it."""
        return None


def outside(values: Array, lower: Array, upper: Array) -> Array:
    return np.maximum(lower - values, values - upper)


class IntactOnly(Component):
    """A component that has no part in the state after an outage."""

    def after_outage(self) -> None:
        return None


class Carried(NamedTuple):
    """Entries of a variable that a component reads of the period before.

    Each enters one row of `constraint`, times the `coefficient`. Only warm starts need to know that.
    """

    variable: str
    element: str
    ids: Array
    initial: Array | float  # their values before the profile's first period; NaN leaves an entry free
    constraint: str
    coefficient: Array | float = -1.0
    start: str = ""  # the reader's variable at whose values copies start, if it is not of the same name


@dataclass(frozen=True, kw_only=True)
class Linked(Component):
    """A component that links a period to the one before. It says in `carried` what it reads there.

    Its model finds those variables in `linked[self.link]`, and its check in `self.before(...)`. Neither need know
    whether they come from the same agent, from another block of time, from a horizon's last step, or from `initial`.
    """

    period: Period = Period(-1, 1.0, True, True)  # until `during` gives it one
    inherited: tuple[Array, ...] | None = (
        None  # in a window's first period, the values that take the place of `initial`
    )

    link: ClassVar[str] = BEFORE
    renewable: ClassVar[tuple[str, ...] | None] = ("period.index", "inherited")

    def carried(self) -> list[Carried]:
        """Return what it reads of the period before. No two components of a cell may carry the same variable."""
        raise NotImplementedError

    def during(self, period: Period) -> Self:
        return replace(self, period=period)

    def left_by(self, network: Network, state: State) -> tuple[Array, ...]:
        """Return the values that a period in this state hands on to a horizon's next step, for each of `carried`."""
        return tuple(getattr(state, read.variable)[network.find(read.element, read.ids)] for read in self.carried())

    def initial_values(self) -> list[tuple[Carried, Array]]:
        """Return each of `carried`, with its values before the first of the periods that are solved at once."""
        carried = self.carried()
        values = self.inherited or [np.full(len(read.ids), read.initial, float) for read in carried]
        return list(zip(carried, values, strict=True))

    def before(self, network: Network, linked: Mapping[str, State]) -> State:
        """For the check: return the state of the period before. Entries that are not carried may be NaN."""
        if not self.period.is_first:
            return linked[self.link]
        arrays = {}
        for read, values in self.initial_values():
            arrays[read.variable] = np.full(len(network.table(read.element)), np.nan)
            arrays[read.variable][network.find(read.element, read.ids)] = values
        return State(**arrays)

    def after_outage(self) -> Component | None:
        return None

    def backup(self, movable: Array) -> "Linked | None":
        """Return the limits that the period before sets after an outage, in which these generators may move."""
        return None
