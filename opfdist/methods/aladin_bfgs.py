"""ALADIN without second derivatives: an agent's solves and its model both use its damped BFGS matrices."""

from copy import copy

from opfdist.errors import InputError
from opfdist.methods.aladin.rounds import Rounds
from opfdist.methods.aladin.side import AladinSide
from opfdist.methods.base import Method, Run, Setup, Side, begins
from opfdist.methods.newton.local_step import LocalSteps, LocalStepSide
from opfdist.methods.newton.loop import run_rounds
from opfdist.methods.newton.side import NewtonSide
from opfdist.methods.settings import ALADIN
from opfdist.methods.variants.secant import SecantFunctions, curved_blocks
from opfdist.problem.local import LocalProblem
from opfdist.runtime.host import Agent
from opfdist.runtime.operations import Effect, On, operation

_LARGEST_BLOCK = 1000  # a dense matrix costs the cube of its size to factorise
_PATIENCE = 100  # in interior-point rounds, the error can stand still for long while the matrices learn


class SecantSide(NewtonSide):
    may_join = False  # a team evaluates exact functions

    def __init__(self, local: LocalProblem, setup: Setup) -> None:
        local = copy(local)
        local.functions = SecantFunctions(local.functions, Side(local, setup).proximal_weights())
        super().__init__(local, setup)


@begins("bfgs.begin")
class BfgsSide(SecantSide, AladinSide):
    warm_steps, cold_steps = 300, 500


@begins("bfgs.begin_last_resort")
class LastResortSide(SecantSide, LocalStepSide):
    """Its inexact local steps give the matrices more to learn from than the coupled steps alone do."""


class BfgsRounds(Rounds):
    phase, side, patience = "bfgs", BfgsSide, 20

    @staticmethod
    def last_resort(run: Run) -> None:
        newton = LocalSteps(run, LastResortSide)
        run_rounds(newton, lambda: newton.record("interior-point"), _PATIENCE)


@operation("bfgs.largest_block", On.AGENT, Effect.NONE)
def _largest_block(agent: Agent) -> int:
    return max(map(len, curved_blocks(agent.local.functions)), default=0)


def run_bfgs(run: Run) -> None:
    agents = run.agents
    for part, size in zip(agents.problem.parts, agents.manage(_largest_block), strict=True):
        if size > _LARGEST_BLOCK:
            raise InputError(
                f"aladin-bfgs does not suit this problem: {part.name} would need a dense matrix over {size} variables, "
                f"and the limit is {_LARGEST_BLOCK}. Use more regions, or the method aladin."
            )
    BfgsRounds.run(run)


METHOD = Method(run_bfgs, max_iter=1000, options=ALADIN, has_own_local_steps=True)
