"""Writes a case as one file for each region, with each owner's share of the profile and other tables beside it."""

import uuid
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from opfdist.dimensions.controls.options import control_kinds
from opfdist.dimensions.controls.reader import read_table_of_controls
from opfdist.dimensions.options import Statement
from opfdist.dimensions.periods.reader import read_periods, with_periods
from opfdist.dimensions.read import read_case
from opfdist.dimensions.scenarios.reader import read_base, with_scenarios
from opfdist.errors import InputError
from opfdist.formats.costs import warn_of_no_costs
from opfdist.formats.partition import read_partition
from opfdist.formats.periods.scenarios import read_scenarios, scenario_table
from opfdist.formats.periods.writer import profile_table, ramp_table
from opfdist.formats.schedule import read_schedule, schedule_table
from opfdist.formats.split.folder import SCENARIOS, TIMES, WEIGHED_FORMS, Manifest, file_names, write_folder
from opfdist.grid.grid import Grid
from opfdist.grid.split.pieces import Piece, divide, find_links
from opfdist.models.forms import find_form
from opfdist.opf.whole import border_of
from opfdist.partition.assign import regions_of_all_buses
from opfdist.partition.cut import cut


def write_split(source: Any, folder: Path, statement: Statement, keep_results: bool) -> dict[int | str, Path]:
    case = plain = read_case(source, statement, dimensions=())
    warn_of_no_costs(case.grid)  # a region's file keeps no notes
    grid, periods = case.grid, None if statement.profile is None else read_periods(case, statement)
    if periods is not None:
        grid, case = periods.grid, with_periods(case, periods, statement)
    network, times = case.network, None if periods is None else periods.profile.times
    shared = {} if times is None else {TIMES: pd.DataFrame({"time": [time.isoformat(" ") for time in times]})}
    scenarios = None
    if statement.scenarios is not None:
        base = periods or read_base(case, statement)
        scenarios = read_scenarios(statement.scenarios, grid, base.profile)
        shared[SCENARIOS] = pd.DataFrame(scenarios.probabilities.items(), columns=["scenario", "probability"])
        # The sizes of the places must suit every scenario.
        network = with_scenarios(plain, statement, base, scenarios).network
    plan = None if statement.schedule is None else read_schedule(statement.schedule, grid, times)
    if control_kinds(statement.control):
        raise InputError("control must be a table here. Give taps, shifts or shunts to the solve of the folder.")
    controls = None if statement.control is None else read_table_of_controls(grid, statement).rows
    chosen = read_partition(grid, network, statement.regions, statement.partition)
    region, names = regions_of_all_buses(grid, network, chosen), np.array(list(map(str, chosen.labels)), object)
    links = find_links(grid, region).query("live").reset_index(drop=True)
    links = links.assign(from_region=names[region[links["near"]]], to_region=names[region[links["far"]]])
    border = border_of(network, cut(network, chosen))
    weights = {name: border.weights(1, find_form(name)) for name in WEIGHED_FORMS}
    files = file_names(chosen.labels)
    manifest = Manifest(grid.name, uuid.uuid4().hex, files, links, weights, TIMES in shared, SCENARIOS in shared)

    def completed(piece: Piece) -> Piece:
        part = Grid(grid.name, grid.base_mva, **piece.tables)
        tables = {} if plan is None else {"schedule": schedule_table(plan, times, grid, part)}
        if controls is not None:
            tables["controls"] = controls[controls.index.isin(part.bus.index)]
        if periods is not None:
            tables |= {
                "profile": profile_table(periods.profile, grid, part),
                "ramps": ramp_table(periods.ramps, grid, part),
            }
        if scenarios is not None:
            tables["scenarios"] = scenario_table(scenarios, base.profile, grid, part)
        beside = {kind: table for kind, table in tables.items() if _has_data(table)}
        return replace(piece, keep_results=keep_results, beside=beside)

    pieces = map(completed, divide(grid, region, chosen.labels, network))
    write_folder(folder, manifest, pieces, shared)
    return {label: folder / name for label, name in manifest.files.items()}


def _has_data(table: pd.DataFrame) -> bool:
    """The first column, and any times, only name the rows."""
    return len(table) > 0 and bool(set(table.columns[1:]) - {"time"})
