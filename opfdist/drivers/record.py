"""Puts together the results of many solves: cells into a chunk of time, and chunks into the answer of a run.

A chunk is the unit in which a long run is stored. Its tables go to disk at once, and into the checkpoint.
"""

import math
import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.cells.cell import Key, with_period
from opfdist.dimensions.periods.timeline import outer_key
from opfdist.dimensions.scenarios.dimension import cvar
from opfdist.drivers.task import answer_of
from opfdist.engine.engine import Effort, Engine
from opfdist.engine.formulation import Findings
from opfdist.engine.solve import Outcome
from opfdist.engine.tables import LONG, Tables, joined
from opfdist.errors import InputError, warn
from opfdist.formats.atomic import write_bytes
from opfdist.formats.checkpoint import CheckpointFile, Identity, chunk_path, read_checkpoint, remove_chunks
from opfdist.formats.results.chunks import Chunk, ChunkFile, Spool, SpooledTable, chunk_bytes
from opfdist.methods.base import WarmStart
from opfdist.opf.case import Change
from opfdist.opf.limits import summed_totals
from opfdist.opf.problem import CellAnswer, CellProblem, Shares
from opfdist.problem.violation import Violation
from opfdist.progress import progress_bar
from opfdist.region_agent.answers import BindingLimit
from opfdist.words import counted

_CHUNK_BUSES = 100_000  # over all its periods. The tables of such a chunk take about 30 MB
_LONGEST_CHUNK = 960  # periods
_SMALL_TABLES = ("period", "step", "relaxed")  # these are always kept, and held in memory
_SUMS = ("generation_cost", "expected_cost", "periods", "periods_solved", "steps", "outages_in_problem")


def period_of(key: Key) -> int:
    return int(dict(key)["period"])


def chunk_length(problem: CellProblem) -> int:
    """Return the periods of a chunk. The workers play no part in it, so that they cannot change the answer."""
    return int(np.clip(_CHUNK_BUSES // problem.buses_a_period, 1, _LONGEST_CHUNK))


class Gathered:
    """The optima of cells from several solves, with the changes that the drivers inside have made for them."""

    def __init__(self) -> None:
        self.periods: list[int] = []
        self.shares: dict[Key, Shares] = {}
        self.tie_prices: dict[Key, Array] = {}
        self._limits: list[BindingLimit] = []
        self._changes: dict[type[Change], list[Change]] = {}

    def add(self, outcome: Outcome, given: CellProblem, places: Mapping[int, int]) -> None:
        """Take some periods of the answer to the `given` problem. `places` has their numbers there and here."""
        answer, new_key = answer_of(outcome), _moving(places)
        self.shares |= {new: shares for key, shares in answer.shares.items() if (new := new_key(key))}
        assert outcome.state is not None
        count, rows = len(answer.shares), given.rows_a_cell
        by_cell = zip(answer.shares, outcome.state.prices[: count * rows].reshape(count, rows), strict=True)
        self.tie_prices |= {new: prices for key, prices in by_cell if (new := new_key(key))}
        self._limits += [limit._replace(key=new) for limit in answer.limits if (new := new_key(limit.key))]
        for change in answer.problem.applied_changes[len(given.applied_changes) :]:
            self._changes.setdefault(type(change), []).append(change.moved(new_key))
        self.periods += places.values()

    def answer(self, problem: CellProblem, engine: Engine) -> CellAnswer:
        """Return the periods as if they had been solved at once. `problem` has just these, in the order of time."""
        new_key = _moving({period: place for place, period in enumerate(sorted(self.periods))})
        for kind, changes in self._changes.items():
            problem = problem.after(kind.joined(changes).moved(new_key))
        outers = {outer: rank for rank, outer in enumerate(dict.fromkeys(map(outer_key, self.shares)))}
        keys = sorted(self.shares, key=lambda key: (outers[outer_key(key)], period_of(key)))
        shares = {new: self.shares[key] for key in keys if (new := new_key(key))}
        limits = [limit._replace(key=new) for limit in self._limits if (new := new_key(limit.key))]
        return CellAnswer(problem, engine.agents, shares, limits, len(engine.agents.problem.rhs))


def _moving(places: Mapping[int, int]) -> Callable[[Key], Key | None]:
    return lambda key: with_period(key, places[period_of(key)]) if period_of(key) in places else None


def with_verdicts(found: Findings, statuses: str | Sequence[str]) -> Findings:
    """Add each period's status, and how many are solved."""
    if "period" not in found.tables:
        return found
    period = found.tables["period"].assign(status=statuses)
    solved = period["time"][period["status"] == "optimal"].nunique()
    return replace(found, tables=found.tables | {"period": period}, extras=found.extras | {"periods_solved": solved})


def objective_of(found: Findings) -> float:
    """Return the value that the models would give to the solved periods of these findings."""
    if "period" not in found.tables:
        return math.nan
    mean = found.extras.get("expected_cost", found.tables["period"]["objective"].sum(min_count=1))
    risk = found.extras.get("risk_weight", 0.0) * (found.extras.get("cvar", mean) - mean)
    return float(mean + risk + found.tie_break)


def in_order(table: pd.DataFrame) -> pd.DataFrame:
    """Sort rows by scenario, as the user has listed them, and then by time."""
    scenarios = pd.factorize(table["scenario"])[0] if "scenario" in table else np.zeros(len(table))
    return table.take(np.lexsort([pd.DatetimeIndex(table["time"]).asi8, scenarios])).reset_index(drop=True)


def chunk_of(found: Findings, effort: Effort, consensus: float, state: WarmStart | None = None, **more: Any) -> Chunk:
    figures = {
        "extras": found.extras,
        "notes": found.notes,
        "violation": [found.violation.absolute, found.violation.relative],
        "consensus": consensus,
        "tie_break": found.tie_break,
        "headline": found.headline,
        "effort": effort.to_plain(),
    }
    return Chunk(found.extras["periods"], found.tables, figures | more, state)


@dataclass(frozen=True)
class Keeping:
    """What the application says about a run's record."""

    marks: Callable[[CellProblem], dict[str, float]] = lambda _: {}  # by which a checkpoint knows its problem
    tables: Collection[str] | None = None  # those to keep; by default all


class Record:
    """The chunks of a run so far, in the order of time."""

    def __init__(
        self,
        engine: Engine,
        keeping: Keeping,
        times: pd.DatetimeIndex,
        cvar_level: float | None,
        has_checkpoint: bool = True,
    ) -> None:
        self._engine, self._keeping, self._times, self._cvar_level = engine, keeping, times, cvar_level
        self._spool, self._checkpoint = Spool(), engine.request.controls.checkpoint if has_checkpoint else None
        self._resume_from = engine.resume if has_checkpoint else None
        engine.forgo_keeper()
        self.periods = self.resumed = 0  # those that are done, and those of them that came from a checkpoint
        self.advance: Callable[[int], object] = lambda _: None  # moves the progress bar on by so many periods
        self._last_gens: pd.DataFrame | None = None

    @property
    def last(self) -> ChunkFile | None:
        return self._spool.files[-1] if self._spool.files else None

    @property
    def consensus(self) -> float:
        return max((file.figures["consensus"] for file in self._spool.files), default=math.nan)

    def open(self, sample: CellProblem, length: int, most: int) -> None:
        """Begin the checkpoint, and take up to `most` periods from the one to resume.

        `sample` is a part of the problem that the agents can hold, and `length` is that of a chunk.
        """
        engine, resume = self._engine, self._resume_from
        if self._checkpoint is None and resume is None:
            return
        marks = self._keeping.marks(sample) | {"chunks": length, "periods": len(self._times)}
        title = f"{sample.case} ({sample.model}, {counted(sample.regions, 'region')})"
        identity = Identity(title, engine.request.method.name, marks)
        if resume is not None:
            read_checkpoint(source := os.path.expanduser(resume)).require_problem(identity)
            self._resume(source, most)
        if self._checkpoint is not None:
            target = os.path.expanduser(self._checkpoint)
            if resume is not None and os.path.exists(target) and os.path.samefile(source, target):
                return
            remove_chunks(target)
            CheckpointFile(target, identity).write_for_chunks()
            for number, file in enumerate(self._spool.files):
                self._save(number, file.path.read_bytes())

    def _resume(self, checkpoint: str, most: int) -> None:
        while (path := chunk_path(checkpoint, len(self._spool.files))).is_file():
            if self.periods + (file := ChunkFile(path)).periods > most:
                break
            self._spool.add(path.read_bytes())
            self._engine.count_in(Effort.from_plain(file.figures["effort"]))
            self.periods = self.resumed = self.periods + file.periods
        if self.last is not None and "gen" in self.last.rows:
            self._last_gens = self.last.table("gen")

    def add(self, chunk: Chunk, is_whole: bool = True) -> None:
        """Only a chunk that `is_whole` goes into the checkpoint, so that a resumed run cuts the same chunks."""
        kept = self._keeping.tables
        tables = {
            name: table
            for name, table in chunk.tables.items()
            if kept is None or name in (*kept, *_SMALL_TABLES) or "time" not in table
        }
        if "gen" in tables:
            tables["gen"] = self._last_gens = self._with_ramps(tables["gen"], chunk.figures["extras"]["step_hours"])
        content = chunk_bytes(replace(chunk, tables=tables))
        if is_whole:
            self._save(len(self._spool.files), content)
        self._spool.add(content)
        self.periods += chunk.periods

    def _save(self, number: int, content: bytes) -> None:
        if self._checkpoint is not None:
            try:
                write_bytes(chunk_path(os.path.expanduser(self._checkpoint), number), content)
            except InputError as error:  # a full disk does not end the run
                warn(f"No checkpoint was saved. {error}")

    def _with_ramps(self, gen: pd.DataFrame, hours: float) -> pd.DataFrame:
        """A period that was solved apart has not seen the one before it."""
        before = gen[:0] if self._last_gens is None else self._last_gens
        unit = [name for name in ("scenario", "gen") if name in gen]
        rows = joined([table[[*unit, "p_mw"]] for table in (before, gen)])
        change = rows.groupby(unit)["p_mw"].diff().to_numpy()[len(before) :] / hours
        return gen.assign(ramp_mw_per_h=np.where(gen["in_service"] & ~np.isnan(change), change, gen["ramp_mw_per_h"]))

    @contextmanager
    def showing_progress(self) -> Iterator[None]:
        with progress_bar("periods", len(self._times) - self.periods, " periods") as self.advance:
            yield

    def opening(self) -> str:
        return f"Resumed after {counted(self.resumed, 'period')}. " if self.resumed else ""

    def findings(self) -> Findings:
        files = self._spool.files
        if not files:
            return Findings(Violation(), {}, {"periods_solved": 0})
        figures, tables = [file.figures for file in files], self._tables()
        extras = _summed_extras([chunk["extras"] for chunk in figures])
        if self._cvar_level is not None and "scenarios" in tables:
            costs, probabilities = tables["scenarios"][["cost", "probability"]].to_numpy().T
            extras["cvar"] = cvar(costs, probabilities, self._cvar_level)
        return Findings(
            Violation.worst(Violation(*chunk["violation"]) for chunk in figures),
            tables,
            extras | ({"chunks": len(files)} if len(self._times) > LONG else {}),
            _distinct_notes([note for chunk in figures for note in chunk["notes"]]),
            tie_break=sum(chunk["tie_break"] for chunk in figures),
            headline=_common_sentences([chunk["headline"] for chunk in figures if chunk["extras"]["periods_solved"]]),
        )

    def _tables(self) -> dict[str, pd.DataFrame]:
        files, tables = self._spool.files, Tables()
        first_times = self._times[np.cumsum([0, *(file.periods for file in files[:-1])])]
        has_times = {name: file.has_times(name) for file in files for name in file.rows}
        for name in has_times:
            table = SpooledTable(self._spool, name, first_times)
            if not has_times[name]:
                tables[name] = _summed_table(name, list(table.parts()))
            elif name in _SMALL_TABLES or len(self._times) <= LONG:
                tables[name] = in_order(table.load())
            else:
                tables[name] = table
        return tables if len(self._times) > LONG else dict(tables)


def _summed_table(name: str, parts: list[pd.DataFrame]) -> pd.DataFrame:
    """A table without times holds sums over the periods, for whatever its first column names."""
    if name == "totals":
        return summed_totals(parts)
    rows = joined(parts)
    how = {
        name: "sum" if rows[name].dtype.kind == "f" and name != "probability" else "first" for name in rows.columns[1:]
    }
    return rows.groupby(rows.columns[0], sort=False, as_index=False).agg(how)


def _summed_extras(by_chunk: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Energies and costs add up, and powers and prices are means. Of any other figure, the largest counts."""
    extras: dict[str, Any] = {}
    for name in dict.fromkeys(name for chunk in by_chunk for name in chunk):
        values, weights = zip(
            *((chunk[name], chunk["periods_solved"]) for chunk in by_chunk if name in chunk), strict=True
        )
        if name in _SUMS or name.endswith(("_mwh", "_mvah", "_passes", "_solves", "_objective")):
            extras[name] = sum(values)
        elif name.endswith(("_mw", "_mva", "_price")):
            extras[name] = float(np.average(values, weights=weights))
        else:
            extras[name] = max(values)
    return extras


def _distinct_notes(notes: Sequence[str]) -> tuple[str, ...]:
    """Of notes that begin alike and differ in their figures, the first stands for all."""
    alike: dict[str, dict[str, None]] = {}
    for note in notes:
        alike.setdefault(note.partition(", ")[0], {})[note] = None
    more = " That is of one chunk of the run, and later ones have more."
    return tuple(next(iter(texts)) + (more if len(texts) > 1 else "") for texts in alike.values())


def _common_sentences(texts: Sequence[str]) -> str:
    """What one chunk says is true of the run only if all say it."""
    sentences = [[f"{sentence.removesuffix('.')}." for sentence in text.split(". ") if sentence] for text in texts]
    return " ".join(sentence for sentence in sum(sentences[:1], []) if all(sentence in other for other in sentences))
