"""ALADIN with an active set: the coupled step holds the limits that bind at the local solutions, and drops the rest."""

from opfdist.methods.base import Method, Run
from opfdist.methods.settings import ALADIN
from opfdist.methods.variants.active_set import ActiveSetStep
from opfdist.methods.variants.exact import run_exact


def run_active_set(run: Run) -> None:
    run_exact(run, ActiveSetStep(run.agents))


METHOD = Method(run_active_set, options=ALADIN)
