"""Reads generators' costs from a table or a PSS/E .rop file. They take the place of a case's own."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from opfdist.errors import InputError, warn
from opfdist.formats.bids import BID, PRICE_UNITS, curtailment_prices, fixed_rows, refuse_unlimited
from opfdist.formats.periods.ramps import GEN, generator_rows
from opfdist.formats.psse.costs import read_costs
from opfdist.formats.tables.table import Table, read_table
from opfdist.grid.costs import Cost, Polynomial
from opfdist.grid.grid import Grid
from opfdist.grid.islands import takes_part
from opfdist.grid.periods.names import gen_name
from opfdist.grid.validate import validate
from opfdist.words import listed

NO_COSTS = "has no costs"  # in the note of each reader that prices every MW at 1 for want of costs
FORMAT_WITHOUT_COSTS = (
    f"This format {NO_COSTS}, so each MW costs 1, and no cost or price is money. "
    "The objectives losses and redispatch need none; for the objective cost, give a table of costs."
)

_LINEAR = ("cost", "linear", "c1", "price", "marginal_cost", "cost_per_mwh")
_QUADRATIC = ("quadratic", "c2", "quadratic_cost")
_CONSTANT = ("constant", "c0", "fixed_cost", "no_load_cost")
_LIMITS = (("p_min_mw", "min_p_mw", "min_mw"), ("p_max_mw", "max_p_mw", "max_mw"))
_OPTIONAL = (_LINEAR, _QUADRATIC, _CONSTANT, *_LIMITS, BID)


def with_costs(grid: Grid, source: Any) -> Grid:
    """Return the grid with constant + cost·P + quadratic·P² for each listed unit, in the sign of the user's table.

    A .rop file gives its own curves. Other units keep their costs. Where the case has none, all that can move must
    be listed.
    """
    gen, notes = grid.gen, tuple(note for note in grid.notes if NO_COSTS not in note)
    is_rop = isinstance(source, str | os.PathLike) and os.fspath(source).lower().endswith(".rop")
    if is_rop:
        at, given, further_notes = read_costs(os.fspath(source), grid)
        low, high, notes = gen["p_min_mw"].to_numpy(), gen["p_max_mw"].to_numpy(), (*notes, *further_notes)
    else:
        grid, table = _with_fixed_bids(grid, _read_cells(source))
        at, bids = generator_rows(table, grid), curtailment_prices(table)
        low, high = _limits(table, gen, at)
        refuse_unlimited(table, bids, high[at])
        gen = _with_bids(gen, at, bids)
        only_bids = np.isfinite(bids) & np.all([table.says(names[0], "") for names in _OPTIONAL[:3]], axis=0)
        at = at[~only_bids]
        if not len(at):  # the table prices only curtailment, so a case without costs still has none
            return replace(grid, gen=gen.assign(p_min_mw=low, p_max_mw=high))
        given = _curves(table.take(np.flatnonzero(~only_bids)), gen["sign"].to_numpy()[at])
    is_unpriced, curves = _lacks_costs(grid, gen), gen["cost_p"].to_numpy(object, copy=True)
    curves[is_unpriced] = None
    curves[at] = given
    is_unpriced[at] = False
    if len(missing := gen.index[is_unpriced & takes_part(grid, "gen") & (low < high)]):
        names = listed([gen_name(grid, number) for number in missing[:8]]) + (" and more" if len(missing) > 8 else "")
        cause = f"{grid.name} {NO_COSTS} of its own, so these units need a row too: {names}"
        raise InputError(f"{source}: {cause}.") if is_rop else table.error(None, cause)
    priced = replace(
        grid,
        gen=gen.assign(cost_p=curves, p_min_mw=low, p_max_mw=high),
        dcline=grid.dcline.assign(cost_p=np.where(_lacks_costs(grid, grid.dcline), None, grid.dcline["cost_p"])),
        notes=notes,
    )
    return validate(priced, str(source)) if is_rop else priced  # such a curve may not be convex


def _read_cells(source: Any) -> Table:
    table = read_table(source, [GEN], _OPTIONAL, others=True, name="The cost table")
    table.refuse_others([GEN, *_OPTIONAL])
    if _LINEAR[0] not in table and BID[0] not in table:
        raise table.error(None, f"the header has no column {_LINEAR[0]}, nor {BID[0]}")
    return table


def _with_fixed_bids(grid: Grid, table: Table) -> tuple[Grid, Table]:
    """Return the grid with the prices for its fixed generation, and the table's other rows."""
    is_fixed, at = fixed_rows(table, grid)
    if not len(at):
        return grid, table
    fixed = table.take(np.flatnonzero(is_fixed))
    fixed.refuse(pd.Index(at).duplicated(), "this unit is listed a second time")
    load = _with_bids(grid.load, at, curtailment_prices(fixed))
    return replace(grid, load=load), table.take(np.flatnonzero(~is_fixed))


def _with_bids(rows: pd.DataFrame, at: np.ndarray, bids: np.ndarray) -> pd.DataFrame:
    prices = rows[BID[0]].to_numpy(float, copy=True)
    prices[at] = np.where(np.isnan(bids), prices[at], bids)
    return rows.assign(**{BID[0]: prices})


def warn_of_no_costs(grid: Grid) -> None:
    """Say so where the stand-in costs of a format that has none are about to count."""
    if any(FORMAT_WITHOUT_COSTS in note for note in grid.notes):
        warn(f"{grid.name}: a cost is MW generated, not money. Give costs, or the objective losses or redispatch.")


def _curves(table: Table, sign: np.ndarray) -> list[Cost]:
    linear = table.numbers("cost", unit="€/MWh", also=PRICE_UNITS)
    constant = table.numbers("constant", 0.0, unit="€/h", also={"per h": 1.0, "€": 1.0})
    quadratic = table.numbers("quadratic", 0.0)
    table.refuse(quadratic < 0, "quadratic is negative, and only convex costs are modelled")
    terms = np.column_stack([constant, linear * sign, quadratic]).tolist()
    return [Polynomial(tuple(term if term[-1] else term[:-1])) for term in terms]


def _limits(table: Table, gen: pd.DataFrame, at: np.ndarray) -> np.ndarray:
    """Return every unit's lower and upper limit on P, as injections."""
    limits, is_reversed = gen[["p_min_mw", "p_max_mw"]].to_numpy(float, copy=True).T, gen["sign"].to_numpy()[at] < 0
    given = np.array([table.numbers(names[0], np.nan) for names in _LIMITS])
    for names, values in zip(_LIMITS, given, strict=True):
        table.refuse_unknown(names[0], np.isnan(values), "leave the cell empty for the case's own")
    given = np.where(is_reversed, -given[::-1], given)
    limits[:, at] = np.where(np.isnan(given), limits[:, at], given)
    table.refuse((limits[0, at] > limits[1, at]) & ~np.isnan(given).all(axis=0), "p_min_mw is above p_max_mw")
    return limits


def _lacks_costs(grid: Grid, rows: pd.DataFrame) -> np.ndarray:
    """In a study, a note starts with its operator's name, and what the study adds has costs of its own."""
    notes = [note for note in grid.notes if NO_COSTS in note]
    if grid.is_one_case or not grid.members:
        return np.full(len(rows), bool(notes))
    operators = [name for name in grid.members if any(note.startswith(f"{name}: ") for note in notes)]
    return (rows["operator"].isin(operators) & (rows["own_id"] >= 0)).to_numpy(copy=True)
