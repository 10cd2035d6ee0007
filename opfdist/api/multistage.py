"""Solves a case over the periods of a profile: all at once, or by a receding horizon."""

import warnings
from typing import Any

from opfdist.api.decomposition import decompose
from opfdist.api.execute import Clock, Request, execute
from opfdist.api.layout import Layout
from opfdist.api.periods import Periods
from opfdist.api.staged import MultiStage
from opfdist.grid.periods.case import TimedCase, read_timed_case
from opfdist.results.result import Result


def solve_multistage(case: Any, layout: Layout, periods: Periods, request: Request) -> Result:
    def read() -> TimedCase:
        given = periods.profile, periods.ramp, periods.ramp_penalty or 0.0, periods.storage
        return read_timed_case(case, layout.model, *given, is_customised=layout.customize is not None)

    def formulate(clock: Clock) -> MultiStage:
        timed = read()
        clock.lap("read")
        return MultiStage(timed, decompose(timed, layout, periods, request.method), layout.customize)

    return execute(formulate, request)
