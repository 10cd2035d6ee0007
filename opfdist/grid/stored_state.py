"""Checks a grid, as it was read, against the solved state that its file stores.

The program that wrote the file solved a power flow on its own reading of the data. If our branches and shunts do not
balance at those voltages, then either the state is out of date or we have misread something.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.grid.grid import Grid, Mismatch
from opfdist.grid.islands import components, takes_part

# Power-flow programs give both ends of a branch of this impedance one voltage, which says nothing about its flow.
_COUPLER_PU = 1.001e-4  # on 100 MVA
_LARGE_MVA = 5.0  # transmission programs stop at a mismatch of about 1 MVA
_LARGE_SHARE = 0.01  # of all that is injected, on a grid so small that this is less
_ROUNDING_MARGIN = 2  # further roundings, before a warning: the last digit of a print-out is often cut off or wrong
_NOISE_MVA = 1e-5  # what a solver's tolerance leaves, however small the grid
_FEW_BUSES, _FEW_SHARE = 3, 0.005  # one element has at most three ends
_MOST_DECIMALS = 12

AT_STORED_STATE = "at the solved state that the case stores"  # marks the note that a solve repeats as a warning


@dataclass(frozen=True)
class StoredState:
    """What a file says of its solved state. Each array follows the rows of the grid's `bus` table.

    `voltage` is complex, in per unit. It is NaN where the file has none, as at a star point. Such a bus is taken to
    balance, and gets the voltage at which it does.

    `injected` is the complex MVA that all loads, generators and DC lines inject there. Shunts and branches are the
    grid's own. Its real or imaginary part is NaN where the file does not give it, and that part is then not checked.

    `vm_rounding` (pu) and `va_rounding` (degrees) are half a unit of the last digit that the file writes.
    """

    voltage: Array
    injected: Array
    vm_rounding: Array | float = 0.0
    va_rounding: Array | float = 0.0


def stored_voltages(grid: Grid) -> Array:
    """Return the voltages in the columns `vm_pu` and `va_degree`."""
    return grid.bus["vm_pu"].to_numpy(float) * np.exp(1j * np.radians(grid.bus["va_degree"].to_numpy(float)))


def stored_injections(grid: Grid) -> Array:
    """Return by bus the generators' stored output less the loads, in MVA. DC lines are the reader's to add."""
    injected = np.zeros(len(grid.bus), complex)
    for table, sign in (("gen", 1), ("load", -1)):
        rows = getattr(grid, table)[takes_part(grid, table)]
        at = grid.bus.index.get_indexer(rows["bus"])
        np.add.at(injected.real, at, sign * rows["p_mw"].to_numpy(float))
        np.add.at(injected.imag, at, sign * rows["q_mvar"].to_numpy(float))
    return injected


def written_rounding(values: Array, fewest_decimals: int) -> Array:
    """Return half a unit of the last digit with which a column was written, where only its numbers are left.

    A column has a fixed number either of decimals or of significant digits, and the coarser of the two is taken.
    """
    values = np.abs(np.nan_to_num(values, posinf=0.0, neginf=0.0))
    leading = 10 ** np.floor(np.log10(np.where(values > 0, values, 1.0)))

    def last_place(numbers: Array) -> float:
        places = range(fewest_decimals, _MOST_DECIMALS)
        fitting = (count for count in places if np.allclose(numbers, numbers.round(count), rtol=1e-14, atol=0))
        return 10.0 ** -next(fitting, _MOST_DECIMALS)

    return np.maximum(last_place(values), np.where(values > 0, leading, 0.0) * last_place(values / leading)) / 2


def with_stored_mismatch(grid: Grid, state: StoredState) -> Grid:
    """Return the grid, which must be valid, with its `stored_mismatch`, and with a note if that is large."""
    return _with_worst(grid, mismatches(grid, state), _large_mva(state))


def with_mismatch_if_solved(grid: Grid, state: StoredState) -> Grid:
    """Do the same for voltages that may be a mere start, or the answer to other loads.

    They count as a solved state if they balance at all but a few buses, as they do after one element is misread.
    """
    found, large_mva = mismatches(grid, state), _large_mva(state)
    unbalanced = (found["mva"] > large_mva / 5).sum()
    return grid if unbalanced > max(_FEW_BUSES, _FEW_SHARE * len(found)) else _with_worst(grid, found, large_mva)


def _large_mva(state: StoredState) -> float:
    return float(np.clip(_LARGE_SHARE * np.abs(np.nan_to_num(state.injected)).sum(), _NOISE_MVA, _LARGE_MVA))


def _with_worst(grid: Grid, found: pd.DataFrame, large_mva: float) -> Grid:
    if found.empty:
        return grid
    bus, mva = int(found["mva"].idxmax()), float(found["mva"].max())
    is_large = bool((found["mva"] - _ROUNDING_MARGIN * found["rounding_mva"] > large_mva).any())
    name = grid.bus.at[bus, "name"].strip()
    note = (
        f"Bus {bus}{f' ({name})' if name else ''} is off by {mva:.4g} MVA {AT_STORED_STATE}. Either the case was "
        "changed after it was solved, or something at that bus is not modelled as in the program that solved it."
    )
    notes = (*grid.notes, note) if is_large else grid.notes
    return replace(grid, stored_mismatch=Mismatch(mva, bus, is_large), notes=notes)


def mismatches(grid: Grid, state: StoredState) -> pd.DataFrame:
    """Return by bus the power that is left over, `p_mw` and `q_mvar`, and the `mva` that rounding cannot explain.

    `rounding_mva` is what it can explain. Buses that couplers join count as one, under the first one's number.
    An island in which nothing is injected is dead, whatever voltages it has, and is not checked.
    """
    size, base, branch = len(grid.bus), grid.base_mva, grid.branch[takes_part(grid, "branch")]
    near, far = (grid.bus.index.get_indexer(branch[end]) for end in ("from_bus", "to_bus"))
    rows, columns, admittances = _admittances(grid, branch, near, far)
    impedance = np.hypot(branch["r_pu"], branch["x_pu"]).to_numpy(float) * 100 / base
    is_coupler = (impedance <= _COUPLER_PU) & (branch["tap"] == 1).to_numpy() & (branch["shift_degree"] == 0).to_numpy()
    group = components(size, near[is_coupler], far[is_coupler])
    island = components(size, near, far)
    is_live = grid.bus["in_service"].to_numpy(bool) & np.isin(island, island[state.injected != 0])
    is_given = np.isfinite(state.voltage) & is_live
    with np.errstate(all="ignore"):
        voltage = _completed(state, is_given, is_live, rows, columns, admittances)
        taken = np.zeros(size, complex)
        np.add.at(taken, rows, voltage[rows] * (admittances * voltage[columns]).conj() * base)
        error = np.where(is_given, np.hypot(state.vm_rounding, np.radians(state.va_rounding)), 0.0)
        error = np.where(is_given, error, error.max(initial=0.0))
        # A coupler's flow cancels within its group. Only the losses that the errors would cause in it are left.
        is_inside = np.concatenate([np.tile(is_coupler, 4), np.zeros(size, bool)])
        errors = np.where(is_inside, error[columns] ** 2, error[columns])
        explained = np.bincount(group[rows], np.abs(admittances) * errors * base, size)
    left = [
        np.bincount(group, np.where(is_live, given - computed, 0.0), size)
        for given, computed in ((state.injected.real, taken.real), (state.injected.imag, taken.imag))
    ]
    is_checked = (np.bincount(group, is_given, size) > 0) & (np.isfinite(left[0]) | np.isfinite(left[1]))
    p_mw, q_mvar = (np.where(np.isfinite(part), part, 0.0) for part in left)
    mva = (np.hypot(p_mw, q_mvar) - explained).clip(min=0)
    table = {"p_mw": p_mw, "q_mvar": q_mvar, "mva": mva, "rounding_mva": explained}
    return pd.DataFrame(table, grid.bus.index)[is_checked]


def _admittances(grid: Grid, branch: pd.DataFrame, near: Array, far: Array) -> tuple[Array, Array, Array]:
    """Return the rows, columns and entries of the admittance matrix: four for each branch, then one for each bus."""

    def complex_column(table: pd.DataFrame, real: str, imaginary: str) -> Array:
        return table[real].to_numpy(float) + 1j * table[imaginary].to_numpy(float)

    impedance = complex_column(branch, "r_pu", "x_pu")
    y_from, y_to = 1 / impedance, 1 / (impedance + complex_column(branch, "r_asym_pu", "x_asym_pu"))
    ratio = branch["tap"].to_numpy(float) * np.exp(1j * np.radians(branch["shift_degree"].to_numpy(float)))
    diagonal = np.arange(len(grid.bus))
    entries = (
        (y_from + complex_column(branch, "g_from_pu", "b_from_pu")) / np.abs(ratio) ** 2,
        -y_from / ratio.conj(),
        -y_to / ratio,
        y_to + complex_column(branch, "g_to_pu", "b_to_pu"),
        complex_column(grid.bus, "gs_mw", "bs_mvar") / grid.base_mva,
    )
    return (
        np.concatenate([near, near, far, far, diagonal]),
        np.concatenate([near, far, near, far, diagonal]),
        np.hstack(entries),
    )


def _completed(
    state: StoredState, is_given: Array, is_live: Array, rows: Array, columns: Array, admittances: Array
) -> Array:
    """Give a voltage to each bus that has none and injects nothing. The others keep NaN, and so do their neighbours."""
    voltage = np.where(is_given, state.voltage, np.nan).astype(complex)
    is_passive = is_live & ~is_given & (state.injected == 0)
    if not is_passive.any():
        return voltage
    from scipy.sparse import csc_array, eye_array
    from scipy.sparse.linalg import splu

    matrix = csc_array((admittances, (rows, columns)), (len(voltage),) * 2)[is_passive]
    inner = matrix[:, is_passive] + 1e-12 * eye_array(is_passive.sum())  # a dead part has no voltage to follow
    try:
        voltage[is_passive] = splu(csc_array(inner)).solve(-(matrix[:, ~is_passive] @ voltage[~is_passive]))
    except RuntimeError:  # singular
        return voltage
    return voltage
