"""Runs any method on the user's own Pyomo models, joined by linear coupling constraints."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from opfdist.applications.arguments import SeparableArguments
from opfdist.applications.running import run
from opfdist.arrays import Array
from opfdist.engine.engine import Engine
from opfdist.engine.formulation import Answer, Diagnosis, Findings, Formulation
from opfdist.engine.request import Request
from opfdist.engine.result import ResultData
from opfdist.methods.base import WarmStart, constraint_sizes, fetch_solutions
from opfdist.options import takes
from opfdist.problem.coupled_models import CoupledModels
from opfdist.problem.separable import SeparableProblem
from opfdist.problem.units import SPREAD
from opfdist.problem.violation import Violation
from opfdist.report.result import Result
from opfdist.runtime.agents import Agents


@takes(SeparableArguments)
def solve_separable(arguments: SeparableArguments) -> Result:
    """Optimise the sum of the models' objectives, subject to each model's constraints and to the linear coupling.

    The Result has the tables `variables` and `coupling`. If it is optimal, its values are also loaded into the models.
    """
    request, coupled = Request.of(arguments.method, arguments), CoupledModels(arguments.models, arguments.coupling)

    def answer(start: Result | None) -> Result:
        problem = UserProblem(coupled)
        return engine.result(engine.solve(problem, problem.warm_start(start) if start else None), Result)

    with Engine(request) as engine:
        result = run(engine, answer)
    if result.status == "optimal":
        assert result.state is not None
        coupled.load_values(result.state.solutions)
        coupled.load_duals(result.state.solutions)
    return result


class UserProblem(Formulation):
    def __init__(self, coupled: CoupledModels) -> None:
        self._coupled, self._problem = coupled, coupled.problem()
        self.regions = len(self.problem.parts)
        self.case, self.model = f"{self.regions} Pyomo model{'s' if self.regions > 1 else ''}", "separable"

    @property
    def problem(self) -> SeparableProblem:
        return self._problem

    @contextmanager
    def _at_current_point(self, agents: Agents) -> Iterator[None]:
        """Lend the agents' values to the user's models, so that Pyomo can evaluate them."""
        before = [(variable, variable.value) for member in self._coupled.members for variable in member.unknowns]
        try:
            self._coupled.load_values(fetch_solutions(agents))
            yield
        finally:
            for variable, value in before:
                variable.set_value(value, skip_validation=True)

    def violation(self, agents: Agents) -> Violation:
        with self._at_current_point(agents):
            return self._violation(agents)

    def _violation(self, agents: Agents) -> Violation:
        sizes = agents.manage(constraint_sizes)
        return Violation.of(*self._coupled.excesses(sizes, agents.scaling.row_units / SPREAD))

    def answer(self, agents: Agents, prices: Array, state: WarmStart | None) -> Answer:
        with self._at_current_point(agents):
            tables = {"variables": self._variables(), "coupling": self._coupling(prices)}
            return Answer(Findings(self._violation(agents), tables))

    def _variables(self) -> pd.DataFrame:
        rows = [
            (member.label, variable.name, variable.value, variable.lb, variable.ub)
            for member in self._coupled.members
            for variable in member.variables
        ]
        table = pd.DataFrame(rows, columns=["model", "variable", "value", "lower", "upper"])
        table = table.astype(dict.fromkeys(["value", "lower", "upper"], float))
        return table.fillna({"lower": -np.inf, "upper": np.inf})

    def _coupling(self, prices: Array) -> pd.DataFrame:
        """A price is the rate at which the optimum rises with the constraint's bound, as Pyomo's duals are."""
        coupled = self._coupled
        by_link = np.zeros(len(coupled.links))
        by_link[coupled.binding] = -coupled.sense * prices + 0.0
        rows = [
            (link.label, link.value(), link.lower, link.upper, price)
            for link, price in zip(coupled.links, by_link.tolist(), strict=True)
        ]
        return pd.DataFrame(rows, columns=["constraint", "value", "lower", "upper", "price"])

    def obstacle(self, deadline: float) -> Diagnosis | None:
        link = self._coupled.impossible_link()
        if link is None:
            return None
        return Diagnosis(f"No values within the variables' bounds can meet coupling constraint {link.label}.")

    def warm_start(self, result: ResultData) -> WarmStart:
        state = super().warm_start(result)
        self._coupled.require_same_variables(state.solutions)
        return state
