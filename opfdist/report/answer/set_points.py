"""What to do: the units' set-points, and the positions of taps, shifters and shunts."""

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.engine.result import ResultData
from opfdist.report.answer.listing import (
    Listing,
    has_voltages,
    hours_of,
    in_likeliest_scenario,
    labelled,
    likeliest_scenario,
    own_numbers,
    unless_zero,
)
from opfdist.report.text import clock

# The tables count these as consumption.
DRAWING = ("load", "storage", "battery", "flexible_load", "heat_store", "flexible")
_CHANGES = {"redispatch_mw": "Redispatch", "curtailment_mw": "Curtailed", "shed_mw": "Shed"}
_SLIGHT = 1e-4  # of a unit's power; a smaller change is the solver's noise
_UNIT = ["operator", "element", "id", "name"]
_SCHEDULED_UNITS, _SCHEDULED_PERIODS = 12, 96


def set_points(result: ResultData, with_interfaces: bool = False) -> Listing:
    """Return a row for each unit. Over several periods it has the energy and the range."""
    rows, hours = _units(in_likeliest_scenario(result)), hours_of(result)
    rows = rows if with_interfaces else rows[rows["element"] != "interface"]
    rows = rows if has_voltages(result) else rows.assign(q_mvar=np.nan, vm_pu=np.nan)
    changes = [name for name in _CHANGES if name in rows]
    if hours is None:
        size = rows["p_mw"].abs()
        columns = {"P (MW)": rows["p_mw"], "Q (Mvar)": rows["q_mvar"], "V (pu)": rows["vm_pu"]}
        moved = rows[changes]
    else:
        by = rows.assign(size=rows["p_mw"].abs(), **rows[changes].abs()).groupby(_UNIT, sort=False, as_index=False)
        rows = by.agg(bus=("bus", "first"), low=("p_mw", "min"), high=("p_mw", "max"))
        sums = by[["size", "p_mw", *changes]].sum(min_count=1)
        size, moved = sums["size"], sums[changes] * hours
        columns = {"Energy (MWh)": sums["p_mw"] * hours, "Lowest (MW)": rows["low"], "Highest (MW)": rows["high"]}
    unit = "MWh" if hours else "MW"
    columns |= {f"{_CHANGES[name]} ({unit})": unless_zero(moved[name], size.max()) for name in changes}
    table = pd.DataFrame({"Unit": _labels(rows), "Bus": rows["bus"].astype("string").astype(object)} | columns)
    return Listing.of("Set-points", _owned(table, rows).iloc[_order(rows, size, moved)], _caption(result, rows))


def _order(rows: pd.DataFrame, size: pd.Series, moved: pd.DataFrame) -> Array:
    """Put what is redispatched or cut first, and then the largest. The operators take turns."""
    change = moved.abs().sum(axis=1)
    keys = pd.DataFrame({"change": change.where(change > _SLIGHT * size, 0.0), "size": size, "owner": rows["operator"]})
    ranked = keys.reset_index(drop=True).sort_values(["change", "size"], ascending=False, kind="stable")
    return ranked.groupby("owner").cumcount().sort_values(kind="stable").index.to_numpy()


def _units(result: ResultData) -> pd.DataFrame:
    """Return rows like those of a study's table `instructions`, without the controls."""
    if "instructions" in result.tables:
        rows = result.instructions[result.instructions["position"].isna()]
        return rows.assign(name=rows["name"].fillna(""))
    keys = ["bus", *(["time"] if "time" in result.gen else [])]
    rows = own_numbers(result.gen[result.gen["in_service"]], "gen")
    rows = rows.merge(result.bus[[*keys, "vm_pu"]], "left", keys)
    return rows.assign(operator=rows.get("operator", ""), bus=rows.get("own_bus", rows["bus"]), name=_names(rows))


def _names(rows: pd.DataFrame) -> pd.Series:
    return rows["name"].fillna("")


def _labels(rows: pd.DataFrame) -> pd.Series:
    names = [labelled(*row) for row in zip(rows["element"], rows["id"], rows["name"], strict=True)]
    return pd.Series(names, rows.index, object).mask(rows["element"] == "interface", "import from " + rows["name"])


def _owned(table: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    return table.assign(operator=rows["operator"]) if "operator" in rows and rows["operator"].any() else table


def _caption(result: ResultData, rows: pd.DataFrame) -> str:
    kinds = (kind for kind in DRAWING if (rows["element"] == kind).any())
    drawing = list(dict.fromkeys("flexible load" if kind == "flexible" else kind.replace("_", " ") for kind in kinds))
    sentences = [f"For a {' or a '.join(drawing)}, power that is drawn is positive."] if drawing else []
    return " ".join([*_of_scenario(result), *sentences])


def _of_scenario(result: ResultData) -> list[str]:
    name = likeliest_scenario(result)
    return [] if name is None else [f"In the most probable scenario, {name}."]


def plan(result: ResultData) -> Listing:
    """Return what each unit commits to before the scenario is known."""
    gens = own_numbers(result.gen.drop_duplicates("gen"), "gen").set_index("gen")
    by, hours = result.plan.groupby("gen"), hours_of(result)
    power = by["p_mw"]
    columns = {"P (MW)": power.first()}
    if hours is not None:
        columns = {"Energy (MWh)": power.sum() * hours, "Lowest (MW)": power.min(), "Highest (MW)": power.max()}
    rows = gens.loc[power.first().index]
    rows = rows.assign(name=_names(rows))
    table = pd.DataFrame({"Unit": _labels(rows), "Bus": rows.get("own_bus", rows["bus"]).astype(str)} | columns)
    table = _owned(table.assign(**{"Recourse (MW)": by["recourse_mw"].max()}), rows)
    order = np.argsort(-power.mean().abs().to_numpy(), kind="stable")
    return Listing.of("Plan", table.iloc[order], "In each scenario, a unit stays within its recourse of the plan.")


def positions(result: ResultData) -> Listing:
    """Return a row for each control. Over several periods it has the range, and the steps that were moved."""
    shown = in_likeliest_scenario(result)
    rows = shown.controls.assign(name=_names(shown.controls))
    if "operator" in rows and "branch" in shown.tables:
        rows = rows.assign(id=_own_ids(shown, rows))
    by = rows.groupby([*(["operator"] if "operator" in rows else []), "control", "element", "id", "bus"], sort=False)
    if hours_of(result) is None:
        values = [f"{value:z.4g} {unit}" for value, unit in zip(rows["value"], rows["unit"], strict=True)]
        columns = {"Position": _steps(rows["position"]), "Gives": values}
    else:
        moves = rows.assign(moves=by["position"].diff().abs()).groupby(by.ngroup())["moves"].sum()
        low, high, rows = by["position"].min(), by["position"].max(), rows.loc[by.head(1).index]
        columns = {"Lowest": _steps(low), "Highest": _steps(high), "Steps moved": _steps(moves)}
    ends = zip(rows["min_position"], rows["max_position"], strict=True)
    table = {"Control": _labels(rows), "Kind": rows["control"]} | columns
    table = pd.DataFrame(table | {"Range": [f"{low:z.3g} to {high:z.3g}" for low, high in ends]})
    return Listing.of("Positions", _owned(table, rows), " ".join(_of_scenario(result)))


def _own_ids(result: ResultData, controls: pd.DataFrame) -> pd.Series:
    ids = controls["id"]
    for kind in ("branch", "bus"):
        numbers = result.tables[kind].drop_duplicates(kind).set_index(kind)[f"own_{kind}"]
        ids = ids.mask(controls["element"] == kind, controls["id"].map(numbers).fillna(controls["id"]))
    return ids.astype(int)


def _steps(values: pd.Series) -> Array:
    """Return whole numbers as such."""
    steps = values.to_numpy(float)
    return steps.round().astype(int) if np.allclose(steps, steps.round(), rtol=0, atol=1e-3) else steps


def schedule(result: ResultData) -> Listing:
    """Return the power of the largest units in each of the first periods."""
    rows = _units(in_likeliest_scenario(result))
    rows = rows[rows["element"] != "interface"]
    times = rows["time"].drop_duplicates()
    rows = rows[rows["time"].isin(times[:_SCHEDULED_PERIODS])]
    rows = rows.assign(unit=(rows["operator"] + " " + _labels(rows)).str.strip())
    power = rows.pivot_table("p_mw", "time", "unit", "sum", sort=False)
    largest = power.abs().sum().nlargest(_SCHEDULED_UNITS).index
    cuts = [f"the first {len(power)} periods"] if len(power) < len(times) else []
    cuts += [f"the {len(largest)} largest units"] if len(largest) < power.shape[1] else []
    caption = [f"Only {' and '.join(cuts)}; the table gen has all."] if cuts else []
    columns = {"Time": np.array(clock(power.index), object)} | {name: power[name].to_numpy() for name in largest}
    return Listing("P in each period (MW)", columns, " ".join([*_of_scenario(result), *caption]))
