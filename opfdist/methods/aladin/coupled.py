"""The coordinator's problem: the agents' models, joined by the coupling rows, with the barrier of each watched limit.

Over the steps v of all agents and a slack s, it finds a local minimum of

    Σ [ ½(v − v₀)ᵀW⁻¹(v − v₀) − (1 − δ)·½‖v‖² − τ⁺·Σ log(gap + Δgap) + the limits' present push ] + (μ/2)‖s‖²

subject to A·v + mismatch = s. The second term takes the agents' springs away, except for a damping δ. No W is ever
inverted, and no matrix is larger than one agent's block or a front of `Schur`.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.aladin import constants as c
from opfdist.methods.aladin.local import centred
from opfdist.methods.aladin.side import Model
from opfdist.methods.newton import constants as newton
from opfdist.methods.newton.messages import Layout
from opfdist.methods.newton.repeats import find_repeaters, schur_of_firsts
from opfdist.methods.newton.schur import lower_entries, split_rows, unpacking
from opfdist.problem.dense_ldl import DenseLdl
from opfdist.runtime.agents import Recipients

_SMALL = 24  # blocks of up to this many rows are factorised all at once


@dataclass(frozen=True)
class CoupledStep:
    prices: Array  # Δλ
    movements: list[Array]  # of each agent's terms in the coupling rows
    forces: list[Array]  # on each agent's v
    damping: float  # δ on the coupled variables, which is more than was asked for if the problem was not convex


class _Point(NamedTuple):
    """A point of the coupled problem, or a step from one."""

    v: Array
    prices: Array  # Δλ
    gaps: Array  # of the watched limits
    z: Array  # their multipliers

    def longest(self, step: "_Point") -> tuple[float, float]:
        """Return the step lengths at which the first gap, and the first multiplier, reach zero."""
        return -1 / (step.gaps / self.gaps).min(initial=-1e-3), -1 / (step.z / self.z).min(initial=-1e-3)

    def moved(self, step: "_Point", primal: float, dual: float) -> "_Point":
        return _Point(*(now + length * by for now, by, length in zip(self, step, (primal, dual) * 2, strict=True)))

    def centred(self, product: float) -> "_Point":
        gaps = centred(self.gaps, self.z, product)
        return self._replace(gaps=gaps, z=product / gaps)

    @property
    def mean_product(self) -> float:
        return float(self.gaps @ self.z) / max(len(self.z), 1)


class _Stiffened:
    """A stack of blocks W of one size, whose variables in `part` gain springs C of either sign."""

    def __init__(self, matrices: Array, part: slice, springs: Array, wanted: slice) -> None:
        """Find the `wanted` part of (W⁻¹ + C)⁻¹ = W − W·a·T⁻¹·a·W, with T = sign(C) + a·W·a and a² = |C|."""
        self._columns, self._part, self._springs = matrices[:, :, part], part, springs
        self._roots = roots = np.sqrt(np.abs(springs))[:, :, None]
        core, size = roots * matrices[:, part, part] * roots.mT, springs.shape[1]
        core[:, range(size), range(size)] += np.where(springs < 0, -1.0, 1.0)
        border = roots * matrices[:, part, wanted]
        self._factors: list[DenseLdl] = []
        if size <= _SMALL:
            balance = 1 / np.sqrt(np.maximum(np.abs(core.diagonal(0, 1, 2)), 1))[:, :, None]
            self._values, vectors = np.linalg.eigh(balance * core * balance.mT)
            self._vectors = balance * vectors
            half, negative = self._vectors.mT @ border, int(np.count_nonzero(self._values < 0))
            change = half.mT @ (half / self._values[:, :, None])
        else:
            self._factors = [DenseLdl(matrix) for matrix in core]
            halves = [factor.forward(side[factor.order]) for factor, side in zip(self._factors, border, strict=True)]
            change = np.array(
                [half.T @ factor.divided(half) for factor, half in zip(self._factors, halves, strict=True)]
            )
            negative = sum(factor.negative for factor in self._factors)
        self.matrices = matrices[:, wanted, wanted] - change
        self.excess = int(negative - np.count_nonzero(springs < 0))  # the positive eigenvalues that W⁻¹ gains

    def held(self, steps: Array) -> Array:
        """Return (I + W·C)⁻¹·steps: what the new springs leave of these steps."""
        side = self._roots * steps[:, self._part, None]
        if self._factors:
            for factor, column in zip(self._factors, side, strict=True):
                column[factor.order] = factor.backward(factor.divided(factor.forward(column[factor.order])))
        else:
            side = self._vectors @ (self._vectors.mT @ side / self._values[:, :, None])
        forces = self._roots * side
        steps, is_stiff = steps - (self._columns @ forces)[:, :, 0], np.abs(self._springs) > 1
        steps[:, self._part][is_stiff] = forces[is_stiff, 0] / self._springs[is_stiff]  # free of cancellation
        return steps


class _Group:
    """The blocks that have the same numbers of coupled and of watched variables."""

    def __init__(self, entries: Array, matrices: Array, coupled: int) -> None:
        self.entries, self._matrices, self._coupled = entries, matrices, coupled  # each block's places in v, and its W

    def release(self, damping: float, origin: Array) -> Array:
        """Weaken the coupled variables' springs to δ. Return where the blocks' v then lie, if they lay at `origin`."""
        springs = np.full((len(self.entries), self._coupled), damping - 1)
        released = _Stiffened(self._matrices, slice(self._coupled), springs, slice(None))
        self._released, self._excess = released.matrices, released.excess
        return released.held(origin[self.entries])

    def factorise(self, springs: Array) -> tuple[Array, int]:
        """Return the blocks on the coupled variables, and their excess, once the watched ones gain these springs."""
        coupled, watched = slice(self._coupled), slice(self._coupled, None)
        self._limited = _Stiffened(self._released, watched, springs[self.entries[:, watched]], coupled)
        return self._limited.matrices, self._excess + self._limited.excess

    def respond(self, forces: Array, offsets: Array) -> Array:
        """Return the step that is left of offsets + W·forces with those springs."""
        moved = (self._released @ forces[self.entries, None])[:, :, 0]
        return self._limited.held(offsets[self.entries] + moved)


class CouplingRows:
    """The pattern of Σ A·W·Aᵀ, which is the same in every round."""

    def __init__(self, agents: Recipients, models: Sequence[Model], scales: Array) -> None:
        """Each row is multiplied by its entry of `scales`."""
        self.agents, self.scales, layouts, positions = agents, scales, [], []
        for model, rows in zip(models, agents.rows, strict=True):
            starts = np.cumsum(model.coupled + model.watched) - model.coupled - model.watched
            blocks, coefficients = np.searchsorted(starts, model.places, "right") - 1, model.coefficients * scales[rows]
            _, firsts, variables = np.unique(model.places, return_index=True, return_inverse=True)
            layouts.append(Layout(blocks, firsts[variables], coefficients / coefficients[firsts[variables]]))
            positions.append(model.places - starts[blocks])
        repeaters = find_repeaters(agents, layouts)
        self.schur = schur_of_firsts(agents, layouts, repeaters)
        self._entries, first_block = [], 0
        for number, (model, layout, position) in enumerate(zip(models, layouts, positions, strict=True)):
            sent = np.unique(layout.firsts) if number in repeaters else np.arange(len(position))
            rows, columns = lower_entries(split_rows(sent, layout.blocks[sent]))
            blocks = layout.blocks[rows]
            self._entries.append(
                (rows, columns, first_block + blocks, position[rows] * model.coupled[blocks] + position[columns])
            )
            first_block += len(model.coupled)

    def plan(self, models: Sequence[Model], offsets: Array) -> list[tuple[Array, Array]]:
        """Return where each agent's entries are among the blocks, which begin at `offsets`, and their factors."""
        plans = []
        for model, own_rows, (rows, columns, blocks, places) in zip(
            models, self.agents.rows, self._entries, strict=True
        ):
            coefficients = model.coefficients * self.scales[own_rows]
            plans.append((offsets[blocks] + places, coefficients[rows] * coefficients[columns]))
        return plans


class CoupledProblem:
    def __init__(self, rows: CouplingRows, models: Sequence[Model], mismatch: Array, tau: float) -> None:
        def joined(name: str) -> Array:
            return np.concatenate([getattr(model, name) for model in models])

        self._coupling, self._tau, self._mismatch = rows, tau, rows.scales * mismatch
        self._drift, self._by_tau, self._excess = joined("drift"), joined("by_tau"), sum(m.excess for m in models)
        self._ends = np.cumsum([len(model.drift) for model in models])
        self._places = np.concatenate(
            [m.places + end - len(m.drift) for m, end in zip(models, self._ends, strict=True)]
        )
        self._rows = np.concatenate(rows.agents.rows)
        self._coefficients = joined("coefficients") * rows.scales[self._rows]

        coupled, watched, packed = joined("coupled"), joined("watched"), joined("matrix")
        sizes = coupled + watched
        starts, triangles = np.cumsum(sizes) - sizes, sizes * (sizes + 1) // 2
        self._groups, offsets, used = [], np.zeros(len(sizes), int), 0
        for width, size in sorted(set(zip(coupled.tolist(), sizes.tolist(), strict=True))):
            blocks = np.flatnonzero((coupled == width) & (sizes == size))
            matrices = packed[(np.cumsum(triangles) - triangles)[blocks, None, None] + unpacking(size)]
            self._groups.append(_Group(starts[blocks, None] + np.arange(size), matrices, width))
            offsets[blocks], used = used + width**2 * np.arange(len(blocks)), used + width**2 * len(blocks)
        self._plans = rows.plan(models, offsets)

        self._is_watched = is_watched = np.arange(sizes.sum()) >= np.repeat(starts + coupled, sizes)
        nearness = joined("nearness")
        limits = np.flatnonzero(nearness)
        self._limited, self._signs = np.flatnonzero(is_watched)[limits // 2], 1.0 - 2 * (limits % 2)
        self._gaps = 1 / nearness[limits]

    def solve(self, tau: float, damping: float, mu: float) -> CoupledStep | None:
        """Solve for the barrier parameter τ⁺ by Mehrotra's method. The damping grows until the problem is convex."""
        self._slack, self._damping = 1 / mu + newton.ROW_SHIFT, damping
        self._origin, self._released_at = self._drift + (tau - self._tau) * self._by_tau, np.nan
        point = _Point(0 * self._drift, 0 * self._mismatch, self._gaps, self._tau / self._gaps)
        unmet, lifts = 1.0, 0  # the share of the linear equations' residual that is left
        for _ in range(c.COUPLED_STEPS):
            before, factorised = self._damping, point
            if not self._factorise(point.z / point.gaps):
                return None
            point, length = self._step(point, tau)
            unmet = (1 - length) * (unmet if before == self._damping else 1.0)
            if length < c.JAM and lifts < c.COUPLED_LIFTS:
                product = max(c.COUPLED_LIFT * point.mean_product, self._tau)
                point, unmet, lifts = point.centred(min(product, c.HIGHEST_COUPLED_LIFT)), 1.0, lifts + 1
            elif unmet < c.UNMET and np.abs(point.gaps * point.z / tau - 1).max(initial=0) < c.COUPLED_CENTRED:
                # One more step on the same factor takes out most of what is left.
                step = self._newton(point, tau - point.gaps * point.z, factorised)
                point = point.moved(step, 1.0, 1.0) if min(point.longest(step)) > 1 else point
                break
        if not np.isfinite(point.v.sum() + point.prices.sum() + point.z.sum()):
            return None
        scales, row_ends = self._coupling.scales, np.cumsum([len(rows) for rows in self._coupling.agents.rows])
        movements = np.split(self._coefficients * point.v[self._places] / scales[self._rows], row_ends[:-1])
        forces = np.split(self._forces(point.v, point.prices, point.z), self._ends[:-1])
        return CoupledStep(point.prices * scales, movements, forces, min(self._damping, 1.0))

    def _step(self, point: _Point, tau: float) -> tuple[_Point, float]:
        """Take one predictor-corrector step. Return the new point, and the shorter of its two lengths."""
        products, mean, aim = point.gaps * point.z, point.mean_product, tau
        step = self._newton(point, tau - products, point)
        if len(products):
            primal, dual = (min(1.0, length) for length in point.longest(step))
            aim = mean * min(point.moved(step, primal, dual).mean_product / mean, 1) ** newton.SIGMA_POWER
            aim = tau if aim < 2 * tau else aim
            step = self._newton(point, aim - products - primal * dual * step.gaps * step.z, point)
        primal, dual = (min(1.0, max(newton.FRACTION_TO_BOUNDARY, 1 - aim) * length) for length in point.longest(step))
        point = point.moved(step, primal, dual)
        return point._replace(z=np.maximum(point.z, c.LEAST_COUPLED_PRODUCT * aim / point.gaps)), min(primal, dual)

    def _factorise(self, stiffness: Array) -> bool:
        """Raise δ until the inertia is that of a minimum. At 1, a coupled variable has its whole spring back."""
        of_limits = np.bincount(self._limited, stiffness, len(self._drift))
        while self._damping < c.MOST_DAMPING:
            self._dampings = np.where(self._is_watched, self._damping, min(self._damping, 1.0))
            with suppress(np.linalg.LinAlgError):  # of a block that is not finite
                if (damping := min(self._damping, 1.0)) != self._released_at:
                    self._rest = self._joined([group.release(damping, self._origin) for group in self._groups])
                    self._released_at = damping
                parts = [group.factorise(of_limits + self._dampings - 1) for group in self._groups]
                blocks = np.concatenate([np.empty(0), *(matrices.ravel() for matrices, _ in parts)])
                negative = self._coupling.schur.factorise([blocks[at] * by for at, by in self._plans], self._slack)
                if negative is not None and negative + self._excess + sum(excess for _, excess in parts) >= 0:
                    return True
            self._damping = max(c.DAMPING_GROWTH * self._damping, c.FIRST_RAISED_DAMPING)
        return False

    def _forces(self, v: Array, prices: Array, z: Array) -> Array:
        """Return the forces u that make this point stationary."""
        return (1 - self._dampings) * v + self._of_limits(z - self._tau / self._gaps) - self._of_prices(prices)

    def _of_limits(self, per_limit: Array) -> Array:
        return np.bincount(self._limited, self._signs * per_limit, len(self._drift))

    def _of_prices(self, prices: Array) -> Array:
        return np.bincount(self._places, self._coefficients * prices[self._rows], len(self._drift))

    def _on_rows(self, v: Array) -> Array:
        return np.bincount(self._rows, self._coefficients * v[self._places], len(self._mismatch))

    def _joined(self, by_group: Sequence[Array]) -> Array:
        v = np.empty(len(self._drift))
        for group, part in zip(self._groups, by_group, strict=True):
            v[group.entries] = part
        return v

    def _respond(self, forces: Array, offsets: Array) -> Array:
        return self._joined([group.respond(forces, offsets) for group in self._groups])

    def _newton(self, point: _Point, gain: Array, factorised: _Point) -> _Point:
        """Return the step that meets the linear equations, and raises each product gap·z by its `gain`."""
        outside = self._gaps + self._signs * point.v[self._limited] - point.gaps
        z = point.z + (gain - factorised.z * outside) / factorised.gaps
        # The groups have already taken the coupled variables' springs away.
        step = self._respond(self._forces(point.v * self._is_watched, point.prices, z), self._rest - point.v)
        mismatch = self._mismatch + self._on_rows(point.v + step) - self._slack * point.prices
        price_step = self._coupling.schur.solve(mismatch)
        step -= self._respond(self._of_prices(price_step), 0 * step)
        gap_step = self._signs * step[self._limited] + outside
        return _Point(step, price_step, gap_step, (gain - factorised.z * gap_step) / factorised.gaps)
