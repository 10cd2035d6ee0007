"""What every form of the power flow supplies, and what the polar forms share."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.network import Branches, Network
from opfdist.models import couplers
from opfdist.models.blocks import add_variables, auxiliary_node
from opfdist.models.component import (
    DEFINITION,
    Component,
    Excess,
    Limit,
    Quantity,
    Snapshot,
    State,
    constraint,
    outside,
)
from opfdist.models.regulation import SteppedBranches
from opfdist.problem.rows import Term
from opfdist.problem.units import bounded_size, declare_units

UNSERVED = "unserved load"
RATING = ("rating", "rating")
LOADING = "loading"  # the unit of a flow limit, which users see in MVA, MW or kA


@dataclass(frozen=True)
class Middles:
    """What a cut adds to a point of the uncut grid. The arrays have an entry for each tie."""

    nodes: dict[str, Array]  # the auxiliary node's variables
    export: Array  # complex, out of the from side
    price: Array  # complex: that of P at the node, plus j times that of Q
    row_prices: dict[str, Array]  # λ of the rows that make the two copies of the node's variables equal
    halved: tuple[str, ...] = ()  # the constraints that both halves hold, each with half the multiplier


class RatedEnd(NamedTuple):
    bus: int
    rate: float
    loading: float  # as a share of it
    slope: float  # of the row in the loading


class Form(Component):
    """The voltages, flows and branch limits of a cell, the way of cutting a tie, and the check of them all."""

    name: ClassVar[str]
    powers: ClassVar[tuple[str, ...]]  # "p", and "q" if there is reactive power
    tie_rows: tuple[str, ...]  # the variables on which the two sides of a tie must agree
    shared: tuple[str, ...] = ()  # those of them that are a component's, and go by the branch
    renewable = ()
    is_linear: ClassVar[bool] = False  # then it has no losses, and a verdict is a proof
    is_relaxed: ClassVar[bool] = False  # then it has no variables vm and va, and `complete` works them out
    has_tap_in_impedance: ClassVar[bool] = False  # then both halves of a tie must carry its tap
    # Peak memory for each bus, branch and generator of a cell. It is the least that any method took on case9 to
    # case1354_pegase, so that no problem is refused that would have fitted.
    bytes_an_element: ClassVar[int] = 6_000
    # A power balance gives last, as that sheds load.
    quantities: ClassVar[tuple[Quantity, ...]] = (
        Quantity("va", "bus", "degrees", slack_weight=DEFINITION),
        Quantity("vm", "bus", "pu", "voltage", 10.0, limits=("vm_min", "vm_max"), absent=1.0),
        constraint("p_balance", "bus", "MW", UNSERVED, 100.0, price="lam_p"),
        constraint("q_balance", "bus", "Mvar", UNSERVED, 100.0, price="lam_q"),
        constraint("angle_limit", "branch", "degrees", "angle difference", 2.0, limits=("angle_min", "angle_max")),
        constraint("tie_angle_limit", "branch", "degrees", "angle difference", 2.0, limits=("angle_min", "angle_max")),
        *couplers.QUANTITIES,
    )

    def sharing(self, *names: str) -> Self:
        form = copy(self)
        form.tie_rows, form.shared = (*self.tie_rows, *names), (*self.shared, *names)
        return form

    def require(self, network: Network, source: object) -> None:
        """Refuse a network that this form cannot state."""

    def add_powers(self, block: Any, network: Network, power: str) -> list[Term]:
        """The angles go with P, and the magnitudes with Q."""
        buses = network.buses
        if power == "p":
            held = buses.va_reference
            name, start = "va", buses.va_start
            lower, upper = (np.where(np.isnan(held), limit, held) for limit in (-np.inf, np.inf))
        else:
            name, start, lower, upper = "vm", buses.vm_start, buses.vm_min, buses.vm_max
        add_variables(block, name, block.nodes, buses.size, lower, upper, start)
        declare_units(block.component(name), buses.size, unit=1.0)
        return []

    def add_power_flow(self, block: Any, network: Network, withdrawals: Mapping[str, list[Term]]) -> None:
        """Balance each node against what the components draw, and limit each branch's flows and angle difference."""
        raise NotImplementedError

    def tie_terms(self, block: Any, tie: int, is_from: bool) -> list[Any]:
        """Return one side's term in each of a tie's rows. Both sides agree on voltages, and their exports cancel."""
        node, sign = auxiliary_node(tie), 1 if is_from else -1
        return [
            block.component(name)[tie]
            if _is_export(name)
            else sign * block.component(name)[tie if name in self.shared else node]
            for name in self.tie_rows
        ]

    def tie_weights(self, admittance: Array) -> Array:
        """A gap in angle or voltage weighs as much as the power that it drives through the tie."""
        per_tie = [
            np.ones(len(admittance)) if _is_export(name) or name in self.shared else admittance
            for name in self.tie_rows
        ]
        return np.column_stack(per_tie).ravel()

    def complete(self, network: Network, state: State) -> None:
        """Give a state the voltages that follow from this form's own variables."""

    def lift(self, network: Network, state: State, known: Callable[[str, Array], Array]) -> dict[str, Array]:
        """For a start: return its further variables, from the state's voltages where they are not `known`."""
        return {}

    def middles(self, ties: Branches, state: State, duals: Mapping[str, Array]) -> Middles:
        """Return what makes an optimum of the uncut grid one of the cut problem. `duals` are those of the ties."""
        raise NotImplementedError

    def branch_flows(self, network: Network, state: State) -> Array:
        """Return the complex power into each branch at its from end and at its to end."""
        raise NotImplementedError

    def rated_end(self, network: Network, at: int, state: State, row: str, value: float) -> RatedEnd:
        """Return what a value of one branch's flow limit `row` stands for. The loading includes any `overload`."""
        raise NotImplementedError

    def shown_limit(self, row: str, at: int, found: Limit, network: Network, state: State) -> Limit:
        if found.unit != LOADING:
            return found
        end = self.rated_end(network, at, state, row, found.value)
        unit = "MVA" if "q" in self.powers else "MW"
        return Limit(found.name, unit, end.rate * end.loading, end.rate, found.price * end.slope / end.rate)

    def terminals(self, network: Network, state: State, ties: Array, is_from: Array) -> Array:
        """Return vm and va at one end of these branches' series impedances, which is behind any transformer.

        They are what the other side of a tie needs to work out the flow. That side does not know what a changer
        adds to the impedance, so the voltage is taken past that addition.
        """
        branches = network.branches
        bus = np.where(is_from, branches.from_bus[ties], branches.to_bus[ties])
        sign = np.where(is_from, 1, -1)  # a to side has a ratio only from a changer at its own end
        vm, va = state.vm[bus] / branches.tap[ties] ** sign, state.va[bus] - sign * branches.shift[ties]
        found = np.column_stack([vm, va])
        if isinstance(branches, SteppedBranches) and (is_stepped := branches.z_added[ties] != 0).any():
            at = ties[is_stepped]
            scale = np.where(network.is_half[at], 2, 1) * np.where(is_from[is_stepped], 1, branches.tap[at] ** 2)
            whole, added = branches.z_from[at] * scale, branches.z_added[at] * scale
            export = state.p_stepped_tie[at] + 1j * state.q_stepped_tie[at]
            found[is_stepped] = self.past_added_impedance(
                found[is_stepped], added, (whole + added) / 2, export, branches.tap[at]
            )
        return found

    def past_added_impedance(self, terminals: Array, added: Array, own_half: Array, export: Array, tap: Array) -> Array:
        """Return vm and va less the drop over `added`. The power `export` leaves the far end of `own_half`.

        With V at the terminal, V·Ī = export + own_half·|I|². Its size gives a quadratic equation for |I|².
        """
        vm, va = terminals.T
        middle = vm**2 - 2 * (export * own_half.conj()).real
        root = np.sqrt(np.maximum(middle**2 - 4 * np.abs(own_half * export) ** 2, 0))
        current = (export + own_half * 2 * np.abs(export) ** 2 / (middle + root)).conj() / vm
        voltage = vm - added * current
        return np.column_stack([np.abs(voltage), va + np.angle(voltage)])

    def take_terminals(self, network: Network, state: State, far: Array) -> None:
        """Complete a region's state with the `terminals` of its ties' other ends."""
        state.vm[network.own_buses :], state.va[network.own_buses :] = far[:, 0], far[:, 1]

    def injections(self, network: Network, state: State) -> list[tuple[Array, Array]]:
        return [(np.arange(len(network.buses)), -network.buses.shunt.conj() * state.vm**2)]

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        state, buses, branches = seen.state, seen.network.buses, seen.network.branches
        angle = state.va[branches.from_bus] - state.va[branches.to_bus]
        found = {
            "va": Excess(np.nan_to_num(np.abs(state.va - buses.va_reference))),
            "flow": flow_excess(seen),
            "angle": Excess(outside(angle, branches.angle_min, branches.angle_max)),
        }
        if "q" in self.powers:
            found["vm"] = Excess(outside(state.vm, buses.vm_min, buses.vm_max))
        return found


def _is_export(name: str) -> bool:
    return name in ("p_tie", "q_tie")


def flow_excess(seen: Snapshot, overload: Array | float = 0.0) -> Excess:
    network = seen.network
    rating = bounded_size(np.minimum(network.branches.rate_from, network.branches.rate_to), network.buses.size.max())
    return Excess((np.abs(seen.flows) - branch_limits(network, seen.state, overload)).max(axis=0), rating)


def bought_share(state: State, at: int, rate: float) -> float:
    return float(state.overload[at] / rate) if hasattr(state, "overload") else 0.0


def branch_limits(network: Network, state: State, overload: Array | float = 0.0) -> Array:
    """Return the apparent power that each end may carry at this state's voltages."""
    branches = network.branches
    vm = np.where(branches.limits_current, state.vm[[branches.from_bus, branches.to_bus]], 1.0)
    return (np.array([branches.rate_from, branches.rate_to]) + overload) * vm
