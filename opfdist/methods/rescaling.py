"""Checks the scale at the point that a method has reached. A tolerance means nothing on a cost that is scaled wrongly.

The first scale comes from the start, where it is only a guess which units will run.
"""

from collections.abc import Sequence

from opfdist.methods.base import own_solution
from opfdist.problem.local import Measures
from opfdist.problem.units import ALONE, SPREAD, Surroundings
from opfdist.runtime.agents import Agents
from opfdist.runtime.host import Agent
from opfdist.runtime.operations import Effect, On, operation
from opfdist.runtime.scaling import Scaling

_TOO_FLAT = 30.0  # a cost that is scaled this much too small blunts the tolerance
_TOO_STEEP = 300.0  # one that is scaled this much too large only slows the rounds
_SWEEPS = 5  # guessed units depend on the other agents' sizes, and those on their units


def first_scaling(agents: Agents) -> Scaling:
    return _settle(agents, [outline.measures for outline in agents.outlines], is_start=True)[0]


def better_scaling(agents: Agents, has_converged: bool) -> Scaling | None:
    """Return the scaling of the agents' current point, if the present one does not fit it."""
    scaling, measures = _settle(agents, agents.manage(_measure_point, [ALONE] * len(agents)), is_start=False)
    if has_converged and not any(agent.cost.rounding for agent in measures):  # all that has a cost is zero
        return None
    ratio, misfit = scaling.cost / agents.scaling.cost, max(agent.misfit for agent in measures)
    is_off = ratio > _TOO_FLAT or (ratio < 1 / _TOO_STEEP and not has_converged)
    return scaling if is_off or misfit > SPREAD else None


def _settle(agents: Agents, measures: Sequence[Measures], is_start: bool) -> tuple[Scaling, Sequence[Measures]]:
    scaling = Scaling.of(agents.problem, agents.rows, measures, is_start)
    has_guesses = agents.problem.is_scaled and any(agent.largest_value is not None for agent in measures)
    for _ in range(_SWEEPS * has_guesses):
        measures = agents.manage(_measure_start if is_start else _measure_point, scaling.around)
        scaling = Scaling.of(agents.problem, agents.rows, measures, is_start)
    return scaling, measures


@operation("scale.measure_start", On.AGENT, Effect.NONE)
def _measure_start(agent: Agent, around: Surroundings) -> Measures:
    return agent.local.measures(around)


@operation("scale.measure_point", On.AGENT)
def _measure_point(agent: Agent, around: Surroundings) -> Measures:
    return agent.local.measures(around, own_solution(agent), agent.side.local.own_units)
