"""Find everything in a Grid that no model can be built from."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from itertools import pairwise
from math import inf, isfinite, log10
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from opfdist.grid.changers import KINDS, Changer
from opfdist.grid.columns import columns_of
from opfdist.grid.costs import PiecewiseLinear, Polynomial
from opfdist.grid.faults import Faults
from opfdist.grid.grid import COLUMNS, Grid
from opfdist.grid.inverters import curve_fault
from opfdist.grid.islands import takes_part
from opfdist.grid.stays import stay_fault
from opfdist.magnitudes import LARGEST, SMALLEST

# Costs are often rounded, so a slope may fall by this share of the steepest one and still count as convex.
CONVEXITY_TOLERANCE = 1e-4

_RANGES = {
    "bus": [("vm_min_pu", "vm_max_pu")],
    "gen": [("p_min_mw", "p_max_mw"), ("q_min_mvar", "q_max_mvar")],
    "branch": [("angle_min_degree", "angle_max_degree")],
    "dcline": [("p_min_mw", "p_max_mw"), ("q_from_min_mvar", "q_from_max_mvar"), ("q_to_min_mvar", "q_to_max_mvar")],
    "storage": [("e_min_mwh", "e_max_mwh")],
}
_POSITIVE = {
    "vm_max_pu",
    "tap",
    "rate_from_mva",
    "rate_to_mva",
    "rate_emergency_mva",
    "rate_emergency_to_mva",
    "charge_efficiency",
    "discharge_efficiency",
    "s_max_mva",
    "sn_mva",
}
_NOT_NEGATIVE = {"ramp_mw_per_h", "self_discharge_per_h", "cos_phi_min", "curtailment_cost"}
# A lower voltage limit above 2 pu was meant in percent or in kV.
_AT_MOST = {"charge_efficiency": 1, "discharge_efficiency": 1, "self_discharge_per_h": 1, "vm_min_pu": 2}
_AT_MOST |= {"cos_phi_min": 1}
# A bound may be any vast number, which stands for none. These columns are limits that the models compute with.
_NOT_BOUNDS = ("e_", "qc", "rate_")
_MAY_BE_NAN = {"q_per_p", "e_initial_mwh", "e_final_mwh", "curtailment_cost"}
_KINDS = {bool: ("b", "True or False"), int: ("iu", "an integer"), float: ("iuf", "a number")}  # of NumPy types
_LINKS = {"bus": "bus", "from_bus": "bus", "to_bus": "bus", "gen": "gen"}


def validate(grid: Grid, source: str | None = None) -> Grid:
    """Return the grid, or raise an InputError that lists every fault, under `source` or the grid's name."""
    faults = Faults(source or grid.name)
    find_faults(grid, faults)
    faults.raise_any()
    return grid


def find_faults(grid: Grid, faults: Faults) -> None:
    """Record the grid's faults. The values of an element that takes no part may be anything."""
    has_base = isinstance(grid.base_mva, Real) and SMALLEST <= grid.base_mva <= LARGEST
    if not has_base:
        faults.add(f"the base power is {grid.base_mva} MVA, but must be above 0, from {SMALLEST:g} to {LARGEST:g}")
    if layout := [fault for table in COLUMNS for fault in _layout_faults(table, getattr(grid, table))]:
        for fault in layout:
            faults.add(fault)
        return
    if not grid.bus["in_service"].any():
        faults.add("no bus is in service")
    checks = {table: _TableCheck(grid, table, faults) for table in COLUMNS}
    for check in checks.values():
        check.ids_and_links()
        check.numbers()
        check.costs(grid.base_mva if has_base else 1.0)
    _check_changers(checks)
    checks["gen"].objects("q_curve", curve_fault)
    checks["gen"].objects("stay", stay_fault)
    for table, check_further in _FURTHER.items():
        check_further(checks[table])


def validate_numbers(grid: Grid, edited: Mapping[str, Collection[str]]) -> None:
    """Validate a grid that was valid until these columns of these tables, all of them numbers, were edited."""
    faults = Faults(grid.name)
    for table, columns in edited.items():
        check = _TableCheck(grid, table, faults)
        check.numbers(columns)
        if table in _FURTHER:
            _FURTHER[table](check)
    faults.raise_any()


def _layout_faults(table: str, frame: Any) -> list[str]:
    if not isinstance(frame, pd.DataFrame):
        return [f"the {table} table is not a DataFrame"]
    if not frame.columns.is_unique:
        return [f"the {table} table has a column twice"]
    faults = [] if frame.empty or frame.index.dtype.kind in "iu" else [f"the {table} table's index must be integers"]
    types = frame.dtypes.to_dict()
    for column, default in COLUMNS[table].items():
        kinds, content = _KINDS.get(type(default), ("", ""))
        if column not in types:
            faults.append(f"the {table} table has no column {column}")
        elif kinds and len(frame) and not (isinstance(types[column], np.dtype) and types[column].kind in kinds):
            faults.append(f"{table} column {column} must hold {content} in every row, but its type is {types[column]}")
    return faults


class _TableCheck:
    """The checks that all tables share, driven by their columns' names and defaults."""

    def __init__(self, grid: Grid, table: str, faults: Faults) -> None:
        self._grid, self._table, self._faults = grid, table, faults
        self._frame: pd.DataFrame = getattr(grid, table)
        self._columns = columns_of(self._frame)
        self._live = takes_part(grid, table) if "in_service" in COLUMNS[table] else np.ones(len(self._frame), bool)

    def __getitem__(self, column: str) -> np.ndarray:
        return np.asarray(self._columns[column], float if isinstance(COLUMNS[self._table][column], float) else None)

    def refuse(self, wrong: np.ndarray, cause: str, *columns: Any) -> None:
        if wrong.any():
            self._faults.rows(self._table, wrong & self._live, cause, *columns, label=self._label)

    def _label(self, row: int) -> str:
        table, number = self._table, self._frame.index[row]
        if "table" in COLUMNS[table] and self["table"][row]:
            return f"{self['table'][row]} {self['index'][row]} (row {number} of the grid's {table} table)"
        if table == "bus":
            return f"bus row {row + 1} (bus {number})"
        return f"load {number} at bus {self['bus'][row]}" if table == "load" else f"{table} row {number}"

    def ids_and_links(self) -> None:
        ids = self._frame.index
        self._faults.rows(self._table, ids.duplicated(), "an earlier row has the same number", label=self._label)
        for column, target in _LINKS.items():
            if column in COLUMNS[self._table]:
                unknown = ~self._frame[column].isin(getattr(self._grid, target).index).to_numpy()
                cause = f"{column.replace('_', ' ')} {{}} is not in the {target} table"
                self._faults.rows(self._table, unknown, cause, self[column], label=self._label)

    def numbers(self, only: Collection[str] | None = None) -> None:
        for column, default in COLUMNS[self._table].items():
            if not isinstance(default, float) or (only is not None and column not in only):
                continue
            values, opening = self[column], f"{column} is {{}}, but must be"
            no_limit = -inf if "_min_" in column else inf if "_max_" in column else default
            allowed = np.isfinite(values) | (values == no_limit) | (np.isnan(values) & (column in _MAY_BE_NAN))
            self.refuse(~allowed, f"{opening} a finite number" + f" or {no_limit}" * (abs(no_limit) == inf), values)
            is_open = (np.copysign(inf, values) == no_limit) & (not column.startswith(_NOT_BOUNDS))
            is_vast = np.isfinite(values) & (np.abs(values) > LARGEST) & ~is_open
            self.refuse(is_vast, f"{opening} within ±{LARGEST:g}", values)
            allowed &= ~is_vast
            if column in _POSITIVE:
                self.refuse(allowed & (values <= 0), f"{opening} above 0", values)
                self.refuse((values > 0) & (values < SMALLEST), f"{opening} at least {SMALLEST:g}", values)
            if column in _NOT_NEGATIVE:
                self.refuse(allowed & (values < 0), f"{opening} 0 or more", values)
            if column in _AT_MOST:
                self.refuse(allowed & (values > _AT_MOST[column]), f"{opening} at most {_AT_MOST[column]}", values)
        for low, high in _RANGES.get(self._table, ()):
            self.refuse(self[low] > self[high], f"{low} ({{}}) is above {high} ({{}})", self[low], self[high])

    def objects(self, column: str, fault_of: Callable[[Any], str]) -> None:
        """Check a column whose cells are mostly None. `fault_of` says what is wrong with any other, or ""."""
        cells = self[column]
        causes = np.full(len(cells), "", object)
        for row in np.flatnonzero(pd.notna(cells)):
            causes[row] = fault_of(cells[row])
        self.refuse(causes != "", f"{column} {{}}", causes)

    def costs(self, base_mva: float) -> None:
        for column in ("cost_p", "cost_q"):
            if column in COLUMNS[self._table]:
                causes = np.array([_cost_fault(cost, base_mva) for cost in self[column]], dtype=object)
                self.refuse(causes != "", f"{column} {{}}", causes)


def _check_branches(branch: _TableCheck) -> None:
    r, x = branch["r_pu"], branch["x_pu"]
    with np.errstate(all="ignore"):  # what is not finite has its own fault
        is_short = np.fmin(np.hypot(r, x), np.hypot(r + branch["r_asym_pu"], x + branch["x_asym_pu"])) < SMALLEST
    branch.refuse(is_short, "r and x are both 0; give it a small reactance, or merge its buses")
    low, high = branch["angle_min_degree"], branch["angle_max_degree"]
    beyond = np.isfinite(low) & (low >= 360) | np.isfinite(high) & (high <= -360)
    branch.refuse(beyond, "the angle limits {} to {} ask for a full turn or more", low, high)


def _check_changers(checks: dict[str, _TableCheck]) -> None:
    for kind, (table, column, *_) in KINDS.items():
        checks[table].objects(column, partial(_changer_fault, kind))


def _changer_fault(kind: str, cell: Any) -> str:
    return cell.fault(kind) if isinstance(cell, Changer) else "must be a Changer or None"


def _check_generators(gen: _TableCheck) -> None:
    pc1, pc2 = gen["pc1_mw"], gen["pc2_mw"]
    gen.refuse(pc1 > pc2, "the capability curve has pc1_mw ({}) above pc2_mw ({})", pc1, pc2)
    is_empty = (gen["qc1_min_mvar"] > gen["qc1_max_mvar"]) & (gen["qc2_min_mvar"] > gen["qc2_max_mvar"])
    gen.refuse((pc1 < pc2) & is_empty, "the capability curve has its lower Q limit above the upper one")
    is_infinite = np.isinf([gen[f"qc{point}_{side}_mvar"] for point in (1, 2) for side in ("min", "max")]).any(axis=0)
    gen.refuse((pc1 < pc2) & is_infinite, "the capability curve needs finite Q limits")
    is_two_way = (gen["cos_phi_min"] > 0) & (gen["p_min_mw"] < 0) & (gen["p_max_mw"] > 0)
    cause = "cos_phi_min is for a unit whose P keeps one sign, but its P runs from {} to {}"
    gen.refuse(is_two_way, cause, gen["p_min_mw"], gen["p_max_mw"])
    is_unlimited = np.isfinite(gen["curtailment_cost"]) & np.isinf(gen["p_max_mw"])
    gen.refuse(is_unlimited, "curtailment_cost is for what a unit gives below p_max_mw, but it has no such limit")
    gen.refuse(np.abs(gen["sign"]) != 1, "sign is {}, but must be 1 or -1", gen["sign"])


def _check_dc_lines(check: _TableCheck) -> None:
    share, fixed, p_min, p_max = (check[name] for name in ("loss_share", "loss_mw", "p_min_mw", "p_max_mw"))
    check.refuse(share >= 1, "loss_share is {}, but must be below 1", share)
    check.refuse((share < 0) & (p_min < 0), "loss_share is {}, but must not be negative where p_min_mw is", share)
    # A straight line that was fitted to the losses may have a negative term, if it stays above 0 within the limits.
    with np.errstate(invalid="ignore"):
        least = fixed + share * np.where(share < 0, p_max, np.abs(np.clip(0, p_min, p_max)))
    check.refuse(least < -1e-6, "with loss_mw {} and loss_share {} it would deliver more than it takes", fixed, share)


def _check_storage(storage: _TableCheck) -> None:
    low, high = storage["e_min_mwh"], storage["e_max_mwh"]
    for column in ("e_initial_mwh", "e_final_mwh"):
        energy = storage[column]
        storage.refuse((energy < low) | (energy > high), f"{column} is {{}}, outside {{}} to {{}}", energy, low, high)
    storage.refuse(pd.Index(storage["gen"]).duplicated(), "gen {} has storage in an earlier row", storage["gen"])


_FURTHER = {"branch": _check_branches, "gen": _check_generators, "storage": _check_storage, "dcline": _check_dc_lines}


def _cost_fault(cost: Any, base_mva: float) -> str:
    try:
        if cost is None:
            return ""
        if isinstance(cost, Polynomial):
            return _polynomial_fault(cost, base_mva)
        if isinstance(cost, PiecewiseLinear):
            return _piecewise_fault(cost)
    except (TypeError, ValueError):
        return "holds something other than numbers"
    return f"is a {type(cost).__name__}, but must be a Polynomial, a PiecewiseLinear or None"


def _polynomial_fault(cost: Polynomial, base_mva: float) -> str:
    if not all(map(isfinite, cost.coefficients)):
        return "has a coefficient that is not a finite number"
    if max(map(abs, cost.coefficients), default=0) > LARGEST:
        return f"has a coefficient beyond ±{LARGEST:g}"
    if (degree := len(cost.coefficients) - 1) * log10(max(base_mva, 1)) > 100:
        return f"has the degree {degree}, at which it overflows in per unit"
    return ""


def _piecewise_fault(cost: PiecewiseLinear) -> str:
    if len(cost.points) < 2:
        return "is piecewise linear, and needs at least two points"
    if not all(isfinite(power) and isfinite(value) for power, value in cost.points):
        return "has a point that is not finite"
    if any(left >= right for (left, _), (right, _) in pairwise(cost.points)):
        return "has points that are not in rising order of power"
    slopes = [slope for slope, _ in cost.segments()]
    if max(map(abs, slopes)) > LARGEST or max(abs(value) for point in cost.points for value in point) > LARGEST:
        return f"has a point or a slope beyond ±{LARGEST:g}"
    allowed_fall = CONVEXITY_TOLERANCE * max(map(abs, slopes))
    for (before, after), (power, _) in zip(pairwise(slopes), cost.points[1:], strict=False):
        if after < before - allowed_fall:
            return f"is not convex: at {power:g} its slope falls from {before:g} to {after:g}"
    return ""
