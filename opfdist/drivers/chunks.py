"""Periods that nothing links are solved apart: a long profile always, and a short one if it fails as a whole.

The profile is cut into chunks. A chunk's answer depends only on its own periods and on the examples, so it is the same
in whichever process it is solved, and after a resumed run too.
"""

import math
import multiprocessing
import os
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, wait
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace

import cloudpickle
import numpy as np
import pandas as pd

from opfdist.collector import collector_paused
from opfdist.dimensions.options import Statement
from opfdist.dimensions.periods.timeline import Picked
from opfdist.drivers.batches import Batches, Guide, Stopped, Triage, batch_size
from opfdist.drivers.record import Keeping, Record, chunk_length, chunk_of, objective_of
from opfdist.drivers.task import Solver, Task
from opfdist.engine.controls import Controls
from opfdist.engine.engine import Effort, Engine
from opfdist.engine.formulation import Answer, Findings
from opfdist.engine.request import Request
from opfdist.engine.solve import Outcome
from opfdist.engine.tables import LONG
from opfdist.errors import InputError
from opfdist.formats.checkpoint import read_checkpoint
from opfdist.formats.results.chunks import Chunk
from opfdist.methods.monitor import Status, Verdict
from opfdist.opf.problem import CellProblem
from opfdist.opf.whole import WholeCase
from opfdist.runtime.placement import usable_cores
from opfdist.runtime.processes import may_fork
from opfdist.words import counted, listed

MakeSolver = Callable[[Engine], Solver]  # the drivers inside this one, with no memory of earlier solves

_MOST_EXAMPLES, _PERIODS_AN_EXAMPLE = 240, 12
_MOST_WORKERS = 8  # unless the user asks for more. Beyond it, this process cannot store the chunks as fast
_CHUNKS_A_WORKER = 2  # the fewest that repay its start


def with_chunks(
    solve_at_once: Solver, make_solver: MakeSolver, engine: Engine, statement: Statement, keeping: Keeping
) -> Solver:
    """The solver that this returns gives each period its own verdict, if nothing links them."""

    def solve(task: Task) -> Outcome:
        problem, has_own_start = task.problem, task.start is not None and not task.is_guess
        may_go_apart = task.may_go_apart and len(problem.times) > 1 and not statement.bound
        is_long = len(problem.times) > LONG and not (has_own_start or _asks_for_one_solve(engine, statement))
        if may_go_apart and is_long and not problem.links_periods(engine.agents_for):
            return _Apart(make_solver, engine, problem, keeping, statement.cvar).run()
        if engine.has_checkpoint and statement.outages is not None and not statement.no_screening:
            raise InputError("checkpoint and resume apply to a single solve, or to a long run. Give no_screening.")
        outcome = solve_at_once(task)
        has_failed = outcome.status in ("infeasible", "failed") and bool(outcome.answer.findings().tables)
        if not (may_go_apart and has_failed) or engine.stop() or problem.links_periods(engine.agents_for):
            return outcome
        apart = _Apart(make_solver, engine, problem, keeping, statement.cvar, is_second_try=True).run()
        if apart.is_stopped or apart.is_optimal:
            return apart if apart.is_optimal else outcome
        verdict = _verdict(apart.answer.findings())[1]
        message = " ".join([outcome.message, verdict, *_remedies(outcome.tables, is_advised=True)])
        return replace(apart, message=message, state=outcome.state, tables=outcome.tables)

    return solve


def _asks_for_one_solve(engine: Engine, statement: Statement) -> bool:
    """Blocks of time, and a checkpoint that holds a single point, are those of one problem."""
    is_single = engine.resume is not None and not read_checkpoint(os.path.expanduser(engine.resume)).has_chunks
    return statement.time_blocks is not None or is_single


@dataclass(frozen=True)
class _Job:
    """All that another process needs to solve one chunk."""

    run: str  # a worker keeps its models for as long as this stays the same
    request: Request
    make_solver: MakeSolver
    problem: CellProblem
    size: int  # of a batch
    guide: Guide


_kept = threading.local()  # by each thread that does jobs


def _do(sent: bytes) -> Chunk:
    job: _Job = cloudpickle.loads(sent)
    if getattr(_kept, "run", None) != job.run:
        _kept.run, _kept.engine = job.run, Engine(job.request)
        _kept.triage = Triage(_kept.engine)
    with _kept.engine.running():
        batches = Batches(
            job.make_solver(_kept.engine), _kept.engine, _kept.triage, job.size, 1 if job.problem.regions == 1 else None
        )
        return _solved(batches, _kept.engine, job.problem, len(job.problem.times), job.guide)


def _solved(batches: Batches, engine: Engine, problem: CellProblem, count: int, guide: Guide) -> Chunk:
    before = engine.effort()
    with collector_paused():
        found = batches.findings(problem, list(range(count)), guide)
    return chunk_of(found, engine.effort().since(before), batches.consensus)


class _Apart:
    def __init__(
        self,
        make_solver: MakeSolver,
        engine: Engine,
        problem: CellProblem,
        keeping: Keeping,
        cvar_level: float | None,
        is_second_try: bool = False,
    ) -> None:
        self._make_solver, self._engine, self._problem = make_solver, engine, problem
        self._count, self._is_second_try = len(problem.times), is_second_try
        self._size = min(batch_size(problem), chunk_length(problem), self._count)
        self._length = chunk_length(problem) // self._size * self._size
        self._record = Record(engine, keeping, problem.times, cvar_level, has_checkpoint=not is_second_try)
        self._triage, self._last = Triage(engine), list[Outcome]()
        # Where this process does all the chunks, each batch is shared among the workers by its blocks of time.
        placement = engine.request.placement
        is_asked = placement.cluster is not None or (placement.workers or 1) > 1
        self._blocks = None if problem.regions > 1 or (is_asked and not self._may_send()) else 1

    def _may_send(self) -> bool:
        """Whole chunks can go to other processes, unless their agents must stay put or their rounds are watched."""
        placement, callback = self._engine.request.placement, self._engine.request.controls.callback
        is_watched = callback is not None and not getattr(callback, "is_display", False)
        if is_watched or placement.pin or not isinstance(self._problem, WholeCase):
            return False
        return self._count > self._length and (placement.cluster is not None or may_fork())

    def run(self) -> Outcome:
        record, stop = self._record, None
        record.open(self._problem.after(Picked([0])), self._length, self._count)
        try:
            with record.showing_progress(), self._triage.engine, closing(self._chunks(self._guide())) as chunks:
                for chunk in chunks:
                    record.add(chunk)
                    record.advance(chunk.periods)
        except Stopped as stopped:
            stop = stopped.verdict
        found = record.findings()
        status, message = (stop.status, self._stopped(stop)) if stop else _verdict(found)
        if stop is None:
            message = " ".join([message, *_common_limits(found.tables), *_remedies(found.tables)])
        if not self._last:  # it was stopped before its first solve
            self._last.append(self._engine.solve(self._problem.after(Picked([0])), max_iter=1, wants_diagnosis=False))
        return replace(
            self._last[0],
            status=status,
            message=record.opening() + message,
            answer=Answer(found),
            state=None,
            objective=objective_of(found),
            consensus=record.consensus,
            extras={},
            notes=(),
            tables={},
        )

    def _stopped(self, stop: Verdict) -> str:
        advice = " Go on with resume." if self._engine.request.controls.checkpoint is not None else ""
        return f"Stopped after {self._record.periods:,} of {self._count:,} periods. {stop.message}{advice}"

    def _batches(self) -> Batches:
        return Batches(self._make_solver(self._engine), self._engine, self._triage, self._size, self._blocks)

    def _guide(self) -> Guide:
        if self._is_second_try:
            return Guide()
        batches, wanted = self._batches(), min(self._count // _PERIODS_AN_EXAMPLE, _MOST_EXAMPLES)
        try:
            return batches.guide(self._problem, math.ceil(wanted / self._size) * self._size)
        finally:
            self._last += filter(None, [batches.last])

    def _chunks(self, guide: Guide) -> Generator[Chunk, None, None]:
        """Yield the chunks that the record lacks, in the order of time."""
        spans = deque(
            (start, min(start + self._length, self._count))
            for start in range(self._record.periods, self._count, self._length)
        )
        try:
            with self._executor(len(spans)) as (executor, width):
                yield from self._sent(executor, width, spans, guide) if executor else ()
        except BrokenExecutor:
            self._engine.agents.incidents.append("A worker was lost, so this process solved the remaining periods.")
        for start, stop in spans:
            batches, part = self._batches(), self._problem.after(Picked(list(range(start, stop))))
            try:
                yield _solved(batches, self._engine, part, stop - start, guide.between(start, stop))
            finally:
                self._last = self._last or list(filter(None, [batches.last]))

    def _sent(self, executor: Executor, width: int, spans: deque[tuple[int, int]], guide: Guide) -> Iterator[Chunk]:
        """Keep each worker busy, with few chunks waiting in memory. A span stays listed until its chunk is here."""
        engine, request, run = self._engine, self._engine.request, uuid.uuid4().hex
        request = replace(
            request,
            settings=replace(request.settings, time_limit=None),
            placement=replace(request.placement, workers=1, cluster=None),
            controls=Controls(),
            stated={},
            for_method=None,
        )
        pending: deque[Future[Chunk]] = deque()
        try:
            while spans:
                while len(pending) < min(len(spans), 2 * width):
                    start, stop = spans[len(pending)]
                    part = _without_sources(self._problem.after(Picked(list(range(start, stop)))))
                    job = _Job(run, request, self._make_solver, part, self._size, guide.between(start, stop))
                    pending.append(executor.submit(_do, cloudpickle.dumps(job)))
                while not pending[0].done():
                    with engine.spending("solve"):
                        wait([pending[0]], timeout=0.2)
                    if verdict := engine.stop():
                        raise Stopped(verdict)
                chunk = pending.popleft().result()
                engine.count_in(Effort.from_plain(chunk.figures["effort"]))
                spans.popleft()
                yield chunk
        finally:
            for future in pending:
                future.cancel()

    @contextmanager
    def _executor(self, chunks: int) -> Iterator[tuple[Executor | None, int]]:
        """Yield what does the chunks, and how many it does at once. None stands for this process."""
        placement = self._engine.request.placement
        count = min(placement.workers or min(usable_cores(), _MOST_WORKERS, chunks // _CHUNKS_A_WORKER), chunks)
        if self._may_send() and placement.cluster is not None:
            from opfdist.runtime.cluster import cluster_executor

            with cluster_executor(placement.cluster) as found:
                yield found
        elif self._may_send() and count > 1:
            with _forked(count) as executor:
                yield executor, count
        else:
            yield None, 1


@contextmanager
def _forked(count: int) -> Iterator[Executor]:
    others = set(multiprocessing.active_children())
    executor = ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _end_with, (os.getpid(),))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # Python's own, about the idle threads of libraries
        executor.submit(int)  # this starts them all
    workers = set(multiprocessing.active_children()) - others
    try:
        yield executor
    finally:
        for worker in workers:  # they hold nothing that is worth waiting for
            worker.kill()
        executor.shutdown()


def _end_with(parent: int) -> None:
    """Let a worker end when its parent is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _without_sources(problem: CellProblem) -> CellProblem:
    """Leave out the nets that the grid was read from, which may hold a year of profiles."""
    assert isinstance(problem, WholeCase)
    grid = problem.stated.grid
    members = {name: replace(member, origin=None, profile=None) for name, member in grid.members.items()}
    return problem.restated(replace(problem.stated, grid=replace(grid, origin=None, members=members)))


def _verdict(found: Findings) -> tuple[Status, str]:
    """Say how many periods have failed, and when."""
    period = found.tables["period"].drop_duplicates("time")
    failed = period[period["status"] != "optimal"]
    if failed.empty:
        return "optimal", f"Solved all {len(period):,} periods apart, since nothing links them."
    status: Status = failed["status"].mode().iloc[0]
    outcome = "no solution" if (failed["status"] == "infeasible").all() else "not been solved"
    sentences = [
        f"{len(failed):,} of {len(period):,} periods {'has' if len(failed) == 1 else 'have'} {outcome}: "
        f"{listed(_spells(failed), most=3)}."
    ]
    if len(failed) < len(period):
        sentences.append("The others are solved, and the totals are theirs.")
    return status, " ".join(sentences)


def _spells(failed: pd.DataFrame) -> list[str]:
    """Name each run of consecutive periods by the starts of its first and its last."""
    spells = failed["time"].groupby(np.cumsum(failed["period"].diff() != 1)).agg(["first", "last"])
    return [
        f"{first:%Y-%m-%d %H:%M}"
        + (
            ""
            if last == first
            else f" to {last:%H:%M}"
            if last.date() == first.date()
            else f" to {last:%Y-%m-%d %H:%M}"
        )
        for first, last in spells.itertuples(index=False)
    ]


def _common_limits(tables: Mapping[str, pd.DataFrame]) -> list[str]:
    if (relaxed := tables.get("relaxed")) is None or relaxed.empty:
        return []
    by_limit = relaxed.groupby(["element", "id", "quantity", "kind"], sort=False)["time"].nunique()
    sides = {"max": "too high", "min": "too low", "fixed": "off its set value"}
    common = [
        f"the {quantity} of {element} {number} is {sides[kind]} in {counted(count, 'period')}"
        for (element, number, quantity, kind), count in by_limit.nlargest(3).items()
    ]
    more = f" The table relaxed lists all {len(by_limit):,} limits." if len(by_limit) > len(common) else ""
    return [f"Most often, {listed(common)}.{more}"]


def _remedies(tables: Mapping[str, pd.DataFrame], is_advised: bool = False) -> list[str]:
    """A diagnosis that `is_advised` has already said whether shedding would help."""
    relaxed = tables.get("relaxed")
    broken = set() if relaxed is None else set(zip(relaxed["quantity"], relaxed["kind"], strict=True))
    sentences = []
    if ("voltage", "max") in broken:
        sentences.append("For an overvoltage, allow curtailment with --curtailment-cost, or taps with --control taps.")
    if ("voltage", "min") in broken:
        sentences.append("For an undervoltage, allow taps with --control taps, or shedding with --shed-cost.")
    if not is_advised and any(quantity in ("loading", "flow", "current") for quantity, _ in broken):
        sentences.append("For an overload, allow curtailment with --curtailment-cost, or shedding with --shed-cost.")
    if not is_advised and "capacity" in tables:
        sentences.append("Where generation cannot match the load, give --shed-cost or --curtailment-cost.")
    return sentences
