"""ALADIN on the barrier problem. A coupled Newton step is followed by a local step, where that is likely to help."""

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Method, Run, begins
from opfdist.methods.newton import constants as c
from opfdist.methods.newton.local_step import AladinSide, LocalSteps
from opfdist.methods.newton.loop import run_rounds
from opfdist.methods.newton.messages import Residuals
from opfdist.methods.settings import ALADIN
from opfdist.methods.textbook.aladin import TEXTBOOK


@begins("aladin.begin")
class CautiousSide(AladinSide):
    def step_locally(self, tau: float, rho: float, steps: int) -> Array:
        """The step trades an agent's own violations for a mismatch, which is a bad trade while prices are far off.

        It is kept if they fall by more than the agent's terms in the coupling rows move. Then the whole violation
        cannot rise, whatever the others do, and no trip is needed to undo it.
        """
        barrier, coupling = self.barrier, self._coupling
        x, violations = barrier.x, np.abs(barrier.point.residual)
        error = np.maximum(barrier.of_w.largest(barrier.dual_errors()), barrier.of_y.largest(violations))
        has_moved = super().step_locally(tau, rho, steps)
        gain = barrier.of_y.total(violations - np.abs(barrier.point.residual))
        moved = barrier.of_x.total(coupling.transposed_times(np.sign(coupling.coefficients)) * np.abs(barrier.x - x))
        is_calm = barrier.of_w.largest(barrier.dual_errors()) <= c.DUAL_ERROR_GROWTH * error
        return has_moved & (gain > moved) & is_calm


class Aladin(LocalSteps):
    default_rho, steps = c.RHO, c.INEXACT_STEPS

    def is_due(self, length: float) -> bool:
        """The local step mends the agents' own constraints, so it pays only while those hold the rounds up.

        Once τ is what has to fall, it would just add a mismatch, and cost a factorisation.
        """
        now = self.residuals
        is_held_up = now.violation_sum > now.complementarity and now.violation > self.tol
        return is_held_up and length >= c.TRUSTED_STEP and not self.shift

    def helps(self, coupled: Residuals, local: Residuals) -> bool:
        return True  # each agent has judged its own


def run_aladin(run: Run) -> None:
    newton = Aladin(run, CautiousSide)
    run_rounds(newton, lambda: newton.record("aladin" if newton.has_moved else "interior-point"))


METHOD = Method(run_aladin, options=ALADIN, has_own_local_steps=True, textbook=TEXTBOOK)
