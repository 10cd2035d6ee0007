"""Fleets of 10 to 10,000 synthetic homes: rounds, time and memory, and a warm step against the central QP.

No two batteries are alike here. Homes with equal batteries would share one QP, which hides the cost of a home.
"""

import statistics
import time
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np

import opfdist
from bench.harness import measure_call, print_table
from opfdist.applications.households.households import FleetStep
from opfdist.applications.households.options import FleetOptions
from opfdist.applications.households.scenario import read_scenario
from opfdist.methods.sharing.central import whole_qp
from opfdist.problem.batch.form import compiled
from opfdist.problem.batch.joint import Piqp, SparseQp
from opfdist.problem.local import LocalProblem

TOL = 1e-6
RIVAL_SECONDS = 25  # for its set-up and two steps
# The other sparse solvers in CasADi's wheel. Its qpOASES and DAQP are dense, and 1,000 homes have 72,024 variables.
RIVALS = {
    "osqp": {"osqp": {"verbose": False, "eps_abs": TOL, "eps_rel": TOL, "max_iter": 20_000}},
    "proxqp": {"proxqp": {"backend": "sparse", "eps_abs": TOL}},
    "highs": {"highs": {"output_flag": False}},
}


def run(quick: bool) -> None:
    _scaling((10, 100) if quick else (10, 100, 1_000, 10_000), ("central", "aladin") if quick else None)
    _warm_steps(*((20, 3) if quick else (1_000, 48)), rivals=not quick)


def first_step(homes: int, method: str) -> dict[str, Any]:
    opfdist.households(method=method, homes=2, steps=1, max_iter=2)  # imports and compiles
    result = opfdist.households(method=method, homes=homes, steps=1, workers=1)
    errors = result.history[["consensus", "stationarity"]].max(axis=1)
    return result.to_dict() | {"costs": result.history["objective"].tolist(), "errors": errors.tolist()}


def _scaling(sizes: tuple[int, ...], methods: tuple[str, ...] | None) -> None:
    rows = []
    for homes in sizes:
        runs = {method: measure_call(first_step, homes, method) for method in methods or ("central", "aladin", "admm")}
        for method, measured in runs.items():
            gaps = np.array(measured.figures.get("costs", [])) / runs["central"]["objective"] - 1
            row = {"homes": homes, "method": method, "status": measured.status, "rounds": measured["iterations"]}
            row["to residual 1e-4"] = _rounds_until(np.array(measured.figures.get("errors", [])), 1e-4)
            row |= {f"to cost {label}": _rounds_until(np.abs(gaps), float(label)) for label in ("1e-3", "1e-6")}
            row |= {"solve s": measured.seconds("solve"), "peak MB": measured.peak_mb}
            rows.append(row | {"floats sent": measured["floats_sent"]})
    note = "A cold first step in one process. The cost is compared with central's; aladin stops at 1e-6, admm at 1e-4."
    print_table("Homes: rounds, time and memory", rows, note)


def _rounds_until(errors: np.ndarray, level: float) -> int | None:
    reached = np.flatnonzero(errors <= level)
    return int(reached[0]) + 1 if reached.size else None


def aladin_steps(homes: int, steps: int) -> dict[str, Any]:
    """Time each warm step from the end of the last one's rounds, so with all the work between two solves."""
    ends: list[float] = []

    def watch(row: Any) -> None:
        ends[len(ends) - (row.iteration > 1) :] = [time.process_time()]

    result = opfdist.households(homes=homes, steps=steps, workers=1, tol=TOL, callback=watch)
    return {"status": result.status, "times": np.diff(ends).tolist(), "costs": result.steps["objective"][1:].tolist()}


def central_steps(homes: int, steps: int, solver: str) -> dict[str, Any]:
    """Time only the solver's work on each later step's sparse QP. It is set up once, and keeps what it can."""
    options = FleetOptions(homes=homes, steps=steps, batches=1)
    step = FleetStep(read_scenario(None, options), options)
    batch = step.problem.parts[0].build()
    form, parameters = compiled(LocalProblem("all", batch), batch), dict(batch.parameters)
    times, costs, solve = [], [], None
    for number in range(steps):
        total, reference = step.scenario.outlook(number)
        qp = whole_qp(form.programmes(parameters), batch.counts, reference - total, step.problem.penalty)
        solve = solve or (_piqp(qp) if solver == "piqp" else _rival(qp, solver))
        started = time.process_time()
        x = solve(qp)
        times.append(time.process_time() - started)
        costs.append(x @ qp.hessian @ x / 2)
        parameters["initial_kwh"] = x[: -options.horizon].reshape(homes, -1)[:, form.columns["stored"][0]].clip(min=0)
    return {"status": "done" if np.isfinite(costs).all() else "no solution", "times": times[1:], "costs": costs[1:]}


def _piqp(first: SparseQp) -> Callable[[SparseQp], np.ndarray]:
    solver = Piqp(first, TOL)

    def solve(qp: SparseQp) -> np.ndarray:
        solver.set_limits(qp.lower, qp.upper)
        return solver.solve().x

    return solve


def _rival(first: SparseQp, name: str) -> Callable[[SparseQp], np.ndarray]:
    hessian, jacobian = (_to_casadi(matrix) for matrix in (first.hessian, first.jacobian))
    patterns = {"h": hessian.sparsity(), "a": jacobian.sparsity()}
    solver = casadi.conic("central", name, patterns, RIVALS[name] | {"error_on_fail": False})
    size, start = len(first.gradient), {}

    def solve(qp: SparseQp) -> np.ndarray:
        limits = {"lbx": qp.lower[:size], "ubx": qp.upper[:size], "lba": qp.lower[size:], "uba": qp.upper[size:]}
        answer = solver(h=hessian, g=qp.gradient, a=jacobian, **limits, **start)
        start.update(x0=answer["x"], lam_x0=answer["lam_x"], lam_a0=answer["lam_a"])
        return answer["x"].full().ravel()

    return solve


def _to_casadi(matrix: Any) -> Any:
    matrix.sort_indices()
    return casadi.DM(casadi.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist()), matrix.data)


def _warm_steps(homes: int, steps: int, rivals: bool) -> None:
    runs = {"aladin": measure_call(aladin_steps, homes, steps)}
    runs["central QP, PIQP"] = measure_call(central_steps, homes, steps, "piqp")
    for name in RIVALS if rivals else ():
        runs[f"central QP, {name}"] = measure_call(central_steps, homes, 2, name, timeout=RIVAL_SECONDS)
    rows, reference = [], np.array(runs["aladin"]["costs"])
    for name, measured in runs.items():
        row: dict[str, Any] = {"solver": name, "status": measured.status}
        if times := measured.figures.get("times"):
            row |= {"warm steps": len(times), "mean s": statistics.mean(times), "median s": statistics.median(times)}
            gap = np.abs(measured["costs"] / reference[: len(times)] - 1).max()
            row |= {"longest s": max(times), "cost against aladin's": f"{gap:.0e}"}
        rows.append(row)
    ours, theirs = (np.array(runs[name]["times"]) for name in ("aladin", "central QP, PIQP"))
    note = (
        f"Processor time in one process. aladin is faster than PIQP in {(ours < theirs).sum()} of {ours.size} steps. "
        "PIQP keeps its set-up from step to step. The other solvers get two steps, the second from the first's answer."
    )
    print_table(f"Homes: a warm step for {homes:,} homes", rows, note)
