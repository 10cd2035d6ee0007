"""Several solves of changed cases that answer one request, and share its time limit and its counts."""

from collections.abc import Callable
from dataclasses import replace

from opfdist.cells.case import Case
from opfdist.cells.whole import WholeCase
from opfdist.engine.closed_loop import total_of
from opfdist.engine.execute import Clock, execute
from opfdist.engine.request import Request, warn_unused
from opfdist.errors import InputError
from opfdist.formats.results.folder import require_writable
from opfdist.report.result import Result
from opfdist.results.result import ADDED_COUNTS
from opfdist.runtime.interrupts import deferred_interrupts, interrupted

_COUNTS = ("iterations", "floats_sent", *ADDED_COUNTS, "simulated_seconds")


class Series:
    def __init__(self, request: Request, formulate: Callable[[Case], WholeCase], is_single: bool) -> None:
        """`is_single` says that there will be only one solve, which may then have a checkpoint."""
        controls = request.controls
        if not is_single and (controls.checkpoint is not None or controls.resume is not None):
            raise InputError(
                "checkpoint and resume apply to a single solve. Give no_screening, and no value_of_information."
            )
        warn_unused(request.unused, [request.method.name])
        if controls.out is not None:
            require_writable(controls.out)
        self.request, self._formulate, self.clock = request, formulate, Clock()
        self.results: list[Result] = []

    def solve(self, case: Case) -> tuple[WholeCase, Result]:
        request, limit, problem = self.request, self.request.settings.time_limit, self._formulate(case)
        settings = replace(request.settings, time_limit=limit and max(limit - self.clock.stages["solve"], 1e-9))
        own = replace(request, settings=settings, controls=replace(request.controls, out=None), unused={})
        result = execute(lambda _: problem, own)
        self.results.append(replace(result, state=None, tables={"history": result.history}))
        self.clock.stages["build"] += result.seconds["build"]
        self.spend(result.seconds["solve"])
        return problem, result

    def spend(self, seconds: float) -> None:
        self.clock.stages["solve"] += seconds

    def is_over(self, further_seconds: float) -> bool:
        limit = self.request.settings.time_limit
        return interrupted() or bool(limit and self.clock.stages["solve"] + further_seconds >= limit)

    def stopped(self, result: Result, what: str) -> Result:
        if interrupted():
            return replace(result, status="interrupted", message=f"Interrupted. {what}")
        return replace(
            result,
            status="time_limit",
            message=f"The time limit of {self.request.settings.time_limit:g} s ran out. {what}",
        )

    def run(self, answer: Callable[[], Result]) -> Result:
        """Return the answer with the rounds and messages of all solves, and write it to `out`."""
        with deferred_interrupts():
            result, total = answer(), total_of(self.results)
            history = total.history if len(self.results) > 1 else result.history
            counts = {name: getattr(total, name) for name in _COUNTS}
            options = result.options | {"time_limit": self.request.settings.time_limit}
            result = replace(
                result,
                **counts,
                options=options,
                tables=result.tables | {"history": history},
                seconds=self.clock.seconds(),
            )
            if self.request.controls.out is not None:
                result.save(self.request.controls.out)
        return result
