"""Runs any method on the user's own Pyomo models, joined by linear coupling constraints."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from opfdist.applications.arguments import SeparableArguments
from opfdist.arrays import Array
from opfdist.engine.execute import execute
from opfdist.engine.formulation import Diagnosis, Findings, Formulation
from opfdist.engine.request import Request
from opfdist.methods.base import WarmStart, fetch_solutions
from opfdist.options import takes
from opfdist.problem.coupled_models import CoupledModels
from opfdist.problem.local import Entries
from opfdist.problem.units import SPREAD
from opfdist.report.result import Result
from opfdist.results.check import Violation
from opfdist.runtime.agents import Agents
from opfdist.runtime.host import Agent


@takes(SeparableArguments)
def solve_separable(arguments: SeparableArguments) -> Result:
    """Optimise the sum of the models' objectives, subject to each model's constraints and to the linear coupling.

    The Result has the tables `variables` and `coupling`. If it is optimal, its values are also loaded into the models.
    """
    request, coupled = Request.of(arguments.method, arguments), CoupledModels(arguments.models, arguments.coupling)
    result = execute(lambda _: UserProblem(coupled), request)
    if result.status == "optimal":
        assert result.state is not None
        coupled.load_values(result.state.solutions)
        coupled.load_duals(result.state.solutions)
    return result


def _constraint_sizes(agent: Agent, _: None) -> dict[str, Entries]:
    return agent.side.local.constraint_sizes(agent.side.iterate()) if agent.side else {}


class UserProblem(Formulation):
    def __init__(self, coupled: CoupledModels) -> None:
        self._coupled, self.problem = coupled, coupled.problem()
        self.regions = len(self.problem.parts)
        self.case, self.model = f"{self.regions} Pyomo model{'s' * (self.regions > 1)}", "separable"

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
        sizes = agents.manage(_constraint_sizes, [None] * len(agents))
        return Violation.of(*self._coupled.excesses(sizes, agents.scaling.row_units / SPREAD))

    def findings(self, agents: Agents, prices: Array, state: WarmStart | None) -> Findings:
        with self._at_current_point(agents):
            tables = {"variables": self._variables(), "coupling": self._coupling(prices)}
            return Findings(self._violation(agents), tables)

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

    def warm_start(self, result: Result) -> WarmStart:
        state = super().warm_start(result)
        self._coupled.require_same_variables(state.solutions)
        return state
