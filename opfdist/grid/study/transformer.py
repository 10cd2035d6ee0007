"""The transformer between the parent's bus and a substation bus, and the defaults that suit it to its feeder."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.grid.grid import Grid
from opfdist.grid.islands import find_islands, takes_part
from opfdist.grid.study.spec import Transformer

_RESERVE = 2.0  # the rating over the feeder's largest exchange, as with two units that can each carry it
_VK_PERCENT, _VK_PERCENT_AT_ONE_LEVEL, _X_OVER_R = 10.0, 1.0, 20.0
_COUPLER_DROP = 1e-6  # per unit, at the rating: below what the results resolve
_TAP_STEP, _TAP_RANGE = 0.0125, (0.85, 1.15)


class Substation:
    """One substation bus of a feeder, with what the defaults need to know of the island that it supplies."""

    def __init__(self, grid: Grid, head: int, heads: Sequence[int], given: Transformer) -> None:
        self._grid, self._given, self.head = grid, given, head
        island = find_islands(grid)
        self._at = int(grid.bus.index.get_loc(head))
        self._inside = island == island[self._at]
        self._feeds = np.flatnonzero(self._inside & grid.bus.index.isin(heads))
        self._rating = given.sn_mva or _rating(grid, grid.bus.index[self._inside].to_numpy())
        self._best_voltages: dict[complex, float] = {}

    def branch(self, base_kv: float, vm_pu: float) -> dict[str, Any]:
        """Return the branch's columns, below a transmission bus of this rated voltage that is expected at `vm_pu`."""
        given = self._given
        is_one_level = base_kv > 0 and base_kv == self._grid.bus["base_kv"].iat[self._at]
        vk = given.vk_percent or (_VK_PERCENT_AT_ONE_LEVEL if is_one_level else _VK_PERCENT)
        vkr = vk / _X_OVER_R if given.vkr_percent is None else given.vkr_percent
        if vkr >= vk:
            raise InputError(f"the transformer's vkr_percent ({vkr:g}) must be below its vk_percent ({vk:g}).")
        impedance = complex(vkr, math.sqrt(vk**2 - vkr**2)) / 100 * self._grid.base_mva / self._rating
        return {
            "r_pu": impedance.real,
            "x_pu": impedance.imag,
            "tap": given.tap or (1.0 if is_one_level else self._tap(impedance, vm_pu)),
            "has_tap": not is_one_level,
            "shift_degree": given.shift_degree,
            "rate_from_mva": self._rating,
            "rate_to_mva": self._rating,
        }

    def coupler(self) -> dict[str, Any]:
        """Return the columns of a lossless branch that stands for a closed switch, with a meter in it."""
        return {"x_pu": _COUPLER_DROP * self._grid.base_mva / self._rating}

    def _tap(self, impedance: complex, vm_pu: float) -> float:
        """The step at which a tap changer would rest: the one that centres the feeder's voltages in their limits."""
        if impedance not in self._best_voltages:
            self._best_voltages[impedance] = self._best_voltage(impedance)
        steps = round((vm_pu / self._best_voltages[impedance] - 1) / _TAP_STEP)
        return round(min(max(1 + steps * _TAP_STEP, _TAP_RANGE[0]), _TAP_RANGE[1]), 4)

    def _best_voltage(self, impedance: complex) -> float:
        """Return the voltage behind the transformer's impedance that leaves as much room above as below."""
        bus = self._grid.bus[self._inside]
        vm = _estimated_voltages(self._grid, self._inside, self._feeds, impedance)
        low, high = bus["vm_min_pu"].to_numpy(float), bus["vm_max_pu"].to_numpy(float)
        low, high = np.where(low > 0.5, low, 0.9), np.where(high < 1.5, high, 1.1)
        best = 1 + (np.max(low - vm) + np.min(high - vm)) / 2
        return float(best) if 0.5 < best < 2 else 1.0


def _rating(grid: Grid, buses: Array) -> float:
    """Return the reserve times the most that the island can draw or give, to two digits."""
    load = grid.load[takes_part(grid, "load") & grid.load["bus"].isin(buses)]
    gen = grid.gen[takes_part(grid, "gen") & grid.gen["bus"].isin(buses)]
    power = (load["p_mw"] + 1j * load["q_mvar"]).to_numpy(complex)
    least, most = (np.nan_to_num(gen[name].to_numpy(float), posinf=0, neginf=0) for name in ("p_min_mw", "p_max_mw"))
    drawn = abs(power[power.real >= 0].sum() - least.clip(max=0).sum())
    given = abs(most.clip(min=0).sum() - power[power.real < 0].sum())
    return float(f"{_RESERVE * max(drawn, given):.2g}") or grid.base_mva


def _estimated_voltages(grid: Grid, inside: Array, feeds: Array, impedance: complex) -> Array:
    """Return an island's voltages at its loads and set-points, fed from 1 pu, by one solve with constant currents.

    Phase shifts are left out, because in a radial grid they only turn the angles.
    """
    branch, load, size = grid.branch[takes_part(grid, "branch")], grid.load[takes_part(grid, "load")], len(grid.bus)
    near, far = (grid.bus.index.get_indexer(branch[end]) for end in ("from_bus", "to_bus"))
    y, tap = 1 / (branch["r_pu"] + 1j * branch["x_pu"]).to_numpy(complex), branch["tap"].to_numpy(float)
    entries = np.concatenate([y / tap**2, -y / tap, -y / tap, y, np.full(len(feeds), 1 / impedance)])
    rows, columns = np.concatenate([near, near, far, far, feeds]), np.concatenate([near, far, near, far, feeds])
    admittance = sparse.csc_array((entries, (rows, columns)), shape=(size, size))
    current = np.zeros(size, complex)
    for sign, units in ((-1, load), (1, grid.gen[takes_part(grid, "gen")])):
        given = (units["p_mw"] - 1j * units["q_mvar"]).to_numpy(complex) / grid.base_mva
        np.add.at(current, grid.bus.index.get_indexer(units["bus"]), sign * given)
    current[feeds] += 1 / impedance
    members = np.flatnonzero(inside)
    try:
        return splu(admittance[members][:, members]).solve(current[members]).real
    except RuntimeError:  # reactances that cancel exactly
        return np.ones(len(members))
