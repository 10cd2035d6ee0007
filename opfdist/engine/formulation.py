"""What each kind of problem supplies, so that one procedure can solve them all."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.methods.base import WarmStart, fetch_solutions
from opfdist.problem.separable import SeparableProblem
from opfdist.report.result import Result
from opfdist.results.check import Violation
from opfdist.runtime.agents import Agents


@dataclass(frozen=True)
class Findings:
    """The agents' current point, in the user's terms."""

    violation: Violation
    tables: dict[str, pd.DataFrame]
    extras: dict[str, Any] = field(default_factory=dict)  # further keys of the JSON object
    notes: tuple[str, ...] = ()
    summaries: dict[str, pd.DataFrame] = field(default_factory=dict)  # a dimension's tables that do not go by cell
    tie_break: float = 0.0  # the part of the models' objective that only chooses among equal optima


@dataclass(frozen=True)
class Diagnosis:
    """Why a problem has no solution."""

    message: str
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)


class Formulation:
    """A separable problem, and the way from its solution back to the user's question."""

    problem: SeparableProblem
    case: str
    model: str
    regions: int
    notes: tuple[str, ...] = ()
    own_check: Callable[[Agents], Violation] | None = None  # what of `violation` the agents can find among themselves

    def violation(self, agents: Agents) -> Violation:
        """Measure the agents' current point, independently of their models."""
        raise NotImplementedError

    def findings(self, agents: Agents, prices: Array, state: WarmStart | None) -> Findings:
        """`state` is the `final_state`, so that no solution need be sent twice."""
        raise NotImplementedError

    def final_state(self, agents: Agents, prices: Array) -> WarmStart | None:
        """Return what a later run can start from. None where solutions must stay with their owners."""
        return WarmStart(fetch_solutions(agents), prices)

    def realised(self, result: Result, agents: Agents, solve_again: Callable[[Result], Result]) -> Result:
        """Return the result, or another if the models allow an optimum that is no real operating point.

        `solve_again` solves the agents' models as they are then, starting from the result that it is given.
        """
        return result

    def with_former_start(self) -> SeparableProblem | None:
        """Return the problem from the start by which the first release's checkpoints know it, if that differs."""
        return None

    def obstacle(self, deadline: float) -> Diagnosis | None:
        """Return a proof of infeasibility that needs no rounds, if there is one. `deadline` is by `time.monotonic`."""
        return None

    def diagnose(self, agents: Agents, deadline: float) -> Diagnosis | None:
        """After a run that ended infeasible or failed, return what is short. None if nothing seems to be."""
        return None

    def warm_start(self, result: Result) -> WarmStart:
        state, sizes = result.state, (len(self.problem.parts), len(self.problem.rhs))
        if state is None or (len(state.solutions), len(state.prices)) != sizes:
            raise InputError("warm_start needs the result of a problem with the same agents and coupling rows.")
        return state


class Undiagnosed(Formulation):
    """The same problem for a further trial, which needs no diagnosis, and perhaps no tables."""

    def __init__(self, whole: Formulation, wants_findings: bool = True) -> None:
        self._whole, self._wants_findings = whole, wants_findings
        self.problem, self.case, self.model = whole.problem, whole.case, whole.model
        self.regions, self.notes, self.own_check = whole.regions, whole.notes, whole.own_check

    def violation(self, agents: Agents) -> Violation:
        return self._whole.violation(agents)

    def final_state(self, agents: Agents, prices: Array) -> WarmStart | None:
        return self._whole.final_state(agents, prices)

    def realised(self, result: Result, agents: Agents, solve_again: Callable[[Result], Result]) -> Result:
        return self._whole.realised(result, agents, solve_again)

    def findings(self, agents: Agents, prices: Array, state: WarmStart | None) -> Findings:
        return self._whole.findings(agents, prices, state) if self._wants_findings else Findings(Violation(), {})
