"""Look-ups in a net's characteristic tables: values by tap or shunt step, and reactive limits by active power."""

import json
from collections.abc import Sequence
from math import isfinite, nan
from typing import Any

import numpy as np
import pandas as pd

from opfdist.formats.pandapower.report import Report
from opfdist.formats.pandapower.schema import SHORT_CIRCUIT_VOLTAGES
from opfdist.formats.pandapower.tables import Tables
from opfdist.grid.columns import Columns, columns_of
from opfdist.grid.inverters import CURVE_AT_SET_POINT

# A curve has a point for each tap. This bounds the work that a file can ask for.
_LONGEST_TEXT = 100_000


def values_at_step(
    table: str, steps: pd.Series, columns: Sequence[str], tables: Tables, report: Report
) -> pd.DataFrame:
    """Return, for each element in `steps`, these columns of its characteristic at its step."""
    if steps.empty:
        return pd.DataFrame(np.empty((0, len(columns))), steps.index, list(columns))
    source = source_of(table)
    key = ["id_characteristic", "step"]
    known = tables[source].dropna(subset=key).drop_duplicates([*key, *columns]).drop_duplicates(key, keep=False)
    wanted = pd.DataFrame({"id_characteristic": tables[table].id_characteristic_table[steps.index], "step": steps})
    found = wanted.merge(known, how="left", on=key).set_axis(steps.index)[list(columns)]
    report.fault(
        table,
        found.isna().any(axis=1),
        f"{source} needs exactly one row for its id_characteristic_table and step, with {', '.join(columns)}",
    )
    return found


def steps_of(table: str, characteristic: float, columns: Sequence[str], tables: Tables) -> pd.DataFrame:
    """Return these columns of one characteristic, by step. Only steps with exactly one full row are kept."""
    rows = tables[source_of(table)]
    rows = rows[rows.id_characteristic == characteristic].dropna(subset="step")
    rows = rows.drop_duplicates(["step", *columns]).drop_duplicates("step", keep=False)
    return rows.set_index("step")[list(columns)].dropna().sort_index()


def source_of(table: str) -> str:
    return "shunt_characteristic_table" if table == "shunt" else "trafo_characteristic_table"


def voltage_at_taps(row: dict[str, Any], voltage: str, positions: np.ndarray, tables: Tables) -> np.ndarray:
    """Return one short-circuit voltage of a transformer with tap_dependent_impedance, with NaN where it has none."""
    if pd.isna(curve := row[f"{voltage}_characteristic"]):
        return np.full(len(positions), row[voltage])
    return np.array([_curve_value(tables["characteristic"]["object"].get(curve), at) for at in positions])


def with_voltages_at_tap(table: str, rows: pd.DataFrame, tables: Tables, report: Report) -> pd.DataFrame:
    """Return transformers whose short-circuit voltages follow their curves where tap_dependent_impedance is set."""
    dependent, curves = rows[rows.in_service & rows.tap_dependent_impedance], tables["characteristic"]["object"]
    if dependent.empty:
        return rows
    rows, voltages = rows.copy(), {f"{voltage}_characteristic": voltage for voltage in SHORT_CIRCUIT_VOLTAGES[table]}
    no_curve = dependent[list(voltages)].isna().all(axis=1)
    report.fault(table, no_curve, f"tap_dependent_impedance needs a curve in one of {', '.join(voltages)}")
    for column, voltage in voltages.items():
        ids = dependent[column].dropna()
        at_tap = [_curve_value(curves.get(curve), dependent.tap_pos[index]) for index, curve in ids.items()]
        values = pd.Series(at_tap, ids.index, float)
        report.fault(table, values.isna(), f"{column} names no curve in characteristic that has a value at tap_pos")
        rows.loc[ids.index, voltage] = values.fillna(rows[voltage])
    return rows


def with_curve_limits(table: str, tables: Tables, report: Report) -> Columns:
    """Return a table whose Q limits follow each element's capability curve at its p_mw, as runopp takes them."""
    if not np.any(tables.columns(table).get("reactive_capability_curve", False)):
        return tables.columns(table)
    rows = tables[table].copy()
    curves = dict(iter(tables["q_capability_curve_table"].sort_values("p_mw").groupby("id_q_capability_curve")))
    # The flag alone means nothing: create_sgen and create_gen set it in each row where it was empty.
    curved = rows.in_service & rows.reactive_capability_curve & rows.id_q_capability_characteristic.notna()
    if curves:
        unnamed = rows.in_service & rows.reactive_capability_curve & ~curved
        report.note(table, unnamed, "no capability curve applies, because id_q_capability_characteristic is empty")
    known = rows.id_q_capability_characteristic.isin(list(curves))
    report.fault(table, curved & ~known, "its id_q_capability_characteristic is not in q_capability_curve_table")
    report.note(table, curved, CURVE_AT_SET_POINT)
    points = np.full(len(rows), None, object)
    for curve_id, users in rows[curved & known].groupby("id_q_capability_characteristic"):
        curve = curves[curve_id]
        rows.loc[users.index, "min_q_mvar"] = np.interp(users.p_mw, curve.p_mw, curve.q_min_mvar)
        rows.loc[users.index, "max_q_mvar"] = np.interp(users.p_mw, curve.p_mw, curve.q_max_mvar)
        nameplate = _curve_points(curve)
        for position in rows.index.get_indexer(users.index):
            points[position] = nameplate
    return tables.columns(table) | columns_of(rows) | {"nameplate_curve": points}


def _curve_points(curve: pd.DataFrame) -> list[list[float]]:
    """Where a curve has a step, the narrower range holds at that P."""
    points: list[list[float]] = (
        curve.groupby("p_mw").agg({"q_min_mvar": "max", "q_max_mvar": "min"}).reset_index().to_numpy(float).tolist()
    )
    return points


def _curve_value(curve: Any, x: float) -> float:
    """Return the value at x, or NaN if there is none. A curve is pandapower's object, or in a file its plain data."""
    try:
        value = float(np.asarray(curve(x) if callable(curve) else _stored_value(curve, x)).item())
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RuntimeError):
        return nan
    return value if isfinite(value) else nan


def _stored_value(stored: Any, x: float) -> Any:
    """Evaluate a Characteristic or a SplineCharacteristic as it would itself, without building it."""
    from scipy.interpolate import PchipInterpolator, interp1d

    stored = json.loads(stored[:_LONGEST_TEXT]) if isinstance(stored, str) else stored  # a workbook holds text
    kind, fields = stored["_class"], json.loads(stored["_object"][:_LONGEST_TEXT], object_hook=_unwrapped)
    points = np.array([fields["x_vals"], fields["y_vals"]], float)
    if kind == "Characteristic":
        return np.interp(x, *points)
    # Early versions of pandapower 2 kept the options beside the points.
    options = fields.get("kwargs", {name: fields[name] for name in ("kind", "fill_value") if name in fields})
    match kind, fields.get("interpolator_kind", "interp1d"):
        case "SplineCharacteristic", "Pchip":
            return PchipInterpolator(*points, **options)(x)
        case "SplineCharacteristic", "interp1d":
            defaults = {"kind": "quadratic", "bounds_error": False, "fill_value": "extrapolate"}
            return interp1d(*points, **defaults | options)(x)
    return nan


def _unwrapped(value: dict[str, Any]) -> Any:
    """to_json wraps each tuple, array, Series and NumPy number with its class."""
    match value.get("_class"):
        case "Series":
            return json.loads(value["_object"])["data"]
        case "tuple":
            return tuple(value["_object"])
    return value.get("_object", value)
