"""The central solvers that the distributed methods are measured against. Each function runs in a fresh process."""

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


def pypower(case: str) -> dict[str, Any]:
    """Solve by PYPOWER's interior-point method, which pandapower's runopp also uses."""
    from pypower.api import opf, ppoption

    from opfdist.formats.matpower.export import to_matrices

    grid = opfdist.load(case)
    matrices = to_matrices(grid)[0] | {"version": "2", "baseMVA": grid.base_mva}
    started = time.perf_counter()
    solved = opf(matrices, ppoption(VERBOSE=0, OUT_ALL=0))
    status = "optimal" if solved["success"] else "not converged"
    return {"status": status, "objective": solved["f"], "inside": time.perf_counter() - started}
