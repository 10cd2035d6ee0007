"""Imports Pyomo without the libraries that it would load in case they are needed.

Pyomo hooks the import of SciPy to import scipy.stats, spatial and integrate too (0.6 s), and that of matplotlib to
import pyplot (0.2 s). opfdist needs none of them. Pyomo's own handles still load them on first use.
"""

import sys
from importlib import import_module

_HOOKED = ("scipy", "matplotlib")


def import_pyomo() -> None:
    if "pyomo" in sys.modules:
        return
    # Pyomo runs a hook at once if it finds the library loaded, and otherwise when anyone imports it.
    loaded = {name: sys.modules.pop(name) for name in _HOOKED if name in sys.modules}
    try:
        dependencies = import_module("pyomo.common.dependencies")
    finally:
        sys.modules.update(loaded)
    hooks = getattr(getattr(dependencies, "DeferredImportCallbackFinder", None), "_callbacks", {})
    for name in _HOOKED:
        hooks.pop(name, None)
