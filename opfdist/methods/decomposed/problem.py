"""The decomposed problem as a method sees it. The same method runs in a coordinator, or in each of the agents."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.methods.base import Run
from opfdist.methods.decomposed.agent import optimality
from opfdist.methods.monitor import Status, consensus_of
from opfdist.methods.settings import Settings

Reply = TypeVar("Reply")
_STIFF_WEIGHT = 4.0
_LEAST_COST = 1e-3  # a scaled cost below this is judged by its absolute error


@dataclass(frozen=True)
class CouplingData:
    """What is known before the first round: of some agents' entries on the scaled problem, and of the whole."""

    names: list[str]
    counts: list[int]  # of each agent's entries
    rows: Array
    members: Array
    rhs: Array
    weights: Array
    shares: Array
    row_units: Array
    start_prices: Array
    cost_scale: float
    row_count: int
    entry_count: int
    variable_count: int
    is_warm: bool
    is_lossy: bool
    has_guessed_units: bool
    tol: float
    settings: Settings

    @classmethod
    def each_of(cls, run: Run, groups: Sequence[Sequence[int]]) -> list["CouplingData"]:
        """Return one for each group of agents' numbers."""
        agents, scaling = run.agents, run.agents.scaling
        members = np.bincount(np.concatenate(agents.rows), minlength=len(scaling.rhs))
        by_row = members, scaling.rhs, scaling.weights, scaling.shares, scaling.row_units, run.start_prices()
        whole = {
            "cost_scale": scaling.cost,
            "row_count": len(members),
            "entry_count": int(members.sum()),
            "variable_count": sum(outline.variables for outline in agents.outlines),
            "is_warm": run.warm is not None,
            "is_lossy": agents.network is not None and agents.network.line.loss > 0,
            "has_guessed_units": any(outline.measures.largest_value is not None for outline in agents.outlines),
            "tol": run.monitor.tol,
            "settings": run.settings,
        }

        def data_of(numbers: Sequence[int]) -> CouplingData:
            entered = [agents.rows[number] for number in numbers]
            names, rows = [agents.problem.parts[number].name for number in numbers], np.concatenate(entered)
            figures: Any = (names, list(map(len, entered)), rows, *(values[rows] for values in by_row))
            return cls(*figures, **whole)  # type: ignore[arg-type]

        return [data_of(numbers) for numbers in groups]


class DecomposedProblem:
    """Minimise Σ fᵢ(xᵢ) subject to Σ Aᵢxᵢ = b and each agent's own constraints.

    A vector has an entry for each pair of an agent and a coupling row that it enters, agent after agent. What belongs
    to a row, such as its price, is repeated for each agent in it. Under `peer_to_peer` each agent runs the method and
    holds only its own entries, so all else must come from `row_sum`, `sum` and `max`.
    """

    def __init__(self, data: CouplingData, scaled: bool) -> None:
        self.coupling_data, self.options, self.tol, self.names = data, data.settings, data.tol, data.names
        self._row_unit = 1.0 if scaled else data.row_units
        self._price_unit = 1.0 if scaled else 1 / (data.cost_scale * data.row_units)
        self._ends = np.cumsum(data.counts)[:-1]
        self.rows, self.members, self.b = data.rows, data.members, data.rhs * self._row_unit
        self.start_prices = data.start_prices * self._price_unit
        self.missed = 0  # messages that the method has gone on without

    @property
    def weights(self) -> Array:
        """A factor for each scaled row's penalty. At a weight w it is 1 at 1, like w² below, and w far above.

        By its units a row would need w². But behind a short tie, with its large w, lies a grid that is far less stiff.
        """
        weights = self.coupling_data.weights
        return self.coupling_data.shares * weights**2 * (_STIFF_WEIGHT + 1) / (_STIFF_WEIGHT + weights)

    @property
    def running(self) -> bool:
        """Whether another round is wanted."""
        raise NotImplementedError

    def each(self, function: Callable[..., Reply], *lists: Sequence[Any]) -> list[Reply]:
        """Call `function(agent, ...)` where each agent lives, with its item of each list. This is one round trip."""
        raise NotImplementedError

    def try_each(self, function: Callable[..., Reply], *lists: Sequence[Any]) -> list[Reply | None]:
        """Do as `each` does, but send nothing twice. A reply is None if it, or its request, was lost."""
        return list(self.each(function, *lists))

    def split(self, entries: Array) -> list[Array]:
        """Return each agent's entries of a vector."""
        return np.split(entries, self._ends)

    def row_sum(self, entries: Array, wait: bool | None = None) -> Array:
        """Return, for each entry, the sum over its row's agents. Several vectors may be stacked.

        One such sum of a method may be given `wait`. Where that is False, a peer's lost values are those it last sent.
        """
        raise NotImplementedError

    def sum(self, part: Any) -> Any:
        """Return the total over all agents of a number or an array that was summed over those here."""
        return self.agree(part, 0.0)[0]

    def max(self, part: Any) -> Any:
        """Return the largest over all agents of a number or an array that is the largest of those here."""
        return self.agree(0.0, part)[1]

    def agree(self, sums: Any, maxima: Any) -> tuple[Any, Any]:
        """Do `sum` and `max` with the same messages."""
        return self._reduce((np.asarray(sums)[()], np.asarray(maxima)[()]), _sums_and_maxima)

    def first(self, texts: Sequence[str]) -> str | None:
        """Return a text that some agent has, the same one for all."""
        return self._reduce(texts[0] if texts else None, lambda one, other: one or other)

    def report(self, prices: Array, phase: str = "round") -> None:
        """Record a round at the agents' last solutions, and these prices. It is judged here, whatever the method."""
        data, prices = self.coupling_data, self._vector("prices", prices) / self._price_unit
        sizes = data.weights * data.shares
        with self.outside_rounds("checks"):
            found = self.each(optimality, self.split(prices), self.split(sizes))
            totals, price_sums = self.row_sum(np.array([np.concatenate([reply.values for reply in found]), prices]))
            mismatch, mean_prices = totals - data.rhs, price_sums / self.members
            costs, failures = np.array([reply.cost for reply in found]), [reply.failure for reply in found]
            parts = [np.abs(costs).sum(), np.abs(prices / sizes).sum(), prices @ (mismatch / self.members)]
            parts += [sum(reply.barrier_cost for reply in found), sum(failure is not None for failure in failures)]
            errors = [*(reply.dual_error for reply in found), *np.abs((prices - mean_prices) / sizes)]
            sums, (dual_error, consensus) = self.agree(parts, [np.max(errors), self.consensus_of(mismatch)])
        cost_size, price_size, worth, barrier_cost, failed = sums
        cost_size = max(data.cost_scale * cost_size, _LEAST_COST)
        level = max(price_size / max(data.entry_count, 1), min(cost_size, 1.0))
        stationarity = float(np.max([dual_error / level, (abs(worth) + barrier_cost) / cost_size]))
        self.record(float(costs.sum()), mismatch, mean_prices, consensus, stationarity, phase, not failed)
        if failed and self.running:
            named = zip(self.names, failures, strict=True)
            cause = self.first([f"{name}, {failure.message}" for name, failure in named if failure])
            self.end("failed", f"The method diverged, or met a local problem without a solution. In {cause}.")

    def consensus_of(self, mismatch: Array) -> float:
        """Return the largest of these entries of the scaled mismatch, as it is held against the tolerance."""
        return consensus_of(mismatch, self.coupling_data.row_units)

    def record(
        self, cost: float, mismatch: Array, prices: Array, consensus: float, dual: float, phase: str, final: bool
    ) -> None:
        """Record a round of the scaled problem that the method has judged itself. Only a `final` one can be optimal.

        `cost` is that of the agents here. `consensus` and the stationarity `dual` are the largest over all agents.
        """
        raise NotImplementedError

    def end(self, status: Status, message: str) -> None:
        """Give up, as "failed" or "infeasible"."""
        if status not in ("failed", "infeasible"):
            raise InputError(f"A method can end a run as failed or infeasible, not as {status!r}.")
        self._end(status, message)

    def review_scale(self, only_if_due: bool = False) -> None:
        """Ask whether the scale is why the method is stuck. If so, the run ends, and begins again on a better one."""
        raise NotImplementedError

    def _end(self, status: Status, message: str) -> None:
        raise NotImplementedError

    def _reduce(self, value: Reply, combine: Callable[[Reply, Reply], Reply]) -> Reply:
        return value

    def outside_rounds(self, purpose: Literal["setup", "checks"]) -> AbstractContextManager[None]:
        """Count the messages in this block apart from the rounds, and keep them off the simulated clock."""
        raise NotImplementedError

    def _vector(self, name: str, entries: Any) -> Array:
        if np.shape(entries)[-1:] != self.rows.shape:
            raise InputError(f"The {name} need {len(self.rows)} entries, but have the shape {np.shape(entries)}.")
        return np.asarray(entries, float)

    def _messages(self, lists: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        if any(not hasattr(items, "__len__") or len(items) != len(self.names) for items in lists):
            raise InputError(f"each needs lists with an item for each of {len(self.names)} agents, as split returns.")
        return list(zip(*lists, strict=True)) if lists else [()] * len(self.names)


def _sums_and_maxima(one: tuple[Any, Any], other: tuple[Any, Any]) -> tuple[Any, Any]:
    return one[0] + other[0], np.maximum(one[1], other[1])


class Coordinated(DecomposedProblem):
    def __init__(self, run: Run, scaled: bool) -> None:
        super().__init__(CouplingData.each_of(run, [range(len(run.agents))])[0], scaled)
        self._agents, self._monitor = run.agents, run.monitor

    @property
    def running(self) -> bool:
        return self._monitor.verdict is None

    def each(self, function: Callable[..., Reply], *lists: Sequence[Any]) -> list[Reply]:
        return self._agents.trip(function, dict(enumerate(self._messages(lists))))

    def try_each(self, function: Callable[..., Reply], *lists: Sequence[Any]) -> list[Reply | None]:
        replies = self._agents.trip_once(function, self._messages(lists))
        self.missed += len(self.names) - len(replies)
        return [replies.get(number) for number in range(len(self.names))]

    def row_sum(self, entries: Array, wait: bool | None = None) -> Array:
        entries = self._vector("terms of a row_sum", entries)
        if entries.ndim > 1:
            return np.array([self.row_sum(vector) for vector in entries])
        return self._agents.total([entries])[self.rows]

    def record(
        self, cost: float, mismatch: Array, prices: Array, consensus: float, dual: float, phase: str, final: bool
    ) -> None:
        by_row = -self._agents.scaling.rhs  # which stays in a row that no agent enters
        by_row[self.rows] = mismatch
        row_prices = self._agents.total([prices / self.members]) / self.coupling_data.cost_scale
        self._monitor.record(cost, by_row, dual, row_prices, phase, final)

    def review_scale(self, only_if_due: bool = False) -> None:
        self._monitor.review_scale(only_if_due)

    def _end(self, status: Status, message: str) -> None:
        self._monitor.end(status, message)

    def outside_rounds(self, purpose: Literal["setup", "checks"]) -> AbstractContextManager[None]:
        return self._agents.traffic.counting(purpose)
