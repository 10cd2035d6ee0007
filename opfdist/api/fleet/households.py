"""Predictive control of a fleet of home batteries, in closed loop."""

from dataclasses import replace
from typing import Any

import numpy as np

from opfdist.api.controls import Controls
from opfdist.api.execute import Clock, Request, as_result, open_loop, run_method
from opfdist.api.fleet.options import FLEET_METHODS, UNUSED_SETTINGS, FleetOptions
from opfdist.api.fleet.record import Record
from opfdist.api.fleet.scenario import read_scenario
from opfdist.api.fleet.step import FleetStep
from opfdist.api.unused import unused_options, warn_unused
from opfdist.errors import InputError
from opfdist.methods.base import WarmStart
from opfdist.methods.settings import Settings
from opfdist.options import distribute, record, require_choice
from opfdist.report.result import Result
from opfdist.runtime.agents import Agents
from opfdist.runtime.interrupts import interrupted
from opfdist.runtime.placement import Placement

_FEASIBLE = 1e-6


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
    request, clock = Request(method, settings, placement, controls, record(*groups)), Clock()
    start = as_result(controls.warm_start)
    with open_loop(request) as build_agents:
        scenario = read_scenario(net, fleet)
        clock.lap("read")
        step = FleetStep(scenario, fleet)
        warm = None if start is None else step.warm_start(start)
        agents = build_agents(step.problem)
        clock.lap("build")
        result = _close_loop(step, agents, request, clock, warm)
        result.seconds = clock.seconds()
        if controls.out is not None:
            result.save(controls.out)
    return result


def _close_loop(step: FleetStep, agents: Agents, request: Request, clock: Clock, warm: WarmStart | None) -> Result:
    """Plan, apply the first move, shift the prices by one step, and repeat. The agents shift their own plans."""
    steps, limit, applied = step.scenario.steps, request.settings.time_limit, Record(step.scenario)
    while True:
        left = limit and limit - clock.stages["solve"]
        result = run_method(
            step, agents, replace(request, settings=replace(request.settings, time_limit=left)), clock, warm
        )
        place = f"step {step.step + 1} of {steps}"
        if result.status == "failed" or not result.violation <= _FEASIBLE:
            applied.add(result, None)
            cause = result.message if result.status == "failed" else "Its plan breaks a battery's limits."
            return applied.result(("failed", f"No move was applied in {place}. {cause}"))
        assert step.plan is not None and result.state is not None
        applied.add(result, step.plan)
        is_last = step.step + 1 == steps
        if result.status == "interrupted" or (interrupted() and not is_last):
            return applied.result(("interrupted", f"Interrupted in {place}."))
        if result.status == "time_limit" or (limit and clock.stages["solve"] >= limit and not is_last):
            return applied.result(("time_limit", f"The time limit of {limit:g} s ran out in {place}."))
        if is_last:
            return applied.result(None)
        step.advance(step.plan.stored_kwh[0])
        warm = WarmStart([], np.append(result.state.prices[1:], result.state.prices[-1]))
