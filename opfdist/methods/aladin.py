"""ALADIN on the barrier problem. Each coupled Newton step is followed by a local step, which is kept if it helps."""

from functools import partial

from opfdist.methods.base import Method, Run
from opfdist.methods.newton.constants import DUAL_ERROR_GROWTH, LONG_STEP, RHO, TRUSTED_STEP
from opfdist.methods.newton.coordinator import Coordinator
from opfdist.methods.newton.local_step import AladinSide, local_step
from opfdist.methods.newton.loop import run_rounds
from opfdist.methods.newton.messages import Residuals
from opfdist.methods.settings import ALADIN
from opfdist.methods.sharing.aladin import share_by_aladin
from opfdist.methods.textbook.aladin import TEXTBOOK


def run_aladin(run: Run) -> None:
    newton, rho = Coordinator(run, AladinSide), run.settings.rho or RHO

    def finish_round() -> None:
        # Where only τ has yet to fall, a local step would just add a mismatch, and that holds τ up.
        has_errors = max(newton.residuals.violation, newton.residuals.dual_error) > newton.tol
        has_moved = has_errors and newton.length >= TRUSTED_STEP and local_step(newton, rho, partial(_helps, newton))
        newton.recent[-1] = newton.residuals
        newton.record("aladin" if has_moved else "interior-point")

    run_rounds(newton, finish_round)


def _helps(newton: Coordinator, trial: Residuals) -> bool:
    """The step trades the agents' own violations for a mismatch, which is a bad trade while prices are far off.

    So it must lower the violation itself. After a sound coupled step, the whole round may do so.
    """
    now, before = newton.residuals, newton.recent[-2]
    dual_limit = DUAL_ERROR_GROWTH * max(now.dual_error, now.violation)
    if trial.violation_sum <= now.violation_sum and trial.dual_error <= dual_limit:
        return True
    gains = trial.violation_sum <= before.violation_sum and trial.dual_error <= max(before.dual_error, now.dual_error)
    return gains and newton.length > LONG_STEP and not newton.shift


METHOD = Method(run_aladin, options=ALADIN, has_own_local_steps=True, run_sharing=share_by_aladin, textbook=TEXTBOOK)
