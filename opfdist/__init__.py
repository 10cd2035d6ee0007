"""Distributed optimal power flow on Pyomo. Only the names in `__all__` are public.

They are imported on first use, so that the command line and the workers start quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from opfdist.collector import importing

if TYPE_CHECKING:
    from opfdist.api import build_model, prepare, solve, split
    from opfdist.applications.compare import compare, sweep
    from opfdist.applications.coordination import coordination_value
    from opfdist.applications.dropin.run import rundcopp, runopp
    from opfdist.applications.feasible_region import feasible_region
    from opfdist.applications.federation.public import agent, coordinate
    from opfdist.applications.households.households import households
    from opfdist.applications.prepared import Prepared
    from opfdist.applications.questions.envelopes import envelopes
    from opfdist.applications.questions.hosting import hosting
    from opfdist.applications.separable import solve_separable
    from opfdist.applications.write_back import write_back
    from opfdist.dimensions.options import Coupling
    from opfdist.errors import InputError, InputWarning
    from opfdist.formats.load import load
    from opfdist.formats.pandapower.changers import write_positions
    from opfdist.grid.grid import Grid
    from opfdist.grid.study.spec import Study
    from opfdist.methods.decomposed.agent import LocalAgent
    from opfdist.methods.decomposed.define import define_method
    from opfdist.methods.decomposed.problem import DecomposedProblem
    from opfdist.report.result import Comparison, Result, load_result

__all__ = [
    "Comparison",
    "Coupling",
    "DecomposedProblem",
    "Grid",
    "InputError",
    "InputWarning",
    "LocalAgent",
    "Prepared",
    "Result",
    "Study",
    "agent",
    "build_model",
    "compare",
    "coordinate",
    "coordination_value",
    "define_method",
    "envelopes",
    "feasible_region",
    "hosting",
    "households",
    "load",
    "load_result",
    "prepare",
    "rundcopp",
    "runopp",
    "solve",
    "solve_separable",
    "split",
    "sweep",
    "write_back",
    "write_positions",
]

_NAMES_BY_MODULE = {
    "api": ("build_model", "prepare", "solve", "split"),
    "applications.prepared": ("Prepared",),
    "applications.compare": ("compare", "sweep"),
    "applications.coordination": ("coordination_value",),
    "applications.dropin.run": ("rundcopp", "runopp"),
    "applications.feasible_region": ("feasible_region",),
    "applications.federation.public": ("agent", "coordinate"),
    "applications.households.households": ("households",),
    "applications.questions.envelopes": ("envelopes",),
    "applications.questions.hosting": ("hosting",),
    "applications.separable": ("solve_separable",),
    "applications.write_back": ("write_back",),
    "dimensions.options": ("Coupling",),
    "errors": ("InputError", "InputWarning"),
    "formats.load": ("load",),
    "formats.pandapower.changers": ("write_positions",),
    "grid.grid": ("Grid",),
    "grid.study.spec": ("Study",),
    "methods.decomposed.agent": ("LocalAgent",),
    "methods.decomposed.define": ("define_method",),
    "methods.decomposed.problem": ("DecomposedProblem",),
    "report.result": ("Comparison", "Result", "load_result"),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("opfdist")
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            with importing():
                return getattr(import_module(f"opfdist.{module}"), name)
    raise AttributeError(f"module 'opfdist' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
