"""Limits on sums over all regions: the reserve, and the user's own `couple`.

Each scenario must meet them by itself. They hold in the intact grid, and not after an outage.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.cells.cell import Cell, Pool
from opfdist.dimensions.options import Coupling, Statement, allowance
from opfdist.engine.formulation import Findings
from opfdist.models.components.ramps import Ramping
from opfdist.models.components.storage import Storing
from opfdist.models.components.sums import Coupled, Reserve, first_bus
from opfdist.opf.case import Case, Dimension, Solved
from opfdist.problem.units import bounded_size

_editions = count()


@dataclass(frozen=True)
class Requirement:
    """The reserve that is asked for, in per unit. The last three arrays go by the grid's generators."""

    share: float  # of the demand
    amount: float  # beside that
    demand_ids: Array  # the loads that count as demand
    gen_ids: Array
    ceiling: Array  # a further limit on each unit's P; −inf for one that holds no reserve
    hourly_ramp: Array  # for a case without periods

    def of(self, cell: Cell, holds_amount: bool) -> Reserve:
        gens, loads = cell.actual.gens, cell.actual.loads
        at = pd.Index(self.gen_ids).get_indexer(gens.id)
        has_periods = "period" in dict(cell.key)
        p_max = np.minimum(gens.p_max, self.ceiling[at])
        ramp = cell.component(Ramping).ramps.up if has_periods else self.hourly_ramp[at]
        can_hold = (p_max > np.maximum(gens.p_min, 0)) & (ramp > 0)
        demand = loads.power.real[np.isin(loads.id, self.demand_ids)].sum()
        required = float(self.share * demand + self.amount * holds_amount)
        storing = cell.component(Storing) if has_periods else None
        return Reserve(gens.id[can_hold], p_max[can_hold], ramp[can_hold], required, storing)


@dataclass(frozen=True)
class Sums(Dimension):
    """It makes no further cells. It gives each its terms in the sums, and joins those by pools."""

    requirement: Requirement | None
    couplings: Mapping[str, Coupling]
    holder: int | None  # a bus of the region that holds the bounds. None in all of a split folder's but the first
    size: float  # of the largest place
    edition: int = 0

    def expand(self, cell: Cell) -> list[Cell]:
        network, key = cell.network, first_bus(cell.network)
        is_holder = self.holder in network.buses.id[: network.own_buses]
        components, pools = list(cell.components), list(cell.pools)
        if self.requirement is not None:
            components.append(self.requirement.of(cell, is_holder))
            pools.append(Pool(("reserve", cell.key), "reserve_gap", key, size=self.size))
        whole_profile = tuple(index for index in cell.key if index[0] != "period")
        for number, (name, coupling) in enumerate(self.couplings.items()):
            has_bounds = is_holder and (coupling.each_period or not dict(cell.key).get("period"))
            bounds = (float(coupling.lower), float(coupling.upper))
            components.append(
                part := Coupled(number, name, coupling.term, bounds if has_bounds else None, self.edition)
            )
            pool = ("couple", number, cell.key if coupling.each_period else whole_profile)
            size = max(1.0, *(abs(bound) for bound in bounds if np.isfinite(bound)))
            pools.append(Pool(pool, part.variable, key, 1.0 if coupling.each_period else cell.weight, size=size))
            pools += [Pool(pool, f"{part.variable}_total", key, -1.0, size=size)] if has_bounds else []
        return [replace(cell, components=tuple(components), pools=tuple(pools))]

    def labels(self, cell: Cell) -> dict[str, Any]:
        return {}

    def links_in_time(self) -> list[str]:
        return ["couple"] if any(not coupling.each_period for coupling in self.couplings.values()) else []

    def findings(self, case: Case, solved: Solved) -> Findings:
        tables, extras, base = {}, {}, case.network.base_mva
        if self.requirement is not None:
            held = [state.reserve.sum() * base for state in solved.states]
            prices = np.array([_price(state.reserve_price) for state in solved.states]) / base
            tables["reserve"] = pd.DataFrame({"reserve_mw": held, "price": prices})
            hours = [cell.weight * cell.probability for cell in solved.cells]
            extras["reserve_price"] = float(np.average(prices, weights=hours))
        if self.couplings:
            parts = [self._coupling_rows(solved, number, name) for number, name in enumerate(self.couplings)]
            tables["couplings"] = pd.concat(parts).sort_index(kind="stable", ignore_index=True)
        return Findings(solved.violation, tables, extras)

    def _coupling_rows(self, solved: Solved, number: int, name: str) -> pd.DataFrame:
        """`term` is the sum over the regions in a period, and `total` is what the bounds hold for."""
        coupling, states = self.couplings[name], [vars(state) for state in solved.states]
        terms = pd.Series([state[f"coupled_{number}"].sum() for state in states], dtype=float)
        scenarios = np.array([dict(cell.key).get("scenario", "") for cell in solved.cells])
        over_time = (terms * [cell.weight for cell in solved.cells]).groupby(scenarios).transform("sum")
        columns = {"name": name, "term": terms, "total": terms if coupling.each_period else over_time}
        prices = [_price(state[f"coupled_{number}_price"]) for state in states]
        return pd.DataFrame(columns | {"lower": float(coupling.lower), "upper": float(coupling.upper), "price": prices})


def _price(by_bus: Array) -> float:
    """Each region has found the price, under its first bus."""
    known = by_bus[np.isfinite(by_bus)]
    return float(known.mean()) if len(known) else np.nan


def extend(case: Case, statement: Statement) -> Case:
    requirement, couplings = _requirement(case, statement), dict(statement.couple or {})
    if requirement is None and not couplings:
        return case
    size = float(bounded_size(case.network.buses.size).max())
    sums = Sums(requirement, couplings, first_bus(case.network), size, next(_editions) if couplings else 0)
    return replace(case, dimensions=(*case.dimensions, sums))


def _requirement(case: Case, statement: Statement) -> Requirement | None:
    if not asks_for_reserve(statement):
        return None
    (amount, is_share), base = allowance("reserve", statement.reserve), case.network.base_mva
    gen, load = case.grid.gen, case.grid.load
    return Requirement(
        amount if is_share else 0.0,
        0.0 if is_share else amount / base,
        load.index.to_numpy()[load["is_demand"].to_numpy(bool)],
        gen.index.to_numpy(),
        np.where(gen["stay"].isna(), gen["s_max_mva"] / base, -np.inf),
        gen["ramp_mw_per_h"].to_numpy(float) / base,
    )


def asks_for_reserve(statement: Statement) -> bool:
    return statement.reserve is not None and allowance("reserve", statement.reserve)[0] > 0


def count_sums(statement: Statement, scenarios: int, periods: int) -> int:
    """Return the number of pools, for a coordinator that holds no cells."""
    each_period = [coupling.each_period for coupling in (statement.couple or {}).values()]
    return scenarios * (periods * (asks_for_reserve(statement) + sum(each_period)) + each_period.count(False))
