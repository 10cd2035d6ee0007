"""Bilevel ALADIN: the coupled step is projected onto the coupling rows and solved among neighbours, by CG or ADMM."""

from opfdist.methods.base import Method, Run
from opfdist.methods.variants.barrier import barrier_rounds
from opfdist.methods.variants.bilevel import BilevelCoordinator
from opfdist.methods.variants.loop import run_variant


def run_bilevel(run: Run) -> None:
    run_variant(run, barrier_rounds(run, BilevelCoordinator(run), "bilevel"))


METHOD = Method(run_bilevel)
