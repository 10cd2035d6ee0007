"""Solves a case over the periods of a profile: all at once, or by a receding horizon."""

import warnings
from typing import Any

from opfdist.api.execute import Clock, Request, execute
from opfdist.api.layout import Layout
from opfdist.api.regions import require_reactances
from opfdist.api.stages.decomposition import decompose
from opfdist.api.stages.horizon import recede
from opfdist.api.stages.periods import Periods
from opfdist.api.stages.staged import MultiStage
from opfdist.errors import InputWarning
from opfdist.grid.periods.case import TimedCase, read_timed_case
from opfdist.models.periods import build_periods
from opfdist.results.period_tables import AT_ONCE
from opfdist.results.result import Result


def solve_multistage(case: Any, layout: Layout, periods: Periods, request: Request) -> Result:
    def formulate(clock: Clock) -> MultiStage:
        timed = _read(case, layout, periods)
        clock.lap("read")
        return MultiStage(timed, decompose(timed, layout, periods, request.method), layout.customize)

    if periods.horizon is None:
        result = execute(formulate, request)
    else:
        result = recede(lambda: _read(case, layout, periods), layout, periods, request)
    for note in result.notes:
        if AT_ONCE in note:
            warnings.warn(note, InputWarning, stacklevel=3)
    return result


def multistage_model(case: Any, layout: Layout, periods: Periods) -> Any:
    """Return the Pyomo model of the whole grid over all periods."""
    timed = _read(case, layout, periods)
    require_reactances(timed.network, timed.model, timed.grid.name)
    return build_periods(timed.network, timed.schedule, timed.model)


def _read(case: Any, layout: Layout, periods: Periods) -> TimedCase:
    given = periods.profile, periods.ramp, periods.ramp_penalty or 0.0, periods.storage
    return read_timed_case(case, layout.model, *given, is_customised=layout.customize is not None)
