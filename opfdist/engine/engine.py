"""The engine: it holds the agents and their workers, and keeps the time and the counts of each run.

A *run* answers one call of the user's. It may take many solves, which drivers ask for. The agents outlive a run, so
the next one finds their models, derivative plans and symbolic factors ready.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Self

import pandas as pd
from threadpoolctl import ThreadpoolController

from opfdist.collector import collector_paused
from opfdist.engine.formulation import Formulation
from opfdist.engine.request import Request
from opfdist.engine.result import AnyResult
from opfdist.engine.solve import Outcome, Solve
from opfdist.engine.watching import Keeper
from opfdist.methods.base import WarmStart, require_variables
from opfdist.methods.monitor import Round, Verdict
from opfdist.options import FilePath
from opfdist.runtime.agents import Agents
from opfdist.runtime.interrupts import deferred_interrupts, interrupted
from opfdist.runtime.launch import BuildAgents, open_runtime
from opfdist.words import counted

MakeKeeper = Callable[[Formulation, Agents], Keeper]
Heed = Callable[[str, bool], None]  # gets each note on the findings, and whether they are those of an optimum

_COLUMNS = [column.name for column in fields(Round)]
_RUNNING_TOTALS = (
    *("iteration", "seconds", "simulated_seconds"),
    *("floats_sent", "floats_to_agents", "floats_from_agents", "round_trips"),
)
_LIMITED_STAGES = ("solve", "bound")  # those that the time limit is for


@dataclass
class Clock:
    """Wall time by stage."""

    started: float = field(default_factory=time.perf_counter)
    stages: dict[str, float] = field(default_factory=lambda: {"read": 0.0, "build": 0.0, "solve": 0.0})

    def lap(self, stage: str) -> None:
        """Charge a stage with the time that no stage has yet."""
        self.stages[stage] += self.seconds()["total"] - sum(self.stages.values())

    def seconds(self) -> dict[str, float]:
        return {**self.stages, "total": time.perf_counter() - self.started}


class Totals(NamedTuple):
    """What the solves of a run have taken so far."""

    solves: int = 0
    iterations: int = 0
    floats_sent: int = 0
    round_trips: int = 0
    simulated_seconds: float = 0.0

    def since(self, earlier: "Totals") -> "Totals":
        return Totals(*(now - then for now, then in zip(self, earlier, strict=True)))  # type: ignore[arg-type]

    def in_words(self) -> str:
        return f"{counted(self.solves, 'solve')} of {self.iterations} rounds in all"


class Effort(NamedTuple):
    """Some solves of a run: their totals, and their rounds with the number of each one's step."""

    totals: Totals
    histories: Sequence[tuple[int, Sequence[Round]]]

    def since(self, earlier: "Effort") -> "Effort":
        return Effort(self.totals.since(earlier.totals), self.histories[len(earlier.histories) :])

    def to_plain(self) -> dict[str, Any]:
        histories = [(step, [vars(row) for row in rounds]) for step, rounds in self.histories]
        return {"totals": self.totals._asdict(), "histories": histories}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Effort":
        histories = [(step, [Round(**row) for row in rounds]) for step, rounds in plain["histories"]]
        return cls(Totals(**plain["totals"]), histories)


class Engine:
    """Runs one method, with one set of options, on any number of problems in turn. Close it to end its workers."""

    def __init__(self, request: Request) -> None:
        self.request, self._resources = request, ExitStack()
        self._build: BuildAgents | None = None
        self._agents: Agents | None = None
        self._threads: ThreadpoolController | None = None
        self.clock, self.totals = Clock(), Totals()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End the workers. A later run starts new ones."""
        self._build = self._agents = None
        self._resources.close()

    @contextmanager
    def running(self, make_keeper: MakeKeeper | None = None, resume: FilePath | None = None) -> Iterator[None]:
        """Begin a run. Its first solve gets a keeper from `make_keeper`, and may so have a checkpoint.

        Until there are agents, nothing can be lost, so Ctrl-C acts at once. From then on it only sets `interrupted()`.
        """
        self.clock, self.totals, self._make_keeper = Clock(), Totals(), make_keeper
        self.resume = resume  # the checkpoint that this run goes on from
        self._histories: list[tuple[int, Sequence[Round]]] = []  # of each solve, with the number of its step
        self._steps, self._depth, self._shows_steps, self._is_deferring = 0, 0, False, False
        self._max_iter = self.request.settings.max_iter or self.request.method.max_iter
        self._threads = self._threads or ThreadpoolController()
        if self._agents is not None:
            self._agents.traffic.other = dict.fromkeys(self._agents.traffic.other, 0)
            self._agents.incidents.clear()
        try:
            with self._threads.limit(limits=1), ExitStack() as self._signals:
                if self._build is None:
                    runtime = open_runtime(self.request.placement, self.request.method.is_central)
                    self._build = self._resources.enter_context(runtime)
                yield
        except BaseException:
            self.close()  # a driver may have left the models half changed
            raise

    @property
    def has_workers(self) -> bool:
        """Whether other processes may be running for it."""
        placement = self.request.placement
        is_asked = placement.cluster is not None or (placement.workers or 1) > 1
        return is_asked or (self._agents is not None and self._agents.remote)

    @property
    def has_checkpoint(self) -> bool:
        return self.resume is not None or self.request.controls.checkpoint is not None

    def forgo_keeper(self) -> None:
        """Leave this run's checkpoint to a driver, which keeps more than one solve in it."""
        self._make_keeper = None

    def effort(self) -> Effort:
        return Effort(self.totals, tuple(self._histories))

    def count_in(self, effort: Effort) -> None:
        """Add solves that ran in another process, or before a checkpoint."""
        self.totals = Totals(*(now + more for now, more in zip(self.totals, effort.totals, strict=True)))  # type: ignore[arg-type]
        if effort.histories:
            shift = self._steps + 1 - effort.histories[0][0]
            self._histories += [(step + shift, rounds) for step, rounds in effort.histories]
            self._steps = self._histories[-1][0]

    @property
    def agents(self) -> Agents:
        assert self._agents is not None
        return self._agents

    def agents_for(self, formulation: Formulation) -> Agents:
        """Return the agents, once they hold this problem."""
        assert self._build is not None
        with collector_paused():
            if self._agents is None:
                self._agents, sigma = self._build(formulation.problem), self.request.settings.sigma
                if sigma and "sigma" in self.request.method.options:
                    require_variables(self._agents, sigma)
            elif self._agents.problem is not formulation.problem:
                self._agents.restate(formulation.problem)
        if not self._is_deferring:
            self._is_deferring = True
            self._signals.enter_context(deferred_interrupts())
        return self._agents

    def solve(
        self,
        formulation: Formulation,
        warm: WarmStart | None = None,
        max_iter: int | None = None,
        wants_diagnosis: bool = True,
    ) -> Outcome:
        """Solve once, in the time that is left. `max_iter` may lower the user's cap on the rounds."""
        agents, make_keeper, self._make_keeper = self.agents_for(formulation), self._make_keeper, None
        keeper = make_keeper(formulation, agents) if make_keeper else Keeper()
        self.clock.lap("build")
        settings, left = self.request.settings, self.seconds_left()
        if max_iter is not None or left != (settings.time_limit or math.inf):
            rounds = min(max_iter or self._max_iter, self._max_iter)
            settings = replace(settings, max_iter=rounds, time_limit=settings.time_limit and max(left, 1e-9))
        solve = Solve(formulation, agents, replace(self.request, settings=settings), keeper, wants_diagnosis)
        with self.step(is_shown=False):
            outcome = solve.run(warm)
            self._histories.append((self._steps, outcome.history))
        traffic = agents.traffic
        self.totals = Totals(
            self.totals.solves + 1,
            self.totals.iterations + len(outcome.history),
            self.totals.floats_sent + traffic.to_agents + traffic.from_agents,
            self.totals.round_trips + traffic.round_trips,
            self.totals.simulated_seconds + traffic.simulated_seconds,
        )
        self.clock.stages["solve"] += solve.seconds
        return outcome

    @contextmanager
    def step(self, is_shown: bool = True) -> Iterator[None]:
        """Count the solves in this block as one `step` of the history, unless an outer block already does."""
        self._steps += self._depth == 0
        self._depth, self._shows_steps = self._depth + 1, self._shows_steps or is_shown
        try:
            yield
        finally:
            self._depth -= 1

    @contextmanager
    def spending(self, stage: str) -> Iterator[float]:
        """Charge the block's time to a stage. Yield the moment at which the time is up, by `time.monotonic`."""
        started, stages = time.monotonic(), self.clock.stages
        try:
            yield started + self.seconds_left()
        finally:
            stages[stage] = stages.get(stage, 0.0) + time.monotonic() - started

    def seconds_left(self) -> float:
        spent = sum(self.clock.stages.get(stage, 0.0) for stage in _LIMITED_STAGES)
        return (self.request.settings.time_limit or math.inf) - spent

    def stop(self, last: Outcome | None = None) -> Verdict | None:
        """Return why no further solve may begin, if so: Ctrl-C, the time limit, or what stopped the `last` one."""
        if interrupted() or (last and last.status == "interrupted"):
            return Verdict("interrupted", "Interrupted.")
        if self.seconds_left() <= 0 or (last and last.status == "time_limit"):
            return Verdict("time_limit", f"The time limit of {self.request.settings.time_limit:g} s ran out.")
        return None

    def result(
        self, outcome: Outcome, kind: type[AnyResult], is_lazy: bool = False, heed: Heed = lambda *_: None
    ) -> AnyResult:
        """Return a run's result, with the rounds and messages of all its solves.

        A lazy one makes its tables when they are first read. That must need no agent, and leave the objective as it is.
        """
        formulation, agents, totals = outcome.formulation, self.agents, self.totals
        histories, incidents = self._histories, tuple(agents.incidents)
        shows_steps = self._shows_steps or len(histories) > 1

        def late_fields() -> dict[str, Any]:
            findings, history = outcome.answer.findings(), _joined_history(histories, shows_steps)
            if findings.tie_break:
                history["objective"] -= findings.tie_break
            for note in findings.notes:
                heed(note, outcome.is_optimal)
            return {
                "message": " ".join(filter(None, [outcome.message, findings.headline if outcome.is_optimal else ""])),
                "violation": findings.violation.absolute,
                "relative_violation": findings.violation.relative,
                "notes": tuple(dict.fromkeys([*formulation.notes, *findings.notes, *outcome.notes])) + incidents,
                "extras": findings.extras | outcome.extras,
                "tables": findings.tables | outcome.tables | {"history": history},
            }

        with collector_paused():
            late = {"message": ""} if is_lazy else late_fields()
        result = kind(
            status=outcome.status,
            case=formulation.case,
            method=self.request.method.name,
            model=formulation.model,
            regions=formulation.regions,
            iterations=totals.iterations,
            objective=outcome.objective - (0.0 if is_lazy else outcome.answer.findings().tie_break),
            consensus=outcome.consensus,
            floats_sent=totals.floats_sent,
            round_trips=totals.round_trips,
            **{f"floats_{purpose}": count for purpose, count in agents.traffic.other.items()},  # type: ignore[arg-type]
            simulated_seconds=None if agents.network is None else totals.simulated_seconds,
            scaling=outcome.scaling,
            options=self.request.recorded | {"tol": outcome.tol, "max_iter": self._max_iter},
            state=outcome.state,
            seconds=self.clock.seconds(),
            **late,
        )
        if is_lazy:
            result.defer(late_fields)
        return result


def _joined_history(histories: Sequence[tuple[int, Sequence[Round]]], shows_steps: bool) -> pd.DataFrame:
    """Return all rounds, with totals that run on from one solve to the next."""
    rows: list[dict[str, Any]] = []
    for step, history in histories:
        before = {name: rows[-1][name] for name in _RUNNING_TOTALS} if rows else {}
        for row in map(vars, history):
            rows.append(row | {name: row[name] + total for name, total in before.items()} | {"step": step})
    return pd.DataFrame(rows, columns=[*_COLUMNS, "step"] if shows_steps else _COLUMNS)
