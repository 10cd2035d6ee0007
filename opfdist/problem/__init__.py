"""The separable problem, its fast sparse functions, and the local solvers."""

from pyomo.common import dependencies

# When SciPy is first imported, Pyomo would import scipy.stats and more, which takes longer than solving a small case.
# Without this callback it still imports them if it ever needs them.
getattr(getattr(dependencies, "DeferredImportCallbackFinder", None), "_callbacks", {}).pop("scipy", None)
