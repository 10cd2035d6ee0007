"""Outages as a dimension. Each adds a cell with its own voltages and flows, which pays only for soft limits."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from opfdist.arrays import Array
from opfdist.cells.cell import Cell, Key, Link, Pool, Reading
from opfdist.dimensions.outages.table import Assessment, assess, headline, outage_findings
from opfdist.engine.formulation import Findings
from opfdist.grid.network import Network
from opfdist.models.component import Component
from opfdist.models.components.agreements import Agreements
from opfdist.models.components.controls import Controls
from opfdist.models.components.outage import INTACT, Contingency, Held, Response
from opfdist.models.components.ramps import BEFORE
from opfdist.models.components.storage import CHARGE, Backup, Storing
from opfdist.models.forms.base import Form
from opfdist.opf.case import Case, Change, Dimension, Solved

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
    ratings: Array  # at the from end and at the to end; in place of the normal ones, where finite
    islands: Array  # of each bus
    keeping_q: Array  # the numbers of the generators that follow a set-point for Q, not for their voltage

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


@dataclass(frozen=True)
class Outages(Dimension):
    listed: Mapping[str, Contingency]  # those that are to be checked
    skipped: Mapping[str, str]  # the others, with the reason
    file_ids: Mapping[str, str]  # the elements of each outage, as the case's file identifies them
    rules: Rules
    chosen: Mapping[Key, Collection[str]] | None = None  # those in the problem, by intact cell; None means all
    per_agent: int = 1
    tested: Sequence[Assessment] | None = None  # those outside the problem, once a point has been found to be secure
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
        lost, key = outage.lost(intact.actual), (*intact.key, ("outage", name))
        inherited = [rest for part in intact.components if (rest := part.after_outage()) is not None]
        kept = [_without(part, outage) for part in inherited]
        storing = next((part for part in intact.components if isinstance(part, Storing)), None)
        response = self._response(intact, outage, kept, storing)

        # The outages of one agent share their copies, so each reads the same entries, whatever it has lost.
        held = [Held(*entries) for part in kept for entries in part.held_after_outage()]
        read = [Held(*entries) for part in inherited for entries in part.held_after_outage()]
        if rules.hold_voltages:
            held.append(_held_voltages(intact, ~np.isin(gens.id, outage.gens)))
            read.append(_held_voltages(intact, True))
        readings = [Reading("pg", "gen", gens.id[gens.p_min < gens.p_max], "responds")]
        readings += [Reading(part.variable, part.element, part.ids, f"{part.variable}_held") for part in read]
        components, links = [*kept, lost, response, *held], [Link(INTACT, intact.key, readings)]

        if storing and (responds := np.isin(storing.units.id, response.movable)).any():
            units, before = storing.units, next(link.source for link in intact.links if link.name == BEFORE)
            components.append(Backup(units, responds, storing.hours, storing.is_first))
            links.append(
                Link(CHARGE, before, [Reading("energy", "gen", units.id, "charge_left", units.retention, "pg")])
            )
        common = [Pool(key, "response", 0, is_common=True)] if rules.is_preventive else []
        return replace(
            intact,
            key=key,
            network=lost.without(outage.remaining(rules.rated(intact.network))),
            components=tuple(components),
            links=tuple(links),
            pools=(*(pool for pool in intact.pools if pool.variable is None), *common),
            is_shown=False,
        )

    def _response(
        self, intact: Cell, outage: Contingency, kept: Sequence[Component], storing: Storing | None
    ) -> Response:
        """A share that follows Pmax counts storage by no more than its full charge can give for a period."""
        rules, gens, capacity = self.rules, intact.actual.gens, _capacity(self.rules.network)
        at, size = rules.network.find("gen", gens.id), np.where(np.isfinite(gens.p_max), gens.p_max, 0.0)
        if storing:
            units, converters = storing.units, intact.network.find("gen", storing.units.id)
            lasting = (units.e_max - units.e_min) * units.discharge_efficiency / storing.hours
            size[converters] = np.minimum(size[converters], lasting)
        responds = (gens.p_max > np.maximum(gens.p_min, 0)) & rules.responders(outage)[at]
        moving = (gens.p_min < gens.p_max) & ~np.isin(gens.id, outage.gens)
        shares = np.where(responds, np.where(np.isnan(rules.weights[at]), size / capacity, rules.weights[at]), 0.0)
        is_idle = (
            intact.form.is_linear
            and not outage.changes_balance
            and not any(part.is_soft and part.eases_balance for part in kept)
            and not rules.network.dclines.loss_share.any()
        )
        return Response(
            gens.id[moving],
            shares[moving] if rules.is_preventive else None,
            np.where(responds, rules.room[at], 0.0)[moving],
            capacity,
            is_idle,
            np.intersect1d(rules.keeping_q, gens.id),
        )

    def labels(self, cell: Cell) -> dict[str, Any]:
        return {"outage": dict(cell.key).get("outage", "")}

    def place(self, cell: Cell) -> str:
        return "" if cell.is_shown else f"outage {cell.index('outage')}"

    def findings(self, case: Case, solved: Solved) -> Findings:
        if self.tested is None:
            return Findings(solved.violation, {})
        inside = [assess(cell, solved.every_state, is_acted_on=True) for cell in case.cells() if not cell.is_shown]
        found = outage_findings(case, self, [*inside, *self.tested], solved.binding)
        return Findings(
            found.violation,
            {},
            found.extras | {"outages_in_problem": len(inside)},
            summaries=found.tables,
            headline=headline(self, found.tables["outages"]),
        )

    def grouped(self, regions: Sequence[Network], form: Form) -> Self:
        """Each outage brings the rows of its own ties, so an agent of a region takes only one."""
        return replace(self, per_agent=max(_AGENT_BUSES // len(regions[0].buses), 1) if len(regions) == 1 else 1)


def _without(part: Component, outage: Contingency) -> Component:
    """A shunt that is lost has no position, and an interface that is lost cannot keep its agreement."""
    if isinstance(part, Controls) and "shunt" in part.changers and len(outage.unswitched):
        shunts = part.changers["shunt"]
        changers = {**part.changers, "shunt": shunts.take(~np.isin(shunts.id, outage.unswitched))}
        return replace(part, changers={kind: left for kind, left in changers.items() if len(left)})
    if isinstance(part, Agreements):
        kept = (agreed for agreed in part.agreed if not np.isin(agreed.branches, outage.branches).all())
        return replace(part, agreed=tuple(kept))
    return part


def _held_voltages(intact: Cell, is_left: Array | bool) -> Held:
    """Hold each bus that has a band of voltages, and one of these units with a range of Q."""
    buses, gens = intact.network.buses, intact.actual.gens
    regulating = np.unique(gens.bus[is_left & (gens.q_min < gens.q_max)])
    return Held("vm", "bus", buses.id[regulating[(buses.vm_min < buses.vm_max)[regulating]]])


def _capacity(network: Network) -> float:
    """The whole grid's load and capacity, as the scale of a response."""
    gens = network.gens
    return float(np.abs(network.loads.power).sum() + gens.p_max[np.isfinite(gens.p_max)].clip(min=0).sum()) or 1.0


@dataclass(frozen=True)
class Chosen(Change):
    """Puts these outages into the problem, by the key of their intact cell."""

    names: dict[Key, list[str]]

    def applied(self, case: Case, regions: Mapping[int | str, Network]) -> Case:
        outages = case.dimension(Outages)
        chosen = {key: [name for name in names if name in outages.listed] for key, names in self.names.items()}
        return case.with_dimensions(replace(outages, chosen=chosen))


@dataclass(frozen=True)
class Secured(Change):
    """Lets the tables say what each outage comes to, given the tests of those that are not in the problem."""

    tested: list[Assessment]

    def applied(self, case: Case, regions: Mapping[int | str, Network]) -> Case:
        return case.with_dimensions(replace(case.dimension(Outages), tested=self.tested))
