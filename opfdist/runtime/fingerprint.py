"""A few numbers for each agent that tell one problem from another, without moving its data."""

import numpy as np

from opfdist.arrays import Array
from opfdist.problem.separable import SeparableProblem
from opfdist.runtime.agents import Agents
from opfdist.runtime.host import Agent
from opfdist.runtime.operations import Effect, On, operation


def fingerprint(agents: Agents) -> Array:
    return np.concatenate([[_blend(agents.problem.rhs)], *agents.manage(_marks)])


def fingerprint_here(problem: SeparableProblem) -> Array:
    """Return the same without agents, by building one part at a time in this process."""
    return np.concatenate([[_blend(problem.rhs)], *(_marks(Agent(part)) for part in problem.parts)])


@operation("fingerprint.marks", On.AGENT, Effect.NONE)
def _marks(agent: Agent) -> Array:
    """Blend the bounds, and the functions at a point off the start, where no term vanishes by symmetry."""
    local, nlp = agent.local, agent.local.nlp
    probe = np.clip(nlp.start + 0.01 * np.sin(np.arange(nlp.size) + 1), nlp.lower, nlp.upper)
    with np.errstate(all="ignore"):
        cost, rows = local.functions.values(probe)
    bounds = (nlp.lower, nlp.upper, nlp.row_lower, nlp.row_upper)
    blends = map(_blend, (np.array([cost]), rows, *bounds, local.coupling.rows, local.coupling.times(probe)))
    return np.array([nlp.size, nlp.row_count, *blends], float)


def _blend(values: Array) -> float:
    """Return a sum in which each place has its own weight. asinh keeps a huge entry from hiding the others."""
    finite = np.nan_to_num(np.arcsinh(values), nan=0.0, posinf=100.0, neginf=-100.0)
    return float(finite @ np.cos(np.arange(len(finite))))
