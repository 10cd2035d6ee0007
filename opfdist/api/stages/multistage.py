"""Solves a case over the periods of a profile: all at once, or by a receding horizon."""

from typing import Any

from opfdist.api.layout import Layout
from opfdist.api.regions import require_reactances
from opfdist.api.stages.decomposition import decompose
from opfdist.api.stages.horizon import Window
from opfdist.api.stages.periods import Periods
from opfdist.api.stages.staged import MultiStage
from opfdist.engine.closed_loop import run_closed_loop
from opfdist.engine.execute import Clock, execute
from opfdist.engine.memory import require_memory
from opfdist.engine.request import Request
from opfdist.errors import warn
from opfdist.formats.periods.case import read_timed_case
from opfdist.grid.periods.case import TimedCase
from opfdist.models.periods import build_periods
from opfdist.report.result import Result
from opfdist.results.period_tables import AT_ONCE


def solve_multistage(case: Any, layout: Layout, periods: Periods, request: Request) -> Result:
    def read(clock: Clock) -> TimedCase:
        timed = _read(case, layout, periods, request.placement.cluster is None or request.method.is_central)
        clock.lap("read")
        return timed

    def formulate(clock: Clock) -> MultiStage:
        timed = read(clock)
        return MultiStage(timed, decompose(timed, layout, periods, request.method.name), layout.customize)

    if periods.horizon is None:
        result = execute(formulate, request)
    else:
        result = run_closed_loop(lambda clock: Window(read(clock), layout, periods, request.method.name), request)
    for note in result.notes:
        if AT_ONCE in note:
            warn(note)
    return result


def multistage_model(case: Any, layout: Layout, periods: Periods) -> Any:
    """Return the Pyomo model of the whole grid over all periods."""
    timed = _read(case, layout, periods, is_local=True)
    require_reactances(timed.network, timed.model, timed.grid.name)
    return build_periods(timed.network, timed.schedule, timed.model)


def _read(case: Any, layout: Layout, periods: Periods, is_local: bool) -> TimedCase:
    """`is_local` says that the models are built on this machine, so that they must fit in its memory."""
    given = periods.profile, periods.ramp, periods.ramp_penalty or 0.0, periods.storage
    timed = read_timed_case(case, layout.model, *given, is_customised=layout.customize is not None)
    if is_local:
        count = min(len(timed.times), periods.horizon or len(timed.times))
        remedy = "Give a shorter horizon" if periods.horizon else "Solve a few at a time with --horizon, such as 24"
        require_memory(
            timed.network, timed.model, count, "periods", f"{remedy}, shorten the profile, or use --cluster."
        )
    return timed
