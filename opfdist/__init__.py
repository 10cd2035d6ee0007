"""Distributed optimal power flow on Pyomo. Only the names in `__all__` are public.

They are imported on first use, so that the command line and the workers start quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from opfdist.api.opf import build_model, solve, split
    from opfdist.api.separable import solve_separable
    from opfdist.applications.compare import compare
    from opfdist.applications.coordination import coordination_value
    from opfdist.applications.dropin.run import rundcopp, runopp
    from opfdist.applications.feasible_region import feasible_region
    from opfdist.applications.households.households import households
    from opfdist.errors import InputError, InputWarning
    from opfdist.formats.load import load
    from opfdist.grid.grid import Grid
    from opfdist.grid.study.spec import Study
    from opfdist.report.result import Comparison, Result, load_result

__all__ = [
    "Comparison",
    "Grid",
    "InputError",
    "InputWarning",
    "Result",
    "Study",
    "build_model",
    "compare",
    "coordination_value",
    "feasible_region",
    "households",
    "load",
    "load_result",
    "rundcopp",
    "runopp",
    "solve",
    "solve_separable",
    "split",
]

_HOMES = {
    "Comparison": "report.result",
    "Grid": "grid.grid",
    "InputError": "errors",
    "InputWarning": "errors",
    "Result": "report.result",
    "Study": "grid.study.spec",
    "build_model": "api.opf",
    "compare": "applications.compare",
    "coordination_value": "applications.coordination",
    "feasible_region": "applications.feasible_region",
    "households": "applications.households.households",
    "load": "formats.load",
    "load_result": "report.result",
    "rundcopp": "applications.dropin.run",
    "runopp": "applications.dropin.run",
    "solve": "api.opf",
    "solve_separable": "api.separable",
    "split": "api.opf",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("opfdist")
    if name not in _HOMES:
        raise AttributeError(f"module 'opfdist' has no attribute {name!r}")
    return getattr(import_module(f"opfdist.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
