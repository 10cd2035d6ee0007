"""What coordination is worth: a study's optimum, against operators who each optimise alone.

Alone, each feeder's operator plans at a fixed price and voltage. The transmission operator then serves the exchange.
The voltage that it chooses changes the feeders' losses, so the two are repeated until the exchange has settled.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from opfdist.applications.alone import best_effort, require_study, solve_model
from opfdist.applications.arguments import CoordinationArguments
from opfdist.arrays import Array
from opfdist.cells.case import Case
from opfdist.cells.check import excesses
from opfdist.cells.findings import case_findings
from opfdist.cells.model import CellModel
from opfdist.dimensions.options import Statement
from opfdist.dimensions.read import case_of
from opfdist.dimensions.solve import solve_case
from opfdist.engine.request import Request, warn_unused
from opfdist.errors import InputError, suggest
from opfdist.formats.load import load
from opfdist.formats.partition import read_partition
from opfdist.formats.results.folder import require_writable
from opfdist.grid.network import Network
from opfdist.grid.study import keys
from opfdist.grid.study.alone import (
    View,
    expected_voltage,
    feeder_view,
    interfaces_into,
    transmission_view,
    without_limits,
)
from opfdist.methods.settings import IPOPT, Settings
from opfdist.models.component import State
from opfdist.models.forms import find_form
from opfdist.options import takes
from opfdist.report.result import Result
from opfdist.report.summary import cost as cost_text
from opfdist.results.plain import to_plain
from opfdist.results.stack import column_of
from opfdist.runtime.interrupts import deferred_interrupts, deferred_termination, interrupted

_SETTLED = 1e-7  # per unit: a change in the exchange that ends the passes
_PASSES = 30
_UNDAMPED = 4  # passes; after them half steps, because a large feeder makes the exchange swing
_BROKEN = 1e-5  # per unit: a limit that is passed by more counts as broken, as in a solve's check


class _NoPoint(Exception):
    """The operators alone reach no operating point."""


@takes(CoordinationArguments)
@deferred_termination()
def coordination_value(arguments: CoordinationArguments) -> Result:
    """Solve a study, and compare it with the uncoordinated dispatch.

    Each feeder plans alone with its imports at `price` (one for all, or by feeder), and its transmission bus at
    `voltage` in per unit. The Result is the coordinated one, with the table `coordination` and, in `extras`, `saving`,
    `uncoordinated_cost` and `uncoordinated_violation`. Uncoordinated limits may be broken; a note then says where.
    """
    request, price, voltage = Request.of(arguments.method, arguments), arguments.price, arguments.voltage
    settings, controls = request.settings, request.controls
    if controls.out is not None:
        require_writable(controls.out)
    grid = load(arguments.case)
    require_study(grid)
    _check_price(price, grid.operators[1:])
    if voltage is not None and "q" not in find_form(arguments.model).powers:
        warn_unused({"voltage": ""}, ["the DC model"])
    withheld = ["out", *(name for name in IPOPT if name in request.unused)]  # the operators alone do call Ipopt
    result = solve_case(grid, arguments.method, arguments.without(withheld))
    result.options |= {name: request.recorded[name] for name in withheld}
    result.options |= {"price": to_plain(price), "voltage": voltage}
    if result.status == "optimal":
        try:
            if interrupted():
                raise KeyboardInterrupt
            result = _compared(result, case_of(grid, arguments.group(Statement)), settings, price, voltage)
        except KeyboardInterrupt:
            found = f"The coordinated optimum costs {cost_text(result.objective)}, but the comparison was interrupted."
            result = replace(result, status="interrupted", message=found)
    if controls.out is not None:
        with deferred_interrupts():
            result.save(controls.out)
    return result


def _check_price(price: Any, feeders: list[str]) -> None:
    if isinstance(price, Mapping):
        for name in price.keys() - set(feeders):
            raise InputError(f"price names {name!r}, which is not a feeder.{suggest(str(name), feeders)}")
        for name in feeders:
            keys.require(keys.NUMBER, "price", price.get(name), f"feeder {name!r}")
    elif price is not None and not keys.NUMBER.accepts(price):
        raise InputError(f"price must be a number, or a dict by feeder, not {keys.shown(price)}.")


def _compared(result: Result, case: Case, settings: Settings, price: Any, voltage: float | None) -> Result:
    grid, network = case.grid, case.network
    operator = column_of(grid.bus, network.buses.id, "operator")
    upper = operator == grid.operators[0]
    links = network.branches.take(interfaces_into(network, ~upper))
    price = float(result.interfaces["lam_p"].mean()) if price is None else price
    prices = np.array([price[name] if isinstance(price, Mapping) else price for name in operator[links.to_bus]], float)
    expected = expected_voltage(network.buses.vm_min, network.buses.vm_max)[links.from_bus]
    assumed = expected if voltage is None else np.full(len(links), float(voltage))
    try:
        state = _uncoordinated(case, upper, assumed, prices, settings)
    except _NoPoint as cause:
        extras = dict.fromkeys(("uncoordinated_cost", "uncoordinated_violation", "saving"), np.nan)
        return replace(result, extras=result.extras | extras, notes=(*result.notes, f"Without coordination, {cause}."))

    found = case_findings(case, [state], read_partition(grid, network))
    alone = found.tables
    alone["interfaces"] = alone["interfaces"].assign(planned_price=prices, planned_vm_pu=assumed)
    cost = float(alone["operators"]["cost"].sum())
    extras = {
        "uncoordinated_cost": cost,
        "uncoordinated_violation": found.violation.absolute,
        "saving": cost - result.objective,
        "planned_price": float(prices.mean()),
    }
    both = {"uncoordinated": alone["operators"], "coordinated": result.operators}
    tables = {"coordination": pd.concat(both, names=["dispatch"]).reset_index(0).reset_index(drop=True)}
    tables |= {f"uncoordinated_{name}": alone[name] for name in ("bus", "gen", "branch", "interfaces")}
    notes = (*result.notes, *_broken_limits(case, state))
    return replace(result, extras=result.extras | extras, tables=result.tables | tables, notes=notes)


def _uncoordinated(case: Case, upper: Array, vm: Array, prices: Array, settings: Settings) -> State:
    network = case.network
    count, above = len(vm), network.branches.from_bus[interfaces_into(network, ~upper)]
    feeders = feeder_view(network, ~upper, vm, network.buses.va_start[above], prices)
    plan = _found(best_effort(case.cells(feeders.network)[0], settings), "the feeders find no dispatch of their own")
    exchange = (plan.pg + 1j * plan.qg)[-count:]
    for number in range(_PASSES):
        transmission = transmission_view(network, upper, exchange)
        served = _found(best_effort(case.cells(transmission.network)[0], settings), "the exchange cannot be served")
        at = (np.cumsum(upper) - 1)[above]
        feeders = feeder_view(network, ~upper, served.vm[at], served.va[at], prices)
        flow = CellModel(case.cells(_power_flow(feeders.network, plan)))
        below = _found(solve_model(flow, settings), "the feeders' power flow has no solution")
        change = (below.pg + 1j * below.qg)[-count:] - exchange
        if np.abs(change).max() < _SETTLED:
            return _whole([(transmission, served), (feeders, below)])
        exchange = exchange + change * (1.0 if number < _UNDAMPED else 0.5)
    raise _NoPoint(f"the exchange does not settle in {_PASSES} passes")


def _found(state: State | None, otherwise: str) -> State:
    if state is None:
        raise _NoPoint(otherwise)
    return state


def _power_flow(network: Network, plan: State) -> Network:
    """Hold all but the generators at reference buses as planned, and let the voltages and flows be what they will."""
    gens, free = network.gens, np.isfinite(network.buses.va_reference)[network.gens.bus]
    held = {
        f"{power}_{end}": np.where(free, getattr(gens, f"{power}_{end}"), planned)
        for power, planned in (("p", plan.pg), ("q", plan.qg))
        for end in ("min", "max")
    }
    gens = replace(gens, **held, q_per_p=np.full(len(gens), np.nan), capability=0 * gens.capability)
    planned = {"p": plan.p_dcline, "q_from": plan.q_dcline_from, "q_to": plan.q_dcline_to}
    lines = replace(network.dclines, **{f"{name}_{end}": planned[name] for name in planned for end in ("min", "max")})
    return without_limits(replace(network, gens=gens, dclines=lines))


def _whole(sides: list[tuple[View, State]]) -> State:
    """Put each side's values in their places, and leave out those of the sources that stood for the other side."""
    values = {}
    for name in vars(sides[0][1]):
        rows = "dclines" if "dcline" in name else "gens" if name in ("pg", "qg") else "buses"
        values[name] = np.zeros(len(getattr(sides[0][0], rows)))
        for view, state in sides:
            own = getattr(view, rows)
            values[name][own] = getattr(state, name)[: own.sum()]
    return State(**values)


def _broken_limits(case: Case, state: State) -> list[str]:
    """Name the worst voltage and the worst flow beyond their limits, in their operator's own numbers."""
    grid, network, notes = case.grid, case.network, []
    found = {kind: excess.amount for kind, excess in excesses(case.cells()[0], {(): state}).items()}
    for kind, table, ids in (("vm", grid.bus, network.buses.id), ("flow", grid.branch, network.branches.id)):
        if kind in found and (count := np.count_nonzero(found[kind] > _BROKEN)):
            at = int(found[kind].argmax())
            operator, number = table.loc[ids[at], ["operator", "own_id"]]
            if kind == "vm":
                worst = f"{state.vm[at]:.4f} pu at bus {number}"
            else:
                element = f"branch {number}" if number >= 0 else "the interface"
                worst = f"{found[kind][at] * network.base_mva:.4g} MVA too much on {element}"
            what = "voltage" if kind == "vm" else "flow"
            notes.append(
                f"Without coordination, {count} {what} limit{'s are' if count > 1 else ' is'} broken. "
                f"The worst is {worst} of {operator}."
            )
    return notes
