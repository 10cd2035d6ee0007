"""Splits each bus price into energy, losses and congestion.

Energy is the price at the island's reference bus. Energy plus losses is that price times ∂P_reference / ∂P_load, with
all other injections held: the solution a of Jᵀa = 0, where J is the Jacobian of the bus injections in the angles and
voltages of all but the reference buses. Congestion is the rest, which every binding limit adds to, on voltages too.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.models.component import State
from opfdist.results.stack import Stack

KINDS = 3  # of unknown at each bus: the energy price, and a for P and for Q


class PriceParts:
    """One linear system over all cells. The values at any buses after the first `own` come from their owners."""

    def __init__(self, points: Stack, own: int | None = None) -> None:
        self._points, buses = points, points.network.buses
        self._shape = (len(points.states), KINDS, len(buses))
        is_given = np.isfinite(buses.va_reference) | (np.arange(len(buses)) >= (own or len(buses)))
        self._is_given = np.broadcast_to(is_given, self._shape).ravel()
        pairs = zip(points.networks, points.states, strict=True)
        blocks = [_equations(network, state, not points.form.is_linear) for network, state in pairs]
        size = KINDS * len(buses)
        rows, columns = (np.concatenate([own[k] + size * n for n, own in enumerate(blocks)]) for k in (0, 1))
        kept, given = ~self._is_given[rows], np.flatnonzero(self._is_given)
        values = np.append(np.concatenate([own[2] for own in blocks])[kept], np.ones(len(given)))
        matrix = sparse.csc_array((values, (np.append(rows[kept], given), np.append(columns[kept], given))))
        try:
            self._factor = factorised(matrix) if np.isfinite(values).all() else None
        except RuntimeError:  # a point that is no power flow may be singular
            self._factor = None
        self._references = np.zeros(self._shape)
        self._references[:, :2] = np.where(np.isfinite(buses.va_reference), points.state.lam_p, 0.0)[:, None]

    def _solve(self, given: Array) -> Array:
        """`given` has the system's shape, and a further axis for several right sides."""
        if self._factor is None:
            return np.full(given.shape, np.nan)
        return self._factor.solve(given.reshape(len(self._is_given), -1)).reshape(given.shape)

    def response(self, near: Array, far: Array) -> Array:
        """Return, by cell, the values at the `near` buses as an affine function of those at the `far` ones.

        The axes are the cell, the near bus, its kind, and the far buses' kinds in turn followed by the constant.
        """
        given = np.zeros((*self._shape, KINDS * len(far) + 1))
        given[:, np.tile(np.arange(KINDS), len(far)), far.repeat(KINDS), np.arange(KINDS * len(far))] = 1.0
        given[..., -1] = self._references
        return self._solve(given)[:, :, near].swapaxes(1, 2)

    def settle(self, far: Array | None = None, values: Array | None = None) -> None:
        """Give the stack's state `lam_energy` and `lam_loss`. `values` go by cell, kind and far bus."""
        given = self._references.copy()
        if far is not None:
            given[:, :, far] = values
        found, state = self._solve(given), self._points.state
        state.lam_energy = found[:, 0]
        state.lam_loss = 0 * found[:, 0] if self._points.form.is_linear else found[:, 1] - found[:, 0]


def factorised(matrix: sparse.csc_array) -> SuperLU:
    """For a grid's nearly symmetric pattern. Without SymmetricMode, SuperLU takes 30 times as long on 78,000 buses."""
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, relax=1, panel_size=1, options={"SymmetricMode": True})


def _equations(network: Network, state: State, has_losses: bool) -> tuple[Array, Array, Array]:
    """Return rows, columns and values. The energy price is the mean of its neighbours', so even over an island."""
    branches, count = network.branches, len(network.buses)
    near, far = np.append(branches.from_bus, branches.to_bus), np.append(branches.to_bus, branches.from_bus)
    every, ones = np.arange(count), np.ones(len(near))
    entries = [(near, near, ones), (near, far, -ones)]
    if has_losses:
        buses, unknowns, slopes = injection_slopes(network, state)
        entries += [(count + unknowns, count + buses, slopes.real), (count + unknowns, 2 * count + buses, slopes.imag)]
    else:
        entries += [(kind * count + every, kind * count + every, np.ones(count)) for kind in (1, 2)]
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    return rows, columns, values


def injection_slopes(network: Network, state: State) -> tuple[Array, Array, Array]:
    """Return the Jacobian of the complex power out of each bus: rows, columns (the angles, then log vm) and values."""
    branches, count, voltage = network.branches, len(network.buses), state.vm * np.exp(1j * state.va)
    near, far = np.append(branches.from_bus, branches.to_bus), np.append(branches.to_bus, branches.from_bus)
    inner = voltage[branches.from_bus] / (branches.tap * np.exp(1j * branches.shift))
    own, other = np.append(inner, voltage[branches.to_bus]), np.append(voltage[branches.to_bus], inner)
    series, every = 1 / np.append(branches.z_from, branches.z_to), np.arange(count)
    # The power into an end is alone + across.
    alone = np.abs(own) ** 2 * np.conj(series + np.append(branches.shunt_from, branches.shunt_to))
    across, shunt = -own * np.conj(other * series), state.vm**2 * network.buses.shunt.conj()
    return (
        np.concatenate([near, near, near, near, every]),
        np.concatenate([near, far, count + near, count + far, count + every]),
        np.concatenate([1j * across, -1j * across, 2 * alone + across, across, 2 * shunt]),
    )


def joint_values(responses: list[Array], opposite: Array) -> list[Array]:
    """Solve the owners' `response`s together. `opposite` has, for each of their ties' ends in turn, the other end.

    Return for each owner the values at its far buses, by cell, kind and bus.
    """
    ends, found = np.cumsum([own.shape[1] for own in responses])[:-1], []
    swap = (KINDS * opposite[:, None] + np.arange(KINDS)).ravel()
    for cell in range(len(responses[0])):
        maps = [own[cell].reshape(KINDS * own.shape[1], own.shape[3]) for own in responses]
        system = sparse.eye_array(len(swap)) - sparse.block_diag([own[:, :-1] for own in maps], "csc")[:, swap]
        try:
            near = splu(system.tocsc()).solve(np.concatenate([own[:, -1] for own in maps])) if len(swap) else swap
        except RuntimeError:
            near = np.full(len(swap), np.nan)
        found.append(near[swap].reshape(-1, KINDS).T)
    return np.split(np.array(found, float), ends, axis=2)
