"""An exchange that is arranged by offers: the operator above chooses among points, and the one below delivers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.models.blocks import add_variables
from opfdist.models.component import DEFINITION, Component, IntactOnly, Quantity, State, constraint
from opfdist.problem.rows import Rows, Term, Total, numbers, pick
from opfdist.problem.units import declare_units

WEIGHT = "offer_weight"
_PARTS = {"p": np.real, "q": np.imag}


class Offer(NamedTuple):
    """The points that one feeder offers for one period."""

    buses: Array  # where it connects, by position in the network of the operator that chooses
    imports: Array  # complex and in per unit, with a row for each point and a column for each bus
    costs: Array  # of each point, for an hour


@dataclass(frozen=True)
class Offers(Component):
    """Each feeder imports a mix of its points, and the mix of their costs counts:

        import = first + Σ weight·(point − first),   weight ≥ 0,   Σ weight ≤ 1

    `p_offered` and `q_offered` are what all feeders import at a bus. After an outage they stay as they were chosen.
    """

    offers: tuple[Offer, ...]
    buses: Array  # those of all offers, in rising order
    ids: Array  # their numbers
    powers: tuple[str, ...]  # of the form
    is_chosen_here: bool = True

    renewable = ()
    quantities = (
        Quantity("p_offered", "bus", "MW", slack_weight=DEFINITION),
        Quantity("q_offered", "bus", "Mvar", slack_weight=DEFINITION),
        Quantity(WEIGHT, "", slack_weight=DEFINITION),
        *(constraint(name, "", slack_weight=DEFINITION) for name in ("p_mix", "q_mix", "offer_choice")),
    )

    @classmethod
    def at(cls, network: Network, offers: Sequence[Offer], powers: tuple[str, ...]) -> Self:
        buses = np.unique(np.concatenate([offer.buses for offer in offers]))
        return cls(tuple(offers), buses, network.buses.id[buses], powers)

    @property
    def _owners(self) -> Array:
        """The offer to which each weight belongs."""
        return np.repeat(np.arange(len(self.offers)), [len(offer.costs) - 1 for offer in self.offers])

    def mixes(self, weights: Array) -> list[Array]:
        """Return each offer's share of every point, the first included."""
        own = (weights[self._owners == number] for number in range(len(self.offers)))
        return [np.append(1 - shares.sum(), shares) for shares in own]

    def _firsts(self) -> Array:
        total = np.zeros(len(buses := self.buses), complex)
        for offer in self.offers:
            total[np.searchsorted(buses, offer.buses)] += offer.imports[0]
        return total

    def after_outage(self) -> Self:
        return replace(self, is_chosen_here=False)

    def held_after_outage(self) -> list[tuple[str, str, Array]]:
        return [(f"{power}_offered", "bus", self.ids) for power in self.powers]

    def add_powers(self, block: Any, network: Network, power: str) -> list[Term]:
        name, at = f"{power}_offered", self.buses
        add_variables(block, name, self.ids.tolist(), network.buses.size[at], start=_PARTS[power](self._firsts()))
        return [Term(pick(block.component(name)), at)]

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        if not self.is_chosen_here:
            return
        buses, owners = self.buses, self._owners
        steps = np.zeros((len(owners), len(buses)), complex)  # from each offer's first point to its others
        for number, offer in enumerate(self.offers):
            steps[np.ix_(owners == number, np.searchsorted(buses, offer.buses))] = offer.imports[1:] - offer.imports[0]
        if len(owners):
            self._add_weights(block, network.buses.size[buses].max())
        weight_at, bus_at = np.nonzero(steps)
        for power in self.powers:
            terms = [Term(pick(block.component(f"{power}_offered")), np.arange(len(buses)))]
            if len(weight_at):
                moves = numbers(_PARTS[power](steps[weight_at, bus_at])) * pick(block.component(WEIGHT), weight_at)
                terms.append(Term(-moves, bus_at))
            firsts = _PARTS[power](self._firsts())
            block.add_component(f"{power}_mix", rows := Rows(self.ids.tolist(), *terms, lower=firsts, upper=firsts))
            declare_units(rows, network.buses.size[buses])

    def _add_weights(self, block: Any, size: float) -> None:
        owners = self._owners
        choosing, rows, counts = np.unique(owners, return_inverse=True, return_counts=True)
        sizes = np.full(len(owners), size)
        add_variables(block, WEIGHT, range(len(owners)), sizes, 0.0, np.inf, 0.1 / counts[rows])
        declare_units(block.component(WEIGHT), sizes, unit=1.0)
        weights = pick(block.component(WEIGHT))
        block.offer_choice = Rows(choosing.tolist(), Term(weights, rows), lower=-np.inf, upper=1.0)
        declare_units(block.offer_choice, np.ones(len(choosing)))
        dearer = np.concatenate([offer.costs[1:] - offer.costs[0] for offer in self.offers])
        block.offer_cost = Total(numbers(dearer) * weights, len(owners))

    def penalty(self, block: Any) -> Any:
        return block.offer_cost if self.is_chosen_here and len(self._owners) else 0

    def injections(self, network: Network, state: State) -> list[tuple[Array, Array]]:
        return [(self.buses, -(state.p_offered + 1j * state.q_offered)[self.buses])]


@dataclass(frozen=True)
class Order(IntactOnly):
    """The total import that an `Exchange` is to have. Each MW or Mvar by which it is missed has a price."""

    power: complex  # in per unit
    price: complex  # of a MWh, plus j times that of a Mvarh
    size: float

    renewable = ()
    quantities = (
        *(Quantity(f"{power}_missed", "", slack_weight=DEFINITION) for power in _PARTS),
        *(constraint(f"{power}_ordered", "", slack_weight=DEFINITION) for power in _PARTS),
    )

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        for power, part in _PARTS.items():
            if (imports := block.component(f"{power}_import")) is None:
                continue
            add_variables(block, f"{power}_missed", [0, 1], np.full(2, self.size), 0.0, np.inf)  # too much, too little
            missed, ordered = pick(block.component(f"{power}_missed")), float(part(self.power))
            terms = (
                Term(pick(imports), np.zeros(len(imports), int)),
                Term(numbers(np.array([-1, 1])) * missed, np.zeros(2, int)),
            )
            block.add_component(f"{power}_ordered", rows := Rows([0], *terms, lower=ordered, upper=ordered))
            declare_units(rows, np.array([self.size]))
            block.add_component(f"{power}_missed_cost", Total(float(part(self.price)) * network.base_mva * missed, 2))

    def penalty(self, block: Any) -> Any:
        costs = (block.component(f"{power}_missed_cost") for power in _PARTS)
        return sum(cost for cost in costs if cost is not None)
