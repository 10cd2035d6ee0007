"""Limits on a unit's P and Q together, as inverters and machines have them.

    apparent power      P² + Q² ≤ s_max², or without reactive power |P| ≤ s_max
    power factor        |Q| ≤ tan(arccos cos_phi_min)·|P|
    capability curve    lowest(P) ≤ Q ≤ highest(P), each piecewise linear

A side of a curve is the least of some straight lines, plus a ramp for each dent, where the range of Q bends outwards.
Each line is a row. The ramps are rounded towards the safe side, so that the rows stay smooth.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, Self

import numpy as np
from pyomo.core import sqrt

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.grid.network import Network, Table
from opfdist.models.blocks import entries, set_bounds
from opfdist.models.component import Component, Excess, Limit, Quantity, Snapshot, State, constraint, outside
from opfdist.problem.cones import Cones
from opfdist.problem.rows import Rows, Term, numbers
from opfdist.problem.units import declare_units
from opfdist.words import listed

_SIDES = {"min": -1, "max": 1}  # a side's rows bound this multiple of Q from above
_SLACK_WEIGHT = 0.5  # in a diagnosis these limits give before those on P or Q alone
_ROUNDING = 1e-3  # of a curve's range of P: the width over which a dent is rounded
_STRAIGHT = 1e-9  # a smaller change of slope is a rounding error


@dataclass(frozen=True)
class Ratings(Table):
    """A row for each unit that has any of these limits, in per unit."""

    s_max: Array
    q_per_p: Array  # |Q| is at most this times P, so it is negative for a load. NaN where there is no such limit
    curve: Array  # None, or a tuple of points (P, lowest Q, highest Q)
    p_from: Array  # the range of P over which the curve is stated
    p_to: Array

    @property
    def has_curve(self) -> Array:
        return np.array([points is not None for points in self.curve], bool)


@dataclass(frozen=True)
class _Side:
    """sign·Q ≤ intercept + slope·P + Σ bend·max(P − dent, 0), for each of the lines."""

    intercepts: Array
    slopes: Array
    dents: Array
    bends: Array
    width: float

    @classmethod
    def of(cls, points: Any, sign: int, p_from: float, p_to: float) -> "_Side":
        p, lowest, highest = np.array(points).T
        q = highest if sign > 0 else -lowest
        slopes = np.concatenate([[0.0], np.diff(q) / np.diff(p), [0.0]])
        bends, first = np.diff(slopes), int(np.searchsorted(p, p_from, "right"))
        is_inside, anchor = (p > p_from) & (p < p_to), max(first - 1, 0)
        is_corner, is_dent = is_inside & (bends < -_STRAIGHT), is_inside & (bends > _STRAIGHT)
        intercepts = q[anchor] - slopes[first] * p[anchor] - np.cumsum([0.0, *(bends * p)[is_corner]])
        width = _ROUNDING * float(np.ptp(p))
        return cls(intercepts, slopes[first] + np.cumsum([0.0, *bends[is_corner]]), p[is_dent], bends[is_dent], width)


@dataclass(frozen=True)
class Inverters(Component):
    units: Ratings
    line_count: int  # the most lines that a side of any curve can have

    renewable = ()
    is_by_element = True

    @property
    def quantities(self) -> tuple[Quantity, ...]:  # type: ignore[override]
        def row(name: str, unit: str, words: str, limit: str) -> Quantity:
            return constraint(name, "gen", unit, words, _SLACK_WEIGHT, limits=(limit, limit))

        return (
            row("apparent_power", "MVA", "apparent power", "s_max"),
            *(row(f"cos_phi_{side}", "Mvar", "Q at the least power factor", "cos_phi_min") for side in _SIDES),
            *(
                row(f"q_curve_{side}_{line}", "Mvar", "Q on the capability curve", f"capability_{side}")
                for side in _SIDES
                for line in range(self.line_count)
            ),
        )

    @classmethod
    def of(cls, grid: Any, options: Any) -> Self | None:
        gen, base = grid.gen, grid.base_mva
        s_max, cos_phi, curves = (gen[name].to_numpy() for name in ("s_max_mva", "cos_phi_min", "q_curve"))
        has_curve = gen["q_curve"].notna().to_numpy()
        at = np.flatnonzero((np.isfinite(s_max) | (cos_phi > 0) | has_curve) & gen["in_service"].to_numpy())
        if not len(at):
            return None
        points = np.full(len(gen), None, object)
        for row in np.flatnonzero(has_curve & gen["in_service"].to_numpy()):
            points[row] = tuple(map(tuple, (np.array(curves[row], float) / base).tolist()))
        p_min, p_max = (gen[name].to_numpy()[at] / base for name in ("p_min_mw", "p_max_mw"))
        q_per_p = np.where(cos_phi[at] > 0, np.tan(np.arccos(cos_phi[at])), np.nan) * np.where(p_min < 0, -1, 1)
        is_fixed = p_min == p_max  # a profile or curtailment can move such a unit anywhere, and another one towards 0
        if options.profile is not None or options.scenarios is not None:
            p_min, p_max = np.minimum(p_min, 0), np.maximum(p_max, 0)
        p_range = np.where(is_fixed, [[-np.inf], [np.inf]], [p_min, p_max])
        units = Ratings(gen.index.to_numpy()[at], s_max[at] / base, q_per_p, points[at], *p_range)
        if options.model == "soc" and (dented := _dented(units)):
            raise InputError(
                f"The SOC relaxation cannot carry the capability curve of gen {listed(dented)}, which is not convex."
            )
        return cls(units, max((len(curve) + 1 for curve in points if curve), default=0))

    def within(self, network: Network) -> Self:
        return replace(self, units=self.units.take(np.isin(self.units.id, network.gens.id)))

    def without_gens(self, lost: Array) -> Self:
        return replace(self, units=self.units.take(~np.isin(self.units.id, lost)))

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        has_q = block.component("qg") is not None
        for name, ids, rows in (*self._rating_rows(block, has_q), *(self._reactive_rows(block) if has_q else ())):
            if len(ids):
                block.add_component(name, rows)
                declare_units(rows, network.sizes("gen")[network.find("gen", ids)])
        block.without_q = set()

    def _rating_rows(self, block: Any, has_q: bool) -> Iterator[tuple[str, Array, Rows]]:
        """The row (P² + Q²) / (2·s_max) − s_max / 2 ≤ 0 counts in power, as |S| − s_max does."""
        rated = self.units.take(np.isfinite(self.units.s_max))
        gens, every = rated.id.tolist(), np.arange(len(rated))
        p = entries(block.pg, gens)
        if has_q:
            sides = numbers(2 * rated.s_max), numbers(rated.s_max / 2)
            yield "apparent_power", rated.id, Cones(gens, every, sides, (p, entries(block.qg, gens)))
        else:
            yield "apparent_power", rated.id, Rows(gens, Term(p, every), lower=-rated.s_max, upper=rated.s_max)

    def _reactive_rows(self, block: Any) -> Iterator[tuple[str, Array, Rows]]:
        """A power factor of 1 needs no row, because `set_data` then holds Q at zero."""
        factored, curved = self.units.take(np.abs(self.units.q_per_p) > 0), self.units.take(self.units.has_curve)
        for side, sign in _SIDES.items():
            yield f"cos_phi_{side}", factored.id, _below_lines(block, factored.id, sign, 0.0, factored.q_per_p)
            sides = _sides(curved, sign)
            for line in count():
                if not (at := [k for k, own in enumerate(sides) if line < len(own.slopes)]):
                    break
                ids, chosen = curved.id[at], [sides[k] for k in at]
                intercepts, slopes = np.array([(own.intercepts[line], own.slopes[line]) for own in chosen]).T
                rows = _below_lines(block, ids, sign, intercepts, slopes, *_dent_terms(block, ids, chosen))
                yield f"q_curve_{side}_{line}", ids, rows

    def set_data(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        """Hold Q at zero where the rows leave it nothing else, as for PV at night. They have no interior there."""
        if block.component("qg") is None:
            return
        units, gens, at = self.units, network.gens, network.find("gen", self.units.id)
        bounds = np.array([block.pg[gen].bounds for gen in units.id.tolist()], float).reshape(-1, 2)
        held_p = np.where(bounds[:, 0] == bounds[:, 1], np.abs(bounds[:, 0]), np.nan)
        has_no_room = (units.q_per_p == 0) | (held_p == 0) & np.isfinite(units.q_per_p) | (held_p >= units.s_max)
        for gen, is_held, lower, upper in zip(
            units.id.tolist(), has_no_room, gens.q_min[at], gens.q_max[at], strict=True
        ):
            if is_held and lower <= 0 <= upper:
                set_bounds(block.qg[gen], 0.0, 0.0)
                block.without_q.add(gen)
            elif gen in block.without_q:
                set_bounds(block.qg[gen], lower, upper)
                block.without_q.remove(gen)

    def q_range(self, p: Array) -> Array:
        """Return the least and the most Q that the power factors and the curves allow, at each unit's P."""
        units = self.units
        most = np.nan_to_num(np.abs(units.q_per_p * p), nan=np.inf)
        limits = np.array([-most, most])
        for k in np.flatnonzero(units.has_curve):
            along, lowest, highest = np.array(units.curve[k]).T
            limits[0, k] = max(limits[0, k], np.interp(p[k], along, lowest))
            limits[1, k] = min(limits[1, k], np.interp(p[k], along, highest))
        return limits

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        at = seen.network.find("gen", self.units.id)
        p, q, sizes = seen.state.pg[at], seen.state.qg[at], seen.through[seen.network.gens.bus[at]]
        found = {"apparent_power": Excess(np.hypot(p, q) - self.units.s_max, sizes)}
        if "q" in seen.powers:
            found["reactive_range"] = Excess(outside(q, *self.q_range(p)), sizes)
        return found

    def broken_limit(self, row: str, at: int, network: Network, state: State) -> tuple[float, float]:
        unit, p, q = self.units.take(self.units.id == network.gens.id[at]), state.pg[at], state.qg[at]
        if row == "apparent_power":
            return float(unit.s_max[0]), float(np.hypot(p, q))
        lowest, highest = replace(self, units=unit).q_range(np.array([p]))[:, 0]
        return float(highest if "max" in row else lowest), float(q)

    def shown_limit(self, row: str, at: int, found: Limit, network: Network, state: State) -> Limit:
        bound, value = self.broken_limit(row, at, network, state)
        return found._replace(value=value, bound=bound)


def _sides(curved: Ratings, sign: int) -> list[_Side]:
    rows = zip(curved.curve, curved.p_from, curved.p_to, strict=True)
    return [_Side.of(points, sign, p_from, p_to) for points, p_from, p_to in rows]


def _dented(units: Ratings) -> list[int]:
    curved = units.take(units.has_curve)
    pairs = zip(curved.id.tolist(), _sides(curved, -1), _sides(curved, 1), strict=True)
    return [gen for gen, lower, upper in pairs if len(lower.dents) + len(upper.dents)]


def _below_lines(block: Any, ids: Array, sign: int, intercepts: Array | float, slopes: Array, *more: Term) -> Rows:
    gens = ids.tolist()
    body = sign * entries(block.qg, gens) - numbers(slopes) * entries(block.pg, gens)
    return Rows(gens, Term(body, np.arange(len(gens))), *more, lower=-np.inf, upper=intercepts)


def _dent_terms(block: Any, ids: Array, sides: list[_Side]) -> list[Term]:
    """(x + x² / √(x² + width²)) / 2 is smooth, and lies below max(x, 0) by at most 0.15·width."""
    rows = np.repeat(np.arange(len(ids)), [len(side.dents) for side in sides])
    if not len(rows):
        return []
    dents, bends = (np.concatenate([getattr(side, name) for side in sides]) for name in ("dents", "bends"))
    widths = np.array([side.width for side in sides])[rows]
    beyond = entries(block.pg, ids[rows].tolist()) - numbers(dents)
    return [Term(numbers(-bends / 2) * (beyond + beyond**2 / sqrt(beyond**2 + numbers(widths**2))), rows)]


COMPONENT = Inverters
