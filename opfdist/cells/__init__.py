"""A problem as cells and links: their assembly into agents, and what goes by their keys."""

from opfdist.problem.pyomo_import import import_pyomo

import_pyomo()
