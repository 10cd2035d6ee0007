"""Rounds with the inequalities in a barrier: all those of aladin-bfgs and aladin-bilevel, and the others' helpers."""

from collections.abc import Iterator

from opfdist.methods.aladin import AladinSide
from opfdist.methods.base import Run
from opfdist.methods.newton.coordinator import Coordinator
from opfdist.methods.newton.loop import restore
from opfdist.methods.newton.messages import SolveLocally
from opfdist.methods.newton.standing import Standing
from opfdist.methods.variants.loop import Report, while_improving

RHO = 100.0
_RESTORATIONS = 3
_LARGEST_MULTIPLIER = 1e8  # they grow without bound where the constraints cannot be met


def barrier_rounds(run: Run, newton: Coordinator, phase: str, patience: int = 25) -> Iterator[Report]:
    """When rounds stall, a restoration phase seeks a feasible point. It records its own rounds, and may end the run."""
    if not newton.standing.is_finite:
        run.monitor.end("failed", "A cost or a constraint is not finite at the start. Give a better start.")
    for _ in range(_RESTORATIONS):
        if run.monitor.verdict is not None:
            return
        yield from while_improving(_rounds(run, newton, phase), patience)
        restore(run, newton)


def _rounds(run: Run, newton: Coordinator, phase: str) -> Iterator[Report]:
    while newton.standing.mean_multiplier < _LARGEST_MULTIPLIER and newton.step():
        kept, now = _local_step(run, newton), newton.standing
        yield Report(now.cost, now.mismatch, newton.stationarity(), now.prices, phase if kept else "coupled-only")


def _local_step(run: Run, newton: Coordinator) -> bool:
    """The local step trades stationarity for consensus. It is undone if the violation becomes the worst error."""
    agents, now = run.agents, newton.standing
    tau = max(now.gap_mean, newton.tau)
    surveys = agents.ask(AladinSide.solve_locally, SolveLocally(tau, run.settings.rho or RHO, tau))
    trial = Standing(agents, surveys, now.prices)
    if trial.is_finite and trial.violation <= max(now.violation, now.dual_error, tau):
        newton.standing = trial
        return True
    agents.ask(AladinSide.undo, None)
    return False
