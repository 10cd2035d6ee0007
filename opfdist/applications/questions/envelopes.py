"""Operating envelopes: the export and the import that each customer may use in a period without asking.

1. One OPF over all periods gives the plan: the set-points of all units, storage and controls.
2. With the plan held, two OPFs a period find the envelopes: one in which all export, and one in which all import.
3. Power flows try mixes of both, which the limits are not promised for.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import groupby, product
from typing import Any

import numpy as np
import pandas as pd

from opfdist.applications.alone import Optimum, before_outages, cell_solver, held_as_planned, without_outages
from opfdist.applications.arguments import EnvelopeArguments
from opfdist.applications.questions.asking import (
    SAFE,
    UNLIMITED,
    OnlyTheGoal,
    Question,
    ask,
    bus_columns,
    ceiling_of,
    chosen_buses,
    hardest_limit,
    without_a_limit,
)
from opfdist.arrays import Array
from opfdist.cells.cell import Cell
from opfdist.cells.check import excesses, snapshot, worst
from opfdist.dimensions.operation import times_of
from opfdist.dimensions.options import allowance
from opfdist.dimensions.outages.dimension import Outages
from opfdist.dimensions.outages.reader import KEEPING_Q
from opfdist.drivers.task import Task, answer_of
from opfdist.engine.solve import Outcome
from opfdist.formats.inputs import protecting_inputs
from opfdist.grid.network import Branches, Loads
from opfdist.grid.study.alone import without_limits
from opfdist.grid.study.members import Agreement
from opfdist.models.component import State
from opfdist.models.components.agreements import Agreements
from opfdist.models.components.connections import Connections
from opfdist.models.components.controls import Controls
from opfdist.models.components.exchange import Exchange
from opfdist.models.forms.base import branch_limits
from opfdist.opf.case import Case, Dimension
from opfdist.opf.findings import case_findings
from opfdist.opf.whole import WholeCase
from opfdist.options import takes
from opfdist.progress import progress_bar
from opfdist.report.answer.connections import power_span
from opfdist.report.result import Result
from opfdist.runtime.interrupts import interrupted
from opfdist.words import counted

_SIGNS = {"export": 1.0, "import": -1.0}
_SHRINKING = (1.0, 0.3, 0.1)  # the shares of the margin that are tried in turn
_WIDEST_BAND = 0.5  # per unit. A wider band of voltages stands for none
_BROKEN = 1e-5  # a limit that is passed by a larger share counts as broken, as in a solve's check
_GRID_LIMITS = ("vm", "angle", "agreed")  # the kinds of excess that count in a mix, beside the ratings
_MIX_COLUMNS = ["mix", "time", "exporting", "max_loading_percent", "vm_min_pu", "vm_max_pu", "violation"]


@takes(EnvelopeArguments)
@protecting_inputs()
def envelopes(arguments: EnvelopeArguments) -> Result:
    """Return each customer's fair export and import in each period, as the table `envelopes` of a Result.

    They come on top of the fixed loads. The limits hold when all export their most, and when all import their most,
    with only the source redispatched. The table `mixes` holds power flows in which some export and others import.
    If the grid breaks its limits before anything is added, the status is `infeasible` and the message says where.
    """

    def prepare(case: Case) -> Callable[[Question], Result]:
        grid = case.grid
        in_feeder = grid.bus["operator"].loc[case.network.buses.id] != grid.operators[0] if grid.is_study else True
        return partial(_envelopes, arguments, chosen_buses(case, arguments.buses, np.asarray(in_feeder)))

    return ask("envelopes", replace(arguments, hold_angles=True), prepare)


def _envelopes(arguments: EnvelopeArguments, buses: Array, question: Question) -> Result:
    case, roles = question.case, _Roles.of(question.case)
    plan, notes = _plan(question, roles, allowance("margin", arguments.margin)[0])
    held = [_held_case(case, cell, state, roles) for cell, state in plan]
    is_equal, ceiling = arguments.fair == "equal", ceiling_of(case.network)
    ends, limits, stop = list[Array](), list[pd.DataFrame](), None
    with progress_bar("envelopes", 2 * len(held), "OPF") as advance:
        for period, sign in product(held, _SIGNS.values()):
            added = Connections(buses, np.full(len(buses), sign), is_equal, "most" if is_equal else "fair", ceiling)
            dimensions = (*period.dimensions, OnlyTheGoal())
            stated = replace(period, components=(*period.components, added), dimensions=dimensions)
            outcome = question.answer(Task(question.variant(stated), wants_diagnosis=False))
            if stop := question.engine.stop(outcome):
                break
            ends.append(_powers(outcome, added))
            limits.append(_limit_row(question, outcome, ends[-1]))
            advance()
    done, times = len(ends) // 2, times_of(case)
    times = (pd.DatetimeIndex([pd.NaT]) if times is None else times)[:done]
    found, extras = np.reshape(ends[: 2 * done], (done, 2, len(buses))), {"fair": arguments.fair}
    tables = {"envelopes": _table(case, buses, times, found)}
    if done:
        labels = pd.DataFrame({"time": times.repeat(2), "direction": list(_SIGNS) * done})
        tables["envelope_limits"] = labels.join(pd.concat(limits, ignore_index=True))
    if stop:
        status, message = stop.status, f"{stop.message} {done} of {len(held)} periods have their envelopes."
    elif unsolved := int(np.isnan(found).any(axis=(1, 2)).sum()):
        status, message = "failed", f"No envelopes were found in {unsolved} of {counted(len(held), 'period')}."
    else:
        status, message = "optimal", _headline(tables["envelopes"], len(buses))
    if status == "optimal" and arguments.mixes and np.isfinite(found).all():
        mixes = _mixes(question, held, buses, found, arguments.mixes, arguments.seed or 0)
        tables["mixes"] = mixes.assign(time=times[mixes["time"].to_numpy(int)])
        figures, note = _worst_mix(mixes, "q" in case.form.powers)
        extras, notes = extras | figures, [*notes, note]
        if interrupted():
            status, message = "interrupted", f"Interrupted while the mixes were tried. {message}"
    return question.result(status, message, tables, extras, notes)


@dataclass(frozen=True)
class _Roles:
    """What each unit does by itself when the customers' powers change."""

    is_source: Array  # it takes up the imbalance
    regulates: Array  # it keeps its bus's voltage, with its Q

    @classmethod
    def of(cls, case: Case) -> "_Roles":
        network, gens = case.network, case.network.gens
        follows = case.grid.gen["table"].loc[gens.id].isin(KEEPING_Q).to_numpy() | np.isfinite(gens.q_per_p)
        is_source = np.isfinite(network.buses.va_reference)[gens.bus] & ~follows
        return cls(is_source, ~follows & (gens.q_min < gens.q_max))


def _plan(question: Question, roles: _Roles, margin: float) -> tuple[list[tuple[Cell, State]], list[str]]:
    """Return each period's cell with its planned state, and notes. The question's tables then show that plan.

    The cheapest dispatch mostly lies on a limit, and would leave the customers nothing. So the plan keeps a margin.
    """
    case, outcome, notes, kept = question.case, question.optimum, [], 0.0
    if _has_choice(case, roles):
        ids = case.network.gens.id
        for share in _SHRINKING if margin else ():
            narrowed = question.variant(
                before_outages(case, _Margin(share * margin, ids[roles.is_source], ids[roles.regulates]))
            )
            if (tighter := question.solve(Task(narrowed, wants_diagnosis=False))).is_optimal:
                outcome, kept = tighter, share * margin
            if kept or question.engine.stop(tighter):
                break
        which = f"that keeps a margin of {100 * kept:.3g}% to each limit" if kept else "and has no margin to the limits"
        notes.append(f"The envelopes hold for the dispatch in the table gen, which is the cheapest {which}.")
    problem = outcome.formulation
    assert isinstance(problem, WholeCase)
    states, intact = problem.states(answer_of(outcome).shares), without_outages(case)
    plan = [(cell, states[cell.key]) for cell in intact.cells()]
    if kept:
        question.before.tables |= case_findings(intact, [state for _, state in plan], problem.partition).tables
    return plan, notes


def _has_choice(case: Case, roles: _Roles) -> bool:
    """Return whether the OPF has anything to decide, or is only a power flow."""
    for cell in without_outages(case).cells():
        gens, buses = cell.actual.gens, cell.actual.buses
        moves = (gens.p_min < gens.p_max) & ~roles.is_source | (gens.q_min < gens.q_max) & ~roles.regulates
        sets_voltage = roles.regulates & (buses.vm_min < buses.vm_max)[gens.bus]
        has_more = len(cell.actual.dclines) or any(part.eases_balance for part in cell.components)
        if moves.any() or sets_voltage.any() or has_more:
            return True
    return False


@dataclass(frozen=True)
class _Margin(Dimension):
    """It makes no further cells. In each, a rating is lower by a share, and a range narrower by it at either end."""

    share: float
    sources: Array  # the numbers of these units
    regulators: Array

    def expand(self, cell: Cell) -> list[Cell]:
        buses, gens, branches = cell.network.buses, cell.network.gens, cell.network.branches
        is_banded = (buses.vm_max - buses.vm_min < _WIDEST_BAND) & (np.arange(len(buses)) < cell.network.own_buses)
        vm_min, vm_max = self._narrowed(buses.vm_min, buses.vm_max, is_banded)
        p_min, p_max = self._narrowed(gens.p_min, gens.p_max, np.isin(gens.id, self.sources))
        q_min, q_max = self._narrowed(gens.q_min, gens.q_max, np.isin(gens.id, self.regulators))
        rates = {name: (1 - self.share) * getattr(branches, name) for name in ("rate_from", "rate_to")}
        network = replace(
            cell.network,
            buses=replace(buses, vm_min=vm_min, vm_max=vm_max),
            gens=replace(gens, p_min=p_min, p_max=p_max, q_min=q_min, q_max=q_max),
            branches=replace(branches, **rates),
        )
        components = (
            replace(part, agreed=tuple(map(self._narrower, part.agreed))) if isinstance(part, Agreements) else part
            for part in cell.components
        )
        return [replace(cell, network=network, components=tuple(components))]

    def _narrowed(self, lower: Any, upper: Any, is_chosen: Array | bool = True) -> tuple[Any, Any]:
        """A range with one end counts from zero."""
        ends = np.nan_to_num([lower, upper], posinf=0.0, neginf=0.0)
        step = self.share * np.abs(ends[1] - ends[0]) * is_chosen
        return lower + step, upper - step

    def _narrower(self, agreed: Agreement) -> Agreement:
        p_min, p_max = map(float, self._narrowed(agreed.p_min_mw, agreed.p_max_mw))
        q_min, q_max = map(float, self._narrowed(agreed.q_min_mvar, agreed.q_max_mvar))
        return replace(agreed, p_min_mw=p_min, p_max_mw=p_max, q_min_mvar=q_min, q_max_mvar=q_max)

    def labels(self, cell: Cell) -> dict[str, Any]:
        return {}


def _held_case(case: Case, cell: Cell, plan: State, roles: _Roles) -> Case:
    """Return one period with everything as planned, but for the source's P and the Q that holds voltages."""
    network = held_as_planned(cell.settled(plan), plan, roles.is_source, roles.regulates)
    buses, loads, gens = network.buses, network.loads, network.gens
    is_held = np.bincount(gens.bus, roles.regulates, len(buses)).astype(bool) & ("q" in cell.form.powers)
    vm_min, vm_max = (np.where(is_held, plan.vm, limit) for limit in (buses.vm_min, buses.vm_max))
    buses = replace(buses, vm_min=vm_min, vm_max=vm_max, vm_start=plan.vm, va_start=plan.va)

    # What holds after an outage holds here: no objective, and nothing of other periods. The taps are in the network.
    lasting = (part.after_outage() for part in case.components if not isinstance(part, Controls))
    fixed = gens.id[~roles.is_source & ~roles.regulates]
    components = tuple(part.without_gens(fixed) for part in lasting if part is not None and not part.eases_balance)
    further = np.zeros(len(buses), complex)  # what the other components give
    for part in (part for part in cell.components if not isinstance(part, tuple(map(type, components)))):
        for at, power in part.injections(network, plan):
            np.add.at(further, at, power)
    at = np.flatnonzero(further)
    loads = Loads.join([loads, Loads(loads.id.max(initial=0) + 1 + np.arange(len(at)), at, -further[at])])
    branches = Branches(*(getattr(network.branches, column.name) for column in fields(Branches)))
    outages = tuple(part for part in case.dimensions if isinstance(part, Outages))
    network = replace(network, buses=buses, loads=loads, branches=branches)
    return replace(case, network=network, components=components, dimensions=outages, peak=None)


def _powers(outcome: Outcome, added: Connections) -> Array:
    """Return each customer's envelope in per unit: NaN if none was found, and inf if nothing limits it."""
    problem = outcome.formulation
    assert isinstance(problem, WholeCase)
    if not outcome.is_optimal:
        return np.full(len(added.buses), np.nan)
    powers = added.amounts(problem.stated.network, problem.states(answer_of(outcome).shares)[()])
    return np.where(powers > UNLIMITED * added.ceiling, np.inf, SAFE * powers.clip(min=0))


def _limit_row(question: Question, outcome: Outcome, powers: Array) -> pd.DataFrame:
    """Return the limit that weighs most on these envelopes."""
    problem, total = outcome.formulation, float(powers.sum()) * question.case.network.base_mva
    assert isinstance(problem, WholeCase)
    limit = hardest_limit(answer_of(outcome).limits, total) if np.isfinite(total) else None
    row = question.limit_columns(problem.stated, [limit]).assign(total_mw=total)
    return row if limit else row.assign(limit=without_a_limit(total))


def _table(case: Case, buses: Array, times: pd.DatetimeIndex, found: Array) -> pd.DataFrame:
    """`found` goes by period, direction and customer."""
    every = np.tile(buses, len(times))
    powers = {f"{name}_mw": found[:, k].ravel() * case.network.base_mva for k, name in enumerate(_SIGNS)}
    return pd.DataFrame({"bus": every, "time": times.repeat(len(buses))} | powers | bus_columns(case.grid, every))


def _headline(table: pd.DataFrame, count: int) -> str:
    exports, imports = (power_span(table[f"{name}_mw"]) for name in _SIGNS)
    who = "The customer" if count == 1 else f"Each of {count:,} customers"
    return f"{who} may export {exports}, and import {imports}, on top of the fixed load."


def _mixes(question: Question, held: Sequence[Case], buses: Array, found: Array, count: int, seed: int) -> pd.DataFrame:
    """Return a row for each power flow in which every customer is at one end of its envelope, drawn at random.

    The mixes are spread evenly over the periods. Each has its own chance of exporting, so that lopsided ones occur too.
    """
    random, rows, last = np.random.default_rng(seed), list[tuple[Any, ...]](), None
    periods = (np.arange(count) + 0.5) * len(held) // count
    with cell_solver(question.engine.request.settings) as solver, progress_bar("mixes", count, "mix") as advance:
        for period, numbers in groupby(range(count), lambda number: int(periods[number])):
            (limited,) = without_outages(held[period]).cells()
            free, at = _power_flow(limited), limited.network.find("bus", buses)
            for number in numbers:
                is_exporting = random.random(len(buses)) < random.random()
                drawn = np.where(is_exporting, -found[period, 0], found[period, 1])
                customers = Exchange(np.empty(0, int), at, drawn.astype(complex))
                last = solver.solve([replace(free, components=(*free.components, customers))], last)
                if interrupted():
                    return pd.DataFrame(rows, columns=_MIX_COLUMNS)
                rows.append((number + 1, period, int(is_exporting.sum()), *_measured(limited, last)))
                advance()
    return pd.DataFrame(rows, columns=_MIX_COLUMNS)


def _power_flow(cell: Cell) -> Cell:
    """Return a held cell without its limits."""
    network, was = without_limits(cell.network), cell.network
    is_held, gens = was.buses.vm_min == was.buses.vm_max, was.gens
    voltages = {
        name: np.where(is_held, was.buses.vm_min, getattr(network.buses, name)) for name in ("vm_min", "vm_max")
    }
    ranges = {"capability": np.zeros_like(gens.capability)}
    for power in ("p", "q"):
        lower, upper = getattr(gens, f"{power}_min"), getattr(gens, f"{power}_max")
        ranges[f"{power}_min"], ranges[f"{power}_max"] = np.where(lower < upper, [[-np.inf], [np.inf]], [lower, upper])
    network = replace(network, buses=replace(network.buses, **voltages), gens=replace(gens, **ranges))
    components = (part.without_gens(gens.id) for part in cell.components if not isinstance(part, Agreements))
    return replace(cell, network=network, components=tuple(components))


def _measured(cell: Cell, flow: Optimum | None) -> tuple[float, ...]:
    """Return the highest loading, the extreme voltages, and the largest share by which a limit is passed."""
    if flow is None:
        return np.nan, np.nan, np.nan, np.inf
    (state,) = flow.states
    seen = snapshot(cell, {cell.key: state})
    found = (excess for kind, excess in excesses(cell, seen).items() if kind.startswith(_GRID_LIMITS))
    limits = branch_limits(seen.network, state)
    loading = (np.abs(seen.flows) / limits)[np.isfinite(limits)]
    violation = max(worst(found).relative, loading.max(initial=0.0) - 1)
    return 100 * loading.max() if len(loading) else np.nan, state.vm.min(), state.vm.max(), violation


def _worst_mix(mixes: pd.DataFrame, has_voltages: bool) -> tuple[dict[str, Any], str]:
    """Return the figures of the mixes, and a note on them."""
    broken, loading = int((mixes["violation"] > _BROKEN).sum()), float(mixes["max_loading_percent"].max())
    low, high = float(mixes["vm_min_pu"].min()), float(mixes["vm_max_pu"].max())
    figures = {"mixes": len(mixes), "mixes_broken": broken, "mix_loading_percent": loading}
    figures |= {"mix_vm_min_pu": low, "mix_vm_max_pu": high} if has_voltages else {}
    parts = [f"the highest loading is {loading:.2f}%"] if np.isfinite(loading) else []
    parts += [f"the voltages range from {low:.4f} to {high:.4f} pu"] if has_voltages and np.isfinite(low) else []
    parts += [f"{count} have no power flow"] if (count := int(np.isinf(mixes["violation"]).sum())) else []
    verdict = f"{broken or 'none'} break{'s' if broken < 2 else ''} a limit"
    details = f": {', and '.join(parts)}" if parts else ""
    return figures, f"Of {len(mixes):,} random mixes of exports and imports, {verdict}{details}."
