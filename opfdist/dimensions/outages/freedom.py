"""What may change after an outage, as one vector within bounds, and the equations that it must meet.

The vector holds the angles, log vm, each unit's Q, the response or each unit's correction, and each branch's loading.
The equations are the balances of P and of Q, and the loadings' definitions. DC lines and loads stay as they are.
"""

import numpy as np

from opfdist.arrays import Array
from opfdist.cells.cell import Cell
from opfdist.dimensions.outages.power_flow import bus_slopes, mismatch, without_purchases
from opfdist.models.component import State
from opfdist.models.components.outage import Response
from opfdist.models.forms.base import branch_limits

_VA, _VM, _LOADING = 0.2, 0.02, 0.05  # the units of these; a power counts in the size of its place
_NO_ROOM = 1e-6  # an entry with a narrower range stays


class Freedom:
    def __init__(self, cell: Cell, intact: State, holds_voltages: bool) -> None:
        self._cell, self._intact = cell, without_purchases(cell, intact)
        self._network = cell.settled(self._intact)
        parts = [*self._voltage_ranges(holds_voltages), self._response_range(), self._loading_range()]
        self._ends = np.cumsum([len(own[0]) for own in parts])
        *box, self._units = np.hstack([np.broadcast_arrays(*own) for own in parts])
        self.start, self.lower, self.upper = box / self._units
        self.is_free = self.upper - self.lower > _NO_ROOM
        self.loadings = slice(self._ends[-2], None)

    def _voltage_ranges(self, holds_voltages: bool) -> list[tuple[Array, ...]]:
        """Return the start, the bounds and the unit of the angles, of log vm and of Q."""
        buses, gens, state = self._network.buses, self._network.gens, self._intact
        has_q = not self._cell.form.is_linear
        is_regulating = (gens.q_min < gens.q_max) & np.isnan(gens.q_per_p) & has_q
        is_held = (np.bincount(gens.bus, is_regulating, len(buses)) > 0) & holds_voltages | (not has_q)
        angles = np.where(np.isnan(buses.va_reference), [[-np.inf], [np.inf]], state.va)
        magnitudes = np.where(is_held, state.vm, [buses.vm_min.clip(min=0), buses.vm_max])
        return [
            (state.va, *angles, np.array(_VA)),
            (np.log(state.vm), *np.log(magnitudes), np.array(_VM)),
            (state.qg, *np.where(is_regulating, [gens.q_min, gens.q_max], state.qg), self._network.sizes("gen")),
        ]

    def _response_range(self) -> tuple[Array, ...]:
        """Each unit's P changes by its share of one entry. In the preventive case that is the same for all."""
        network, response = self._network, self._cell.component(Response)
        gens, at, is_common = network.gens, network.find("gen", response.ids), response.shares is not None
        self._shares, room = np.zeros(len(gens)), np.full(len(gens), np.inf)
        self._shares[at], room[at] = (response.shares, np.inf) if is_common else (response.room > 0, response.room)
        self._owners, moves = np.arange(len(gens)) * (not is_common), self._shares > 0
        units = network.buses.size.max(keepdims=True) if is_common else network.sizes("gen")
        lower, upper = np.where(np.bincount(self._owners, moves, len(units)) > 0, [[-np.inf], [np.inf]], 0.0)
        down, up = np.clip([gens.p_min, gens.p_max] - self._intact.pg, -room, room)[:, moves] / self._shares[moves]
        np.maximum.at(lower, self._owners[moves], down)
        np.minimum.at(upper, self._owners[moves], up)
        return 0 * units, lower, upper, units

    def _loading_range(self) -> tuple[Array, ...]:
        loadings = np.abs(self._cell.form.branch_flows(self._network, self._intact))
        loadings = (loadings / branch_limits(self._network, self._intact)).max(axis=0)
        return loadings, *np.array([-np.inf, 1.0, _LOADING])

    def at(self, x: Array) -> tuple[State, Array, Array, list[Array]]:
        """Return the state, what each bus lacks, the true loadings, and the Jacobian's rows, columns and values."""
        cell, network, count = self._cell, self._network, len(self._network.buses)
        va, log_vm, qg, response, _ = np.split(x * self._units, self._ends[:-1])
        pg = self._intact.pg + self._shares * response[self._owners]
        state = State(**vars(self._intact) | {"va": va, "vm": np.exp(log_vm), "qg": qg, "pg": pg})
        lacking, (buses, columns, slopes) = mismatch(cell, network, state), bus_slopes(cell, network, state)
        loadings, loading_slopes = self._loadings(state, slopes)
        ends = np.array([network.branches.from_bus, network.branches.to_bus])
        ratings, at = 2 * count + np.arange(len(loadings)), network.gens.bus
        parts = (
            (buses, columns, slopes.real),
            (count + buses, columns, slopes.imag),
            (count + at, self._ends[1] + np.arange(len(at)), -np.ones(len(at))),
            (at, self._ends[2] + self._owners, -self._shares),
            (np.tile(ratings, 4), np.append(ends, count + ends), loading_slopes.ravel()),
            (ratings, np.arange(*self._ends[-2:]), -np.ones(len(loadings))),
        )
        rows, columns, values = (np.concatenate(own) for own in zip(*parts, strict=True))
        sizes = np.concatenate([network.buses.size, network.buses.size, self._units[self.loadings]])
        lacking = np.append(lacking.real, lacking.imag * (not cell.form.is_linear)) / sizes[: 2 * count]
        values = values * (self._units * self.is_free)[columns] / sizes[rows]
        return state, lacking, loadings / _LOADING, [rows, columns, values]

    def _loadings(self, state: State, slopes: Array) -> tuple[Array, Array]:
        """Return the loading at each branch's worse end, and its slopes in the from and to angle, then in log vm."""
        network, every = self._network, np.arange(len(self._network.branches))
        flows, limits = self._cell.form.branch_flows(network, state), branch_limits(network, state)
        end = (np.abs(flows) / limits).argmax(axis=0)
        flow, limit = flows[end, every], limits[end, every]
        near_and_far = slopes[: 8 * len(every)].reshape(4, 2, len(every))[:, end, every]
        own, loadings = (near_and_far * np.exp(-1j * np.angle(flow))).real / limit, np.abs(flow) / limit
        own[2] -= loadings * network.branches.limits_current
        return loadings, np.where(end, own[[1, 0, 3, 2]], own)
