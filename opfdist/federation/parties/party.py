"""A party's side of a federation: its own problem, the operations that it answers, and its own tables."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.cells.assembler import Group, GroupProblem
from opfdist.cells.cell import Key, with_period
from opfdist.cells.check import excesses, snapshot, worst
from opfdist.cells.model import Customize
from opfdist.cells.state import by_cell, gather
from opfdist.dimensions.periods.timeline import Timeline, Window
from opfdist.engine.formulation import Diagnosis, Findings
from opfdist.federation.parties.boundaries import BoundaryEnds, Site, roughly
from opfdist.federation.parties.messages import (
    BASE_MVA,
    QUANTITIES,
    Closing,
    LedgerEntry,
    Opening,
    PartySurvey,
    Shortfall,
    allowed_operations,
    check_arguments,
)
from opfdist.methods.base import Setup, own_solution
from opfdist.methods.monitor import CHECK_MARGIN
from opfdist.methods.settings import Settings
from opfdist.models.component import Excess, State
from opfdist.models.forms.base import UNSERVED
from opfdist.opf.case import Case
from opfdist.opf.diagnosis import PLAUSIBLE_VM, relaxed_diagnosis, relaxed_limits
from opfdist.opf.findings import case_findings
from opfdist.opf.limits import limits_table, merged_limits
from opfdist.partition.cut import Partition
from opfdist.problem.local import Solution
from opfdist.problem.separable import Subproblem
from opfdist.problem.violation import Violation
from opfdist.region_agent.answers import BindingLimit, binding_limits, group_of
from opfdist.region_agent.edits import dcline_waste, relaxations, set_directions
from opfdist.results.price_parts import PriceParts
from opfdist.results.stack import Stack
from opfdist.runtime.codec import BadMessage, Tree, decode_arguments, encode_reply
from opfdist.runtime.host import Agent, Host
from opfdist.runtime.operations import Call, Effect, On, Refused, operation
from opfdist.words import listed

_WITHHELD = "limits of its own"  # stands for every text in a reply
_LOOSEST_CHECK = 1e-2  # whatever tolerance the coordinator names


@dataclass(frozen=True)
class _Part:
    name: str
    group: Group
    size = 1

    def build(self) -> GroupProblem:
        return self.group.build()

    def renew(self, old: Subproblem) -> GroupProblem | None:
        """When a neighbour comes or goes, the model stays, and only its terms in the rows are listed again."""
        assert isinstance(old, GroupProblem)
        before = old.group.ends
        problem = old.renewed(replace(self.group, ends=before))
        if problem is not None and _live(before) != _live(self.group.ends):
            problem.group = self.group
            del vars(problem)["coupling"]
            _ = problem.built  # so that it is read again in full
        return problem


def _live(ends: Sequence[Any]) -> list[list[int]]:
    return [end.live.tolist() for end in ends]


@dataclass(frozen=True)
class Memory:
    """What a party needs to go on with a horizon after a restart."""

    step: int
    ledger: list[LedgerEntry]
    solutions: dict[int, Solution]  # of the last periods, from which its storage and ramps go on


@dataclass(frozen=True)
class _Applied:
    state: State
    limits: list[BindingLimit]
    violation: Violation


class Party(Host):
    """Holds one agent. Nothing reaches that but through `answer`."""

    def __init__(self, site: Site, case: Case, customize: Customize | None, takes_voltage: Array) -> None:
        """At the boundaries where it `takes_voltage`, the check counts the neighbour's as that of the joined bus."""
        super().__init__(allowed_operations())
        self.site, self._read, self._customize, self._takes_voltage = site, case, customize, takes_voltage
        self._timeline = next((own for own in case.dimensions if isinstance(own, Timeline)), None)
        self.times = pd.DatetimeIndex([]) if self._timeline is None else self._timeline.times
        self.hours = 1.0 if self._timeline is None else float(self._timeline.timed.schedule.hours)
        self._factors = site.factors(case.form.name)
        self._joined: tuple[list[bool], Case] | None = None
        self._step, self._rows, self._tol, self._checked = 0, 0, 0.0, Violation()
        self._ledger: dict[int, LedgerEntry] = {}
        self._solutions: dict[int, Solution] = {}
        self._applied: dict[int, _Applied] = {}
        self._directions: Array | None = None
        self._shortfalls: list[pd.DataFrame] = []
        self.on_progress: Callable[[], None] = lambda: None  # called whenever its `memory` has changed
        self.on_close: Callable[[Closing], None] = lambda _: None

    def answer(self, name: str, arguments: Tree) -> Tree:
        """Carry out one call. Raise Refused or BadMessage, before anything is done, if it is not in order."""
        if (declared := allowed_operations().get(name)) is None:
            raise Refused(f"This agent does not answer the operation {name[:80]!r}.")
        given = decode_arguments(declared, arguments)
        check_arguments(declared, given, self._rows, len(self.site.names))
        if not self.agents and name not in ("party.open", "party.close"):
            raise BadMessage("no problem is open")
        if declared.on is On.LOCAL:
            given = (self._own_setup(*given),)
        is_own = name.startswith("party.")
        if not is_own and declared.on is not On.AGENT:  # the point may move
            self._checked = Violation()
        with np.errstate(all="ignore"):
            reply = declared.function(self, *given) if is_own else self.deliver(Call(name, {0: given}))[0]
        return _without_texts(encode_reply(declared, reply))

    @property
    def _agent(self) -> Agent:
        return self.agents[0]

    def _own_setup(self, setup: Setup) -> Setup:
        """Take no solver and no option of Ipopt from the coordinator. Any point that it names stands for our own."""
        asked, self._tol = setup.settings, setup.tol
        point = own_solution(self._agent) if setup.start or setup.seen else None
        settings = Settings(rho=asked.rho, plain=asked.plain)
        return replace(setup, settings=settings, start=setup.start and point, seen=setup.seen and point)

    def survey(self) -> PartySurvey:
        network, site = self._read.network, self.site
        at, branches = site.positions(network), network.branches
        ends = np.append(branches.from_bus, branches.to_bus)
        admittances = np.bincount(ends, np.tile(1 / np.abs(branches.z_from), 2), len(network.buses))[at]
        capacities = (site.members(self._read) * network.buses.size).max(axis=1) * BASE_MVA
        return PartySurvey(
            self.times.as_unit("s").asi8,
            self.times.tz is not None,
            self.hours,
            site.islands,
            np.radians(np.degrees(network.buses.va_start[at]).round()),
            roughly(capacities),
            roughly(admittances),
            self._step,
            self.ledger,
        )

    @property
    def ledger(self) -> list[LedgerEntry]:
        return [self._ledger[period] for period in sorted(self._ledger)]

    @property
    def memory(self) -> Memory:
        earlier = [period for period in self._solutions if period < self._step]
        kept = [*sorted(earlier)[-2:], *(self._solutions.keys() & {self._step})]
        return Memory(self._step, self.ledger, {period: self._solutions[period] for period in kept})

    def recall(self, memory: Memory) -> None:
        self._step, self._solutions = memory.step, dict(memory.solutions)
        self._ledger = {entry.period: entry for entry in memory.ledger}

    def _forget(self, periods: Sequence[int]) -> None:
        for period in periods:
            for record in (self._ledger, self._solutions, self._applied):
                record.pop(period, None)

    @operation("party.open", On.HOST, Effect.NONE)
    def open(self, opening: Opening) -> None:
        """State the problem of some periods. What was agreed for them before no longer holds."""
        start, count = opening.start, opening.count
        if not 0 <= start < start + count <= max(len(self.times), 1) or (opening.capacities < 0).any():
            raise BadMessage("the periods or the sizes are out of range")
        self._forget([*opening.missed, *(period for period in self._ledger if period >= start)])
        if self._directions is not None:
            self._agent.change(set_directions, 0 * self._directions)
            self._directions = None
        if self._joined is None or self._joined[0] != opening.is_reference.tolist():
            self._joined = opening.is_reference.tolist(), self.site.joined(self._read, opening)
        self._opening, self._step, self._shortfalls, self._checked = opening, start, [], Violation()
        held = np.column_stack([opening.export_mw, opening.export_mvar])
        self._case = self._periods(start, count, opening.is_held, held)
        cells, live = self._case.cells(), np.flatnonzero(~opening.is_held)
        width = self._factors[live].size
        ends: list[Any] = [
            BoundaryEnds(cell, number * width + np.arange(width), live, self._factors[live])
            for number, cell in enumerate(cells)
        ]
        name, self._rows = self.site.party, width * len(cells)
        self.assign({0: ((name, 0), _Part(name, Group(name, name, cells, ends, self._customize)))})
        self.on_progress()

    def _periods(self, start: int, count: int, is_held: Array, held: Array, is_plan: bool = True) -> Case:
        """Return the case of some periods, which go on from the last one that this party has applied."""
        assert self._joined is not None
        case, name = self._joined[1], self.site.party
        case = replace(case, components=(*case.components, self.site.exchange(case.network, is_held, held)))
        if self._timeline is None or count == len(self.times):
            return case
        last = max((period for period in self._solutions if period < start), default=None)
        before: Any = None if last is None else {(): {name: self._solutions[last]}}
        window = Window(start, count, before).applied(case, {name: case.network})
        if is_plan:
            return window
        applied = case.between(start, start + count)
        return applied.with_dimensions(replace(applied.dimension(Timeline), earlier=window.dimension(Timeline).earlier))

    def _point(self) -> tuple[list[Solution], dict[Key, State]]:
        cells = group_of(self._agent).cells
        shares = by_cell(own_solution(self._agent), [cell.key for cell in cells])
        states = {}
        for cell, share in zip(cells, shares, strict=True):
            states[cell.key] = state = gather(cell, [(cell.network, share)])
            q = share.variables["q_boundary"].values if "q" in cell.form.powers else 0.0
            state.export = share.variables["p_boundary"].values + 1j * q
        return shares, states

    def _terms(self, state: State) -> Array:
        """Return a cell's terms in its rows, by boundary and quantity."""
        at = self.site.positions(self._case.network)
        values = {"va": state.va[at], "p": state.export.real, "vm": state.vm[at], "q": state.export.imag}
        terms = self._factors * np.column_stack([values[name] for name in QUANTITIES[self._case.form.name]])
        return terms[~self._opening.is_held]

    @operation("party.values", On.HOST, Effect.NONE)
    def values(self) -> Array:
        return np.ravel([self._terms(state) for state in self._point()[1].values()])

    @operation("party.check", On.HOST)
    def check(self, far: Array) -> Violation:
        """Check the party's grid as a part of the joined one: with the neighbours' powers, and one voltage a bus."""
        cells, states, found = group_of(self._agent).cells, self._point()[1], []
        live, names = np.flatnonzero(~self._opening.is_held), QUANTITIES[self._case.form.name]
        at, takes = self.site.positions(self._case.network)[live], self._takes_voltage[live]
        for state, terms in zip(states.values(), far.reshape(len(cells), len(live), len(names)), strict=True):
            theirs = dict(zip(names, (-terms / self._factors[live]).T, strict=True))
            state.export[live] = theirs["p"] + 1j * theirs.get("q", 0.0)
            for name in theirs.keys() & {"va", "vm"}:
                getattr(state, name)[at[takes]] = theirs[name][takes]
                found.append(Excess(np.abs(getattr(state, name)[at] - theirs[name])))
        self._checked = worst([*found, *(excess for cell in cells for excess in excesses(cell, states).values())])
        return self._checked

    @operation("party.wastes", On.HOST, Effect.NONE)
    def wastes(self) -> bool:
        """Return whether something of its own runs both ways at once, which is no real operating point."""
        return bool((dcline_waste(self._agent)[0] > CHECK_MARGIN * self._tol).any())

    @operation("party.hold_directions", On.HOST, Effect.MODEL)
    def hold_directions(self) -> None:
        """Hold all that `wastes` in the direction of its net flow, until the next problem is opened."""
        waste, signs, _ = dcline_waste(self._agent)
        held = np.zeros(len(signs)) if self._directions is None else self._directions
        self._directions = np.where((waste > CHECK_MARGIN * self._tol) & (held == 0), signs, held)
        self._agent.change(set_directions, self._directions)

    @operation("party.settle", On.HOST)
    def settle(self, prices: Array, count: int) -> list[LedgerEntry]:
        """Agree to the first `count` periods of a point that has passed this party's own check."""
        agent, opening = self._agent, self._opening
        if not self._checked.relative <= min(CHECK_MARGIN * self._tol, _LOOSEST_CHECK) or group_of(agent).is_spent:
            raise BadMessage("the point has not passed this party's check")
        if not 0 < count <= opening.count or self.wastes():
            raise BadMessage("these periods cannot be settled")
        cells, (shares, states), limits = group_of(agent).cells, self._point(), binding_limits(agent)
        costs = [cell.weight * sum(part.value(snapshot(cell, states)) for part in cell.components) for cell in cells]
        if count == max(len(self.times), 1):  # then the model's own objective counts, with what `customize` has added
            local = agent.local
            total = local.extraction.sense * local.functions.values(local.iterate(own_solution(agent)).x)[0]
            costs[0] += total - sum(costs)
        by_boundary = np.zeros((len(cells), len(self.site.names), len(QUANTITIES["ac"])))
        width = self._factors.shape[1]
        by_boundary[:, ~opening.is_held, :width] = prices.reshape(len(cells), -1, width) / (-BASE_MVA * self.hours)
        at = self.site.positions(self._case.network)
        for number, cell in enumerate(cells[:count]):
            period, state = opening.start + number, states[cell.key]
            export, (_, price_p, _, price_q) = state.export * BASE_MVA, by_boundary[number].T
            voltage = state.vm[at] * self.site.own_kv, np.degrees(state.va[at])
            figures = export.real, export.imag, *voltage, price_p, price_q, opening.is_held
            self._ledger[period], self._solutions[period] = (
                LedgerEntry(period, float(costs[number]), *figures),
                shares[number],
            )
            self._applied[period] = _Applied(state, [limit for limit in limits if limit.key == cell.key], self._checked)
        self.on_progress()
        return [self._ledger[opening.start + number] for number in range(count)]

    @operation("party.shortfall", On.HOST)
    def shortfall(self) -> Shortfall:
        """Keep the limits that a diagnosis has relaxed, and say only whether there are any."""
        agent = self._agent
        table = relaxed_limits(self._case, group_of(agent).cells, own_solution(agent), relaxations(agent))
        table = table.sort_values("cost", ascending=False, kind="stable")
        table = table.drop_duplicates(["cell", "element", "id", "quantity", "unit"], ignore_index=True)
        self._shortfalls.append(_with_boundaries_named(table, self.site.names))
        is_implausible = (table["excess"][table["unit"] == "pu"] > PLAUSIBLE_VM).any()
        return Shortfall(not table.empty, bool((table["quantity"] == UNSERVED).any()), bool(is_implausible))

    @operation("party.close", On.HOST, Effect.NONE)
    def close(self, closing: Closing) -> None:
        self._forget(closing.missed)
        self.on_close(closing)

    def diagnosis(self, closing: Closing) -> Diagnosis | None:
        """Return which of this party's own limits must give, if any."""
        if closing.diagnosis is not None and 0 <= closing.diagnosis < len(self._shortfalls):
            table = self._shortfalls[closing.diagnosis]
            return None if table.empty else relaxed_diagnosis(table, self._case.form)
        if closing.status == "infeasible" and self.agents and (names := self._agent.local.extraction.contradictions):
            return Diagnosis(f"No point can meet {listed(names)}.")
        return None

    def findings(self) -> Iterator[Findings]:
        """Yield the tables of each unbroken run of the periods that this process has applied."""
        for _, run in groupby(enumerate(sorted(self._applied)), lambda pair: pair[1] - pair[0]):
            periods = [period for _, period in run]
            applied, count = [self._applied[period] for period in periods], len(self.site.names)
            case = self._periods(periods[0], len(periods), np.zeros(count, bool), np.zeros((count, 2)), is_plan=False)
            limits = [
                limit._replace(key=with_period(limit.key, number))
                for number, each in enumerate(applied)
                for limit in each.limits
            ]
            whole = Partition(np.zeros(len(case.network.buses), int), [self.site.party])
            states, binding = [each.state for each in applied], {limit.key for limit in limits}
            found = case_findings(case, states, whole, binding, complete=self._split_prices)
            table = merged_limits(limits_table(case, limits), list(case.labels(case.cells()[0])))
            violation = Violation.worst(each.violation for each in applied)
            notes = (*case.grid.notes, *found.notes)
            yield replace(found, violation=violation, tables=found.tables | {"limits": table}, notes=notes)

    def _split_prices(self, points: Stack) -> None:
        """The price of energy is that at the party's own reference, which for all but the first is a boundary."""
        reference = self._read.network.buses.va_reference
        networks = [
            replace(network, buses=replace(network.buses, va_reference=reference)) for network in points.networks
        ]
        PriceParts(replace(points, networks=networks)).settle()


def _with_boundaries_named(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Restate an agreed or held exchange that must give, which `relaxed_limits` knows only as a part of the model."""
    table = table.copy()
    for power, unit in (("p", "MW"), ("q", "Mvar")):
        for name in names:
            rows = table["id"].astype(str).isin([f"{power}_boundary[{name}]", f"{power}_boundary[{name!r}]"])
            if rows.any():
                table.loc[rows, ["limit", "needed", "excess"]] *= BASE_MVA
                table.loc[rows, ["element", "id", "quantity", "unit"]] = ["boundary", name, "export", unit]
    return table


def _without_texts(tree: Tree) -> Tree:
    """A solver's message or a contradiction may name a bus, so no text of ours leaves, whichever reply holds it."""
    if isinstance(tree, str):
        return _WITHHELD
    if isinstance(tree, list):
        return [_WITHHELD] if tree and all(isinstance(item, str) for item in tree) else list(map(_without_texts, tree))
    return {name: _without_texts(item) for name, item in tree.items()} if isinstance(tree, dict) else tree
