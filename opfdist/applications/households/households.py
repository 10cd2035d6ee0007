"""Predictive control of a fleet of home batteries, in closed loop."""

from typing import Any

from opfdist.applications.arguments import HouseholdsArguments
from opfdist.applications.households.loop import FleetLoop
from opfdist.applications.households.options import FLEET_METHODS, FleetOptions
from opfdist.applications.households.scenario import read_scenario
from opfdist.applications.households.step import FleetStep
from opfdist.engine.closed_loop import run_closed_loop
from opfdist.engine.execute import Clock
from opfdist.engine.request import Request
from opfdist.methods.settings import Settings
from opfdist.options import Arguments, require_choice, takes
from opfdist.report.result import Result


@takes(HouseholdsArguments)
def households(arguments: HouseholdsArguments) -> Result:
    """Flatten the total demand of homes with batteries, by predictive control.

    The result's `objective` is the cost of the first step's problem, and `max_iter` caps the rounds of each step.
    """
    return control_fleet(arguments.net, arguments.method, arguments)


def control_fleet(net: Any, method: str, arguments: Arguments) -> Result:
    """Do what `households` does, for any function whose arguments hold its groups."""
    require_choice("method for households", method, FLEET_METHODS)
    HouseholdsArguments.accepted(arguments.group(Settings).changed())  # refuses the settings that a QP lacks
    fleet = arguments.group(FleetOptions)

    def formulate(clock: Clock) -> FleetLoop:
        scenario = read_scenario(net, fleet)
        clock.lap("read")
        return FleetLoop(FleetStep(scenario, fleet))

    return run_closed_loop(formulate, Request.of(method, arguments, fleet))
