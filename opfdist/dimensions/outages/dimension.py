"""Outages as a dimension. Each adds a cell with its own voltages and flows, which pays only for soft limits."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from opfdist.arrays import Array
from opfdist.cells.case import Case, Dimension
from opfdist.cells.cell import Cell, Key, Link, Pool, Reading
from opfdist.formats.outages import Outage
from opfdist.grid.network import Network
from opfdist.models.components.outage import INTACT, Held, Lost, Response
from opfdist.models.forms.base import Form

_AGENT_BUSES = 300  # over all its outages; in a smaller agent, calls cost more than arithmetic


@dataclass(frozen=True)
class Rules:
    """What holds after every outage. The arrays follow the whole network's generators, or its branches."""

    network: Network
    is_preventive: bool
    weights: Array  # the units' shares of a response; NaN where a share follows Pmax
    room: Array  # of a correction
    hold_voltages: bool
    rating_factor: float
    ratings: Array  # in place of the normal ones, where finite
    islands: Array  # of each bus

    def responders(self, outage: Outage) -> Array:
        """Only units in an island that has lost something can make up for it."""
        network = self.network
        places = [
            network.place(kind)[network.find(kind, ids)]
            for kind, ids in (("branch", outage.branches), ("gen", outage.gens))
        ]
        return np.isin(self.islands[network.gens.bus], self.islands[np.concatenate(places)])

    def rated(self, network: Network) -> Network:
        """Each half of a tie is rated at its real end."""
        branches, given = network.branches, self.ratings[self.network.find("branch", network.branches.id)]
        ends = {"rate_from": branches.from_bus, "rate_to": branches.to_bus}
        rates = {
            name: np.where(
                np.isfinite(given) & (bus < network.own_buses), given, getattr(branches, name) * self.rating_factor
            )
            for name, bus in ends.items()
        }
        return replace(network, branches=replace(branches, **rates))


@dataclass(frozen=True)
class Outages(Dimension):
    listed: Mapping[str, Outage]  # those that are to be checked
    skipped: Mapping[str, str]  # the others, with the reason
    rules: Rules
    chosen: Mapping[Key, Collection[str]] | None = None  # those in the problem, by intact cell; None means all
    per_agent: int = 1
    plural, adds_rows = "states of the grid", False

    @property
    def count(self) -> int:  # type: ignore[override]
        return 1 + (len(self.listed) if self.chosen is None else max(map(len, self.chosen.values()), default=0))

    @property
    def advice(self) -> str:
        remedy = "Leave out --no-screening" if self.chosen is None else "List fewer outages"
        return f"{remedy}, take the DC model, or use --cluster."

    def expand(self, cell: Cell) -> list[Cell]:
        names = list(self.listed if self.chosen is None else self.chosen.get(cell.key, ()))
        groups = [names[first : first + self.per_agent] for first in range(0, len(names), self.per_agent)]
        return [
            cell,
            *(
                replace(
                    self.after(cell, name), group=(*cell.group, f"outage {own[0]}" + f" to {own[-1]}" * (len(own) > 1))
                )
                for own in groups
                for name in own
            ),
        ]

    def after(self, intact: Cell, name: str) -> Cell:
        """Return the cell after one outage."""
        outage, rules, gens = self.listed[name], self.rules, intact.actual.gens
        lost, key = Lost(outage.branches, outage.gens), (*intact.key, ("outage", name))
        at, is_left = rules.network.find("gen", gens.id), ~np.isin(gens.id, outage.gens)
        responds = (gens.p_max > np.maximum(gens.p_min, 0)) & rules.responders(outage)[at]
        varies = gens.p_min < gens.p_max
        moving, by_size = (
            is_left & varies,
            np.where(np.isfinite(gens.p_max), gens.p_max, 0.0) / _capacity(rules.network),
        )
        shares = np.where(responds, np.where(np.isnan(rules.weights[at]), by_size, rules.weights[at]), 0.0)[moving]
        room = np.where(responds, rules.room[at], 0.0)[moving]
        kept = [own for part in intact.components if (own := part.after_outage()) is not None]
        is_idle = (
            intact.form.is_linear
            and not len(outage.gens)
            and not any(part.is_soft and part.eases_balance for part in kept)
        )
        is_idle &= not rules.network.dclines.loss_share.any()
        response = Response(
            gens.id[moving], shares if rules.is_preventive else None, room, _capacity(rules.network), is_idle
        )
        held = [Held(*own) for part in kept for own in part.held_after_outage()]
        if rules.hold_voltages:
            buses, regulating = intact.network.buses, np.unique(gens.bus[is_left & (gens.q_min < gens.q_max)])
            held.append(Held("vm", "bus", buses.id[regulating[(buses.vm_min < buses.vm_max)[regulating]]]))
        readings = [Reading(own.variable, own.element, own.ids, f"{own.variable}_held") for own in held]
        if rules.hold_voltages:  # siblings share the copies, so each must read the same entries
            every = np.unique(gens.bus[gens.q_min < gens.q_max])
            readings[-1] = replace(readings[-1], ids=buses.id[every[(buses.vm_min < buses.vm_max)[every]]])
        link = Link(INTACT, intact.key, [Reading("pg", "gen", gens.id[varies], "responds"), *readings])
        common = [Pool(key, "response", 0, is_common=True)] * rules.is_preventive
        return replace(
            intact,
            key=key,
            network=lost.without(rules.rated(intact.network)),
            components=(*kept, lost, response, *held),
            links=(link,),
            pools=(*(pool for pool in intact.pools if pool.variable is None), *common),
            is_shown=False,
        )

    def labels(self, cell: Cell) -> dict[str, Any]:
        return {"outage": dict(cell.key).get("outage", "")}

    def place(self, cell: Cell) -> str:
        return "" if cell.is_shown else f"outage {cell.index('outage')}"

    def grouped(self, regions: Sequence[Network], form: Form) -> Self:
        """Each outage brings the rows of its own ties, so an agent of a region takes only one."""
        return replace(self, per_agent=max(_AGENT_BUSES // len(regions[0].buses), 1) if len(regions) == 1 else 1)


def _capacity(network: Network) -> float:
    """The whole grid's load and capacity, as the scale of a response."""
    gens = network.gens
    return float(np.abs(network.loads.power).sum() + gens.p_max[np.isfinite(gens.p_max)].clip(min=0).sum()) or 1.0


def outages_of(case: Case) -> Outages:
    return next(dimension for dimension in case.dimensions if isinstance(dimension, Outages))
