"""ALADIN whose coupled step keeps all linearised inequalities, so that no active set is guessed."""

from opfdist.methods.base import Method, Run
from opfdist.methods.variants.exact import exact_rounds
from opfdist.methods.variants.loop import run_variant
from opfdist.methods.variants.qp import QpStep


def run_qp(run: Run) -> None:
    run_variant(run, exact_rounds(run, QpStep(run.agents, run.monitor.tol)))


METHOD = Method(run_qp)
