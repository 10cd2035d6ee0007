"""The reference: all members' QPs and the coupling rows as one sparse QP, solved by PIQP."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from opfdist.arrays import Array
from opfdist.methods.base import Run
from opfdist.methods.sharing.coordinator import Coordinator
from opfdist.methods.sharing.members import Members, Totals
from opfdist.problem.batch.form import Programmes
from opfdist.problem.batch.joint import Piqp, SparseQp, join
from opfdist.runtime.host import Agent

_LOOSEST, _MARGIN = 1e-6, 1000  # a reference must be far more exact than the methods that it judges


def whole_qp(qps: Programmes, counts: Array, target: Array, penalty: float) -> SparseQp:
    """Return the sharing problem as one QP. The slack s comes last among its variables, as do the coupling rows."""
    own = join(replace(qps, hessian=qps.hessian.scaled(counts), gradient=qps.gradient * counts))
    size, identity, free = len(own.gradient), sparse.eye_array(len(target)), np.full(len(target), np.inf)
    coupling = qps.coupling.scaled(counts).joined(share_rows=True)
    return SparseQp(
        sparse.block_diag([own.hessian, penalty * identity], "csc"),
        np.append(own.gradient, np.zeros(len(target))),
        sparse.block_array([[own.jacobian, None], [coupling, -identity]], format="csc"),
        np.concatenate([own.lower[:size], -free, own.lower[size:], target]),
        np.concatenate([own.upper[:size], free, own.upper[size:], target]),
    )


def _hand_over(agent: Agent, _: None) -> tuple[Programmes, Array]:
    return agent.side.qps, agent.side.counts


def _adopt(agent: Agent, plan: Array) -> Totals:
    agent.side.plan = plan
    totals: Totals = agent.side.totals()
    return totals


def share_centrally(run: Run) -> None:
    coordinator, agents, monitor = Coordinator(run, Members), run.agents, run.monitor
    target, penalty = coordinator.problem.rhs, coordinator.problem.penalty
    batches, counts = zip(*agents.manage(_hand_over, [None] * len(agents)), strict=True)
    qp = whole_qp(Programmes.together(batches), np.concatenate(counts), target, penalty)
    answer = Piqp(qp, min(monitor.tol, _LOOSEST) / _MARGIN).solve()
    rows = len(target)
    with agents.traffic.counting("results"):
        totals = coordinator.add(agents.manage(_adopt, _split(answer.x[:-rows], counts)))
    mismatch = totals.shares - target - answer.x[-rows:]
    coordinator.record(totals, mismatch, answer.error, answer.multipliers[-rows:], "piqp", final=answer.solved)
    if monitor.verdict is None or monitor.verdict.status == "iteration_limit":
        cause = "its solution does not pass the check at this tolerance" if answer.solved else answer.status
        monitor.end("failed", f"PIQP stopped after {answer.iterations} iterations: {cause}.")


def _split(x: Array, counts: Sequence[Array]) -> list[Array]:
    ends = np.cumsum([len(own) for own in counts])
    return np.split(x.reshape(ends[-1], -1).T, ends[:-1], axis=1)
