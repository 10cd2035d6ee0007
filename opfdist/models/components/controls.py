"""Taps, phase shifters and switched shunts. Each has a position as its variable, which parallel ones share.

A changer is an ideal transformer at its own end of the branch, so on a tie it belongs to the region at that end.
Where a changer alters a tie's impedance, its own half takes the whole change, and the other region sees none.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from pyomo.core import Param, asin, atan, sqrt

from opfdist.arrays import Array
from opfdist.grid.changers import KINDS
from opfdist.grid.network import Branches, Network, Table
from opfdist.models.blocks import add_variables, entries
from opfdist.models.component import DEFINITION, Component, Excess, Quantity, Snapshot, State, outside
from opfdist.models.components.step_tables import PARTS, QUANTITIES, add_curves, add_stepped_exports
from opfdist.models.regulation import Regulation, SteppedBranches
from opfdist.problem.rows import Term, numbers, pick
from opfdist.problem.shapes import Column
from opfdist.problem.units import declare_units

_START_INSIDE = 0.1  # the share of its range that a position starts away from either end
# The ratio or angle in which the methods count a changer. With 1, as for a voltage, Ipopt's first steps on a large grid
# are far too long in the taps, and it needs several times the iterations. The proximal weight undoes this for ALADIN.
_UNIT = 0.3


@dataclass(frozen=True)
class Changers(Table):
    """The changers of one kind, by the number of their branch or bus. See `grid.changers.Changer`."""

    leader: Array  # the first of those that move together, which has the variable
    law: Array
    position: Array
    lowest: Array
    highest: Array
    neutral: Array
    step: Array  # complex, in per unit or radians. That of a shunt is its admittance
    is_at_to_bus: Array
    is_inverse: Array
    curves: Array  # Curves under the law "table", and else None

    @property
    def leaders(self) -> Self:
        return self.take(self.id == self.leader)

    def tabled(self, kind: str, position: Array) -> Array:
        """Return what tables add at these positions: a row for each of the kind's PARTS, with 0 under an even law."""
        found = np.zeros((len(PARTS[kind]), len(self)))
        for place in np.flatnonzero(self.law == "table"):
            found[:, place] = self.curves[place].at(position[place])
        return found

    @property
    def alters_impedance(self) -> Array:
        return np.array([curve is not None and curve.changes[:, 2:].any() for curve in self.curves], bool)

    def factors(self, position: Array) -> Array:
        """Return the complex ratio of each branch's winding at these positions, over that which the network has."""

        def whole(at: Array) -> Array:
            added = (at - self.neutral) * self.step
            angle = np.where(self.law == "chord", 2 * np.arcsin(np.clip(added.real / 2, -1, 1)), added.real)
            return np.where(self.law == "ratio", (1 + added) ** np.where(self.is_inverse, -1, 1), np.exp(1j * angle))

        ratio, angle = self.tabled("shift", position)[:2]
        by_table = (1 + ratio) * np.exp(1j * np.where(self.is_at_to_bus, -angle, angle))
        return np.where(self.law == "table", by_table, whole(position) / whole(self.position))


@dataclass(frozen=True)
class Controls(Component):
    changers: Mapping[str, Changers]  # by kind
    eases_balance = True  # iron losses and shunts' losses depend on the positions

    # A range is no limit that could give: there are no further steps.
    renewable = ()
    quantities = QUANTITIES + tuple(
        Quantity(
            kind.variable,
            kind.element,
            "steps",
            slack_weight=DEFINITION,
            limits=(f"{name}_min", f"{name}_max"),
            absent=np.nan,
            proximal_weight=_UNIT**2,
        )
        for name, kind in KINDS.items()
    )

    @property
    def is_by_element(self) -> bool:
        return not self.changers  # all branches without one read the same parameter

    def within(self, network: Network) -> Self:
        ties, own = network.ties, {}
        for kind, changers in self.changers.items():
            if kind == "shunt":
                is_own = np.isin(changers.id, network.buses.id[: network.own_buses])
            else:
                at_far_end = (np.isin(changers.id, ties.id[side]) for side in (ties.is_from, ~ties.is_from))
                is_own = np.isin(changers.id, network.branches.id) & ~np.where(changers.is_at_to_bus, *at_far_end)
            if is_own.any():
                own[kind] = changers.take(is_own)
        return replace(self, changers=own)

    def sized(self, network: Network) -> Network:
        """Return the network with no bus at a changer smaller than the power that one step drives.

        An idle winding would otherwise have to balance far more finely than a free position settles.
        """
        size, branches = network.buses.size.copy(), network.branches
        for kind, changers in self.changers.items():
            at = network.find(KINDS[kind].element, changers.id)
            driven = np.minimum(np.abs(changers.step / (1 if kind == "shunt" else branches.z_from[at])), size.max())
            for buses in [at] if kind == "shunt" else [branches.from_bus[at], branches.to_bus[at]]:
                np.maximum.at(size, buses, driven)
        return replace(network, buses=replace(network.buses, size=size))

    def held_after_outage(self) -> list[tuple[str, str, Array]]:
        return [
            (KINDS[kind].variable, KINDS[kind].element, changers.leaders.id) for kind, changers in self.changers.items()
        ]

    def add_powers(self, block: Any, network: Network, power: str) -> list[Term]:
        if power != "p" or not self.changers:
            return []
        for kind, changers in self.changers.items():
            leaders, (element, _, name, _) = changers.leaders, KINDS[kind]
            sizes, margin = network.sizes(element)[network.find(element, leaders.id)], leaders.highest - leaders.lowest
            start = np.clip(
                leaders.position, leaders.lowest + _START_INSIDE * margin, leaders.highest - _START_INSIDE * margin
            )
            add_variables(block, name, leaders.id.tolist(), sizes, leaders.lowest, leaders.highest, start)
            declare_units(block.component(name), sizes, (sizes if kind == "shunt" else _UNIT) / np.abs(leaders.step))
            sizes = network.sizes(element)[network.find(element, changers.id)]
            unit = sizes if kind == "shunt" else np.full(len(sizes), _UNIT)
            add_curves(block, kind, changers.id, changers.leader, changers.curves, sizes, unit)
        block.no_position = Param(mutable=True, initialize=0.0)
        _Equations(block, network, self.changers).offer(block)
        return []

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        stepped = [number for changers in self.changers.values() for number in changers.id[changers.alters_impedance]]
        if len(ties := np.intersect1d(network.ties.id, stepped).astype(int)):
            add_stepped_exports(block, ties, network.sizes("branch")[network.find("branch", ties)])

    def positions(self, kind: str, network: Network, state: State) -> Array:
        """Return each changer's position in a state. Where that has none, it is the network's own."""
        changers = self.changers[kind]
        found = getattr(state, KINDS[kind].variable)[network.find(KINDS[kind].element, changers.leader)]
        return np.where(np.isnan(found), changers.position, found)

    def settled(self, network: Network, state: State) -> Network:
        """A ratio at the to end is referred to the from end, which scales the π section by its square."""
        buses, branches = network.buses, network.branches
        stretches = np.ones((2, len(branches)))
        for kind, changers in self.changers.items():
            position, at = self.positions(kind, network, state), network.find(KINDS[kind].element, changers.id)
            if kind == "shunt":
                shunt = buses.shunt.copy()
                g, b = changers.tabled(kind, position)
                shunt[at] += np.where(
                    changers.law == "table", g + 1j * b, (position - changers.position) * changers.step
                )
                buses = replace(buses, shunt=shunt)
                continue
            stretches[:, at] *= 1 + changers.tabled(kind, position)[2:]
            near, far = ends = np.ones((2, len(branches)), complex)
            ends[changers.is_at_to_bus.astype(int), at] = changers.factors(position)
            scale = np.abs(far) ** 2
            branches = replace(
                branches,
                tap=branches.tap * np.abs(near / far),
                shift=branches.shift + np.angle(near / far),
                z_from=branches.z_from * scale,
                z_to=branches.z_to * scale,
                shunt_from=branches.shunt_from / scale,
                shunt_to=branches.shunt_to / scale,
            )
        return replace(network, buses=buses, branches=_stretched(branches, *stretches))

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        """A step counts by what it changes, in per unit."""
        return {
            f"{kind}_range": Excess(
                outside(self.positions(kind, seen.network, seen.state), changers.lowest, changers.highest)
                * np.abs(changers.step)
            )
            for kind, changers in self.changers.items()
        }


def _stretched(branches: Branches, r_factor: Array, x_factor: Array) -> Branches:
    if (r_factor == 1).all() and (x_factor == 1).all():
        return branches
    z_from, z_to = (z.real * r_factor + 1j * z.imag * x_factor for z in (branches.z_from, branches.z_to))
    columns = {column.name: getattr(branches, column.name) for column in fields(Branches)}
    return SteppedBranches(**columns | {"z_from": z_from, "z_to": z_to}, z_added=z_from - branches.z_from)


class _Equations(Regulation):
    """Each expression covers all branches. Those without a changer read a parameter, and have coefficients of zero."""

    def __init__(self, block: Any, network: Network, changers: Mapping[str, Changers]) -> None:
        self._block, self._network, self._changers = block, network, changers
        self._columns: dict[tuple[str, int], Column] = {}

    def is_regulated(self) -> Array:
        moved = [changers.id for kind, changers in self._changers.items() if KINDS[kind].element == "branch"]
        return np.isin(self._network.branches.id, np.concatenate([[], *moved]))

    def _spread(self, kind: str, chosen: Array | slice, values: Array, default: float = 0.0) -> Array:
        full = np.full(len(self._network.branches), default)
        full[self._network.find("branch", self._changers[kind].id)] = values
        return full[chosen]

    def _linear(self, kind: str, chosen: Array | slice, slope: Array, origin: Array) -> Any:
        """Return slope·(position − origin), or 0 if no slope is set."""
        if not (slopes := self._spread(kind, chosen, slope)).any():
            return 0
        changers = self._changers[kind]
        if (key := (kind, -1 if isinstance(chosen, slice) else id(chosen))) not in self._columns:
            variable = self._block.component(KINDS[kind].variable)
            leaves = [self._block.no_position, *(variable[number] for number in changers.leader.tolist())]
            self._columns[key] = Column(self._spread(kind, chosen, 1 + np.arange(len(changers))).astype(int), leaves)
        return numbers(slopes) * self._columns[key] - numbers(self._spread(kind, chosen, slope * origin))

    def _tabled(self, kind: str, part: str, chosen: Array | slice = slice(None), among: Array | bool = True) -> Any:
        """Return the variable for one column of the tables, or 0 if none of these changers has it."""
        if (variable := self._block.component(f"{kind}_{part}")) is None:
            return 0
        ids = self._changers[kind].id
        has_part = np.isin(ids, list(variable)) & among
        if not (places := self._spread(kind, chosen, np.cumsum(has_part) * has_part).astype(int)).any():
            return 0
        return Column(places, [self._block.no_position, *(variable[number] for number in ids[has_part].tolist())])

    def _winding(self, kind: str, chosen: Array | slice, among: Array) -> tuple[Any, Any]:
        """Return the real and the imaginary part of a winding's voltage, over that which the network has."""
        changers = self._changers[kind]
        slope = np.where(among & (changers.law == "ratio"), changers.step, 0)
        slope = slope / (1 + (changers.position - changers.neutral) * slope)
        along, across = (self._linear(kind, chosen, part, changers.position) for part in (slope.real, slope.imag))
        return 1 + along, across

    def gains(self, chosen: Array | slice = slice(None)) -> tuple[Any, Any]:
        gains: list[Any] = [1, 1]
        for kind, changers in self._changers.items():
            for end, is_inverse in np.ndindex(2, 2) if kind != "shunt" else ():
                among = (changers.is_at_to_bus == end) & (changers.is_inverse == is_inverse)
                along, across = self._winding(kind, chosen, among)
                size = along if isinstance(across, int) else sqrt(along**2 + across**2)
                size = size + self._tabled(kind, "ratio", chosen, among)
                if not isinstance(size, int):
                    gains[end] = gains[end] * size if is_inverse else gains[end] / size
        return gains[0], gains[1]

    def turn(self, chosen: Array | slice = slice(None)) -> Any:
        if (shifters := self._changers.get("shift")) is None:
            return 0
        turn = self._linear("shift", chosen, shifters.step.real * (shifters.law == "angle"), shifters.position)
        half_chord = shifters.step.real / 2 * (shifters.law == "chord")
        if not isinstance(sine := self._linear("shift", chosen, half_chord, shifters.neutral), int):
            given = np.arcsin(half_chord * (shifters.position - shifters.neutral))
            turn = turn + 2 * (asin(sine) - numbers(self._spread("shift", chosen, given)))
        along, across = self._winding("shift", chosen, np.ones(len(shifters), bool))
        if not isinstance(across, int):
            sign = np.where(shifters.is_at_to_bus == shifters.is_inverse, 1.0, -1.0)
            turn = turn + numbers(self._spread("shift", chosen, sign)) * atan(across / along)
        return turn + self._tabled("shift", "angle", chosen)

    def stretches(self) -> tuple[Any, Any] | None:
        """A half of a tie changes by twice the share, because the other half stays as it is."""
        r, x = ((1 + self._tabled("tap", part)) * (1 + self._tabled("shift", part)) for part in "rx")
        if isinstance(r, int) and isinstance(x, int):
            return None
        gain = numbers(np.where(self._network.is_half, 2, 1))
        return 1 + gain * (r - 1), 1 + gain * (x - 1)

    def shunts(self, power: str) -> list[Term]:
        if (switched := self._changers.get("shunt")) is None:
            return []
        terms = []
        if (tabled := self._block.component("shunt_g" if power == "p" else "shunt_b")) is not None:
            at = self._network.find("bus", np.array(list(tabled)))
            terms.append(Term((1 if power == "p" else -1) * pick(tabled) * pick(self._block.vm, at) ** 2, at))
        drawn = np.where(switched.law == "table", 0, switched.step.real if power == "p" else -switched.step.imag)
        switched, drawn = switched.take(drawn != 0), drawn[drawn != 0]
        at = self._network.find("bus", switched.id)
        moved = entries(self._block.shunt_position, switched.id.tolist()) - numbers(switched.position)
        return [*terms, Term(numbers(drawn) * moved * pick(self._block.vm, at) ** 2, at)] if len(switched) else terms
