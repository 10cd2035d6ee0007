"""The separable problem, its fast sparse functions, and the local solvers."""

from opfdist.problem.pyomo_import import import_pyomo

import_pyomo()
