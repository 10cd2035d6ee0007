"""The reference: all members' QPs and the coupling rows as one sparse QP, solved by PIQP."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from opfdist.arrays import Array
from opfdist.methods.base import Run, begins
from opfdist.methods.sharing.members import Coordinator, Members, Totals
from opfdist.problem.batch.form import Programmes
from opfdist.problem.batch.joint import Piqp, SparseQp, join
from opfdist.runtime.operations import operation

_LOOSEST, _MARGIN = 1e-6, 1000  # a reference must be far more exact than the methods that it judges


def whole_qp(qps: Programmes, counts: Array, target: Array, penalty: float) -> SparseQp:
    """Return the sharing problem as one QP. The slack s comes last among its variables, as do the coupling rows."""
    members = join(replace(qps, hessian=qps.hessian.scaled(counts), gradient=qps.gradient * counts))
    size, identity, free = len(members.gradient), sparse.eye_array(len(target)), np.full(len(target), np.inf)
    coupling = qps.coupling.scaled(counts).joined(share_rows=True)
    return SparseQp(
        sparse.block_diag([members.hessian, penalty * identity], "csc"),
        np.append(members.gradient, np.zeros(len(target))),
        sparse.block_array([[members.jacobian, None], [coupling, -identity]], format="csc"),
        np.concatenate([members.lower[:size], -free, members.lower[size:], target]),
        np.concatenate([members.upper[:size], free, members.upper[size:], target]),
    )


@begins("sharing_central.begin")
class Holder(Members):
    @operation("sharing_central.hand_over")
    def hand_over(self) -> tuple[Programmes, Array]:
        return self.qps, self.counts

    @operation("sharing_central.keep")
    def keep(self, plan: Array) -> Totals:
        self.plan = plan
        return self.totals()


def share_centrally(run: Run) -> None:
    coordinator, agents, monitor = Coordinator(run, Holder), run.agents, run.monitor
    target, penalty = coordinator.problem.rhs, coordinator.problem.penalty
    with agents.traffic.counting("setup"):
        batches, counts = zip(*agents.ask(Holder.hand_over), strict=True)
    qp = whole_qp(Programmes.together(batches), np.concatenate(counts), target, penalty)
    answer = Piqp(qp, min(monitor.tol, _LOOSEST) / _MARGIN).solve()
    rows, ends = len(target), np.cumsum([len(batch) for batch in counts])
    plans = np.split(answer.x[:-rows].reshape(ends[-1], -1).T, ends[:-1], axis=1)
    with agents.traffic.counting("results"):
        totals = coordinator.add(agents.ask_each(Holder.keep, plans))
    mismatch = totals.shares - target - answer.x[-rows:]
    coordinator.record(totals, mismatch, answer.error, answer.multipliers[-rows:], "piqp", final=answer.solved)
    if monitor.verdict is None or monitor.verdict.status == "iteration_limit":
        cause = "its solution does not pass the check at this tolerance" if answer.solved else answer.status
        monitor.end("failed", f"PIQP stopped after {answer.iterations} iterations: {cause}.")
