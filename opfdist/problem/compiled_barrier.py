"""The vector work of a large `Barrier` as compiled loops, each in place of a dozen passes by NumPy.

`Barrier` states the method. Every loop here does the same operations in the same order, so both give the same bits,
and a test holds them to that. A quantity that may be one number or one for each gap comes with a `step` of 0 or 1.
"""

from __future__ import annotations

import numpy as np

from opfdist.arrays import Array
from opfdist.problem.barrier import KEPT_GAP, MULTIPLIER_SPREAD, Barrier, Evaluation, Step
from opfdist.problem.compiled.machine import Floats, Ints, floats, ints, is_compiled, loop, wide
from opfdist.problem.functions import Functions


def barrier_for(
    functions: Functions, scale: float, coupled: Array, sizes: tuple[list[int], list[int]] | None = None
) -> Barrier:
    kind = CompiledBarrier if is_compiled(functions.nlp.size + functions.nlp.row_count) else Barrier
    return kind(functions, scale, coupled, sizes)


class CompiledBarrier(Barrier):
    def __init__(
        self, functions: Functions, scale: float, coupled: Array, sizes: tuple[list[int], list[int]] | None = None
    ) -> None:
        super().__init__(functions, scale, coupled, sizes)
        self._count, self._places, self._rows = len(self.bounded), ints(self.bounded), ints(self.inequalities)
        self._gaps = self._count, self._places, self.sign
        self._slacks = self.n, len(self._rows), self._rows

    def _per_gap(self, values: Array | float) -> tuple[Array, int]:
        values = floats(values)
        return (values, 0) if values.size == 1 else (values.reshape(self._count), 1)

    def on_w(self, per_gap: Array) -> Array:
        sums = np.zeros(len(self.lower))
        _add_up(self._count, self._places, floats(per_gap).reshape(self._count), sums)
        return sums

    def gaps(self, w: Array) -> Array:
        gap = np.empty(self._count)
        _gaps(*self._gaps, self.bound, floats(w).reshape(len(self.lower)), gap)
        return gap

    def followed(self, point: Evaluation, is_held: Array | bool = False) -> Evaluation:
        w, gap, residual, stays = point.w.copy(), point.gap.copy(), point.residual.copy(), np.zeros(len(point.w))
        held = self._per_gap(is_held)
        _follow(*self._gaps, self.bound, *self._slacks, *held, KEPT_GAP, point.w, stays, w, gap, residual)
        return Evaluation(w, gap, point.objective, residual)

    def pull(self, aim: Array | float, damping: float = 0.0) -> Array:
        return self._pulls(aim, damping)[1]

    def _pulls(self, aim: Array | float, damping: float) -> tuple[Array, Array]:
        pulls, forces = np.empty(self._count), np.zeros(len(self.lower))
        _pull(*self._gaps, *self._per_gap(aim), damping, self._one_sided, self.point.gap, pulls, forces)
        return pulls, forces

    def pushed(self, forces: Array) -> Array:
        return self._with_forces(np.zeros(self.n + len(self.y)), floats(forces).reshape(len(self.lower)))

    def _with_forces(self, rhs: Array, forces: Array) -> Array:
        rhs[: self.n] = forces[: self.n]
        _push(*self._slacks, forces, self.slack_stiffness, rhs)
        return rhs

    def right_side(self, barrier: float, correction: Array | float = 0.0) -> Array:
        self._pull, descent = self._pulls(barrier + correction, barrier)
        descent -= self.slope()
        self._slack_descent, rhs = descent[self.n :], np.empty(self.n + len(self.y))
        np.negative(self.mismatch(), out=rhs[self.n :])
        return self._with_forces(rhs, descent)

    def step(self, solution: Array) -> Step:
        y = floats(solution).reshape(self.n + len(self.y))[self.n :]
        w, z, gap = np.empty(len(self.lower)), np.empty(self._count), np.empty(self._count)
        w[: self.n] = solution[: self.n]
        descent, stiffness = self._slack_descent, np.asarray(self.slack_stiffness)
        _step(*self._gaps, *self._slacks, descent, stiffness, y, self._pull, self.z, self.point.gap, w, z, gap)
        return Step(w, y, z, gap)

    def move(
        self, point: Evaluation, step: Step, y_length: Array | float, z_length: Array | float, barrier: Array | float
    ) -> None:
        z, given = np.empty(self._count), (*self._per_gap(z_length), *self._per_gap(barrier))
        _move(self._count, *given, MULTIPLIER_SPREAD, point.gap, self.z, step.z, z)
        self.point, self.y, self.z = point, self.y + y_length * step.y, z


@loop
def _add_up(count: int, places: Ints, values: Floats, sums: Floats) -> None:
    for k in range(count):
        sums[places[k]] += values[k]


@loop
def _gaps(count: int, places: Ints, sign: Floats, bound: Floats, w: Floats, gap: Floats) -> None:
    for k in range(count):
        gap[k] = sign[k] * (w[places[k]] - bound[k])


@loop
def _follow(
    count: int,
    places: Ints,
    sign: Floats,
    bound: Floats,
    n: int,
    slacks: int,
    rows: Ints,
    held: Floats,
    step: int,
    kept: float,
    before: Floats,
    stays: Floats,
    w: Floats,
    gap: Floats,
    residual: Floats,
) -> None:
    for k in range(slacks):
        w[n + k] += residual[rows[k]]
    for k in range(count):
        if not sign[k] * (w[places[k]] - bound[k]) >= kept * gap[k] or held[k * step] != 0:
            stays[places[k]] = 1
    for k in range(count):
        if stays[places[k]] == 0:
            gap[k] = sign[k] * (w[places[k]] - bound[k])
    for k in range(slacks):
        if stays[n + k] == 0:
            residual[rows[k]] = 0
        else:
            w[n + k] = before[n + k]


@loop
def _pull(
    count: int,
    places: Ints,
    sign: Floats,
    aim: Floats,
    step: int,
    damping: float,
    one_sided: Floats,
    gap: Floats,
    pulls: Floats,
    forces: Floats,
) -> None:
    for k in range(count):
        pulls[k] = aim[k * step] / gap[k]
        forces[places[k]] += sign[k] * (pulls[k] - damping * one_sided[k])


@loop
def _push(n: int, slacks: int, rows: Ints, forces: Floats, stiffness: Floats, rhs: Floats) -> None:
    for k in range(slacks):
        rhs[n + rows[k]] += forces[n + k] / stiffness[k]


@loop
def _step(
    count: int,
    places: Ints,
    sign: Floats,
    n: int,
    slacks: int,
    rows: Ints,
    descent: Floats,
    stiffness: Floats,
    y_step: Floats,
    pulls: Floats,
    z: Floats,
    gap: Floats,
    w_step: Floats,
    z_step: Floats,
    gap_step: Floats,
) -> None:
    for k in range(slacks):
        w_step[n + k] = (descent[k] + y_step[rows[k]]) / stiffness[k]
    for k in range(count):
        gap_step[k] = sign[k] * w_step[places[k]]
    for k in wide(count):
        z_step[k] = pulls[k] - z[k] * (1 + gap_step[k] / gap[k])


@loop
def _move(
    count: int,
    length: Floats,
    length_step: int,
    barrier: Floats,
    barrier_step: int,
    spread: float,
    gap: Floats,
    z: Floats,
    z_step: Floats,
    moved: Floats,
) -> None:
    for k in range(count):
        central = barrier[k * barrier_step] / gap[k]
        moved[k] = min(max(z[k] + length[k * length_step] * z_step[k], central / spread), central * spread)
