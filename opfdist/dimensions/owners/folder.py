"""The coordinator of a split folder. It knows the manifest and the times, and reads no region's file."""

import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.cells.advice import advised
from opfdist.cells.assembler import Border
from opfdist.cells.bought import ADDITIVE
from opfdist.cells.diagnosis import diagnose
from opfdist.cells.limits import merged_limits
from opfdist.cells.problem import CellProblem, Change, Shares
from opfdist.dimensions.controls.options import control_kinds
from opfdist.dimensions.operation import form_of
from opfdist.dimensions.options import Statement
from opfdist.dimensions.owners import agent as owners
from opfdist.dimensions.owners.merge import merged_tables, stacked
from opfdist.dimensions.periods.reader import periods_at_once
from opfdist.dimensions.periods.timeline import period_key
from opfdist.engine.execute import Clock
from opfdist.engine.formulation import Diagnosis, Findings
from opfdist.errors import InputError
from opfdist.formats.periods.profile import read_shared_profile
from opfdist.formats.periods.ramps import is_table
from opfdist.formats.schedule import CASE
from opfdist.formats.split.folder import MANIFEST, Manifest, read_manifest
from opfdist.methods.base import Method, WarmStart
from opfdist.models.forms import find_form
from opfdist.problem.separable import SeparableProblem
from opfdist.results.check import Violation
from opfdist.results.price_parts import joint_values
from opfdist.runtime.agents import Agents
from opfdist.words import listed


class SplitFolder(CellProblem):
    def __init__(self, folder: str | os.PathLike[str], statement: Statement, method: Method, clock: Clock) -> None:
        _refuse_options(folder, statement)
        manifest, self._form = read_manifest(folder), form_of(statement)
        if self._form.is_relaxed:
            raise InputError("The SOC relaxation needs the voltage limits across each tie, which a split folder hides.")
        shared = None if statement.profile is None else read_shared_profile(statement.profile)
        self.times = pd.DatetimeIndex([]) if shared is None else shared.times
        self.keys = [()] if shared is None else [period_key(t) for t in range(periods_at_once(self.times, statement))]
        clock.lap("read")
        files, border = manifest.region_files(folder), _border(manifest, folder)
        self.case, self.model, self.regions = manifest.case, statement.model, len(files)
        own = replace(statement, profile=None)
        self.members = parts = [owners.FilePart(file, self.keys, border, own, shared, method) for file in files]
        weights = border.weights(len(self.keys), self._form)
        self.problem, self.rows_a_cell = SeparableProblem(parts, 0 * weights, weights), len(weights) // len(self.keys)
        links = np.concatenate([file.links for file in files])
        self._opposite, self._opposite_tie = _other_ends(links), _other_ends(links[links < len(border.admittances)])

    def _swapped(self, rows: list[Array]) -> list[Array]:
        """Give each region, for each of its links, the row that the region at the other end sent."""
        return np.split(np.concatenate(rows)[self._opposite], np.cumsum([len(own) for own in rows])[:-1])

    def report(self, agents: Agents, shares: Sequence[Shares] | None = None, change: Change | None = None) -> Findings:
        """The owners make the tables. For the ties they need each other's voltages, and then each other's readings."""
        labels = [member.label for member in self.members]
        messages = [([own[label] for own in shares or ()], change) for label in labels]
        terminals = self._swapped(agents.manage(owners.terminals, messages))
        readings, responses = map(list, zip(*agents.manage(owners.readings, terminals), strict=True))
        far = zip(self._swapped(readings), joint_values(responses, self._opposite_tie), strict=True)
        reports = agents.manage(owners.report, list(far))
        sums = {key: sum(report.extras[key] for report in reports) for key in reports[0].extras if key in ADDITIVE}
        notes = [note for report in reports for note in report.notes]
        if keepers := self._keepers(agents):
            notes.append(f"These regions keep their result tables beside their own files: {listed(keepers)}.")
        violation = Violation.worst(report.violation for report in reports)
        tables = merged_tables([report.tables for report in reports], labels)
        return self.with_row_count(Findings(violation, tables, reports[0].extras | sums, tuple(dict.fromkeys(notes))))

    def limits(self, agents: Agents) -> pd.DataFrame | None:
        sent = [table for table in agents.manage(owners.limits, [None] * len(agents)) if table is not None]
        return merged_limits(stacked(sent), ["time"] * ("time" in sent[0])) if sent else None

    def restate(self, agents: Agents, change: Change, shares: Shares) -> None:
        agents.update(owners.restate, [(change, shares[member.label]) for member in self.members], complete=True)

    def diagnose(self, agents: Agents, deadline: float) -> Diagnosis | None:
        found = diagnose(agents, self._form, owners.relaxed_limits, deadline)
        return found and advised(found, agents, self.keys, deadline)

    def final_state(self, agents: Agents, prices: Array) -> WarmStart | None:
        return None if self._keepers(agents) else super().final_state(agents, prices)

    def _keepers(self, agents: Agents) -> list[Any]:
        keeps = agents.manage(owners.keeps_results, [None] * len(agents))
        return list(compress((member.label for member in self.members), keeps))


def _other_ends(links: Array) -> Array:
    """Return, for each end in a list of links' numbers, the position of the other end of its link."""
    ends, other = np.argsort(links, kind="stable").reshape(-1, 2), np.zeros(len(links), int)
    other[ends] = ends[:, ::-1]
    return other


def _refuse_options(folder: str | os.PathLike[str], statement: Statement) -> None:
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
