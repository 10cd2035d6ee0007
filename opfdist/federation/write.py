"""Writes a case as one file for each region, with each owner's share of the profile and the ramp limits beside it."""

import uuid
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from opfdist.dimensions.controls.options import control_kinds
from opfdist.dimensions.controls.reader import read_table_of_controls
from opfdist.dimensions.options import Statement
from opfdist.dimensions.periods.reader import read_periods, with_periods
from opfdist.dimensions.read import read_case
from opfdist.errors import InputError
from opfdist.formats.costs import warn_of_no_costs
from opfdist.formats.partition import read_partition
from opfdist.formats.periods.writer import profile_table, ramp_table
from opfdist.formats.schedule import read_schedule, schedule_table
from opfdist.formats.split.folder import WEIGHED_FORMS, Manifest, file_names, write_folder
from opfdist.grid.grid import Grid
from opfdist.grid.split.pieces import Piece, divide, find_links
from opfdist.models.forms import find_form
from opfdist.opf.whole import border_of
from opfdist.partition.assign import regions_of_all_buses
from opfdist.partition.cut import cut


def write_split(source: Any, folder: Path, statement: Statement, keep_results: bool) -> dict[int | str, Path]:
    case = read_case(source, statement, dimensions=())
    warn_of_no_costs(case.grid)  # a region's file keeps no notes
    grid, periods = case.grid, None if statement.profile is None else read_periods(case, statement)
    if periods is not None:
        grid, case = periods.grid, with_periods(case, periods, statement)
    network, times = case.network, None if periods is None else periods.profile.times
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
    manifest = Manifest(grid.name, uuid.uuid4().hex, file_names(chosen.labels), links, weights, periods is not None)

    def completed(piece: Piece) -> Piece:
        own = Grid(grid.name, grid.base_mva, **piece.tables)
        tables = {} if plan is None else {"schedule": schedule_table(plan, times, grid, own)}
        if controls is not None:
            tables["controls"] = controls[controls.index.isin(own.bus.index)]
        if periods is not None:
            tables |= {
                "profile": profile_table(periods.profile, grid, own),
                "ramps": ramp_table(periods.ramps, grid, own),
            }
        beside = {kind: table for kind, table in tables.items() if table.shape[1] > 1 and len(table)}
        return replace(piece, keep_results=keep_results, beside=beside)

    pieces = map(completed, divide(grid, region, chosen.labels, network))
    write_folder(folder, manifest, pieces, times)
    return {label: folder / name for label, name in manifest.files.items()}
