"""The equations, stated once, in Pyomo."""

from opfdist.problem.pyomo_import import import_pyomo

import_pyomo()
