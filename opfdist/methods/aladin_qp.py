"""ALADIN whose coupled step keeps all linearised inequalities, so that no active set is guessed."""

from opfdist.methods.base import Method, Run
from opfdist.methods.settings import ALADIN
from opfdist.methods.variants.exact import run_exact
from opfdist.methods.variants.qp import QpStep


def run_qp(run: Run) -> None:
    run_exact(run, QpStep(run.agents, run.monitor.tol))


METHOD = Method(run_qp, options=ALADIN, gathers_problems=True)
