"""The column `curtailment_cost` of a cost table or a schedule. Its rows may also name fixed generation, as `sgen_2`."""

import numpy as np

from opfdist.arrays import Array
from opfdist.formats.tables.table import Table
from opfdist.grid.grid import Grid
from opfdist.grid.periods.names import Names

BID = ("curtailment_cost", "curtailment_price", "curtailment")
PRICE_UNITS = {"per MWh": 1.0, "per MW": 1.0, "€": 1.0}  # any currency counts as the case's own


def fixed_rows(table: Table, grid: Grid) -> tuple[Array, Array]:
    """Return which rows name fixed generation, and the positions of that in Grid.load."""
    if BID[0] not in table:
        return np.zeros(len(table), bool), np.empty(0, int)
    gens, loads, texts = Names(grid, ("gen",)), Names(grid, ("load",)), table.texts("gen")
    is_fixed = np.array([not text.isdigit() and text not in gens and text in loads for text in texts], bool)
    positions = []
    for row in np.flatnonzero(is_fixed).tolist():
        try:
            positions.append(loads.find(texts[row]).position)
        except ValueError as cause:
            raise table.error(row, f"gen {texts[row][:60]!r} {cause}") from None
        if grid.load["is_demand"].iat[positions[-1]] and grid.load["p_mw"].iat[positions[-1]] >= 0:
            raise table.error(row, f"{texts[row][:60]} is a load, which is shed and not curtailed. Give shed_cost")
    for column in (column for column in table.columns if column not in ("gen", "time", "date", BID[0])):
        table.refuse(is_fixed & ~table.says(column, ""), f"this unit's power is fixed, so leave its {column} empty")
    return is_fixed, np.array(positions, int)


def curtailment_prices(table: Table) -> Array:
    """Return each row's price for a MWh, or NaN."""
    prices = table.numbers(BID[0], np.nan, unit="€/MWh", also=PRICE_UNITS)
    table.refuse_unknown(BID[0], np.isnan(prices), "leave the cell empty for none")
    table.refuse(prices < 0, f"{BID[0]} is negative, which would pay for giving nothing")
    return prices


def refuse_unlimited(table: Table, prices: Array, p_max_mw: Array) -> None:
    is_open = ~((p_max_mw >= 0) & (p_max_mw < np.inf))
    table.refuse(
        np.isfinite(prices) & is_open, f"{BID[0]} is for what a unit gives below its Pmax, but this one has none"
    )
