"""The coordinator of a split folder. It knows the manifest and the shared tables, and reads no region's file."""

import os
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from itertools import compress, repeat
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.cells.assembler import Interconnections
from opfdist.cells.cell import Key
from opfdist.dimensions.controls.options import control_kinds
from opfdist.dimensions.operation import form_of
from opfdist.dimensions.options import Statement
from opfdist.dimensions.outages.dimension import Secured
from opfdist.dimensions.outages.reader import ResponseTotals, require_form
from opfdist.dimensions.periods.reader import periods_at_once
from opfdist.dimensions.periods.timeline import Picked, period_key
from opfdist.dimensions.sums import count_sums
from opfdist.engine.engine import Engine
from opfdist.engine.formulation import Diagnosis, Findings, Formulation
from opfdist.errors import InputError, WorkerError
from opfdist.federation import agent as owners
from opfdist.federation.merge import Merger, OutageNames
from opfdist.federation.messages import OwnersChange, exchanged, other_ends, to_table
from opfdist.federation.outages import JoinedPieces, Listing, OutageTerms, matched_file_ids
from opfdist.federation.owner import Overview, SharedTables, Terms
from opfdist.formats.outages import OutageTable, is_con_file, keyword_kinds, read_outage_table
from opfdist.formats.periods.profile import read_shared_profile
from opfdist.formats.periods.ramps import is_table
from opfdist.formats.periods.scenarios import probabilities_of, read_shared_scenarios
from opfdist.formats.schedule import CASE
from opfdist.formats.split.folder import MANIFEST, Manifest, own_scenarios, own_times, read_manifest
from opfdist.methods.base import Method, WarmStart
from opfdist.models.forms import find_form
from opfdist.opf.case import Change
from opfdist.opf.diagnosis import advised, diagnose
from opfdist.opf.problem import CellAnswer, CellProblem
from opfdist.options import Reading
from opfdist.problem.separable import SeparableProblem
from opfdist.problem.violation import Violation
from opfdist.region_agent.answers import BindingLimit
from opfdist.results.price_parts import joint_values
from opfdist.runtime.agents import Agents
from opfdist.words import listed

_USUAL_REGION = 100  # buses


def folder_statement(folder: str | os.PathLike[str], statement: Statement) -> Statement:
    """Return the options as they apply to a split folder, which brings its own times and scenarios.

    Its outages are all in the problem at once, because screening tests each by a power flow of the whole grid.
    """
    if statement.step is not None:
        raise InputError("A split folder keeps the periods that it was split with. Give the step to split.")
    if given := list(statement.group(Reading).changed()):
        raise InputError(f"{given[0]} is for reading a case. A split folder keeps what `opfdist split` was given.")
    return replace(
        statement,
        profile=own_times(folder) if statement.profile is None else statement.profile,
        scenarios=own_scenarios(folder) if statement.scenarios is None else statement.scenarios,
        no_screening=statement.no_screening or statement.outages is not None,
    )


def open_folder(folder: str | os.PathLike[str], statement: Statement, engine: Engine, edition: int) -> "SplitFolder":
    """Return the problem of a split folder. A new `edition` makes the owners read their files again."""
    problem = SplitFolder(folder, statement, engine.request.method, edition)
    if statement.outages is None and not statement.risk_weight:
        return problem.agreed([Terms()] * problem.regions)
    kinds = keyword_kinds(statement.outages)
    table = None if kinds or statement.outages is None else read_outage_table(statement.outages)
    agents = engine.agents_for(problem)
    overviews = agents.manage(owners.overview, [list(kinds)] * len(agents))
    usual_cost = sum(overview.usual_cost for overview in overviews) if statement.risk_weight else None
    if statement.outages is None:
        return problem.agreed([Terms(usual_cost)] * problem.regions)
    names, terms = _settle_outages(problem, agents, table or _every_outage(overviews), overviews, statement.islanding)
    return problem.agreed([Terms(usual_cost, outages) for outages in terms], names)


def _every_outage(overviews: Sequence[Overview]) -> OutageTable:
    """Join the owners' lists for a keyword such as n-1, in the order of the whole grid. Both sides list a tie."""
    rows = sorted(
        {row for overview in overviews for row in overview.outages}, key=lambda row: (row.element, int(row.key))
    )
    return OutageTable("outages", rows, lambda _, cause: InputError(f"The list of outages {cause}."))


def _settle_outages(
    problem: "SplitFolder", agents: Agents, table: OutageTable, overviews: Sequence[Overview], allows_islanding: bool
) -> tuple[OutageNames, list[OutageTerms]]:
    """Find with the owners what each outage takes from the grid. Return the outages, and each owner's part in them."""
    first_operator = min(overviews, key=lambda overview: overview.first_bus).first_operator
    listing = Listing(list(table.rows), first_operator, sorted({pair for each in overviews for pair in each.tables}))
    surveys = agents.manage(owners.survey, [listing] * len(agents))
    file_ids = matched_file_ids(table, surveys)
    graphs = {
        name: JoinedPieces([survey.pieces[number] for survey in surveys], problem.links, problem.tie_count)
        for number, name in enumerate(file_ids)
    }
    splitting = [name for name, graph in graphs.items() if graph.falls_apart]
    asked = listing._replace(rows=[row for row in listing.rows if graphs[row.outage].falls_apart])
    stocks = dict(zip(splitting, zip(*agents.manage(owners.stocks, [asked] * len(agents)), strict=True), strict=True))
    found = {name: graph.consequences(stocks.get(name, ()), allows_islanding) for name, graph in graphs.items()}
    skipped = {name: reason for name, reason in found.items() if isinstance(reason, str)}
    checked = {name: by_region for name, by_region in found.items() if not isinstance(by_region, str)}
    if any(overview.has_lossy_dclines for overview in overviews):  # their losses change with their flows
        checked = {name: [share._replace(changes_balance=True) for share in shares] for name, shares in checked.items()}
    totals = ResponseTotals(*map(sum, zip(*(overview.totals for overview in overviews), strict=True)))
    terms = [
        OutageTerms(listing, totals, {name: shares[region] for name, shares in checked.items()}, skipped, file_ids)
        for region in range(len(agents))
    ]
    return OutageNames(list(checked), skipped, file_ids), terms


class SplitFolder(CellProblem):
    """The problem of a split folder, with one agent for each region. It can be solved once its terms are `agreed`."""

    def __init__(self, folder: str | os.PathLike[str], statement: Statement, method: Method, edition: int = 0) -> None:
        _refuse_options(folder, statement)
        manifest, self._form, self._statement = read_manifest(folder), form_of(statement), statement
        if self._form.is_relaxed:
            raise InputError("The SOC relaxation needs the voltage limits across each tie, which a split folder hides.")
        require_form(self._form, statement)
        shared = SharedTables(
            None if statement.profile is None else read_shared_profile(statement.profile),
            None
            if statement.scenarios is None
            else read_shared_scenarios(statement.scenarios, not manifest.has_scenarios),
        )
        self._times = pd.DatetimeIndex([]) if shared.profile is None else shared.profile.times
        scenarios = [] if shared.scenarios is None else list(probabilities_of(shared.scenarios))
        outer: list[Key] = [(("scenario", name),) for name in scenarios]
        self._outer = outer or [()]
        self._count = 0 if shared.profile is None else periods_at_once(self._times, statement)  # periods at once

        files, self._border = manifest.region_files(folder), _border(manifest, folder)
        self.case, self.model, self.regions = manifest.case, statement.model, len(files)
        self.links, self.tie_count = [np.array(file.links, int) for file in files], len(self._border.admittances)
        self.rows_a_cell = len(self._border.weights(1, self._form))
        self._merger = Merger([file.label for file in files], self._times.tz, scenarios, statement.cvar, None)
        self.buses_a_period, self._is_secured = _USUAL_REGION * len(files) * len(self._outer), False
        for_owners = replace(statement, profile=None, scenarios=None, outages=None)
        self._state_parts(
            [
                owners.FilePart(
                    file, position, len(files), self._intact(1)[:1], self._border, for_owners, shared, method, edition
                )
                for position, file in enumerate(files)
            ]
        )

    def _state_parts(self, parts: list[owners.FilePart], pool_rows: int = 0) -> None:
        weights = np.append(self._border.weights(len(parts[0].keys), self._form), np.ones(pool_rows))
        self._parts, self._problem = parts, SeparableProblem(parts, 0 * weights, weights)

    def agreed(self, terms: Sequence[Terms], outages: OutageNames | None = None) -> Self:
        """Return the problem with all its cells, under each owner's terms."""
        other = copy(self)
        other._merger = replace(self._merger, outages=outages)
        parts = [replace(part, terms=agreed) for part, agreed in zip(self._parts, terms, strict=True)]
        other._state_cells(parts, self._count)
        return other

    def _intact(self, count: int) -> list[Key]:
        """Return the keys of the intact grid's cells, with this many periods if there is a profile."""
        if not self._count:
            return self._outer
        return [period_key(period, outer) for outer in self._outer for period in range(count)]

    def _state_cells(self, parts: Sequence[owners.FilePart], count: int) -> None:
        """Beside the ties, a row sums each scenario's cost for CVaR, and rows hold each preventive response equal.

        The reserve and each coupling have rows too.
        """
        outages, intact = self._merger.outages, self._intact(count)
        after = [(("outage", name),) for name in (outages.listed if outages else ())]
        keys = [(*key, *state) for key in intact for state in ((), *after)]
        sums = len(self._merger.scenarios) if self._statement.risk_weight and self.regions > 1 else 0
        sums += (
            count_sums(self._statement, len(self._outer), len(intact) // len(self._outer)) if self.regions > 1 else 0
        )
        responses = len(intact) * len(after) if self._statement.correction is None else 0
        self._state_parts([replace(part, keys=keys) for part in parts], sums + responses * (self.regions - 1))

    def links_periods(self, agents_for: Callable[[Formulation], Agents]) -> bool:
        if self._statement.customize is not None:
            return True
        return any(agents_for(self.after(Picked([0]))).manage(owners.links_periods))

    @property
    def problem(self) -> SeparableProblem:
        return self._problem

    @property
    def members(self) -> list[owners.FilePart]:
        return self._parts

    @property
    def keys(self) -> Sequence[Key]:
        return self._parts[0].keys

    @property
    def times(self) -> pd.DatetimeIndex:
        return self._times

    def changed(self, change: Change) -> Self:
        other = copy(self)
        if isinstance(change, Secured):  # every outage is in the problem, so there are no tests to pass on
            other._is_secured = True
            return other
        if not isinstance(change, OwnersChange):
            raise InputError(f"The owners of a split folder do not take the change {type(change).__name__}.")
        parts = [replace(part, changes=(*part.changes, change.seen_by(part.label))) for part in self._parts]
        other._state_cells(parts, change.length)
        return other

    def answer(self, agents: Agents, prices: Array, state: WarmStart | None) -> CellAnswer:
        answer = super().answer(agents, prices, state)
        if state is None:  # the agents' point is known only to them, and a diagnosis would take it away
            answer.findings()
        return answer

    def binding_limits(self, agents: Agents) -> list[BindingLimit]:
        return [limit for reply in agents.manage(owners.limits) for limit in reply]

    def report(self, answer: CellAnswer) -> Findings:
        try:
            with answer.agents.traffic.counting("results"):
                return self._report(answer, answer.agents)
        except WorkerError as error:
            return Findings(Violation(), {}, notes=(f"There are no tables, because their owners make them. {error}",))

    def _report(self, answer: CellAnswer, agents: Agents) -> Findings:
        """The owners make the tables. For the ties they need each other's voltages, and then each other's readings."""
        points = [
            owners.Point([cell[part.label] for cell in answer.shares.values()], list(part.changes))
            for part in self._parts
        ]
        terminals = exchanged(agents.manage(owners.terminals, points))
        readings, price_responses = zip(*agents.manage(owners.readings, terminals), strict=True)
        links = np.concatenate(self.links)
        price_parts = joint_values(list(price_responses), other_ends(links[links < self.tie_count]))
        limits = [[limit for limit in answer.limits if limit.region == part.label] for part in self._parts]
        far_ends = map(owners.FarEnds, exchanged(readings), price_parts, limits, repeat(self._is_secured))
        reports, keepers = agents.manage(owners.report, list(far_ends)), self._keepers(agents)
        found = self._merger.findings(reports, bool(keepers))
        kept = [f"These regions keep their result tables beside their own files: {listed(keepers)}."] if keepers else []
        return replace(found, notes=(*found.notes, *kept))

    def diagnose(self, agents: Agents, deadline: float) -> Diagnosis | None:
        def tabulate() -> list[pd.DataFrame]:
            return [to_table(columns, self._times.tz) for columns in agents.manage(owners.limits_that_give)]

        found = diagnose(agents, self._form, tabulate, deadline)
        return found and advised(found, agents, self.keys, deadline)

    def final_state(self, agents: Agents, prices: Array) -> WarmStart | None:
        return None if self._keepers(agents) else super().final_state(agents, prices)

    def _keepers(self, agents: Agents) -> list[Any]:
        keeps = agents.manage(owners.keeps_results)
        return list(compress((member.label for member in self.members), keeps))


def _refuse_options(folder: str | os.PathLike[str], statement: Statement) -> None:
    if statement.value_of_information:
        raise InputError(
            "value_of_information does not go with a split folder: the coordinator would have to fix each unit's plan, "
            "which only its owner may do."
        )
    if is_con_file(statement.outages):
        raise InputError(
            "A .con file names elements by the buses of the whole grid, which no one holds in a split folder. "
            "Give a table of outage, element and id."
        )
    if statement.regions is not None or statement.partition is not None:
        raise InputError(f"{folder} is already split, so leave out regions and partition, or split the case again.")
    for name in ("storage", "flexible", "ramp"):
        if is_table(statement.ramp) if name == "ramp" else getattr(statement, name) is not None:
            raise InputError(
                f"{folder}: a {name} table holds the owners' own data. Give it to `opfdist split` instead."
            )
    if statement.schedule is not None and not (isinstance(statement.schedule, str) and statement.schedule == CASE):
        raise InputError(
            f"{folder}: a schedule holds the owners' own data. Give it to `opfdist split`, and here `case`."
        )
    if statement.forecast is not None:
        raise InputError(f"{folder}: forecast does not go with a split folder, whose owners each hold one profile.")
    if statement.costs is not None:
        raise InputError(f"{folder}: a cost table holds the owners' own data. Give it to `opfdist split` instead.")
    if statement.control is not None and not control_kinds(statement.control):
        raise InputError(f"{folder}: a control table holds the owners' own data. Give it to `opfdist split` instead.")
    if statement.decompose in ("time", "both") or (statement.time_blocks or 1) > 1:
        raise InputError(
            f"{folder}: a split folder is not cut into blocks of time, because its plants' outputs would leave their "
            "region between blocks. Leave out decompose and time_blocks, or give a horizon."
        )


def _border(manifest: Manifest, folder: str | os.PathLike[str]) -> Interconnections:
    """The weight of a tie's first row is its admittance."""
    tie_count, form = int((manifest.links["element"] == "branch").sum()), find_form("ac")
    weights, rows = manifest.weights["ac"], len(form.tie_rows)
    border = Interconnections(weights[: rows * tie_count : rows], len(manifest.links) - tie_count)
    if len(weights) != rows * tie_count + border.dcline_count:
        raise InputError(f"{Path(folder, MANIFEST)}: the manifest is damaged: its weights do not fit its links.")
    return border
