"""Bilevel ALADIN: the coupled step is projected onto the coupling rows and solved among neighbours, by CG or ADMM."""

from opfdist.methods.base import Method, Run
from opfdist.methods.newton.local_step import variant_step
from opfdist.methods.newton.loop import run_rounds
from opfdist.methods.settings import ALADIN
from opfdist.methods.variants.bilevel import BilevelCoordinator, BilevelSide


def run_bilevel(run: Run) -> None:
    newton = BilevelCoordinator(run, BilevelSide)
    run_rounds(newton, lambda: newton.record("bilevel" if variant_step(run, newton) else "coupled-only"))


METHOD = Method(run_bilevel, options=(*ALADIN, "inner_solver"), has_own_local_steps=True)
