"""Predictive control of a fleet of home batteries, in closed loop."""

from typing import Any

from opfdist.applications.households.loop import FleetLoop
from opfdist.applications.households.options import FLEET_METHODS, UNUSED_SETTINGS, FleetOptions
from opfdist.applications.households.scenario import read_scenario
from opfdist.applications.households.step import FleetStep
from opfdist.engine.closed_loop import run_closed_loop
from opfdist.engine.controls import Controls
from opfdist.engine.execute import Clock, Request
from opfdist.engine.unused import unused_options, warn_unused
from opfdist.errors import InputError
from opfdist.methods.settings import Settings
from opfdist.options import distribute, record, require_choice
from opfdist.report.result import Result
from opfdist.runtime.placement import Placement


def households(net: Any = None, method: str = "aladin", **options: Any) -> Result:
    """Flatten the total demand of homes with batteries. The keywords are the flags of `opfdist households`.

    `net` is a CSV file or a DataFrame of net load in kW. Without it, a synthetic fleet is made from `seed`. The
    result's `objective` is the cost of the first step's problem, and `max_iter` caps the rounds of each step.
    """
    require_choice("method for households", method, FLEET_METHODS)
    fleet, settings, placement, controls = groups = distribute(options, FleetOptions, Settings, Placement, Controls)
    for name in UNUSED_SETTINGS:
        if getattr(settings, name) != getattr(Settings(), name):
            raise InputError(f"{name} has no effect on households, whose problems are QPs with methods of their own.")
    warn_unused(unused_options(method, options, is_fleet=True), [method])

    def formulate(clock: Clock) -> FleetLoop:
        scenario = read_scenario(net, fleet)
        clock.lap("read")
        return FleetLoop(FleetStep(scenario, fleet))

    return run_closed_loop(formulate, Request(method, settings, placement, controls, record(*groups)))
