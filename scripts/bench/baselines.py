"""The central solvers that the distributed methods are measured against. Each function runs in a fresh process."""

import os
import time
from typing import Any
from unittest.mock import patch

import opfdist


def ipopt(case: str) -> dict[str, Any]:
    """Solve by Ipopt with MUMPS. `inside` is Ipopt's solve alone, and `bare` is that less all function evaluations.

    No derivative code, compiled or not, can make Ipopt faster than `bare`.
    """
    from opfdist.methods import central

    solve_nlp, times = central.solve_nlp, {}

    def timed(*arguments: Any, **keywords: Any) -> Any:
        started = time.perf_counter()
        outcome = solve_nlp(*arguments, **keywords)
        times["inside"] = time.perf_counter() - started
        times["bare"] = times["inside"] - outcome.evaluation_seconds
        return outcome

    with patch.object(central, "solve_nlp", timed):
        return opfdist.solve(case, "central").to_dict() | times


def uno(case: str) -> dict[str, Any]:
    """Solve the same scaled problem by Uno's interior-point preset with MUMPS, from the casadi wheel."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as Ipopt has; the wheel's own BLAS is loaded with the solver
    import casadi
    import numpy as np

    from opfdist.methods import central
    from opfdist.problem.shapes import fill

    class Caught(Exception):
        pass

    def catch(functions: Any, start: Any, *_: Any, extra: Any, **__: Any) -> None:
        raise Caught(functions.nlp, start.x, extra.scale)

    try:
        with patch.object(central, "solve_nlp", catch):
            opfdist.solve(case, "central")
    except Caught as caught:
        nlp, start, scale = caught.args
    x = casadi.MX.sym("x", nlp.size)
    point, height = casadi.vertcat(x * nlp.units, nlp.fixed[::-1]), nlp.row_count + 2
    sums = casadi.MX.zeros(height)
    for terms in nlp.terms:
        variables = [point[(slot % point.shape[0]).tolist()] for slot in terms.variables]
        for shape, rows in zip(terms.signature.shapes, terms.rows, strict=True):
            adding = casadi.DM.triplet(
                (rows % height).tolist(), range(len(rows)), np.ones(len(rows)), height, len(rows)
            )
            sums += adding @ fill(shape, variables, list(map(casadi.DM, terms.constants)), casadi)
    problem = {"x": x, "f": scale * sums[-1], "g": sums[:-2] / nlp.row_units}
    options = {"preset": "ipopt", "linear_solver": "MUMPS", "logger": "SILENT"}
    solver = casadi.nlpsol("uno", "uno", problem, {"uno": options, "print_time": False, "record_time": True})
    started = time.perf_counter()
    found = solver(x0=start, lbx=nlp.lower, ubx=nlp.upper, lbg=nlp.row_lower, ubg=nlp.row_upper)
    inside, stats = time.perf_counter() - started, solver.stats()
    evaluating = sum(value for name, value in stats.items() if name.startswith("t_wall_nlp_"))
    status = "optimal" if stats["success"] else str(stats["return_status"])
    figures = {"status": status, "objective": float(found["f"]) / scale, "iterations": stats.get("iter_count")}
    return figures | {"inside": inside, "bare": inside - evaluating}


def pypower(case: str) -> dict[str, Any]:
    """Solve by PYPOWER's interior-point method, which pandapower's runopp also uses."""
    from pypower.api import opf, ppoption

    from opfdist.formats.matpower.writer import to_matrices

    grid = opfdist.load(case)
    matrices = to_matrices(grid)[0] | {"version": "2", "baseMVA": grid.base_mva}
    started = time.perf_counter()
    solved = opf(matrices, ppoption(VERBOSE=0, OUT_ALL=0))
    status = "optimal" if solved["success"] else "not converged"
    return {"status": status, "objective": solved["f"], "inside": time.perf_counter() - started}
