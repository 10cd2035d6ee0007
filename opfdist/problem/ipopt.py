"""Runs Ipopt in process on an Nlp: the build in the casadi wheel, or the user's own through cyipopt."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np

from opfdist.arrays import Array
from opfdist.errors import InputError, import_extra
from opfdist.problem.bundled_ipopt import BundledProblem
from opfdist.problem.functions import Functions
from opfdist.problem.local import Iterate

_INVALID_OPTION = -12
_OUTCOMES = {
    0: "solved",
    1: "solved to its acceptable level",
    2: "converged to a locally infeasible point",
    3: "could make no more progress; if tol is very small, loosen it",
    4: "saw the iterates diverge; the problem may be unbounded",
    5: "was stopped",
    6: "found a feasible point",
    -1: "reached its iteration limit",
    -2: "failed in its restoration phase",
    -3: "could not compute a step",
    -4: "reached its time limit",
    -5: "reached its time limit",
    -10: "found more equations than variables",
    -11: "found the problem ill-defined",
    _INVALID_OPTION: "met an invalid option",
    -13: "met a NaN or an infinity",
}
_QUIET = {"print_level": 0, "sb": "yes", "option_file_name": "", "bound_relax_factor": 0.0}
_MUMPS = {"mumps_pivot_order": 0}  # on grids, AMD is quicker than the automatic choice, both to order and to factorise
_WARM = {
    "warm_start_init_point": "yes",
    **dict.fromkeys(["warm_start_bound_push", "warm_start_slack_bound_push", "warm_start_mult_bound_push"], 1e-10),
    **dict.fromkeys(["warm_start_bound_frac", "warm_start_slack_bound_frac"], 1e-10),
}


class NlpSolver(Protocol):
    """Which Ipopt to run, and the user's options for it. They override ours."""

    @property
    def nlp_solver(self) -> str: ...

    @property
    def ipopt_options(self) -> Mapping[str, Any] | None: ...


@dataclass(frozen=True)
class Augmentation:
    """The objective scale·f(x) + linearᵀx + ½ Σ curvature·(x − centre)²."""

    scale: float = 1.0
    linear: Array | float = 0.0
    curvature: Array | float = 0.0
    centre: Array | float = 0.0


@dataclass(frozen=True)
class Progress:
    iteration: int
    objective: float
    primal_error: float
    dual_error: float
    barrier: float


@dataclass(frozen=True)
class Outcome:
    iterate: Iterate  # the multipliers are those of the augmented objective
    status: int
    iterations: int
    evaluation_seconds: float

    @property
    def solved(self) -> bool:
        return self.status in (0, 1, 6)

    @property
    def infeasible(self) -> bool:
        return self.status == 2

    @property
    def verdict(self) -> Literal["infeasible", "iteration_limit", "time_limit", "failed"]:
        """The status of a run that this outcome ends unsolved."""
        if self.infeasible:
            return "infeasible"
        return "iteration_limit" if self.status == -1 else "time_limit" if self.status in (-4, -5) else "failed"

    @property
    def message(self) -> str:
        return "Ipopt " + _OUTCOMES.get(self.status, f"failed with status {self.status}")


def _timed(method: Callable[..., Any]) -> Callable[..., Any]:
    def call(self: "_Callbacks", *arguments: Any) -> Any:
        start = time.perf_counter()
        result = method(self, *arguments)
        self.seconds += time.perf_counter() - start
        return result

    return call


class _Callbacks:
    """The problem as cyipopt defines one."""

    def __init__(self, functions: Functions, extra: Augmentation, watch: Callable[[Progress], bool] | None) -> None:
        self._functions, self._extra, self._watch = functions, extra, watch
        self._known: dict[Any, tuple[Array, Any]] = {}
        self.iterations = 0
        self.seconds = 0.0

    def _at(self, evaluate: Callable[[Array], Any], x: Array) -> Any:
        if evaluate not in self._known or not np.array_equal(self._known[evaluate][0], x):
            self._known[evaluate] = (x.copy(), evaluate(x))
        return self._known[evaluate][1]

    @_timed
    def objective(self, x: Array) -> float:
        extra = self._extra
        added = np.sum(extra.linear * x + 0.5 * extra.curvature * (x - extra.centre) ** 2)
        return float(extra.scale * self._at(self._functions.values, x)[0] + added)

    @_timed
    def constraints(self, x: Array) -> Array:
        return self._at(self._functions.values, x)[1]

    @_timed
    def gradient(self, x: Array) -> Array:
        extra = self._extra
        return extra.scale * self._at(self._functions.first, x)[0] + extra.linear + extra.curvature * (x - extra.centre)

    @_timed
    def jacobian(self, x: Array) -> Array:
        return self._at(self._functions.first, x)[1]

    @_timed
    def hessian(self, x: Array, multipliers: Array, weight: float) -> Array:
        entries = self._functions.second(x, multipliers, weight * self._extra.scale)[2]
        entries[self._functions.hessian_diagonal] += weight * self._extra.curvature
        return entries

    def jacobianstructure(self) -> tuple[Array, Array]:
        return self._functions.jacobian_pattern

    def hessianstructure(self) -> tuple[Array, Array]:
        return self._functions.hessian_pattern

    def intermediate(self, mode: int, iteration: int, objective: float, primal: float, dual: float, *rest: Any) -> bool:
        self.iterations = iteration
        return self._watch is None or self._watch(Progress(iteration, objective, primal, dual, rest[0]))


def solve_nlp(
    functions: Functions,
    start: Iterate,
    solver: NlpSolver,
    options: Mapping[str, Any],
    *,
    extra: Augmentation | None = None,
    warm: bool = False,
    watch: Callable[[Progress], bool] | None = None,
) -> Outcome:
    """Solve from `start`, with its multipliers if `warm`. `watch` sees each iteration, and returns False to stop."""
    nlp = functions.nlp
    if nlp.size == 0:
        return Outcome(start, 0, 0, 0.0)
    callbacks = _Callbacks(functions, extra or Augmentation(), watch)
    kind = BundledProblem if solver.nlp_solver == "casadi" else _cyipopt().Problem
    problem = kind(nlp.size, nlp.row_count, callbacks, nlp.lower, nlp.upper, nlp.row_lower, nlp.row_upper)
    try:
        ours = _QUIET | (_MUMPS if kind is BundledProblem else {})
        for name, setting in {**ours, **(_WARM if warm else {}), **options, **(solver.ipopt_options or {})}.items():
            _set_option(problem, name, setting)
        x, info = problem.solve(start.x, start.y, start.z_lower, start.z_upper)
    finally:
        problem.close()
    if info["status"] == _INVALID_OPTION and solver.ipopt_options:
        given = ", ".join(f"{name}={setting}" for name, setting in solver.ipopt_options.items())
        raise InputError(f"Ipopt cannot run with the options {given}. Is a linear solver named that this build lacks?")
    iterate = Iterate(x, info["mult_g"], info["mult_x_L"], info["mult_x_U"])
    return Outcome(iterate, info["status"], callbacks.iterations, callbacks.seconds)


def _cyipopt() -> Any:
    return import_extra("cyipopt", "cyipopt", "--nlp-solver cyipopt")


def _set_option(problem: Any, name: str, setting: Any) -> None:
    if isinstance(setting, bool):
        setting = "yes" if setting else "no"
    try:
        problem.add_option(name, float(setting) if isinstance(setting, float) else setting)
    except TypeError:
        raise InputError(
            f"Ipopt refuses the option {name}={setting!r}. Check its name, and write a real number with a point."
        ) from None
