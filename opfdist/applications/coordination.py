"""What coordination is worth: a study's optimum, against operators who plan alone or by offers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from opfdist.applications.alone import cell_solver, require_study
from opfdist.applications.arguments import CoordinationArguments
from opfdist.applications.prepared import CaseSolver
from opfdist.applications.schemes.comparison import SchemeComparison
from opfdist.applications.uncoordinated import Dispatch, NoOperatingPoint, plan_alone
from opfdist.arrays import Array
from opfdist.cells.cell import Key
from opfdist.cells.check import excesses, snapshot
from opfdist.dimensions.options import Statement
from opfdist.dimensions.read import case_of, statement_for
from opfdist.engine.plain import to_plain
from opfdist.engine.request import Request, warn_unused
from opfdist.engine.solve import Outcome
from opfdist.errors import InputError, suggest
from opfdist.formats.inputs import protecting_inputs
from opfdist.formats.load import read_grid
from opfdist.formats.partition import read_partition
from opfdist.formats.results.folder import require_writable
from opfdist.grid.grid import Grid
from opfdist.grid.study import keys
from opfdist.grid.study.alone import expected_voltage
from opfdist.methods.settings import IPOPT, Settings
from opfdist.models.component import State
from opfdist.models.forms import find_form
from opfdist.opf.case import Case
from opfdist.opf.findings import case_findings
from opfdist.options import Reading, takes
from opfdist.partition.operators import with_operators
from opfdist.progress import progress_bar
from opfdist.report.result import Result
from opfdist.report.summary import cost as cost_text
from opfdist.runtime.interrupts import deferred_interrupts, deferred_termination, interrupted

_UNCOORDINATED_TABLES = ("bus", "gen", "branch", "interfaces", "controls", "settlement")
_BROKEN = 1e-5  # per unit: a limit that is passed by more counts as broken, as in a solve's check


@takes(CoordinationArguments)
@deferred_termination()
@protecting_inputs()
def coordination_value(arguments: CoordinationArguments) -> Result:
    """Solve a study, and compare its joint optimum with operators who plan alone, or by one round of offers.

    The Result is the joint optimum. Its table `schemes` judges all three by one objective, with every broken limit
    priced, and `scheme_operators` says what each operator gains. Alone, each feeder plans with its imports at `price`
    (one for all, or by feeder), and the bus above it at `voltage` in per unit.

    The table `coordination` and the extras `saving`, `uncoordinated_cost` and `uncoordinated_violation` are of those
    first plans, before any operator mends its limits. They count no price for a broken limit unless you give one.
    """
    request, price, voltage = Request.of(arguments.method, arguments), arguments.price, arguments.voltage
    settings, controls = request.settings, request.controls
    if controls.out is not None:
        require_writable(controls.out)
    grid = with_operators(read_grid(arguments.case, arguments.group(Reading)), arguments.partition)
    require_study(grid)
    _check_price(price, grid.operators[1:])
    if find_form(arguments.model).is_relaxed:
        raise InputError(
            f"coordination needs a power flow, which the model {arguments.model} only relaxes. Use ac or dc."
        )
    if voltage is not None and "q" not in find_form(arguments.model).powers:
        warn_unused({"voltage": ""}, ["the DC model"])
    withheld = ["out", *(name for name in IPOPT if name in request.unused)]  # the operators alone do call Ipopt
    solver = CaseSolver(grid, arguments.method, arguments.without([*withheld, "limit_set"]))  # the grid is read
    with solver.engine:
        result = solver.solve(grid, may_go_apart=False)
    result.options |= {name: request.recorded[name] for name in withheld}
    result.options |= {"price": to_plain(price), "voltage": voltage, "limit_set": arguments.limit_set}
    if solver.optimum is not None:
        try:
            if interrupted():
                raise KeyboardInterrupt
            result = _compared(result, solver.optimum, grid, statement_for(grid, arguments), settings, price, voltage)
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


def _compared(
    result: Result,
    joint: Outcome,
    grid: Grid,
    statement: Statement,
    settings: Settings,
    price: Any,
    voltage: float | None,
) -> Result:
    """Return the coordinated result, with the figures, tables and notes of the other schemes added."""
    case = case_of(grid, statement)
    with cell_solver(settings, statement) as solver, cell_solver(settings) as flow_solver:
        alone, offers = (Dispatch(case, voltage, solver, flow_solver) for _ in range(2))
        prices = _prices(result, price, alone.feeders, len(alone.states))
        comparison = SchemeComparison(result, joint, offers, statement, settings)
        with progress_bar("schemes", 3 * len(alone.feeders) + 2, "step") as advance:
            try:
                plan_alone(alone, prices, advance)
            except NoOperatingPoint as cause:
                extras = dict.fromkeys(("uncoordinated_cost", "uncoordinated_violation", "saving"), np.nan)
                notes = (*result.notes, f"Without coordination, {cause}.")
                result = replace(result, extras=result.extras | extras, notes=notes)
            else:
                result = _with_first_plans(result, alone.intact, alone.states, prices, voltage)
                comparison.add_alone(alone, prices)
            advance()
            comparison.add_offers(prices, advance)
            advance()
    return comparison.added_to(result)


def _with_first_plans(
    result: Result, case: Case, states: Sequence[State], prices: Mapping[str, Array], voltage: float | None
) -> Result:
    """Add what the operators' first plans come to, before any of them mends its limits."""
    grid, cells = case.grid, case.cells()
    found, by_key = case_findings(case, states, read_partition(grid, case.network)), _by_key(case, states)
    alone = found.tables | {"interfaces": _with_plans(found.tables["interfaces"], case, prices, voltage)}
    cost = sum(cell.weight * part.value(snapshot(cell, by_key)) for cell in cells for part in cell.components)
    extras = {
        "uncoordinated_cost": cost,
        "uncoordinated_violation": found.violation.absolute,
        "saving": cost - result.objective,
        "planned_price": float(alone["interfaces"]["planned_price"].mean()),
    }
    curtailed = [tables["settlement"]["curtailment_mwh"].sum() for tables in (alone, result.tables)]
    extras["curtailment_saved_mwh"] = float(curtailed[0] - curtailed[1])
    both = {"uncoordinated": alone["operators"], "coordinated": result.operators}
    tables = {"coordination": pd.concat(both, names=["dispatch"]).reset_index(0).reset_index(drop=True)}
    tables |= {f"uncoordinated_{name}": alone[name] for name in _UNCOORDINATED_TABLES if name in alone}
    notes = (*result.notes, *_broken_limits(case, states))
    return replace(result, extras=result.extras | extras, tables=result.tables | tables, notes=notes)


def _prices(result: Result, price: Any, feeders: list[str], count: int) -> dict[str, Array]:
    """Return each feeder's price in each period. The default is that period's mean over the interfaces."""
    if price is None:
        return dict.fromkeys(feeders, result.interfaces["lam_p"].to_numpy().reshape(count, -1).mean(axis=1))
    return {name: np.full(count, float(price[name] if isinstance(price, Mapping) else price)) for name in feeders}


def _with_plans(
    interfaces: pd.DataFrame, case: Case, prices: Mapping[str, Array], voltage: float | None
) -> pd.DataFrame:
    """Add the price and the voltage for which each feeder has planned."""
    above, period = case.grid.bus.loc[interfaces["bus"]], interfaces.groupby("branch").cumcount()
    paid = [
        prices[name][at] if name in prices else np.nan for name, at in zip(interfaces["operator"], period, strict=True)
    ]
    assumed = voltage or expected_voltage(above["vm_min_pu"].to_numpy(), above["vm_max_pu"].to_numpy())
    return interfaces.assign(planned_price=paid, planned_vm_pu=assumed)


def _by_key(case: Case, states: Sequence[State]) -> dict[Key, State]:
    return {cell.key: state for cell, state in zip(case.cells(), states, strict=True)}


def _broken_limits(case: Case, states: Sequence[State]) -> list[str]:
    """Name the worst voltage and the worst flow beyond their limits, in their operator's own numbers."""
    grid, network, cells, by_key, notes = case.grid, case.network, case.cells(), _by_key(case, states), []
    found = [excesses(cell, by_key) for cell in cells]
    for kind, table, ids in (("vm", grid.bus, network.buses.id), ("flow", grid.branch, network.branches.id)):
        amounts = np.array([by_kind[kind].amount for by_kind in found if kind in by_kind])
        if count := np.count_nonzero(amounts > _BROKEN):
            cell, at = divmod(int(amounts.argmax()), len(ids))
            operator, number = table.loc[ids[at], ["operator", "own_id"]]
            if kind == "vm":
                worst = f"{states[cell].vm[at]:.4f} pu at bus {number}"
            else:
                element = f"branch {number}" if number >= 0 else "the interface"
                worst = f"{amounts[cell, at] * network.base_mva:.4g} MVA too much on {element}"
            what = "voltage" if kind == "vm" else "flow"
            when = f" in {case.place(cells[cell])}" if len(cells) > 1 else ""
            notes.append(
                f"Without coordination, {count} {what} limit{'s are' if count > 1 else ' is'} broken "
                f"before any mending. The worst is {worst} of {operator}{when}."
            )
    if any(
        (by_kind[kind].amount > _BROKEN).any() for by_kind in found for kind in by_kind if kind.startswith("agreed")
    ):
        notes.append("Without coordination, an agreed limit is broken.")
    return notes
