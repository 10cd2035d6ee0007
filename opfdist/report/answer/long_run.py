"""What a planner asks of many periods: the months, the worst periods, the plants, and the hours at each limit.

All of it comes from the small tables `period` and `totals`, so that the large ones can stay on disk.
"""

import numpy as np
import pandas as pd

from opfdist.engine.result import ResultData
from opfdist.report.answer.listing import Listing, element_names, in_likeliest_scenario, unless_zero
from opfdist.report.text import clock

_WORST = 50  # periods
_NOISE = 1e-4  # of the largest power; a smaller cut is the solver's
_ENERGIES = {
    "demand_mw": "Demand",
    "fixed_generation_mw": "Fixed generation",
    "generation_mw": "Dispatched",
    "curtailment_mw": "Curtailed",
    "shed_mw": "Shed",
}


def is_long(result: ResultData) -> bool:
    return "chunks" in result.extras


def is_partly_solved(result: ResultData) -> bool:
    """Whether its totals are of value, though not all periods are solved. A short horizon that has stopped is not."""
    stands_apart = is_long(result) or "horizon" not in result.extras
    return result.status != "optimal" and bool(result.extras.get("periods_solved")) and stands_apart


def periods(result: ResultData) -> pd.DataFrame:
    """Return the table `period` of the likeliest scenario, with the solver's noise taken out of what is cut."""
    rows = in_likeliest_scenario(result, ["period"]).period
    noise = _NOISE * rows[["demand_mw", "fixed_generation_mw", "generation_mw"]].abs().to_numpy().max()
    return rows.assign(**{name: rows[name].mask(rows[name] < noise, 0.0) for name in ("curtailment_mw", "shed_mw")})


def by_stress(result: ResultData) -> pd.DataFrame:
    """Return the periods, the most stressed first.

    Failed periods come first. Where several sit at a limit, the one that cuts most is worse, and then the more loaded.
    """
    rows = periods(result)
    keys = (
        rows["max_loading_percent"].fillna(0),
        rows["curtailment_mw"] + rows["shed_mw"],
        rows["stress_percent"].fillna(0).round(1),
        rows["status"] != "optimal",
    )
    return rows.iloc[np.lexsort([-key.to_numpy(float) for key in keys])]


def energies(result: ResultData) -> tuple[str, pd.DataFrame]:
    """Return "Month" or "Day", and the energies of the solved periods in each, with a few further figures."""
    rows = periods(result)
    times = pd.DatetimeIndex(rows["time"])
    unit, form = ("Month", "%Y-%m") if times[-1] - times[0] > pd.Timedelta(days=45) else ("Day", "%Y-%m-%d")
    is_solved, labels = rows["status"] == "optimal", times.strftime(form).to_numpy()
    table = rows[list(_ENERGIES)].where(is_solved).groupby(labels).sum() * result.extras["step_hours"]
    by = rows.groupby(labels)
    more = {"objective": by["objective"].sum(), "failed": (~is_solved).groupby(labels).sum()}
    return unit, table.assign(**more, loading=by["max_loading_percent"].max())


def by_month(result: ResultData) -> Listing:
    unit, table = energies(result)
    columns = {unit: table.index.to_series()} | {
        f"{word} (MWh)": unless_zero(table[name]) for name, word in _ENERGIES.items()
    }
    columns |= {"Objective": table["objective"], "Highest loading (%)": table["loading"]}
    columns |= {"Periods not solved": table["failed"]} if table["failed"].any() else {}
    caption = "Dispatched power includes the external grids, and is negative where they take power."
    return Listing.of(f"Totals by {unit.lower()}", pd.DataFrame(columns), caption)


def worst_periods(result: ResultData) -> Listing:
    rows = by_stress(result).head(_WORST)
    columns = {"Time": pd.Series(clock(rows["time"], result.period["time"]), rows.index)}
    columns |= {"Status": rows["status"]} if result.status != "optimal" else {}
    columns |= {"Loading (%)": rows["max_loading_percent"]}
    columns |= {"Lowest (pu)": rows["vm_min_pu"], "Highest (pu)": rows["vm_max_pu"]} if result.model != "dc" else {}
    columns |= {f"{_ENERGIES[name]} (MW)": unless_zero(rows[name]) for name in ("curtailment_mw", "shed_mw")}
    caption = "By the highest loading, or the voltage nearest to its limit; among equals, by what is cut."
    return Listing.of("The worst periods", pd.DataFrame(columns), caption)


def plants(result: ResultData) -> Listing:
    """Return the units that generate or are cut, those that are cut most first."""
    rows = result.totals
    cut, kind = rows["curtailed_mwh"] + rows["shed_mwh"], rows.get("table", rows["element"])
    rows = rows[(rows["element"] == "gen") | (kind == "sgen") | (cut > _NOISE * rows["energy_mwh"].abs().max())]
    rows = rows.iloc[np.lexsort([-rows["energy_mwh"].abs(), -cut[rows.index].round(3)])]
    curtailed = unless_zero(rows["curtailed_mwh"], rows["energy_mwh"].abs().max())
    columns = {
        "Unit": element_names(result, rows),
        "Energy (MWh)": rows["energy_mwh"],
        "Curtailed (MWh)": curtailed,
        "Curtailed (%)": (100 * curtailed / (curtailed + rows["energy_mwh"])).where(rows["energy_mwh"] > 0),
        "Shed (MWh)": unless_zero(rows["shed_mwh"], rows["energy_mwh"].abs().max()),
    }
    return _listing("Plants", rows, columns, "")


def hours_at_limit(result: ResultData) -> Listing:
    """Return the elements whose limits bind: those of the grid first, and then the units."""
    rows = result.totals[result.totals["hours_at_limit"] > 0]
    rows = rows.iloc[np.lexsort([-rows["hours_at_limit"], rows["element"] == "gen"])]
    hours = result.extras["step_hours"] * result.extras["periods"]
    columns = {
        "Element": element_names(result, rows),
        "Hours": rows["hours_at_limit"],
        "Of the time (%)": 100 * rows["hours_at_limit"] / hours,
    }
    return _listing("What binds", rows, columns, "The table limits has each limit's price in each period.")


def broken_limits(result: ResultData) -> Listing:
    """Return the limits that the failed periods break, the most frequent first."""
    limit, rows = ["element", "id", "quantity", "kind"], result.relaxed
    rows = rows.assign(count=rows.groupby(limit)["time"].transform("nunique"))
    rows = rows.sort_values(["count", "excess"], ascending=False, kind="stable").drop_duplicates(limit)
    columns = {
        "Element": [f"{element} {number}" for element, number in zip(rows["element"], rows["id"], strict=True)],
        "Limit": [f"{row.kind} {row.quantity} {row.limit:.5g} {row.unit}" for row in rows.itertuples()],
        "Hours": rows["count"] * result.extras["step_hours"],
        "At worst": [f"{row.needed:.5g} {row.unit}" for row in rows.itertuples()],
        "When": clock(rows["time"], result.tables.get("period", rows)["time"]),
    }
    return _listing("Limits that cannot be met", rows, columns, "")


def _listing(title: str, rows: pd.DataFrame, columns: dict[str, object], caption: str) -> Listing:
    table = pd.DataFrame(columns, rows.index)
    return Listing.of(title, table.assign(operator=rows["operator"]) if "operator" in rows else table, caption)
