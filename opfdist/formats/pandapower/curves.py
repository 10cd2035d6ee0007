"""The curves of a net's `characteristic` table: pandapower's objects in memory, and plain data in a file."""

import json
from math import isfinite, nan
from typing import Any

import numpy as np

# A curve has a point for each tap. This bounds the work that a file can ask for.
_LONGEST_TEXT = 100_000


def curve_value(curve: Any, x: float) -> float:
    """Return a curve's value at x, or NaN if it has none or is no curve."""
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
