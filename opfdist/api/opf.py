"""Solves a case's OPF, or hands over its model."""

import os
from typing import Any

from opfdist.api.layout import Layout
from opfdist.api.regions import require_reactances
from opfdist.api.single import SinglePeriod
from opfdist.api.stages.periods import Periods
from opfdist.engine.controls import Controls
from opfdist.engine.execute import Clock, Request, execute
from opfdist.engine.formulation import Formulation
from opfdist.engine.unused import unused_options, warn_unused
from opfdist.errors import InputError
from opfdist.formats.load import load
from opfdist.formats.split.folder import is_split
from opfdist.grid.per_unit import to_network
from opfdist.methods.registry import METHODS
from opfdist.methods.settings import Settings
from opfdist.models.region import build_opf
from opfdist.options import distribute, record, require_choice
from opfdist.problem.rows import expand_all
from opfdist.report.result import Result
from opfdist.runtime.placement import Placement


def solve(case: Any, method: str = "aladin", **options: Any) -> Result:
    """Solve a case's optimal power flow. The keywords are the flags of `opfdist solve`, `customize` and `callback`.

    A run that does not converge returns a Result that says so. Bad input raises InputError.
    """
    require_choice("method", method, METHODS)
    layout, periods, settings, placement, controls = groups = distribute(
        options, Layout, Periods, Settings, Placement, Controls
    )
    warn_unused(unused_options(method, options), [method])
    request = Request(method, settings, placement, controls, record(*groups))
    if isinstance(case, str | os.PathLike) and is_split(case):
        from opfdist.api.operators.split import solve_split

        return solve_split(case, layout, periods, request)
    if periods.given:
        from opfdist.api.stages.multistage import solve_multistage

        return solve_multistage(case, layout, periods, request)

    def formulate(clock: Clock) -> Formulation:
        grid = load(case)
        clock.lap("read")
        return SinglePeriod(grid, layout, method)

    return execute(formulate, request)


def build_model(case: Any, model: str = "ac", **options: Any) -> Any:
    """Return the Pyomo model of the whole grid's OPF, for any Pyomo solver. It is in per unit and radians.

    With the keywords of a multi-stage run, such as `profile` and `ramp`, it has a block `period[t]` for each period.
    """
    layout, (periods,) = Layout(model), distribute(options, Periods)
    for name in ("horizon", "decompose", "time_blocks"):
        if options.get(name) is not None:
            raise InputError(f"{name} is an option of solve. build_model returns one model over all periods.")
    if periods.given:
        from opfdist.api.stages.multistage import multistage_model

        pyomo_model = multistage_model(case, layout, periods)
    else:
        grid = load(case)
        network = to_network(grid)
        require_reactances(network, model, grid.name)
        pyomo_model = build_opf(network, model)
    expand_all(pyomo_model)
    return pyomo_model
