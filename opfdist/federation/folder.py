"""The coordinator of a split folder. It knows the manifest and the times, and reads no region's file."""

import os
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from opfdist.agent.answers import BindingLimit
from opfdist.arrays import Array
from opfdist.cells.assembler import Border
from opfdist.cells.cell import Key
from opfdist.dimensions.controls.options import control_kinds
from opfdist.dimensions.operation import form_of
from opfdist.dimensions.options import Statement
from opfdist.dimensions.periods.reader import periods_at_once
from opfdist.dimensions.periods.timeline import period_key
from opfdist.engine.engine import Engine
from opfdist.engine.formulation import Diagnosis, Findings
from opfdist.errors import InputError, WorkerError
from opfdist.federation import agent as owners
from opfdist.federation.merge import merged_tables, stacked
from opfdist.formats.periods.profile import read_shared_profile
from opfdist.formats.periods.ramps import is_table
from opfdist.formats.schedule import CASE
from opfdist.formats.split.folder import MANIFEST, Manifest, own_times, read_manifest
from opfdist.methods.base import Method, WarmStart
from opfdist.models.forms import find_form
from opfdist.opf.bought import ADDITIVE
from opfdist.opf.case import Change
from opfdist.opf.diagnosis import advised, diagnose
from opfdist.opf.limits import merged_limits
from opfdist.opf.problem import CellAnswer, CellProblem
from opfdist.options import Reading
from opfdist.problem.separable import SeparableProblem
from opfdist.problem.violation import Violation
from opfdist.results.price_parts import joint_values
from opfdist.runtime.agents import Agents
from opfdist.words import listed


def folder_statement(folder: str | os.PathLike[str], statement: Statement) -> Statement:
    """Return the options as they apply to a split folder, which brings its own times."""
    if statement.step is not None:
        raise InputError("A split folder keeps the periods that it was split with. Give the step to split.")
    if given := list(statement.group(Reading).changed()):
        raise InputError(f"{given[0]} is for reading a case. A split folder keeps what `opfdist split` was given.")
    return replace(statement, profile=own_times(folder)) if statement.profile is None else statement


def open_folder(folder: str | os.PathLike[str], statement: Statement, engine: Engine, edition: int) -> "SplitFolder":
    """Return the problem of a split folder. A new `edition` makes the owners read their files again."""
    return SplitFolder(folder, statement, engine.request.method, edition)


class SplitFolder(CellProblem):
    """A new `edition` makes the owners read their files again."""

    def __init__(self, folder: str | os.PathLike[str], statement: Statement, method: Method, edition: int = 0) -> None:
        _refuse_options(folder, statement)
        manifest, self._form = read_manifest(folder), form_of(statement)
        if self._form.is_relaxed:
            raise InputError("The SOC relaxation needs the voltage limits across each tie, which a split folder hides.")
        shared = None if statement.profile is None else read_shared_profile(statement.profile)
        self._times = pd.DatetimeIndex([]) if shared is None else shared.times
        keys = [()] if shared is None else [period_key(t) for t in range(periods_at_once(self._times, statement))]
        files, border = manifest.region_files(folder), _border(manifest, folder)
        self.case, self.model, self.regions = manifest.case, statement.model, len(files)
        for_owners = replace(statement, profile=None)
        parts = [owners.FilePart(file, keys, border, for_owners, shared, method, edition) for file in files]
        weights = border.weights(len(keys), self._form)
        self._parts, self._problem = parts, SeparableProblem(parts, 0 * weights, weights)
        self.rows_a_cell = len(weights) // len(keys)
        links = np.concatenate([file.links for file in files])
        self._opposite, self._opposite_tie = _other_ends(links), _other_ends(links[links < len(border.admittances)])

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
        other._parts = [replace(part, changes=(*part.changes, change.seen_by(part.label))) for part in self._parts]
        other._problem = replace(self._problem, parts=other._parts)
        return other

    def _swapped(self, rows: list[Array]) -> list[Array]:
        """Give each region, for each of its links, the row that the region at the other end sent."""
        return np.split(np.concatenate(rows)[self._opposite], np.cumsum([len(own) for own in rows])[:-1])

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
        labels = [member.label for member in self.members]
        messages = [([cell[part.label] for cell in answer.shares.values()], part.changes) for part in self._parts]
        terminals = self._swapped(agents.manage(owners.terminals, messages))
        readings, responses = map(list, zip(*agents.manage(owners.readings, terminals), strict=True))
        limits = [[limit for limit in answer.limits if limit.region == label] for label in labels]
        far = zip(self._swapped(readings), joint_values(responses, self._opposite_tie), limits, strict=True)
        reports = agents.manage(owners.report, list(far))
        sums = {key: sum(report.extras[key] for report in reports) for key in reports[0].extras if key in ADDITIVE}
        notes = [note for report in reports for note in report.notes]
        if keepers := self._keepers(agents):
            notes.append(f"These regions keep their result tables beside their own files: {listed(keepers)}.")
        violation = Violation.worst(report.violation for report in reports)
        sent = [report.tables.pop("limits") for report in reports if "limits" in report.tables]
        tables = merged_tables([report.tables for report in reports], labels)
        if sent:
            tables["limits"] = merged_limits(stacked(sent), ["time"] if "time" in sent[0] else [])
        return Findings(violation, tables, reports[0].extras | sums, tuple(dict.fromkeys(notes)))

    def diagnose(self, agents: Agents, deadline: float) -> Diagnosis | None:
        found = diagnose(agents, self._form, lambda: agents.manage(owners.limits_that_give), deadline)
        return found and advised(found, agents, self.keys, deadline)

    def final_state(self, agents: Agents, prices: Array) -> WarmStart | None:
        return None if self._keepers(agents) else super().final_state(agents, prices)

    def _keepers(self, agents: Agents) -> list[Any]:
        keeps = agents.manage(owners.keeps_results)
        return list(compress((member.label for member in self.members), keeps))


def _other_ends(links: Array) -> Array:
    """Return, for each end in a list of links' numbers, the position of the other end of its link."""
    ends, other = np.argsort(links, kind="stable").reshape(-1, 2), np.zeros(len(links), int)
    other[ends] = ends[:, ::-1]
    return other


def _refuse_options(folder: str | os.PathLike[str], statement: Statement) -> None:
    for name in ("scenarios", "outages"):
        if getattr(statement, name) is not None:
            raise InputError(f"{name} do not go with a split folder.")
    if statement.regions is not None or statement.partition is not None:
        raise InputError(f"{folder} is already split, so leave out regions and partition, or split the case again.")
    if statement.storage is not None or is_table(statement.ramp):
        name = "ramp" if statement.storage is None else "storage"
        raise InputError(f"{folder}: a {name} table holds the owners' own data. Give it to `opfdist split` instead.")
    if statement.schedule is not None and not (isinstance(statement.schedule, str) and statement.schedule == CASE):
        raise InputError(
            f"{folder}: a schedule holds the owners' own data. Give it to `opfdist split`, and here `case`."
        )
    if statement.costs is not None:
        raise InputError(f"{folder}: a cost table holds the owners' own data. Give it to `opfdist split` instead.")
    if statement.control is not None and not control_kinds(statement.control):
        raise InputError(f"{folder}: a control table holds the owners' own data. Give it to `opfdist split` instead.")
    if statement.decompose in ("time", "both") or (statement.time_blocks or 1) > 1:
        raise InputError(
            f"{folder}: a split folder is not cut into blocks of time, because its plants' outputs would leave their "
            "region at each seam. Leave out decompose and time_blocks, or give a horizon."
        )


def _border(manifest: Manifest, folder: str | os.PathLike[str]) -> Border:
    """The weight of a tie's first row is its admittance."""
    tie_count, form = int((manifest.links["element"] == "branch").sum()), find_form("ac")
    weights, rows = manifest.weights["ac"], len(form.tie_rows)
    border = Border(weights[: rows * tie_count : rows], len(manifest.links) - tie_count)
    if len(weights) != rows * tie_count + border.dcline_count:
        raise InputError(f"{Path(folder, MANIFEST)}: the manifest is damaged: its weights do not fit its links.")
    return border
