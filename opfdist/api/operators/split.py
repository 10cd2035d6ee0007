"""Writes a case as one file for each region, and solves such a folder without reading the regions' files here."""

import os
import uuid
from dataclasses import replace
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd

from opfdist.api.arguments import SplitArguments
from opfdist.api.layout import MODELS, Layout
from opfdist.api.operators.owner import FilePart, Owner, Tables
from opfdist.api.stages.periods import Periods
from opfdist.arrays import Array
from opfdist.engine.execute import Clock, execute
from opfdist.engine.formulation import Findings, Formulation
from opfdist.engine.request import Request
from opfdist.errors import InputError
from opfdist.formats.inputs import protecting_inputs
from opfdist.formats.load import load
from opfdist.formats.partition import read_partition
from opfdist.formats.split.folder import MANIFEST, Manifest, file_names, read_manifest, write_folder
from opfdist.grid.per_unit import to_network
from opfdist.grid.split.pieces import divide, find_links
from opfdist.methods.base import WarmStart, own_solution
from opfdist.models.region import TIE_ROWS, row_weights
from opfdist.options import as_path, takes
from opfdist.partition.assign import regions_of_all_buses
from opfdist.partition.cut import cut
from opfdist.problem.separable import SeparableProblem
from opfdist.report.result import Result
from opfdist.results.check import Violation
from opfdist.results.operators import EXTREMES
from opfdist.results.state import State
from opfdist.runtime.agents import Agents
from opfdist.runtime.host import Agent
from opfdist.words import listed


@takes(SplitArguments)
@protecting_inputs()
def split(arguments: SplitArguments) -> dict[int | str, Path]:
    """Write a file for each region, and manifest.json with the coupling alone. Return the files by region.

    `solve(out)` lets each agent read its own file.
    """
    layout, folder = arguments.group(Layout), as_path("out", arguments.out)
    grid, keep_results = load(arguments.case), arguments.keep_results
    network = to_network(grid)
    chosen = read_partition(grid, network, layout.regions, layout.partition)
    region, names = regions_of_all_buses(grid, network, chosen), np.array(list(map(str, chosen.labels)), object)
    links = find_links(grid, region).query("live").reset_index(drop=True)
    links = links.assign(from_region=names[region[links["near"]]], to_region=names[region[links["far"]]])
    ties = cut(network, chosen, "ac")
    weights = {model: row_weights(network, ties, model) for model in MODELS}
    manifest = Manifest(grid.name, uuid.uuid4().hex, file_names(chosen.labels), links, weights)

    pieces = (replace(piece, keep_results=bool(keep_results)) for piece in divide(grid, region, chosen.labels, network))
    write_folder(folder, manifest, pieces)
    return {label: folder / name for label, name in manifest.files.items()}


def solve_split(folder: str | os.PathLike[str], layout: Layout, periods: Periods, request: Request) -> Result:
    if layout.regions is not None or layout.partition is not None:
        raise InputError(f"{folder} is already split, so leave out regions and partition, or split the case again.")
    if periods.given:
        raise InputError(f"{folder}: a split folder is solved for one period. For several, solve the case itself.")

    def formulate(clock: Clock) -> Formulation:
        manifest = read_manifest(folder)
        clock.lap("read")
        return SplitFolder(folder, manifest, layout, request.method.name)

    return execute(formulate, request)


class SplitFolder(Formulation):
    """The coordinator's side. It knows the manifest, and passes boundary values from each link's end to the other."""

    def __init__(self, folder: str | os.PathLike[str], manifest: Manifest, layout: Layout, method: str) -> None:
        self._labels, self._files = list(manifest.files), manifest.region_files(folder)
        self.case, self.model, self.regions = manifest.case, layout.model, len(self._files)
        tie_count, weights = int((manifest.links["element"] == "branch").sum()), manifest.weights[self.model]
        if len(weights) != (len(TIE_ROWS[self.model]) - 1) * tie_count + len(manifest.links):
            raise InputError(f"{Path(folder, MANIFEST)}: the manifest is damaged: its weights do not fit its links.")
        parts = [FilePart(file, self.model, tie_count, layout.customize, method) for file in self._files]
        self.problem = SeparableProblem(parts, np.zeros(len(weights)), weights)
        ends = np.argsort(np.concatenate([file.links for file in self._files]), kind="stable").reshape(-1, 2)
        self._opposite = np.zeros(ends.size, int)
        self._opposite[ends] = ends[:, ::-1]

    def _swapped(self, rows: list[Array]) -> list[Array]:
        """Give each region, for each of its links, the row that the region at the other end sent."""
        return np.split(np.concatenate(rows)[self._opposite], np.cumsum([len(own) for own in rows])[:-1])

    def _far_terminals(self, agents: Agents) -> list[Array]:
        return self._swapped(agents.manage(_terminals, [None] * len(agents)))

    def violation(self, agents: Agents) -> Violation:
        return Violation.worst(agents.manage(_violation, self._far_terminals(agents)))

    def findings(self, agents: Agents, prices: Array) -> Findings:
        terminals = self._far_terminals(agents)
        readings = self._swapped(agents.manage(_readings, terminals))
        reports = agents.manage(_report, list(zip(terminals, readings, strict=True)))
        if keepers := self._keepers(agents):
            self.notes = (f"These regions keep their result tables beside their own files: {listed(keepers)}.",)
        return Findings(Violation.worst(agents.manage(_violation, terminals)), _merged(reports, self._labels))

    def final_state(self, agents: Agents, prices: Array) -> WarmStart | None:
        return None if self._keepers(agents) else super().final_state(agents, prices)

    def _keepers(self, agents: Agents) -> list[int | str]:
        return list(compress(self._labels, agents.manage(_keeps_results, [None] * len(agents))))


def _merged(reports: list[Tables], labels: list[int | str]) -> dict[str, pd.DataFrame]:
    """Both sides report a link, with the same values."""
    tables = {}
    for name in max(reports, key=len):
        parts = [report[name] for report in reports if name in report]
        rows = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
        rows = rows.reindex(columns=max(parts, key=lambda part: part.shape[1]).columns)
        if "table" in rows:  # a region leaves these out where it has nothing to put in them
            rows = rows.fillna({"table": "", "index": -1}).astype({"index": int})
        if name == "operators":
            how = dict.fromkeys(rows.columns[1:], "sum") | EXTREMES
            tables[name] = rows.groupby("operator", sort=False).agg(how).reset_index()
        else:
            key = "branch" if name == "interfaces" else rows.columns[0]
            rows = rows.sort_values("angle_max_degree") if name == "branch" else rows  # a to side's is NaN
            tables[name] = rows.drop_duplicates(key).sort_values(key, ignore_index=True)
    by_text = {str(label): label for label in labels}
    for end in ("from_region", "to_region"):
        tables["ties"][end] = tables["ties"][end].astype(str).map(by_text).convert_dtypes(convert_string=False)
    return tables


def _owner(agent: Agent) -> Owner:
    return agent.local.subproblem.owner  # type: ignore[attr-defined]


def _keeps_results(agent: Agent, _: None) -> bool:
    return _owner(agent).piece.keep_results


def _state(agent: Agent, far: Array) -> State:
    return _owner(agent).joined(_owner(agent).state(own_solution(agent)), far)


def _terminals(agent: Agent, _: None) -> Array:
    return _owner(agent).terminals(_owner(agent).state(own_solution(agent)))


def _violation(agent: Agent, far: Array) -> Violation:
    return _owner(agent).violation(_state(agent, far))


def _readings(agent: Agent, far: Array) -> Array:
    return _owner(agent).readings(_state(agent, far))


def _report(agent: Agent, far: tuple[Array, Array]) -> Tables:
    return _owner(agent).report(_state(agent, far[0]), far[1])
