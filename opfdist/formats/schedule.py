"""Reads a market schedule: each generator's planned output, and the prices of leaving it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.formats.bids import BID, PRICE_UNITS, curtailment_prices, fixed_rows, refuse_unlimited
from opfdist.formats.periods.ramps import GEN, generator_rows
from opfdist.formats.tables.table import TIME, Table, read_table
from opfdist.grid.costs import PiecewiseLinear, Polynomial
from opfdist.grid.grid import Grid
from opfdist.grid.periods.names import labels
from opfdist.grid.periods.schedule import Series

CASE = "case"
_OUTPUT = ("p_mw", "p", "mw", "schedule_mw", "scheduled_mw", "output_mw")
_COSTS = (("up_cost", "up", "cost_up", "up_price"), ("down_cost", "down", "cost_down", "down_price"))
_FIGURES = ("p_mw", "up_cost", "down_cost")
_ROUNDING_MW = _ROUNDING_PRICE = 1e-6


@dataclass(frozen=True)
class Plan:
    """The arrays have a row for each period, or one for all, and a column for each row of Grid.gen, in its own sign.

    A `p_mw` of ±inf follows the unit's limit from period to period.
    """

    p_mw: Array
    up_cost: Array
    down_cost: Array
    bids: dict[str, Series] = field(default_factory=dict)  # the prices of curtailment, for "gen" and for "load"


def read_schedule(source: Any, grid: Grid, times: pd.DatetimeIndex | None, is_held: bool = False) -> Plan:
    """What a table leaves out is as the case has it.

    With `is_held` the outputs cannot be left, so they must lie within their limits.
    """
    gen, defaults = grid.gen, _own_schedule(grid.gen)
    if isinstance(source, str) and source == CASE:
        return Plan(defaults[0][None], defaults[1][None], defaults[2][None])
    table = read_table(source, [GEN], [TIME, _OUTPUT, *_COSTS, BID], others=True, name="The schedule")
    table.refuse_others([GEN, TIME, _OUTPUT, *_COSTS, BID])
    (period, count), (is_fixed, loads) = _periods(table, times), fixed_rows(table, grid)
    bids = {"load": _bids(table.take(np.flatnonzero(is_fixed)), grid.load.index[loads], period[is_fixed], count)}
    table, period = table.take(np.flatnonzero(~is_fixed)), period[~is_fixed]
    at = generator_rows(table, grid, period)
    bids["gen"] = _bids(table, gen.index[at], period, count)
    refuse_unlimited(table, curtailment_prices(table), gen["p_max_mw"].to_numpy()[at])
    p_mw, up_cost, down_cost = (np.tile(default, (count, 1)) for default in defaults)
    plan = Plan(p_mw, up_cost, down_cost, {element: series for element, series in bids.items() if len(series.ids)})
    for name in _FIGURES:
        is_price = name != "p_mw"
        values = table.numbers(name, np.nan, unit="€/MWh" if is_price else "MW", also=PRICE_UNITS if is_price else None)
        table.refuse_unknown(name, np.isnan(values), "leave the cell empty for the default")
        getattr(plan, name)[period, at] = np.where(np.isnan(values), getattr(plan, name)[period, at], values)
    if (short := np.bincount(at, minlength=len(gen))[at] < count).any():
        table.refuse(short, f"this generator needs a row for each of the {count} periods")
    total = (plan.up_cost + plan.down_cost)[period, at]
    is_free = (plan.up_cost[period, at] == 0) & (total == 0)
    table.refuse(
        (total <= 0) & ~is_free, "up_cost + down_cost must be above 0, or it would pay to move both ways at once"
    )
    output = plan.p_mw[period, at] * gen["sign"].to_numpy()[at]
    beyond = np.maximum(gen["p_min_mw"].to_numpy()[at] - output, output - gen["p_max_mw"].to_numpy()[at])
    table.refuse(
        (beyond > _ROUNDING_MW) & np.isfinite(output) & is_held,
        lambda row: f"p_mw lies {beyond[row]:g} MW outside the unit's limits",
    )
    return plan


def _bids(table: Table, numbers: pd.Index, period: Array, count: int) -> Series:
    """Return the prices of curtailment. `numbers` and `period` say whose and when each row is."""
    prices = curtailment_prices(table)
    table.refuse(pd.MultiIndex.from_arrays([numbers, period]).duplicated(), "this unit is listed a second time")
    ids, at = np.unique(numbers.to_numpy(), return_inverse=True)
    values = np.full((count, len(ids)), np.nan)
    values[period, at] = prices
    has_any, has_all = np.isfinite(values).any(axis=0), np.isfinite(values).all(axis=0)
    table.refuse((has_any & ~has_all)[at], f"this unit needs a {BID[0]} in each of the {count} periods, or in none")
    return Series(ids[has_all], values[:, has_all])


def _own_schedule(gen: pd.DataFrame) -> tuple[Array, Array, Array]:
    """Return the case's own outputs, and the prices of raising and of lowering them, in each unit's own sign.

    A move costs 1 a MWh. An external grid has no output of its own, so it moves freely, as heat stores and loads
    with a deadline do. Of what else a study adds, a plant plans to give all that it can and a load to take all, and
    each leaves that plan at the study's price.
    """
    p_mw = (gen["p_mw"] * gen["sign"]).to_numpy(float, copy=True)
    up = np.where(gen["table"].isin(("ext_grid", "heat_store")) | gen["stay"].notna(), 0.0, 1.0)
    down = up.copy()
    is_added = (gen["operator"] != "") & (gen["own_id"] < 0) & (up > 0)
    for at, unit in zip(np.flatnonzero(is_added), gen[is_added].itertuples(), strict=True):
        cost, size = unit.cost_p or Polynomial((0.0,)), max(unit.p_max_mw, -unit.p_min_mw)
        if not 0 < size < np.inf:
            continue
        if unit.table == "battery":  # it plans to rest, and its cost is on what it discharges
            price = cost(size) / size if isinstance(cost, PiecewiseLinear) else 0.0
        elif unit.table == "flexible_load":  # the price of the first MWh that is shed
            p_mw[at], price = np.inf, (4 * cost(-size / 2) - cost(0.0) - 3 * cost(-size)) / size
        else:  # the cost of giving nothing is that of curtailing all
            p_mw[at], price = np.inf, cost(0.0) / size
        down[at] = price if price > _ROUNDING_PRICE else 1.0
    return p_mw, up, down


def _periods(table: Table, times: pd.DatetimeIndex | None) -> tuple[Array, int]:
    """Return each row's period, and the number of periods."""
    if "time" not in table:
        return np.zeros(len(table), int), 1
    if times is None:
        raise table.error(None, "a schedule with times needs a profile with the same times")
    given_times = table.times()
    if given_times.tz is None or times.tz is None:
        given_times, times = given_times.tz_localize(None), times.tz_localize(None)
    period = times.get_indexer(given_times) if times.is_unique else np.full(len(given_times), -1)
    table.refuse(
        period < 0, lambda row: f"time {given_times[row]} is not one of the profile's, {times[0]} to {times[-1]}"
    )
    return period, len(times)


def schedule_table(plan: Plan, times: pd.DatetimeIndex | None, whole: Grid, region: Grid) -> pd.DataFrame:
    """Return a region's share, as `read_schedule` takes it."""
    at = whole.gen.index.get_indexer(region.gen.index)
    table = pd.DataFrame({"gen": np.tile(region.gen.index, len(plan.p_mw))})
    if times is not None and len(plan.p_mw) > 1:
        table["time"] = np.repeat([time.isoformat(" ") for time in times], len(at))
    table = table.assign(**{name: getattr(plan, name)[:, at].ravel() for name in _FIGURES})
    if "gen" in plan.bids:
        table[BID[0]] = plan.bids["gen"].over(region.gen.index.to_numpy(), np.full(len(at), np.nan)).ravel()
    if "load" in plan.bids and len((bids := plan.bids["load"].of(region.load.index.to_numpy())).ids):
        names = labels(region, region.load.loc[bids.ids])
        fixed = pd.DataFrame({"gen": names * len(plan.p_mw), BID[0]: bids.values.ravel()})
        if times is not None and len(plan.p_mw) > 1:
            fixed["time"] = np.repeat([time.isoformat(" ") for time in times], len(names))
        table = pd.concat([table, fixed], ignore_index=True) if len(table) else fixed
    return table.replace(np.inf, np.nan)  # an empty cell is read as that default again
