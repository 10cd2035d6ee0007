"""Solves periods that nothing links, a batch at a time, and gives each its own verdict.

A batch is one problem of many periods, which is far quicker than a solve for each. All batches have the same size, so
they share one model. A period starts from the optimum of the most similar *example*, a period that was solved first.

One period without a solution spoils its batch. So a batch that fails, or that looks like examples that have failed, is
solved for the least violation of its voltage bands and ratings. That shows which periods have no solution, and the
others go into a new batch. If that fails too, its periods are solved one by one.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.cells.cell import Cell, Key, with_period
from opfdist.dimensions.outages.dimension import Outages
from opfdist.dimensions.periods.timeline import Picked, Timeline
from opfdist.drivers.record import Gathered, in_order, period_of, with_verdicts
from opfdist.drivers.task import Solver, Task, answer_of
from opfdist.engine.controls import Controls
from opfdist.engine.engine import Engine
from opfdist.engine.formulation import Findings
from opfdist.engine.solve import Outcome
from opfdist.engine.tables import joined
from opfdist.grid.sizes import usual_cost
from opfdist.methods.base import LastOptimum, WarmStart
from opfdist.methods.monitor import Verdict
from opfdist.methods.registry import find_method
from opfdist.methods.settings import Settings
from opfdist.models.components.soft_limits import Overload, VoltageExcess
from opfdist.opf.case import Case, Dimension
from opfdist.opf.diagnosis import origin_of
from opfdist.opf.problem import CellAnswer, CellProblem, Shares
from opfdist.opf.whole import WholeCase
from opfdist.problem.violation import Violation
from opfdist.runtime.placement import Placement

_BATCH_BUSES = 3_000  # over all its periods. In a larger problem, the factor leaves the processor's cache
_LARGEST_BATCH = 96  # periods
_PATIENCE = 1.5  # a batch's first try may take this many times the rounds of a cold start
_FEATURES, _NEAR_FEATURES = 64, 16  # random mixtures of a period's data. A few keep the distances between periods
_CALM = -0.1  # below this stress no limit will begin to bind, so an example's multipliers can be trusted
_WATCHED_LIMITS = 100  # the tightest, for which a period's stress is guessed
_BROKEN = 1e-6  # per unit of voltage, or share of a rating
_COST_SHARE = 1e-4  # in the least violation, the cost only chooses among equals
_NO_MEANING = ("lam_p", "lam_q", "lam_energy", "lam_loss", "lam_congestion", "cost", "objective", "payment", "price")

Example = dict[Key, tuple[Shares, Array]]  # a period's cells as those of period 0, each with the prices at its ties


class Stopped(Exception):
    """Ctrl-C, the time limit or a lost worker has ended the run."""

    def __init__(self, verdict: Verdict) -> None:
        super().__init__(verdict)
        self.verdict = verdict


class Guide(NamedTuple):
    """What the examples tell of some periods."""

    examples: Sequence[Example] = ()
    nearest: Array | None = None  # for each period, the example that is most like it
    stress: Array | None = None  # for each period, a guess at how far it passes its tightest limit
    suspect_from: float = np.inf  # the stress at which a period is expected to have no solution
    patience: int | None = None  # the rounds that a batch's first try may take

    def between(self, start: int, stop: int) -> "Guide":
        nearest, stress = (None if rows is None else rows[start:stop] for rows in (self.nearest, self.stress))
        return self._replace(nearest=nearest, stress=stress)

    def start(self, periods: list[int], problem: CellProblem) -> WarmStart | None:
        """There is none if an example lacks a cell, as when screening has added an outage."""
        if self.nearest is None:
            return None
        found = [self.examples[self.nearest[periods[period_of(key)]]].get(with_period(key, 0)) for key in problem.keys]
        if not all(found):
            return None
        shares, prices = zip(*filter(None, found), strict=True)
        start = problem.start(shares, np.concatenate(prices))
        is_calm = self.stress is not None and self.stress[periods].max() < _CALM
        return LastOptimum(start.solutions, start.prices) if is_calm else start


def batch_size(problem: CellProblem) -> int:
    return int(np.clip(_BATCH_BUSES // problem.buses_a_period, 1, _LARGEST_BATCH))


class Batches:
    """Solves periods in batches of one `size`. `blocks` is the number of agents in time, by default as usual."""

    def __init__(self, solve: Solver, engine: Engine, triage: "Triage", size: int, blocks: int | None) -> None:
        self._solve, self._engine, self._triage, self._size, self._blocks = solve, engine, triage, size, blocks
        self.last: Outcome | None = None
        self.consensus = 0.0  # the worst of the optima

    def guide(self, problem: CellProblem, count: int) -> Guide:
        """Solve this many examples, spread over the periods by the golden ratio so that no time of day is favoured."""
        chosen = np.unique((np.arange(count) * (5**0.5 - 1) / 2 % 1 * len(problem.times)).astype(int))
        found = self.findings(problem, chosen.tolist(), Guide())
        examples: dict[int, Example] = {period: {} for period in self._solved.periods}
        if not examples:
            return Guide(stress=np.zeros(len(problem.times)), suspect_from=0.0)
        patience = int(_PATIENCE * self._most_rounds) + 5
        if problem.stated is None:  # only the owners know which periods are alike
            return Guide(patience=patience)
        for key, shares in self._solved.shares.items():
            examples[period_of(key)][with_period(key, 0)] = shares, self._solved.tie_prices[key]
        features = _features(problem.stated.dimension(Timeline))
        from scipy.spatial import KDTree

        nearest = KDTree(features[list(examples), :_NEAR_FEATURES]).query(features[:, :_NEAR_FEATURES])[1]
        known = np.sort([*examples, *self._overstepping.periods])
        stress, error = _stress(features, known, problem.times[known], found.tables)
        least = stress[self._overstepping.periods].min(initial=np.inf)
        least = min(least, -2 * error) if np.isfinite(least) else least
        is_telling = sum(stress[list(examples)] >= least) <= 2 * len(self._overstepping.periods)
        return Guide(list(examples.values()), nearest, stress, least if is_telling else np.inf, patience)

    def findings(self, problem: CellProblem, periods: list[int], guide: Guide) -> Findings:
        """Solve the periods, and return their tables. A failed period's rows hold the point where its solve ended."""
        self._run(problem, periods, guide)
        parts = [with_verdicts(_unsolved(found), status) for status, found in self._failed]
        if self._overstepping.periods:
            assert isinstance(problem, WholeCase)
            parts.append(with_verdicts(_unsolved(self._triage.findings(problem, self._overstepping)), "infeasible"))
        if not self._solved.periods:
            return _merged(parts, len(periods))
        solved = problem.after(Picked(sorted(self._solved.periods), self._blocks))
        found = with_verdicts(self._solved.answer(solved, self._engine).findings(), "optimal")
        found = replace(found, extras=found.extras | self._counts, notes=(*found.notes, *self._notes))
        return _merged([found, *parts], len(periods)) if parts else found

    def _run(self, problem: CellProblem, periods: list[int], guide: Guide) -> None:
        self._problem, self._guide, self._most_rounds = problem, guide, 0
        self._solved, self._overstepping, self._failed = Gathered(), Gathered(), list[tuple[str, Findings]]()
        self._counts, self._notes = Counter[str](), dict[str, None]()
        suspects, can_sort = list[int](), self._triage.applies_to(problem)
        if guide.stress is not None:
            periods = sorted(periods, key=guide.stress.__getitem__)  # so that the hard ones share a batch
            expected = sum(guide.stress[periods] < guide.suspect_from) if can_sort else len(periods)
            periods, suspects = periods[:expected], periods[expected:]
        for batch in self._cut(periods):
            suspects += [] if self._try(batch, guide.patience if can_sort else None) else batch
        cleared, doubtful = list[int](), [] if can_sort else suspects
        for batch in self._cut(suspects) if can_sort else ():
            left = self._sort(batch)
            cleared, doubtful = (cleared, doubtful + batch) if left is None else (cleared + left, doubtful)
        for batch in self._cut(cleared):
            doubtful += [] if self._try(batch, None) else batch
        for period in doubtful:
            self._try_alone(period)

    def _cut(self, periods: list[int]) -> Iterator[list[int]]:
        return (periods[first : first + self._size] for first in range(0, len(periods), self._size))

    def _filled(self, batch: list[int]) -> list[int]:
        return batch + batch[-1:] * (self._size - len(batch))

    def _try(self, batch: list[int], patience: int | None) -> bool:
        periods = self._filled(batch)
        problem = self._problem.after(Picked(periods, self._blocks))
        task = Task(problem, partial(self._guide.start, periods), False, patience, wants_diagnosis=False)
        return self._take(task, batch)

    def _sort(self, batch: list[int]) -> list[int] | None:
        """Keep the periods that must break a limit, and return the others. None if the triage cannot tell."""
        assert isinstance(self._problem, WholeCase)
        with self._engine.spending("solve"):
            outcome, broken = self._triage.solve(self._problem, self._filled(batch))
        self._require_time(None)
        if not outcome.is_optimal:
            return None
        eased, places = answer_of(outcome).problem, dict(enumerate(batch))
        self._overstepping.add(outcome, eased, {place: places[place] for place in places if place in broken})
        return [places[place] for place in places if place not in broken]

    def _try_alone(self, period: int) -> None:
        problem = self._problem.after(Picked([period]))
        if not self._take(Task(problem, partial(self._guide.start, [period]), is_guess=True), [period]):
            assert self.last is not None
            found = self.last.answer.findings()
            self._failed.append((self.last.status, replace(found, tables=found.tables | self.last.tables)))

    def _take(self, task: Task, batch: list[int]) -> bool:
        """Solve, and keep an optimum."""
        self._require_time(None)
        with self._engine.step():
            self.last = outcome = self._solve(task)
        if not isinstance(outcome.answer, CellAnswer):
            raise Stopped(Verdict(outcome.status, outcome.message))
        if not outcome.is_optimal:
            self._require_time(outcome)
            return False
        self._solved.add(outcome, task.problem, dict(enumerate(batch)))
        self._counts.update({name: count for name, count in outcome.extras.items() if type(count) is int})
        self._notes |= dict.fromkeys(outcome.notes)
        self._most_rounds = max(self._most_rounds, len(outcome.history))
        self.consensus = max(self.consensus, outcome.consensus)
        return True

    def _require_time(self, last: Outcome | None) -> None:
        if verdict := self._engine.stop(last):
            raise Stopped(verdict)


def _features(timeline: Timeline) -> Array:
    """Return a point for each period. Powers and prices each count as much as they vary."""
    schedule, random = timeline.timed.schedule, np.random.default_rng(0)
    points = np.zeros((len(schedule), _FEATURES))
    for arrays in ((schedule.load.real, schedule.load.imag, schedule.p_min, schedule.p_max), (schedule.price,)):
        mixed = np.zeros_like(points)
        for values in arrays:
            weights = random.normal(size=(values.shape[1], _FEATURES))
            for first in range(0, len(values), 1000):
                rows = slice(first, first + 1000)
                mixed[rows] += np.nan_to_num(values[rows], posinf=0, neginf=0) @ weights
        points += mixed / spread if (spread := np.ptp(mixed, axis=0).max()) > 1e-9 * np.abs(mixed).max() else 0.0
    return points


def _stress(
    features: Array, known: Array, times: pd.DatetimeIndex, tables: Mapping[str, pd.DataFrame]
) -> tuple[Array, float]:
    """Guess how far each period passes its tightest limit, in steps of 0.01 pu or 10% of a rating, and the error.

    Each voltage and loading is fitted as a linear function of the features of the `known` periods. The guess only
    orders the work: no verdict rests on it.
    """
    bus, branch = (tables[name][tables[name]["time"].isin(times)] for name in ("bus", "branch"))
    is_free = bus["vm_min_pu"] < bus["vm_max_pu"]
    columns = [
        (bus, 100 * (bus["vm_pu"] - bus["vm_max_pu"]).where(is_free)),
        (bus, 100 * (bus["vm_min_pu"] - bus["vm_pu"]).where(is_free)),
        (branch, branch["loading_percent"] / 10 - 10),
    ]
    by_time = [np.argsort(pd.DatetimeIndex(rows["time"]).asi8, kind="stable") for rows, _ in columns]
    excess = np.hstack(
        [values.to_numpy()[order].reshape(len(known), -1) for (_, values), order in zip(columns, by_time, strict=True)]
    )
    excess = excess[:, np.isfinite(excess).all(axis=0)]
    excess = excess[:, np.argsort(-excess.max(axis=0))[:_WATCHED_LIMITS]]
    terms = np.column_stack([np.ones(len(features)), features[:, : len(known) // 3]])
    fitted = np.linalg.lstsq(terms[known], excess, rcond=1e-6)[0]
    stress = np.concatenate([(part @ fitted).max(axis=1, initial=-10) for part in np.array_split(terms, 100)])
    return stress, float(np.std(stress[known] - excess.max(axis=1, initial=-10)))


def _unsolved(found: Findings) -> Findings:
    """A point that is no solution has no prices and no cost, and adds nothing to the totals."""
    tables = {
        name: table.assign(**dict.fromkeys(table.columns.intersection(_NO_MEANING), np.nan))
        for name, table in found.tables.items()
        if "time" in table
    }
    tables |= {name: tables[name][:0] for name in ("limits", "shed") if name in tables}
    return Findings(found.violation, tables, {"step_hours": found.extras["step_hours"]})


def _merged(parts: Sequence[Findings], count: int) -> Findings:
    """The first part has the figures."""
    tables = {}
    for name in dict.fromkeys(name for part in parts for name in part.tables):
        rows = joined([part.tables[name] for part in parts if name in part.tables])
        tables[name] = in_order(rows) if "time" in rows else rows
    violation = Violation.worst(part.violation for part in parts)
    return replace(parts[0], violation=violation, tables=tables, extras=parts[0].extras | {"periods": count})


class Triage:
    """Finds the periods in which no dispatch keeps the voltage bands and ratings.

    Like any diagnosis, it solves the uncut grid in this process. Its engine keeps the model from batch to batch.
    """

    def __init__(self, engine: Engine) -> None:
        plain: dict[str, Any] = {"settings": Settings(), "placement": Placement(workers=1), "controls": Controls()}
        self.engine = Engine(replace(engine.request, method=find_method("interior-point"), **plain))

    @staticmethod
    def applies_to(problem: CellProblem) -> bool:
        """Limits that the user has made soft cannot be the cause, and the relaxation has no voltages to ease."""
        case = problem.stated
        if case is None or case.form.is_relaxed:
            return False
        return not any(isinstance(part, Overload | VoltageExcess) for part in case.components)

    def solve(self, problem: WholeCase, periods: list[int]) -> tuple[Outcome, set[int]]:
        """Return the point of least violation, and the places in the list of the periods that break a limit there."""
        eased = problem.uncut(_least_violation(_intact(problem, periods)))
        with self.engine.running():
            outcome = self.engine.solve(eased, wants_diagnosis=False)  # a warm start takes more rounds here
        branches = eased.stated.network.branches
        ratings = np.minimum(branches.rate_from, branches.rate_to)
        sizes: dict[str, Any] = {"vm_over": 1.0, "vm_under": 1.0, "overload": ratings}
        broken = {
            period_of(key)
            for key, shares in answer_of(outcome).shares.items()
            for name, entries in shares[1].variables.items()
            if name in sizes and (entries.values > _BROKEN * sizes[name]).any()
        }
        return outcome, broken

    def findings(self, problem: WholeCase, failed: Gathered) -> Findings:
        """Check and tabulate the points of least violation against the true limits."""
        answer = failed.answer(problem.uncut(_intact(problem, sorted(failed.periods))), self.engine)
        found = replace(answer, limits=[]).findings()
        return replace(found, tables=found.tables | {"relaxed": _broken_limits(problem.stated, found.tables)})


def _intact(problem: WholeCase, periods: list[int]) -> Case:
    case = problem.changed(Picked(periods, 1)).stated
    return replace(case, dimensions=tuple(part for part in case.dimensions if not isinstance(part, Outages)))


class _PricedOverload(Overload):
    """Its price counts in full, however little the cost does."""

    def penalty(self, block: Any) -> Any:
        return 0

    def overall_penalty(self, block: Any) -> Any:
        return block.overload_cost


class _PricedVoltage(VoltageExcess):
    def penalty(self, block: Any) -> Any:
        return 0

    def overall_penalty(self, block: Any) -> Any:
        return block.voltage_cost


@dataclass(frozen=True)
class _Discounted(Dimension):
    """It makes no further cells, and scales the cost of each."""

    factor: float

    def expand(self, cell: Cell) -> list[Cell]:
        return [replace(cell, emphasis=cell.emphasis * self.factor)]

    def labels(self, cell: Cell) -> dict[str, Any]:
        return {}


def _least_violation(case: Case) -> Case:
    """A voltage that is off by 0.01 pu counts as much as an overload of 10% on a usual branch."""
    network = case.peak or case.network
    ratings = network.branches.rate_from[np.isfinite(network.branches.rate_from)]
    usual_mva = (np.median(ratings) if len(ratings) else 1.0) * network.base_mva
    parts = [_PricedOverload(float(10 / usual_mva)), *([_PricedVoltage(1.0)] if "q" in case.form.powers else [])]
    discounted = _Discounted(_COST_SHARE / usual_cost(replace(network, price_cap=case.network.price_cap)))
    form = case.form.sharing("overload")
    return replace(case, form=form, components=(*case.components, *parts), dimensions=(*case.dimensions, discounted))


def _broken_limits(case: Case, tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return the table `relaxed`, as a diagnosis has it, from the tables of points that break limits."""
    buses = joined([tables["bus"], tables["internal_bus"]])
    buses = buses[buses["bus"].isin(case.grid.bus.index) & ("q" in case.form.powers)]
    branches = tables["branch"].assign(rating=100.0)
    parts = []
    for rows, element, quantity, kind, value, limit, unit in (
        (buses, "bus", "voltage", "max", "vm_pu", "vm_max_pu", "pu"),
        (buses, "bus", "voltage", "min", "vm_pu", "vm_min_pu", "pu"),
        (branches, "branch", "loading", "max", "loading_percent", "rating", "%"),
    ):
        excess = (rows[value] - rows[limit]) * (1 if kind == "max" else -1)
        rows = rows[excess > _BROKEN / 2 * rows[limit]]
        origins = {number: origin_of(case.grid, element, number) for number in rows[element].unique().tolist()}
        columns = {
            "element": [origins[number][0] for number in rows[element].tolist()],
            "id": [origins[number][1] for number in rows[element].tolist()],
            "quantity": quantity,
            "kind": kind,
            "limit": rows[limit],
            "needed": rows[value],
            "excess": excess[rows.index],
            "unit": unit,
        }
        labels = {name: rows[name] for name in ("scenario", "time", "file_id") if name in rows}
        parts.append(pd.DataFrame(columns | labels, rows.index))
    return joined(parts)
