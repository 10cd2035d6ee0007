"""The check of an operating point on the uncut grid. It uses complex currents, and none of the models' equations."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.problem.units import SPREAD
from opfdist.results.state import State

_IDLE = 0.01  # a bus that nothing passes still counts as this share of its size
_ROUNDING = 1e-9  # times a bus's admittance: with the tolerance, about the rounding error of its flows


class Violation(NamedTuple):
    """The largest mismatch or excess: in the model's units, and as a share of the size of its own place."""

    absolute: float = math.nan
    relative: float = math.nan

    @classmethod
    def of(cls, excess: Array, size: Array | float) -> "Violation":
        return cls(float(excess.max(initial=0)), float((excess / size).max(initial=0)))

    @classmethod
    def worst(cls, violations: Iterable["Violation"]) -> "Violation":
        return cls(*np.max([(0.0, 0.0), *violations], axis=0).tolist())


def branch_flows(network: Network, state: State, model: str) -> tuple[Array, Array]:
    """Return the complex power into each branch at its from end and at its to end."""
    branches = network.branches
    if model == "dc":
        angle = state.va[branches.from_bus] - state.va[branches.to_bus] - branches.shift
        flow = (angle / (branches.z_from.imag * branches.tap)).astype(complex)
        return flow, -flow
    voltage = state.vm * np.exp(1j * state.va)
    inner, far = voltage[branches.from_bus] / (branches.tap * np.exp(1j * branches.shift)), voltage[branches.to_bus]
    current_from = (inner - far) / branches.z_from + branches.shunt_from * inner
    current_to = (far - inner) / branches.z_to + branches.shunt_to * far
    return inner * current_from.conj(), far * current_to.conj()


def branch_limits(network: Network, state: State) -> tuple[Array, Array]:
    """Return the apparent power that each end may carry at this state's voltages."""
    branches = network.branches
    return (
        branches.rate_from * np.where(branches.limits_current, state.vm[branches.from_bus], 1.0),
        branches.rate_to * np.where(branches.limits_current, state.vm[branches.to_bus], 1.0),
    )


def dcline_flows(network: Network, state: State) -> tuple[Array, Array]:
    """Return the complex power into each DC line at its from end and at its to end."""
    lines = network.dclines
    received = state.p_dcline * (1 - lines.loss_share) - lines.loss
    return state.p_dcline - 1j * state.q_dcline_from, -received - 1j * state.q_dcline_to


def violations(network: Network, state: State, model: str, injection: Array | float = 0.0) -> dict[str, Array]:
    """Return by how much each element breaks each kind of equation or limit; a negative entry is the room left.

    `injection` is further complex power into each bus.
    """
    buses, gens, branches, lines = network.buses, network.gens, network.branches, network.dclines
    flows, limits = branch_flows(network, state, model), branch_limits(network, state)
    mismatch = network.demand() + buses.shunt.conj() * state.vm**2 - injection
    ends = (gens.bus, branches.from_bus, branches.to_bus, lines.from_bus, lines.to_bus)
    for bus, power in zip(ends, (-state.pg - 1j * state.qg, *flows, *dcline_flows(network, state)), strict=True):
        np.add.at(mismatch, bus[bus >= 0], power[bus >= 0])
    angle = state.va[branches.from_bus] - state.va[branches.to_bus]
    found = {
        "p_balance": np.abs(mismatch.real),
        "reference_angle": np.nan_to_num(np.abs(state.va - buses.va_reference)),
        "pg": _outside(state.pg, gens.p_min, gens.p_max),
        "flow": np.maximum(np.abs(flows[0]) - limits[0], np.abs(flows[1]) - limits[1]),
        "angle": _outside(angle, branches.angle_min, branches.angle_max),
        "p_dcline": _outside(state.p_dcline, lines.p_min, lines.p_max),
    }
    if model == "dc":
        return found
    has_curve = gens.capability[:, 0] != gens.capability[:, 1]
    p1, p2, q1_min, q1_max, q2_min, q2_max = np.where(has_curve, gens.capability.T, 0.0)
    along = (state.pg - p1) / np.where(has_curve, p2 - p1, 1.0)
    curve = _outside(state.qg, q1_min + along * (q2_min - q1_min), q1_max + along * (q2_max - q1_max))
    return found | {
        "q_balance": np.abs(mismatch.imag),
        "vm": _outside(state.vm, buses.vm_min, buses.vm_max),
        "qg": _outside(state.qg, gens.q_min, gens.q_max),
        "power_factor": np.nan_to_num(np.abs(state.qg - gens.q_per_p * state.pg)),
        "capability": np.where(has_curve, curve, -np.inf),
        "q_dcline_from": _outside(state.q_dcline_from, lines.q_from_min, lines.q_from_max),
        "q_dcline_to": _outside(state.q_dcline_to, lines.q_to_min, lines.q_to_max),
    }


def place_sizes(network: Network, state: State, model: str) -> dict[str, Array | float]:
    """Return what each of the `violations` must be small against: the power that passes its place at this point."""
    buses, gens, branches = network.buses, network.gens, network.branches
    ends = np.append(branches.from_bus, branches.to_bus)
    through = np.abs(network.demand()) + np.bincount(gens.bus, np.abs(state.pg + 1j * state.qg), len(buses))
    through += np.bincount(ends, np.abs(np.concatenate(branch_flows(network, state, model))), len(buses))
    admittance = np.bincount(ends, np.tile(1 / np.abs(branches.z_from), 2), len(buses))
    at_bus = np.maximum(np.clip(through, _IDLE * buses.size, buses.size), _ROUNDING * admittance)
    at_bus, rating = (
        bounded_size(at_bus),
        bounded_size(np.minimum(branches.rate_from, branches.rate_to), buses.size.max()),
    )
    return {
        **dict.fromkeys(["p_balance", "q_balance"], at_bus),
        **dict.fromkeys(["pg", "qg", "power_factor", "capability"], at_bus[gens.bus]),
        **dict.fromkeys(["p_dcline", "q_dcline_from", "q_dcline_to"], bounded_size(network.dcline_sizes)),
        **dict.fromkeys(["reference_angle", "angle", "vm"], 1.0),
        "flow": rating,
    }


def bounded_size(size: Array, largest: float = np.inf) -> Array:
    """No size counts as over 1 pu, so `violation` is small too, unless the base is `SPREAD` times too small."""
    size = np.minimum(size, largest)
    return size / np.clip(size, 1, SPREAD)


def worst_violation(network: Network, state: State, model: str, injection: Array | float = 0.0) -> Violation:
    found, sizes = violations(network, state, model, injection), place_sizes(network, state, model)
    return Violation.worst(Violation.of(found[kind], sizes[kind]) for kind in found)


def _outside(values: Array, lower: Array, upper: Array) -> Array:
    return np.maximum(lower - values, values - upper)
