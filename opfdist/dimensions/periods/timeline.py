"""Consecutive periods as a dimension. Each is a cell, whose `Linked` components read the one before.

minimise Σₜ hours·costₜ + penalty·Σₜ (pg_stepₜ² + qg_stepₜ²)

`Window` and `Applied` are the changes by which a receding horizon chooses the periods that it plans or has applied.
`Picked` chooses any periods that nothing links.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.cells.cell import Cell, Key, link_in_time, with_period
from opfdist.cells.state import gather
from opfdist.dimensions.periods.obstacles import period_obstacle
from opfdist.dimensions.periods.tables import period_findings
from opfdist.dimensions.periods.totals import energy_totals
from opfdist.engine.formulation import Diagnosis, Findings
from opfdist.grid.network import Network
from opfdist.grid.periods.profile import TimedSchedule
from opfdist.grid.periods.schedule import Schedule
from opfdist.models.component import BEFORE, Linked, Period, State
from opfdist.models.components.profile import Profile
from opfdist.models.components.ramps import Ramping
from opfdist.models.components.stays import Delivery
from opfdist.models.components.storage import Storing
from opfdist.models.forms.base import Form
from opfdist.opf.case import Case, Change, Dimension, Solved
from opfdist.problem.local import Solution

_AGENT_BUSES = 500  # over all its periods; in a smaller agent, calls cost more than arithmetic
_AGENT_TIE_ROWS = 150
MANY_STAYS = 150  # flexible loads at one time, beyond which regions are the cheaper way to share out the work
_TIE_ROWS_A_STAY = 4  # a stay has a row at both ends of a block, and there are several blocks
_SHORTEST = 3  # periods, where ties set no limit; shorter blocks spend more on their links than they save


def period_key(period: int, outer: Key = ()) -> Key:
    return (*outer, ("period", period))


def outer_key(key: Key) -> Key:
    """Return what stands before the period in a key, such as the scenario."""
    return key[: [dimension for dimension, _ in key].index("period")]


@dataclass(frozen=True)
class Timeline(Dimension):
    timed: TimedSchedule
    count: int = 1  # the periods that are solved at once
    wanted_blocks: int | None = None
    blocks: Sequence[range] = ()  # the periods that share an agent; none means that all do
    by_scenario: Mapping[str, TimedSchedule] = field(default_factory=dict)  # where each has its own data
    # Under a horizon, the state of the period before the first. Its key is what stands before the period in a cell's.
    earlier: Mapping[Key, State] = field(default_factory=dict)
    forecast: Schedule | None = None  # what a horizon takes the periods beyond those that it applies to be
    plural = "periods"

    @property
    def advice(self) -> str:
        is_receding = self.count < len(self.timed.times)
        remedy = "Give a shorter horizon" if is_receding else "Solve a few at a time with --horizon, such as 24"
        return f"{remedy}, shorten the profile, or use --cluster."

    @property
    def times(self) -> pd.DatetimeIndex:
        return self.timed.times

    def expand(self, cell: Cell) -> list[Cell]:
        timed = self.by_scenario[cell.index("scenario")] if self.by_scenario else self.timed
        schedule = timed.schedule.within(timed.network, cell.network)
        group_of = {t: (_name(block),) for block in self.blocks for t in block} if len(self.blocks) > 1 else {}
        cells, deliveries = [], () if schedule.stays is None else (Delivery(schedule.stays),)
        for t in range(len(schedule)):
            now, period = schedule.between(t, t + 1), self._period(t)
            given = (part if isinstance(part, Linked) else part.during(period) for part in cell.components)
            linked = Ramping(schedule.ramps), Storing(now.storage, schedule.varies_storage), *deliveries
            cells.append(
                replace(
                    cell,
                    network=now.with_grid_limits(cell.network),
                    key=period_key(t, cell.key),
                    weight=cell.weight * period.hours,
                    components=(*given, Profile.of_period(now), *linked),
                    links=(),
                    group=(*cell.group, *group_of.get(t, ())),
                )
            )
        return list(map(self.adopted, cells))

    def _period(self, t: int) -> Period:
        return Period(int(self.timed.number(t)), self.timed.schedule.hours, t == 0, t == len(self.timed.times) - 1)

    def adopted(self, cell: Cell) -> Cell:
        """Tell each new `Linked` component its period and what it inherits, and link the cell to the one before."""
        new = [k for k, part in enumerate(cell.components) if isinstance(part, Linked) and part.period.index < 0]
        if not new:
            return cell
        t, parts = cell.index("period"), list(cell.components)
        earlier = None if t else self.earlier.get(outer_key(cell.key))
        for k in new:
            parts[k] = part = parts[k].during(self._period(t))
            if earlier is not None and isinstance(part, Linked):
                parts[k] = replace(part, inherited=part.left_by(self.timed.network, earlier))
        linked = [part for part in parts if isinstance(part, Linked)]
        link = link_in_time(linked, with_period(cell.key, t - 1) if t else None)
        others = (other for other in cell.links if other.name != BEFORE)
        return replace(cell, components=tuple(parts), links=(link, *others))

    def between(self, start: int, stop: int) -> Self:
        by_scenario = {name: timed.between(start, stop) for name, timed in self.by_scenario.items()}
        return replace(self, timed=self.timed.between(start, stop), by_scenario=by_scenario, forecast=None)

    def picked(self, periods: Array) -> Self:
        by_scenario = {name: timed.picked(periods) for name, timed in self.by_scenario.items()}
        return replace(self, timed=self.timed.picked(periods), by_scenario=by_scenario, count=len(periods), blocks=())

    def window(self, start: int, stop: int, known: int, earlier: Mapping[Key, State]) -> Self:
        """Return the periods that one step of a horizon plans, after these states. The first ones are `known`."""

        def window_of(timed: TimedSchedule) -> TimedSchedule:
            schedule = timed.schedule.window(start, stop)
            if self.forecast is not None:
                schedule = schedule.continued(known, self.forecast.between(start, stop))
            return replace(timed.between(start, stop), schedule=schedule)

        by_scenario = {name: window_of(timed) for name, timed in self.by_scenario.items()}
        return replace(self, timed=window_of(self.timed), by_scenario=by_scenario, earlier=earlier, forecast=None)

    def _started(self, timed: TimedSchedule, outer: Key = ()) -> TimedSchedule:
        """For proofs and tables, which read a schedule: return it with the dispatch and charge that it follows."""
        if (state := self.earlier.get(outer)) is None:
            return timed
        (energy,) = Storing(timed.schedule.storage).left_by(timed.network, state)
        return replace(timed, schedule=timed.schedule.starting_from(state.pg, state.qg, energy))

    def with_free_outputs(self, gens: Array) -> Self:
        """Return the periods with ramps that hold for these generators too, whose P their limits seemed to fix."""

        def freed(timed: TimedSchedule) -> TimedSchedule:
            ramps = timed.schedule.ramps
            can_bind = np.isin(ramps.id, gens) & (np.isfinite(np.minimum(ramps.up, ramps.down)) | (ramps.penalty > 0))
            return replace(
                timed, schedule=replace(timed.schedule, ramps=replace(ramps, links_p=ramps.links_p | can_bind))
            )

        by_scenario = {name: freed(timed) for name, timed in self.by_scenario.items()}
        return replace(self, timed=freed(self.timed), by_scenario=by_scenario)

    def links_in_time(self) -> list[str]:
        stays = self.timed.schedule.stays
        return [] if stays is None or not len(stays) else ["delivered"]

    def labels(self, cell: Cell) -> dict[str, Any]:
        return {"time": self.timed.times[cell.index("period")]}

    def place(self, cell: Cell) -> str:
        return self.timed.period_name(cell.index("period"))

    def grouped(self, regions: Sequence[Network], form: Form) -> Self:
        edges = np.linspace(0, self.count, (self.wanted_blocks or self._block_count(regions, form)) + 1)
        starts = edges.round().astype(int).tolist()
        return replace(self, blocks=list(map(range, starts, starts[1:])))

    def _block_count(self, regions: Sequence[Network], form: Form) -> int:
        """The length of a block does not grow with the number of periods, so neither does any agent or its message.

        An agent sends a dense matrix over its two ends and over its ties in each period. Longer blocks have fewer
        ends, but more tie rows and more fill in their own factor. The count is even, to share among workers.

        Each flexible load that stays across an end is a row too. With many of them, the ties make the smaller matrix.
        """
        tie_rows = len(form.tie_rows) * max(len(network.ties) for network in regions)
        if (stays := self.timed.schedule.stays) is not None and stays.most_at_once() > MANY_STAYS:
            staying = max(stays.take(np.isin(stays.id, network.gens.id)).most_at_once() for network in regions)
            if tie_rows * self.count <= _TIE_ROWS_A_STAY * staying:
                return 1
        length = max(_AGENT_BUSES // max(len(network.buses) for network in regions), _SHORTEST)
        if tie_rows:
            length = min(length, max(_AGENT_TIE_ROWS // tie_rows, 1))
        if length >= self.count and len(regions) > 1:
            return 1
        return min(self.count, 2 * math.ceil(self.count / length / 2))

    def obstacle(self, case: Case, deadline: float) -> Diagnosis | None:
        if self.by_scenario:
            return None
        return period_obstacle(case, self._started(self.timed), lambda timed: self.changed(case, timed), deadline)

    def findings(self, case: Case, solved: Solved) -> Findings:
        each = [self._started(timed, (("scenario", name),)) for name, timed in self.by_scenario.items()]
        each = each or [self._started(self.timed)]
        parts = [period_findings(case, timed, solved.part(number, len(each))) for number, timed in enumerate(each)]
        tables = {name: pd.concat([part.tables[name] for part in parts], ignore_index=True) for name in parts[0].tables}
        found = replace(parts[0], tables=tables, notes=tuple(note for part in parts for note in part.notes))
        extras = found.extras | {"time_blocks": max(len(self.blocks), 1)}
        return replace(found, extras=extras, summaries={"totals": energy_totals(case, solved)})

    def changed(self, case: Case, timed: TimedSchedule) -> Case:
        """Return the case with other periods in this dimension's place, which start as their schedule says."""
        return case.with_dimensions(replace(self, timed=timed, earlier={}))


def timeline_of(case: Case) -> Timeline:
    return next(dimension for dimension in case.dimensions if isinstance(dimension, Timeline))


def _name(block: range) -> str:
    return f"period {block[0]}" if len(block) == 1 else f"periods {block[0]} to {block[-1]}"


@dataclass(frozen=True)
class _Stretch(Change):
    """Consecutive periods, which go on from the state that the period before them has left."""

    start: int
    length: int
    # That period's solution in each region. The key is what stands before the period in a cell's, such as a scenario.
    before: dict[Key, dict[int | str, Solution]] | None = None

    def _earlier(self, case: Case, regions: Mapping[int | str, Network]) -> dict[Key, State]:
        earlier = {}
        if self.before is not None:
            for cell in case.first_cells():
                shares = self.before[outer := outer_key(cell.key)]
                earlier[outer] = gather(cell, ((regions[label], share) for label, share in shares.items()))
        return earlier

    def seen_by(self, label: int | str) -> Self:
        return replace(
            self, before=self.before and {key: {label: shares[label]} for key, shares in self.before.items()}
        )


@dataclass(frozen=True)
class Window(_Stretch):
    """The periods that one step plans. With a forecast, only the first are `known`."""

    known: int = 1

    def applied(self, case: Case, regions: Mapping[int | str, Network]) -> Case:
        stop = self.start + self.length
        timeline = case.dimension(Timeline).window(self.start, stop, self.known, self._earlier(case, regions))
        return case.between(self.start, stop).with_dimensions(timeline)


@dataclass(frozen=True)
class Applied(_Stretch):
    """Periods that a horizon has applied, for their tables."""

    def applied(self, case: Case, regions: Mapping[int | str, Network]) -> Case:
        part = case.between(self.start, self.start + self.length)
        return part.with_dimensions(replace(part.dimension(Timeline), earlier=self._earlier(case, regions)))


@dataclass(frozen=True)
class Picked(Change):
    """Any of the periods, if nothing links them. One may be picked twice, to fill a model that was built for more."""

    periods: list[int]
    blocks: int | None = None  # by default, as for any profile

    @property
    def length(self) -> int:
        return len(self.periods)

    def applied(self, case: Case, regions: Mapping[int | str, Network]) -> Case:
        periods = np.array(self.periods)
        case = replace(case, dimensions=tuple(dimension.picked(periods) for dimension in case.dimensions))
        timeline = case.dimension(Timeline)
        wanted = self.blocks or timeline.wanted_blocks
        timeline = replace(timeline, wanted_blocks=wanted and min(wanted, self.length))
        return case.with_dimensions(timeline.grouped(list(regions.values()), case.form))
