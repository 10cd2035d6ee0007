"""What control does to the demand of a fleet of homes, and what it assumed."""

import pandas as pd

from opfdist.engine.result import ResultData
from opfdist.report.answer.listing import Figure, Listing
from opfdist.report.text import amount
from opfdist.words import counted

_METRICS = {"peak_kw": ("peak", "kW"), "peak_to_average": ("peak to average", ""), "variance_kw2": ("variance", "kW²")}


def effects(result: ResultData) -> list[Figure]:
    """Return the total demand's figures without and with control, and what the batteries lose."""
    if "metrics" not in result.tables:
        return []
    figures = []
    for name, before, after in result.metrics.dropna().itertuples(index=False):
        label, unit = _METRICS[name]
        figures.append(Figure(label, amount(after), f"{unit}, against {amount(before)} uncontrolled".lstrip(", ")))
    if "energy_lost_kwh" in result.extras:
        figures.append(Figure("energy lost", amount(result.extras["energy_lost_kwh"]), "kWh in the batteries"))
    return figures


def assumptions(result: ResultData) -> list[tuple[str, str]]:
    extras, options = result.extras, result.options
    if "fleet" not in result.tables:
        return []
    hours, first = extras["step_hours"], result.fleet["time"].iloc[0]
    last = result.fleet["time"].iloc[-1] + pd.Timedelta(hours=hours)
    stretch = f"{first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}, in {counted(extras['steps'], 'step')} of {hours:g} h"
    if options.get("start") is None:
        stretch += f", from the first time with {counted(extras['horizon'] - 1, 'step')} before it (see --start)"
    forecast = f"the forecast {options['forecast']}" if options.get("forecast") else "a perfect forecast"
    return [
        *([("batteries", _batteries(result))] if "batteries" in result.tables else []),
        ("hours", stretch),
        ("plans", f"{extras['horizon'] * hours:g} h ahead, with {forecast}"),
    ]


def _batteries(result: ResultData) -> str:
    rows = result.batteries[result.batteries["capacity_kwh"] > 0]

    def spread(values: pd.Series | pd.DataFrame) -> str:
        return " to ".join(dict.fromkeys(f"{end:.3g}" for end in (values.min(axis=None), values.max(axis=None))))

    given = result.options.get("batteries")
    source = f"from {given}" if given else "assumed (see --batteries)"
    return (
        f"{len(rows):,} in {counted(len(result.batteries), 'home')}, {source}: {spread(rows['capacity_kwh'])} kWh, "
        f"{spread(rows[['charge_kw', 'discharge_kw']])} kW, "
        f"{spread(100 * rows['initial_kwh'] / rows['capacity_kwh'])} % full at first, "
        f"{spread(100 * rows[['charge_efficiency', 'discharge_efficiency']])} % efficient each way, "
        f"keeping {spread(100 * rows['retention'])} % of the charge a step"
    )


def homes(result: ResultData) -> Listing:
    """Return what each home's battery does over the run, the busiest first."""
    by, hours = result.homes.groupby("home", sort=False), result.extras["step_hours"]
    columns = {
        "Charged (kWh)": by["charge_kw"].sum() * hours,
        "Discharged (kWh)": -by["discharge_kw"].sum() * hours,
        "Left (kWh)": by["stored_kwh"].last(),
        "Own peak before (kW)": by["net_kw"].max(),
        "Own peak after (kW)": by["demand_kw"].max(),
    }
    table = pd.DataFrame(columns).sort_values("Discharged (kWh)", ascending=False, kind="stable")
    return Listing.of("What each battery does", table.reset_index(names="Home"))
