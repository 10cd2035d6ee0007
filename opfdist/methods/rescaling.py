"""Checks the scale at the point that a method has reached. A tolerance means nothing on a cost that is scaled wrongly.

The first scale comes from the start, where it is only a guess which units will run.
"""

from collections.abc import Sequence

from opfdist.methods.base import own_solution
from opfdist.problem.local import Measures
from opfdist.problem.units import SPREAD
from opfdist.runtime.agents import Agents
from opfdist.runtime.host import Agent
from opfdist.runtime.scaling import Scaling

_TOO_FLAT = 30.0  # a cost that is scaled this much too small blunts the tolerance
_TOO_STEEP = 300.0  # one that is scaled this much too large only slows the rounds


def better_scaling(agents: Agents, has_converged: bool) -> Scaling | None:
    """Return the scaling of the agents' current point, if the present one does not fit it."""
    measures: Sequence[Measures] = agents.manage(_measure, [None] * len(agents))
    scaling = Scaling.of(agents.problem, agents.rows, measures)
    ratio = scaling.cost / agents.scaling.cost
    is_off = ratio > _TOO_FLAT or (ratio < 1 / _TOO_STEEP and not has_converged)
    return scaling if is_off or max(own.misfit for own in measures) > SPREAD else None


def _measure(agent: Agent, _: None) -> Measures:
    return agent.local.measures(own_solution(agent), agent.side.setup.seen)
