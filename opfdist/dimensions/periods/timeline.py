"""Consecutive periods as a dimension. Each is a cell that reads the output and the charge of the one before.

minimise Σₜ hours·costₜ + penalty·Σₜ (pg_stepₜ² + qg_stepₜ²)
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from opfdist.cells.cell import Cell, Key, Link, Reading
from opfdist.dimensions.periods.obstacles import period_obstacle
from opfdist.dimensions.periods.tables import period_findings
from opfdist.engine.formulation import Diagnosis, Findings
from opfdist.grid.network import Network
from opfdist.grid.periods.timed import TimedSchedule
from opfdist.models.components.profile import Profile
from opfdist.models.components.ramps import BEFORE, Ramping
from opfdist.models.components.storage import Storing
from opfdist.models.forms.base import Form
from opfdist.opf.case import Case, Dimension, Solved

_AGENT_BUSES = 500  # over all its periods; in a smaller agent, calls cost more than arithmetic
_AGENT_TIE_ROWS = 150
_SHORTEST = 3  # periods, where ties set no limit; shorter blocks spend more on their seams than they save


def period_key(period: int, outer: Key = ()) -> Key:
    return (*outer, ("period", period))


@dataclass(frozen=True)
class Timeline(Dimension):
    timed: TimedSchedule
    count: int = 1  # the periods that are solved at once
    wanted_blocks: int | None = None
    blocks: Sequence[range] = ()  # the periods that share an agent; none means that all do
    by_scenario: Mapping[str, TimedSchedule] = field(default_factory=dict)  # where each has its own data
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
        ramps, hours, last = schedule.ramps, schedule.hours, len(schedule) - 1
        carried = (
            Reading("pg", "gen", ramps.id[ramps.links_p], "pg_ramp"),
            Reading("qg", "gen", ramps.id[ramps.links_q], "qg_ramp"),
            Reading("energy", "gen", schedule.storage.id, "energy_balance", -schedule.storage.retention),
        )
        group_of = {t: (_name(block),) for block in self.blocks for t in block} if len(self.blocks) > 1 else {}
        cells = []
        for t in range(len(schedule)):
            now = schedule.between(t, t + 1)
            own = Profile(now), Ramping(ramps, hours, t == 0), Storing(now.storage, hours, t == 0, t == last)
            cells.append(
                replace(
                    cell,
                    key=period_key(t, cell.key),
                    weight=cell.weight * hours,
                    components=(*(part.during(self.timed.offset + t) for part in cell.components), *own),
                    links=(Link(BEFORE, period_key(t - 1, cell.key) if t else None, carried),),
                    group=(*cell.group, *group_of.get(t, ())),
                )
            )
        return cells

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

        An agent sends a dense matrix over its two seams and over its ties in each period. Longer blocks have fewer
        seams, but more tie rows and more fill in their own factor. The count is even, to share among workers.
        """
        length = max(_AGENT_BUSES // max(len(network.buses) for network in regions), _SHORTEST)
        if tie_rows := len(form.tie_rows) * max(len(network.ties) for network in regions):
            length = min(length, max(_AGENT_TIE_ROWS // tie_rows, 1))
        if length >= self.count and len(regions) > 1:
            return 1
        return min(self.count, 2 * math.ceil(self.count / length / 2))

    def obstacle(self, case: Case, deadline: float) -> Diagnosis | None:
        if self.by_scenario:
            return None
        return period_obstacle(case, self.timed, lambda timed: self.changed(case, timed), deadline)

    def findings(self, case: Case, solved: Solved) -> Findings:
        each = list(self.by_scenario.values()) or [self.timed]
        parts = [period_findings(case, timed, solved.part(number, len(each))) for number, timed in enumerate(each)]
        tables = {name: pd.concat([part.tables[name] for part in parts], ignore_index=True) for name in parts[0].tables}
        found = replace(parts[0], tables=tables, notes=tuple(note for part in parts for note in part.notes))
        return replace(found, extras=found.extras | {"time_blocks": max(len(self.blocks), 1)})

    def changed(self, case: Case, timed: TimedSchedule) -> Case:
        """Return the case with other periods in this dimension's place."""
        others = tuple(replace(self, timed=timed) if own is self else own for own in case.dimensions)
        return replace(case, dimensions=others)


def timeline_of(case: Case) -> Timeline:
    return next(dimension for dimension in case.dimensions if isinstance(dimension, Timeline))


def _name(block: range) -> str:
    return f"period {block[0]}" if len(block) == 1 else f"periods {block[0]} to {block[-1]}"
