"""Storage: the energy behind a generator's `pg`, which is positive when the unit discharges."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.grid.periods.schedule import Storage
from opfdist.models.blocks import (
    add_parameters,
    add_variables,
    entries,
    index_set,
    set_all_bounds,
    set_bounds,
    set_parameters,
)
from opfdist.models.component import (
    BEFORE,
    DEFINITION,
    Carried,
    Excess,
    Limit,
    Linked,
    Quantity,
    Snapshot,
    State,
    constraint,
    outside,
)
from opfdist.problem.rows import Rows, Term, numbers, pick
from opfdist.problem.shapes import Column
from opfdist.problem.units import bounded_size, declare_units

_ENERGY = Quantity("energy", "gen", "MWh", "charge", 1 / 3, limits=("charge_min", "charge_max"), in_time="stock")
_RENEWABLE = ("period.index", "inherited", "units.e_initial", "units.e_final_min", "units.e_final_max")


@dataclass(frozen=True)
class Storing(Linked):
    units: Storage  # with the limits after this period as the final ones
    is_profiled: bool = False  # whether a profile gives any unit an outflow, or a range of charge by period

    renewable = (*_RENEWABLE, "units.outflow")
    is_by_element = True
    quantities = (
        _ENERGY,
        *(Quantity(name, "gen", "MW", slack_weight=DEFINITION) for name in ("p_charge", "p_discharge")),
        constraint("energy_balance", "gen", slack_weight=DEFINITION, in_time="stock"),
        constraint("storage_split", "gen", slack_weight=DEFINITION),
        constraint("storage_share", "gen", slack_weight=DEFINITION, limits=("p_min", "p_max")),
    )

    def carried(self) -> list[Carried]:
        units = self.units
        return [Carried("energy", "gen", units.id, units.e_initial, "energy_balance", -units.retention)]

    def left_by(self, network: Network, state: State) -> tuple[Array, ...]:
        """A charge that passes a limit by the solver's tolerance could leave the next step without a solution."""
        return (np.clip(super().left_by(network, state)[0], self.units.e_min, self.units.e_max),)

    def backup(self, movable: Array) -> "Backup | None":
        responds = np.isin(self.units.id, movable)
        return Backup(self.units, responds, period=self.period, inherited=self.inherited) if responds.any() else None

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        """energy = retention·energy before + hours·(η_charge·p_charge − p_discharge / η_discharge − outflow).

        It is stated as −hours·pg less the losses, so that a unit without losses needs no split of pg, which nothing
        would decide.
        """
        units, hours = self.units, self.period.hours
        if not len(units):
            return
        block.storage = index_set(units.id)
        sizes = network.sizes("gen")[network.find("gen", units.id)]
        add_variables(block, "energy", block.storage, sizes, units.e_min, units.e_max, units.e_initial)
        lossy, every = units.take(units.is_lossy), np.arange(len(units))
        charge, discharge = _add_split(block, lossy, sizes[units.is_lossy])
        kept = numbers(units.retention) * entries(linked[BEFORE].energy, block.storage)
        lost = numbers(1 - lossy.charge_efficiency) * charge + numbers(1 / lossy.discharge_efficiency - 1) * discharge
        if self.is_profiled:
            add_parameters(block, "outflow", block.storage, units.outflow)
            kept -= hours * pick(block.outflow)
        block.energy_balance = Rows(
            block.storage,
            Term(entries(block.energy, block.storage) - kept + hours * entries(block.pg, block.storage), every),
            Term(hours * lost, every[units.is_lossy]),
        )

    def set_data(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        units = self.units
        if self.is_profiled and len(units):
            set_parameters(block.outflow, units.outflow)
        if (self.period.is_last or self.is_profiled) and len(units):
            set_all_bounds(block.energy, units.e_final_min, units.e_final_max)

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        units, state = self.units, seen.state
        if not len(units):
            return {}
        at = seen.network.find("gen", units.id)
        energy, (charge, discharge) = state.energy[at], charge_and_discharge(units, at, state)
        before = self.before(seen.network, seen.linked).energy[at]
        stored = units.charge_efficiency * charge - discharge / units.discharge_efficiency - units.outflow
        # What lies beyond the line from (charge_max, 0) to (0, discharge_max), as a power.
        smaller = np.minimum(units.charge_max, units.discharge_max)
        with np.errstate(invalid="ignore", divide="ignore"):
            shared = (charge / units.charge_max + discharge / units.discharge_max - 1) * smaller
        amounts = [
            np.abs(energy - units.retention * before - self.period.hours * stored),
            np.abs(state.pg[at] - discharge + charge),
            outside(energy, units.e_final_min, units.e_final_max),
            outside(charge, 0 * charge, units.charge_max),
            outside(discharge, 0 * discharge, units.discharge_max),
            np.where((smaller > 0) & np.isfinite(smaller), shared, 0.0),
        ]
        return {"storage": Excess(np.max(amounts, axis=0), bounded_size(seen.network.sizes("gen")[at]))}

    def overlaps(self, network: Network, state: State) -> tuple[Array, Array]:
        """Return each two-way unit's `overlap`, and 1 if it discharges on balance or else −1."""
        units = self.units.take(self.units.is_two_way)
        at = network.find("gen", units.id)
        return units.overlap(state.p_charge[at], state.p_discharge[at]), np.where(state.pg[at] > 0, 1, -1)

    def hold_directions(self, block: Any, directions: Array) -> None:
        """Let each two-way unit only discharge (1), only charge (−1), or do either (0)."""
        for gen, direction in zip(self.units.id[self.units.is_two_way].tolist(), directions, strict=True):
            set_bounds(block.p_charge[gen], 0.0, 0.0 if direction > 0 else np.inf)
            set_bounds(block.p_discharge[gen], 0.0, 0.0 if direction < 0 else np.inf)

    def shown_limit(self, row: str, at: int, found: Limit, network: Network, state: State) -> Limit:
        """The share of the period repeats the limit on P in the direction in use, and takes part of its price."""
        if row != "storage_share":
            return found
        unit = self.units.take(np.flatnonzero(self.units.id == network.gens.id[at])[0])
        name, bound = ("p_max", unit.discharge_max) if state.pg[at] > 0 else ("p_min", -unit.charge_max)
        return Limit(name, "MW", state.pg[at], float(bound), found.price / abs(float(bound)))


@dataclass(frozen=True)
class Backup(Linked):
    """After an outage, a unit must be able to keep up its new P for a whole period, from the charge it began with.

    retention·energy before − hours·pg / η_discharge ≥ e_min
    retention·energy before − hours·pg·η_charge ≤ e_max

    Any outflow comes off the left sides too.
    """

    units: Storage
    responds: Array  # whether each may leave its P in the intact grid, where its own balance holds it

    link = "charge"
    renewable = _RENEWABLE
    is_by_element = True
    quantities = (
        _ENERGY,
        *(
            constraint(name, "gen", "MWh", "charge after the outage", 1 / 3, limits=_ENERGY.limits)
            for name in ("charge_left", "charge_reached")
        ),
    )

    def carried(self) -> list[Carried]:
        units = self.units
        return [Carried("energy", "gen", units.id, units.e_initial, "charge_left", units.retention, start="pg")]

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        units = self.units.take(self.responds)
        bounded = units.take(np.isfinite(units.e_max))
        for name, chosen, per_power, lower, upper in (
            ("charge_left", units, 1 / units.discharge_efficiency, units.e_min, np.inf),
            ("charge_reached", bounded, bounded.charge_efficiency, -np.inf, bounded.e_max),
        ):
            gens = chosen.id.tolist()
            kept = numbers(chosen.retention) * entries(linked[self.link].energy, gens)
            drained = self.period.hours * chosen.outflow
            charge = Term(kept - numbers(self.period.hours * per_power) * entries(block.pg, gens), np.arange(len(gens)))
            block.add_component(name, rows := Rows(gens, charge, lower=lower + drained, upper=upper + drained))
            declare_units(rows, network.sizes("gen")[network.find("gen", chosen.id)])

    def power_range(self, network: Network, linked: Mapping[str, State]) -> tuple[Array, Array]:
        """Return the least and the most P that the charge allows, for each of the network's generators."""
        units, at = self.units, network.find("gen", self.units.id)
        hours = self.period.hours
        kept = units.retention * self.before(network, linked).energy[at] - hours * units.outflow
        lower, upper = np.full(len(network.gens), -np.inf), np.full(len(network.gens), np.inf)
        lower[at] = np.where(self.responds, (kept - units.e_max) / units.charge_efficiency / hours, -np.inf)
        upper[at] = np.where(self.responds, (kept - units.e_min) * units.discharge_efficiency / hours, np.inf)
        return lower, upper

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        amount = outside(seen.state.pg, *self.power_range(seen.network, seen.linked))
        return {"backup": Excess(amount, bounded_size(seen.network.sizes("gen")))}


def charge_and_discharge(units: Storage, at: Array, state: State) -> Array:
    """`at` has the units' positions among the generators. A unit without losses has no split of its own."""
    net = state.pg[at]
    return np.where(units.is_lossy, [state.p_charge[at], state.p_discharge[at]], np.maximum([-net, net], 0))


def _add_split(block: Any, lossy: Storage, sizes: Array) -> tuple[Column, Column]:
    """pg = p_discharge − p_charge, and the two share the period: p_charge / its limit + p_discharge / its limit ≤ 1."""
    block.lossy_storage = units = index_set(lossy.id)
    shares = []
    for name, limit in (("p_charge", lossy.charge_max), ("p_discharge", lossy.discharge_max)):
        start = np.where(np.isfinite(limit), limit / 4, 0.0)
        add_variables(block, name, units, sizes, 0.0, np.where(limit > 0, np.inf, 0.0), start)
        shares.append(numbers(1 / np.where(limit > 0, limit, np.inf)))
    charge, discharge, every = entries(block.p_charge, units), entries(block.p_discharge, units), np.arange(len(lossy))
    block.storage_split = Rows(units, Term(entries(block.pg, units) - discharge + charge, every))
    share = Term(shares[0] * charge + shares[1] * discharge, every)
    block.storage_share = Rows(units, share, lower=-np.inf, upper=1.0)
    return charge, discharge
