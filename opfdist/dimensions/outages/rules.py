"""The rules that hold after an outage, and the cell that states them. Workers use this, so it needs no pandas."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from opfdist.arrays import Array
from opfdist.cells.cell import Cell, Link, LinkedVariable, Pool, link_in_time
from opfdist.grid.network import Network
from opfdist.models.component import BEFORE, Component, Linked
from opfdist.models.components.agreements import Agreements
from opfdist.models.components.connections import Connections
from opfdist.models.components.controls import Controls
from opfdist.models.components.outage import INTACT, Contingency, Held, Response
from opfdist.models.components.storage import Storing


class Reach(NamedTuple):
    """What an outage means for one region of a split folder, which cannot tell that from its own grid."""

    responders: Array  # whether each of its generators lies in an island that has lost something
    changes_balance: bool


@dataclass(frozen=True)
class Rules:
    """What holds after every outage. The arrays follow the whole network's generators, or its branches."""

    network: Network
    is_preventive: bool
    weights: Array  # the units' shares of a response; NaN where a share follows Pmax
    room: Array  # of a correction
    hold_voltages: bool
    rating_factor: float
    ratings: Array  # at the from end and at the to end; in place of the normal ones, where finite
    islands: Array  # of each bus
    keeping_q: Array  # the numbers of the generators that follow a set-point for Q, not for their voltage
    capacity: float  # the whole grid's load and capacity, as the scale of a response
    reach: Mapping[str, Reach] = field(default_factory=dict)  # by outage, if the network is only one region

    def responders(self, outage: Contingency) -> Array:
        """Only units in an island that has lost something can make up for it."""
        network = self.network
        lost = {"branch": np.append(outage.branches, outage.weakened), "gen": outage.gens, "load": outage.loads}
        lost["bus"] = outage.shunt_buses
        places = [network.place(kind)[network.find(kind, ids)] for kind, ids in lost.items()]
        return np.isin(self.islands[network.gens.bus], self.islands[np.concatenate(places)])

    def rated(self, network: Network) -> Network:
        """Each half of a tie is rated at its real end."""
        branches, ratings = network.branches, self.ratings[:, self.network.find("branch", network.branches.id)]
        ends = {"rate_from": branches.from_bus, "rate_to": branches.to_bus}
        rates = {
            name: np.where(
                np.isfinite(given) & (bus < network.own_buses), given, getattr(branches, name) * self.rating_factor
            )
            for (name, bus), given in zip(ends.items(), ratings, strict=True)
        }
        return replace(network, branches=replace(branches, **rates))

    def after(self, intact: Cell, name: str, outage: Contingency) -> Cell:
        """Return the cell after one outage."""
        gens = intact.actual.gens
        lost, key = outage.lost(intact.actual), (*intact.key, ("outage", name))
        inherited = [rest for part in intact.components if (rest := part.after_outage()) is not None]
        kept = [_without(part, outage) for part in inherited]
        storing = next((part for part in intact.components if isinstance(part, Storing)), None)
        reach = self.reach.get(name) or Reach(self.responders(outage), outage.changes_balance)
        response = self._response(intact, outage, reach, kept, storing)

        # The outages of one agent share their copies, so each reads the same entries, whatever it has lost.
        held = [Held(*entries) for part in kept for entries in part.held_after_outage()]
        read = [Held(*entries) for part in inherited for entries in part.held_after_outage()]
        if self.hold_voltages:
            held.append(_held_voltages(intact, ~np.isin(gens.id, outage.gens)))
            read.append(_held_voltages(intact, True))
        readings = [LinkedVariable("pg", "gen", gens.id[gens.p_min < gens.p_max], "responds")]
        readings += [LinkedVariable(part.variable, part.element, part.ids, f"{part.variable}_held") for part in read]
        components, links = [*kept, lost, response, *held], [Link(INTACT, intact.key, readings)]

        for part in intact.components:
            if isinstance(part, Linked) and (backup := part.backup(response.movable)):
                components.append(backup)
                links.append(link_in_time([backup], next(link.source for link in intact.links if link.name == BEFORE)))
        common = [Pool(key, "response", 0, is_common=True)] if self.is_preventive else []
        return replace(
            intact,
            key=key,
            network=lost.without(outage.remaining(self.rated(intact.network))),
            components=tuple(components),
            links=tuple(links),
            pools=(*(pool for pool in intact.pools if pool.variable is None), *common),
            is_shown=False,
        )

    def _response(
        self, intact: Cell, outage: Contingency, reach: Reach, kept: Sequence[Component], storing: Storing | None
    ) -> Response:
        """A share that follows Pmax counts storage by no more than its full charge can give for a period."""
        gens, capacity = intact.actual.gens, self.capacity
        at, size = self.network.find("gen", gens.id), np.where(np.isfinite(gens.p_max), gens.p_max, 0.0)
        if storing:
            units, converters = storing.units, intact.network.find("gen", storing.units.id)
            lasting = (units.e_max - units.e_min) * units.discharge_efficiency / storing.period.hours
            size[converters] = np.minimum(size[converters], lasting)
        responds = (gens.p_max > np.maximum(gens.p_min, 0)) & reach.responders[at]
        moving = (gens.p_min < gens.p_max) & ~np.isin(gens.id, outage.gens)
        shares = np.where(responds, np.where(np.isnan(self.weights[at]), size / capacity, self.weights[at]), 0.0)
        is_idle = (
            intact.form.is_linear
            and not reach.changes_balance
            and not any(part.is_soft and part.eases_balance for part in kept)
            and not self.network.dclines.loss_share.any()
        )
        return Response(
            gens.id[moving],
            shares[moving] if self.is_preventive else None,
            np.where(responds, self.room[at], 0.0)[moving],
            capacity,
            is_idle,
            np.intersect1d(self.keeping_q, gens.id),
        )


def _without(part: Component, outage: Contingency) -> Component:
    """A shunt that is lost has no position, and an interface that is lost cannot keep its agreement."""
    if isinstance(part, Controls) and "shunt" in part.changers and len(outage.unswitched):
        shunts = part.changers["shunt"]
        changers = {**part.changers, "shunt": shunts.take(~np.isin(shunts.id, outage.unswitched))}
        return replace(part, changers={kind: left for kind, left in changers.items() if len(left)})
    if isinstance(part, Connections):
        return part.without_buses(outage.dead)
    if isinstance(part, Agreements):
        kept = (agreed for agreed in part.agreed if not np.isin(agreed.branches, outage.branches).all())
        return replace(part, agreed=tuple(kept))
    return part.without_gens(outage.gens)


def _held_voltages(intact: Cell, is_left: Array | bool) -> Held:
    """Hold each bus that has a band of voltages, and one of these units with a range of Q."""
    buses, gens = intact.network.buses, intact.actual.gens
    regulating = np.unique(gens.bus[is_left & (gens.q_min < gens.q_max)])
    variable = "w" if intact.form.is_relaxed else "vm"
    return Held(variable, "bus", buses.id[regulating[(buses.vm_min < buses.vm_max)[regulating]]])
