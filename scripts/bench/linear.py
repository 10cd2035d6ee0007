"""A DC day with ramps by `central` and `interior-point`, beside HiGHS on the plain model and with lazy limits.

Both peers are written here from the case's own columns, and share no equation with opfdist. Each time is the CPU time
of a whole call, from the case in memory to the answer, after a first call on a small case. Only opfdist checks its
answer and makes tables.
"""

import time
from collections.abc import Callable
from typing import Any

import highspy
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

import opfdist
from bench.harness import SCRIPTS, print_table

DAY, RAMP = SCRIPTS.parent / "grids" / "day.csv", 0.2
SMALL, CASES = "pglib_opf_case118_ieee", ("pglib_opf_case1354_pegase", "pglib_opf_case2869_pegase")
JOINING = 30  # the worst overloads of each period, which the lazy peer adds in a pass
EQUAL_COST = 1e-6
PLAIN = "HiGHS's simplex, plain model"


class Day:
    """A case with linear costs, one island and everything in service, in per unit.

    A branch's flow is `flows`·angles − `shifted`. Its rating and its angle limits make one range for that.
    """

    def __init__(self, grid: opfdist.Grid) -> None:
        bus, gen, branch, base = grid.bus, grid.gen, grid.branch, grid.base_mva
        count, at = len(bus), bus.index.get_indexer

        def incidence(buses: pd.Series) -> sparse.csr_array:
            return sparse.csr_array((np.ones(len(buses)), (np.arange(len(buses)), at(buses))), (len(buses), count))

        ends = incidence(branch["from_bus"]) - incidence(branch["to_bus"])
        susceptance, shift = 1 / (branch["x_pu"] * branch["tap"]).to_numpy(), np.radians(branch["shift_degree"].values)
        self.others = np.flatnonzero(~bus["is_reference"])
        self.flows, self.shifted = (sparse.diags_array(susceptance) @ ends)[:, self.others], susceptance * shift
        self.outflows, self.units = ends.T @ self.flows, incidence(gen["bus"]).T.tocsr()
        angles = np.radians(branch[["angle_min_degree", "angle_max_degree"]].to_numpy().T)
        by_angle, rate = np.sort(susceptance * angles, axis=0), branch["rate_from_mva"].to_numpy() / base
        self.least = np.maximum(self.shifted - rate, by_angle[0])
        self.most = np.minimum(self.shifted + rate, by_angle[1])

        factors, load = pd.read_csv(DAY)["load"].to_numpy(), incidence(grid.load["bus"]).T @ grid.load["p_mw"].values
        self.demand = (np.outer(factors, load) + bus["gs_mw"].to_numpy()) / base - ends.T @ self.shifted
        self.periods = periods = len(factors)
        curves = np.array([(*(curve.coefficients if curve else ()), 0, 0)[:2] for curve in gen["cost_p"]])
        self.constant, self.prices = periods * curves[:, 0].sum(), np.tile(base * curves[:, 1], periods)
        self.lower, self.upper = (np.tile(gen[name].to_numpy() / base, periods) for name in ("p_min_mw", "p_max_mw"))
        ramped = np.flatnonzero(self.upper[len(gen) :] > 0)
        size = len(self.upper)
        changes = sparse.eye_array(size - len(gen), size, k=len(gen)) - sparse.eye_array(size - len(gen), size)
        self.ramps, self.ramp = changes.tocsr()[ramped], RAMP * self.upper[ramped]

    def each(self, matrix: Any) -> Any:
        return sparse.kron(sparse.eye_array(self.periods), matrix, format="csr")

    def dispatch(self) -> highspy.Highs:
        """Return a model of the units and their ramps."""
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("solver", "simplex")
        highs.addVars(len(self.lower), self.lower, self.upper)
        highs.changeColsCost(len(self.prices), np.arange(len(self.prices)), self.prices)
        _add_rows(highs, self.ramps, -self.ramp, self.ramp)
        return highs

    def solve(self, highs: highspy.Highs) -> float:
        highs.run()
        assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal, highs.getModelStatus()
        return highs.getObjectiveValue() + self.constant


def _add_rows(highs: highspy.Highs, matrix: Any, lower: Any, upper: Any) -> None:
    rows = sparse.csr_array(matrix)
    highs.addRows(rows.shape[0], lower, upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)


def plain(grid: opfdist.Grid) -> float:
    """Angles are variables, and every bus and branch has a row in each period."""
    day = Day(grid)
    highs, free = day.dispatch(), np.full(day.periods * len(day.others), np.inf)
    highs.addVars(len(free), -free, free)
    _add_rows(highs, sparse.hstack([day.each(day.units), -day.each(day.outflows)]), *[day.demand.ravel()] * 2)
    flows = day.each(day.flows)
    flows = sparse.hstack([sparse.csr_array((flows.shape[0], len(day.lower))), flows])
    _add_rows(highs, flows, np.tile(day.least, day.periods), np.tile(day.most, day.periods))
    return day.solve(highs)


def lazy(grid: opfdist.Grid) -> float:
    """One balance for each period. One LU factor gives the flows, and a row for each of the worst overloads."""
    day = Day(grid)
    highs, totals, units = day.dispatch(), day.demand.sum(axis=1), day.units[day.others]
    _add_rows(highs, day.each(np.ones((1, units.shape[1]))), totals, totals)
    factor = splu(day.outflows[day.others].tocsc())
    while True:
        cost = day.solve(highs)
        output = np.reshape(highs.getSolution().col_value, (day.periods, -1))
        flows = (day.flows @ factor.solve(units @ output.T - day.demand[:, day.others].T)).T
        excess = np.maximum(flows - day.most, day.least - flows)
        worst = np.argsort(-excess, axis=1)[:, :JOINING]
        periods, places = np.nonzero(np.take_along_axis(excess, worst, axis=1) > EQUAL_COST)
        if not len(periods):
            return cost
        branches = worst[periods, places]
        distinct, which = np.unique(branches, return_inverse=True)
        slopes = (units.T @ factor.solve(day.flows[distinct].toarray().T, "T")).T[which]
        others = flows[periods, branches] - (slopes * output[periods]).sum(axis=1)
        rows, columns = np.nonzero(slopes)
        matrix = sparse.csr_array((slopes[rows, columns], (rows, columns + periods[rows] * slopes.shape[1])))
        _add_rows(highs, matrix, day.least[branches] - others, day.most[branches] - others)


def ours(method: str) -> Callable[[opfdist.Grid], float]:
    def solve(grid: opfdist.Grid) -> float:
        options = {} if method == "central" else {"workers": 1}
        result = opfdist.solve(grid, method, model="dc", profile=DAY, ramp=f"{RAMP:.0%}", **options)
        assert result.status == "optimal", result.message
        return result.objective

    return solve


SOLVERS = {
    PLAIN: plain,
    "HiGHS with lazy limits": lazy,
    "`central`": ours("central"),
    "`interior-point`": ours("interior-point"),
}


def compare(case: str) -> dict[str, float]:
    """Return each solver's seconds, once all have found the same cost."""
    grid, seconds, costs = opfdist.load(case), {}, {}
    for name, solve in SOLVERS.items():
        started = time.process_time()
        costs[name] = solve(grid)
        seconds[name] = time.process_time() - started
    assert np.ptp(list(costs.values())) <= EQUAL_COST * costs[PLAIN], costs
    return seconds


def run(quick: bool) -> None:
    compare(SMALL)
    rows: dict[str, dict[str, Any]] = {name: {"solver": name} for name in SOLVERS}
    for case in (SMALL,) if quick else CASES:
        seconds = compare(case)
        for name, row in rows.items():
            short = case.split("_")[2]
            row |= {f"{short}, s": seconds[name], f"{short}, times as fast": seconds[PLAIN] / seconds[name]}
    print_table("A DC day with ramps", list(rows.values()), f"The costs agree within {EQUAL_COST:g}.")
