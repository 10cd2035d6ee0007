"""ALADIN on the barrier problem. A coupled Newton step is followed by a local step, where that is likely to help."""

from opfdist.methods.base import Method, Run
from opfdist.methods.newton import constants as c
from opfdist.methods.newton.local_step import AladinSide, LocalSteps
from opfdist.methods.newton.loop import run_rounds
from opfdist.methods.newton.messages import Residuals
from opfdist.methods.settings import ALADIN
from opfdist.methods.sharing.aladin import share_by_aladin
from opfdist.methods.textbook.aladin import TEXTBOOK


class Aladin(LocalSteps):
    default_rho, steps = c.RHO, c.INEXACT_STEPS

    def is_due(self, length: float) -> bool:
        """The local step mends the agents' own constraints, so it pays only while those hold the rounds up.

        Once τ is what has to fall, it would just add a mismatch, and cost a factorisation. One that was undone has
        cost a round trip as well, and the next would seldom do better.
        """
        now = self.residuals
        is_held_up = now.violation_sum > now.complementarity and now.violation > self.tol
        return is_held_up and length >= c.TRUSTED_STEP and not self.shift and not self.was_undone

    def helps(self, coupled: Residuals, local: Residuals) -> bool:
        """The step trades the agents' own violations for a mismatch, which is a bad trade while prices are far off."""
        dual_limit = c.DUAL_ERROR_GROWTH * max(coupled.dual_error, coupled.violation)
        return local.violation_sum <= coupled.violation_sum and local.dual_error <= dual_limit


def run_aladin(run: Run) -> None:
    newton = Aladin(run, AladinSide)
    run_rounds(newton, lambda: newton.record("aladin" if newton.has_moved else "interior-point"))


METHOD = Method(run_aladin, options=ALADIN, has_own_local_steps=True, run_sharing=share_by_aladin, textbook=TEXTBOOK)
