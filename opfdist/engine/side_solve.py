"""A solve that serves another one, such as a diagnosis: on a scale that is given, with no history and no result."""

import time
from dataclasses import replace

import numpy as np

from opfdist.methods.base import Run
from opfdist.methods.monitor import Monitor
from opfdist.methods.registry import find_method
from opfdist.methods.rescaling import first_scaling
from opfdist.methods.settings import Settings
from opfdist.runtime.agents import Agents, Traffic
from opfdist.runtime.interrupts import interrupted

_ROUNDS = 500
# By the number of agents. Each leaves a complementarity of about 1e-8, because `central` asks Ipopt for tol / 100.
_ALONE, _SEVERAL = ("central", 1e-6), ("interior-point", 1e-7)


def solve_aside(agents: Agents, cost_scale: float, deadline: float) -> bool:
    """Return whether the agents now hold an optimum. No agent's problem leaves it, unless there is only one."""
    if any(outline.contradictions for outline in agents.outlines) or (seconds := deadline - time.monotonic()) <= 0:
        return False
    method, tol = _SEVERAL if len(agents) > 1 else _ALONE
    agents.scaling = replace(first_scaling(agents), cost=cost_scale)
    monitor = Monitor(tol, _ROUNDS, seconds, Traffic(), lambda: 0.0, lambda _: None, interrupted, lambda _: False)
    with np.errstate(all="ignore"):
        find_method(method).run(Run(agents, Settings(), monitor))
    return monitor.verdict is not None and monitor.verdict.status == "optimal"
