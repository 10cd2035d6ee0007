"""The reference: all agents' problems and the coupling rows as one. HiGHS solves it if it is linear, or else Ipopt."""

import math
from weakref import WeakKeyDictionary

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Method, Run, Setup, Side, begins
from opfdist.methods.settings import IPOPT
from opfdist.problem.evaluation import Plan
from opfdist.problem.functions import Functions
from opfdist.problem.highs import passes
from opfdist.problem.ipopt import Augmentation, Progress, solve_nlp
from opfdist.problem.linear import Lp, is_linear
from opfdist.problem.local import Coupling, Iterate, LocalProblem
from opfdist.problem.nlp import Nlp, extend, linear_terms, stack
from opfdist.runtime.agents import Agents
from opfdist.runtime.interrupts import interrupted
from opfdist.runtime.operations import operation

_LARGEST_INTEGER = 2**31 - 1  # Ipopt's
_LAST_PLANS: WeakKeyDictionary[Agents, Plan] = WeakKeyDictionary()  # each lives as long as its agents


@begins("central.begin")
class Holder(Side):
    """Keeps an agent's share of a point that was found elsewhere."""

    def __init__(self, local: LocalProblem, setup: Setup) -> None:
        super().__init__(local, setup)
        self.point = local.iterate(setup.start)

    def iterate(self) -> Iterate:
        return self.point

    @operation("central.hand_over")
    def hand_over(self) -> tuple[Nlp, Coupling, Iterate]:
        return self.local.nlp, self.local.coupling, self.point

    @operation("central.keep")
    def keep(self, point: Iterate) -> None:
        self.point = point


class Whole:
    """The agents' problems joined into one. Its last rows are the coupling rows."""

    def __init__(self, run: Run) -> None:
        self._agents = agents = run.agents
        run.begin(Holder)
        with agents.traffic.counting("setup"):
            nlps, couplings, starts = zip(*agents.ask(Holder.hand_over), strict=True)
        self._columns = np.cumsum([nlp.size for nlp in nlps])
        self._rows = np.cumsum([nlp.row_count for nlp in nlps])
        self._couplings: tuple[Coupling, ...] = couplings
        whole = stack(nlps)
        columns = np.concatenate([end - a.size + a.columns for a, end in zip(couplings, self._columns, strict=True)])
        links = linear_terms(
            np.concatenate([self._rows[-1] + a.rows for a in couplings]),
            columns,
            np.concatenate([a.coefficients for a in couplings]) / whole.units[columns],
        )
        self.nlp = extend(whole, links, rhs=agents.scaling.rhs)
        x, y, z_lower, z_upper = (np.concatenate([vars(start)[name] for start in starts]) for name in vars(starts[0]))
        self.start = Iterate(x, np.append(y, run.start_prices() / agents.scaling.cost), z_lower, z_upper)

    def hand_back(self, point: Iterate) -> tuple[Array, Array]:
        """Give each agent its share. Return the coupling rows' mismatch and prices."""
        x, z_lower, z_upper = (np.split(part, self._columns[:-1]) for part in (point.x, point.z_lower, point.z_upper))
        *y, prices = np.split(point.y, self._rows)
        with self._agents.traffic.counting("results"):
            self._agents.ask_each(Holder.keep, [Iterate(*share) for share in zip(x, y, z_lower, z_upper, strict=True)])
        shares = [coupling.times(share) for coupling, share in zip(self._couplings, x, strict=True)]
        return self._agents.total(shares) - self._agents.scaling.rhs, prices


def _functions(agents: Agents, nlp: Nlp) -> Functions:
    """Return the joined problem's functions, on the derivative plan of these agents' last solve if it fits."""
    if agents not in _LAST_PLANS or not _LAST_PLANS[agents].fits(nlp):
        _LAST_PLANS[agents] = Plan(nlp)
    return Functions(nlp, _LAST_PLANS[agents])


def run_central(run: Run) -> None:
    whole, settings = Whole(run), run.settings
    functions = _functions(run.agents, whole.nlp)
    asks_for_ipopt = settings.ipopt_options is not None or settings.nlp_solver != "casadi"
    if not asks_for_ipopt and whole.nlp.size and is_linear(whole.nlp):
        _run_highs(run, whole, functions)
    if run.monitor.verdict is None:
        _run_ipopt(run, whole, functions)


def _run_highs(run: Run, whole: Whole, functions: Functions) -> None:
    """A round is a pass. No verdict is given where HiGHS cannot decide, or where its answer fails the check."""
    monitor, scale, time_limit = run.monitor, run.agents.scaling.cost, run.settings.time_limit or math.inf
    if not (lp := Lp.of(functions, scale)).is_finite:
        return

    def must_stop() -> bool:
        return interrupted() or monitor.seconds >= time_limit

    for found in passes(lp, whole.start.scaled(scale), monitor.tol, bool(run.warm), must_stop):
        if found.verdict == "undecided":
            return
        mismatch, prices = whole.hand_back(found.point.scaled(1 / scale))
        cost = functions.values(found.point.x)[0]
        if monitor.record(cost, mismatch, found.error, prices, "highs", final=found.verdict == "optimal"):
            return
        if found.verdict == "infeasible":
            monitor.end("infeasible", "HiGHS found that no point meets every constraint.")


def _run_ipopt(run: Run, whole: Whole, functions: Functions) -> None:
    monitor, scale = run.monitor, run.agents.scaling.cost
    zeros = 0 * run.agents.scaling.rhs
    last: list[Progress] = []

    def watch(progress: Progress) -> bool:
        """An iteration is recorded when the next one comes, so that the last can be recorded as final."""
        previous = last.pop() if last else None
        last.append(progress)
        if previous is None or previous.iteration == 0:
            return True
        error = max(previous.dual_error, previous.primal_error)
        return not monitor.record(previous.objective / scale, zeros, error, zeros, "ipopt", final=False)

    options = {
        "tol": monitor.tol / 100,
        "compl_inf_tol": monitor.tol / 100,  # this one holds even where Ipopt scales a steep start down
        "dual_inf_tol": monitor.tol**0.5,  # so does this
        "constr_viol_tol": monitor.tol,
        "acceptable_tol": monitor.tol,
        "acceptable_constr_viol_tol": monitor.tol,
        "max_iter": min(monitor.max_iter + 1, _LARGEST_INTEGER),
    }
    if run.warm:
        options["mu_init"] = 1e-6
    start, extra = whole.start.scaled(scale), Augmentation(scale)
    outcome = solve_nlp(functions, start, run.settings, options, extra=extra, warm=bool(run.warm), watch=watch)
    mismatch, prices = whole.hand_back(outcome.iterate.scaled(1 / scale))
    monitor.prices = prices / monitor.row_units
    if monitor.verdict is None:
        error = last[0].dual_error if last else 0.0
        if outcome.solved:  # Ipopt has judged the error relative to the size of the multipliers
            error = min(error, error * 100 / max(100, np.abs(outcome.iterate.y).max(initial=0)))
        monitor.record(functions.values(outcome.iterate.x)[0], mismatch, error, prices, "ipopt", final=outcome.solved)
    monitor.review_scale()
    if monitor.verdict is None and outcome.solved:
        monitor.end("failed", f"{outcome.message}, but the solution does not pass the check at this tolerance.")
    elif monitor.verdict is None:
        monitor.end(outcome.verdict, f"{outcome.message}.")


METHOD = Method(run_central, max_iter=3000, options=IPOPT, is_central=True, gathers_problems=True)
