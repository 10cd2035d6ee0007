"""What each kind of problem supplies, so that one engine can solve them all."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from opfdist.arrays import Array
from opfdist.engine.result import ResultData
from opfdist.errors import InputError
from opfdist.methods.base import WarmStart, fetch_solutions
from opfdist.problem.separable import SeparableProblem
from opfdist.problem.violation import Violation
from opfdist.runtime.agents import Agents


@dataclass(frozen=True)
class Findings:
    """A point, in the user's terms."""

    violation: Violation
    tables: dict[str, pd.DataFrame]
    extras: dict[str, Any] = field(default_factory=dict)  # further keys of the JSON object
    notes: tuple[str, ...] = ()
    summaries: dict[str, pd.DataFrame] = field(default_factory=dict)  # a dimension's tables that do not go by cell
    tie_break: float = 0.0  # the part of the models' objective that only chooses among equal optima
    headline: str = ""  # a sentence for the message of an optimal result


class Answer:
    """What is kept of the point at which a solve ended. A subclass may make its findings only when they are wanted."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings

    def findings(self) -> Findings:
        return self._findings


@dataclass(frozen=True)
class Diagnosis:
    """Why a problem has no solution."""

    message: str
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)


class Formulation:
    """A separable problem, and the way from its solution back to the user's question."""

    case: str
    model: str
    regions: int
    notes: tuple[str, ...] = ()
    own_check: Callable[[Agents], Violation] | None = None  # what of `violation` the agents can find among themselves

    @property
    def problem(self) -> SeparableProblem:
        """The agents keep their models for as long as this is the same object."""
        raise NotImplementedError

    def violation(self, agents: Agents) -> Violation:
        """Measure the agents' current point, independently of their models."""
        raise NotImplementedError

    def answer(self, agents: Agents, prices: Array, state: WarmStart | None) -> Answer:
        """Keep the agents' current point. `state` is the `final_state`, so that no solution need be sent twice."""
        raise NotImplementedError

    def final_state(self, agents: Agents, prices: Array) -> WarmStart | None:
        """Return what a later run can start from. None where solutions must stay with their owners."""
        return WarmStart(fetch_solutions(agents), prices)

    def obstacle(self, deadline: float) -> Diagnosis | None:
        """Return a proof of infeasibility that needs no rounds, if there is one. `deadline` is by `time.monotonic`."""
        return None

    def diagnose(self, agents: Agents, deadline: float) -> Diagnosis | None:
        """After a run that ended infeasible or failed, return what is short. None if nothing seems to be."""
        return None

    def warm_start(self, result: ResultData) -> WarmStart:
        state, sizes = result.state, (len(self.problem.parts), len(self.problem.rhs))
        if state is None or (len(state.solutions), len(state.prices)) != sizes:
            raise InputError("warm_start needs the result of a problem with the same agents and coupling rows.")
        return state
