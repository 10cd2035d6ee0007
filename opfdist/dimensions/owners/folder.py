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
from opfdist.cells.assembler import Border
from opfdist.cells.diagnosis import diagnose
from opfdist.cells.problem import CellProblem, Change, Shares
from opfdist.dimensions.options import Statement
from opfdist.dimensions.owners import agent as owners
from opfdist.dimensions.owners.merge import merged_tables
from opfdist.dimensions.periods.reader import periods_at_once
from opfdist.dimensions.periods.timeline import period_key
from opfdist.engine.execute import Clock
from opfdist.engine.formulation import Diagnosis, Findings
from opfdist.errors import InputError
from opfdist.formats.periods.profile import read_shared_profile
from opfdist.formats.periods.ramps import is_table
from opfdist.formats.split.folder import MANIFEST, Manifest, read_manifest
from opfdist.methods.base import Method, WarmStart
from opfdist.models.forms import find_form
from opfdist.problem.separable import SeparableProblem
from opfdist.results.check import Violation
from opfdist.runtime.agents import Agents
from opfdist.words import listed


class SplitFolder(CellProblem):
    def __init__(self, folder: str | os.PathLike[str], statement: Statement, method: Method, clock: Clock) -> None:
        _refuse_options(folder, statement)
        manifest, self._form = read_manifest(folder), find_form(statement.model)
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
        ends = np.argsort(np.concatenate([file.links for file in files]), kind="stable").reshape(-1, 2)
        self._opposite = np.zeros(ends.size, int)
        self._opposite[ends] = ends[:, ::-1]

    def _swapped(self, rows: list[Array]) -> list[Array]:
        """Give each region, for each of its links, the row that the region at the other end sent."""
        return np.split(np.concatenate(rows)[self._opposite], np.cumsum([len(own) for own in rows])[:-1])

    def report(self, agents: Agents, shares: Sequence[Shares] | None = None, change: Change | None = None) -> Findings:
        """The owners make the tables. For the ties they need each other's voltages, and then each other's readings."""
        labels = [member.label for member in self.members]
        messages = [([own[label] for own in shares or ()], change) for label in labels]
        terminals = self._swapped(agents.manage(owners.terminals, messages))
        readings = self._swapped(agents.manage(owners.readings, terminals))
        reports = agents.manage(owners.report, readings)
        notes = [note for report in reports for note in report.notes]
        if keepers := self._keepers(agents):
            notes.append(f"These regions keep their result tables beside their own files: {listed(keepers)}.")
        violation = Violation.worst(report.violation for report in reports)
        tables = merged_tables([report.tables for report in reports], labels)
        return self.with_row_count(Findings(violation, tables, reports[0].extras, tuple(dict.fromkeys(notes))))

    def restate(self, agents: Agents, change: Change, shares: Shares) -> None:
        agents.update(owners.restate, [(change, shares[member.label]) for member in self.members], complete=True)

    def diagnose(self, agents: Agents, deadline: float) -> Diagnosis | None:
        return diagnose(agents, self._form, owners.relaxed_limits, deadline)

    def final_state(self, agents: Agents, prices: Array) -> WarmStart | None:
        return None if self._keepers(agents) else super().final_state(agents, prices)

    def _keepers(self, agents: Agents) -> list[Any]:
        keeps = agents.manage(owners.keeps_results, [None] * len(agents))
        return list(compress((member.label for member in self.members), keeps))


def _refuse_options(folder: str | os.PathLike[str], statement: Statement) -> None:
    if statement.regions is not None or statement.partition is not None:
        raise InputError(f"{folder} is already split, so leave out regions and partition, or split the case again.")
    if statement.storage is not None or is_table(statement.ramp):
        name = "ramp" if statement.storage is None else "storage"
        raise InputError(f"{folder}: a {name} table holds the owners' own data. Give it to `opfdist split` instead.")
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
