"""The marks by which a checkpoint knows its problem. They come from what the user gave, and not from our models.

So they outlive a change to how the problem is stated, scaled or started. A new option, or a new column of the Grid,
counts without being named here, unless it has its default.
"""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from opfdist.dimensions.options import Coupling
from opfdist.engine.formulation import Formulation
from opfdist.errors import InputError
from opfdist.federation.agent import FilePart
from opfdist.formats.split.folder import find_beside
from opfdist.formats.tables.records import read_records
from opfdist.grid.grid import COLUMNS, Grid
from opfdist.opf.problem import CellProblem
from opfdist.opf.whole import WholeCase
from opfdist.region_agent.answers import group_of
from opfdist.region_agent.fingerprint import mark, users_model_mark
from opfdist.runtime.agents import Agents
from opfdist.runtime.host import Agent
from opfdist.runtime.operations import Effect, On, operation

_OPTIONS_LEFT_OUT = (
    *("regions", "partition", "decompose", "time_blocks", "customize", "limit_set", "hold_angles"),  # marked by effect
    "inverter_limits",  # likewise
    *("bound", "starts", "discrete"),  # these act after the solve that has the checkpoint
)
_COLUMNS_LEFT_OUT = (
    "name",
    "file_id",
    "sn_mva",
    "nameplate_curve",
    "vm_pu",
)  # labels, and the voltages of a stored state


def problem_marks(formulation: Formulation, agents: Agents, options: Mapping[str, Any]) -> dict[str, float]:
    """Return a mark for each side of the problem. `options` holds those that state it and differ from the default."""
    models = agents.manage(users_model_mark)
    if not isinstance(formulation, CellProblem):
        return {"constraints": mark([models, formulation.problem.rhs])}
    layout: dict[str, Any] = {"cells": [[str(key) for key in member.keys] for member in formulation.members]}
    if isinstance(formulation, WholeCase):
        data = _grid_mark(formulation.stated.grid, _reads_dispatch(options))
        networks = (region.network for region in formulation.cut.regions)
        layout["buses"] = [dict.fromkeys(own.buses.id[: own.own_buses].tolist(), 1) for own in networks]
    else:
        data = sum(agents.manage(_owners_mark, [_reads_dispatch(options)] * len(agents)))
    stating = {name: _content(value) for name, value in options.items() if name not in _OPTIONS_LEFT_OUT}
    constraints = sum(own * (1 + number / len(models)) for number, own in enumerate(models))
    return {"data": data, "options": mark(stating), "regions": mark(layout), "constraints": constraints}


@operation("identity.owner", On.AGENT, Effect.NONE)
def _owners_mark(agent: Agent, reads_dispatch: bool) -> float:
    """The owner of a split region sends one number for its file and the tables beside it."""
    assert isinstance(agent.part, FilePart)
    owner, path = group_of(agent).owner, agent.part.file.find()
    beside = {kind: _content(find_beside(owner.piece, path, kind)) for kind in owner.piece.beside}
    return _grid_mark(owner.stated.grid, reads_dispatch, agent.part.name) + mark(beside, agent.part.name)


def _reads_dispatch(options: Mapping[str, Any]) -> bool:
    """Whether the units' stored powers may be data, as a schedule is. Otherwise they are at most a start."""
    return not options.keys().isdisjoint(("objective", "profile", "scenarios", "outages"))


def _grid_mark(grid: Grid, reads_dispatch: bool, name: str = "") -> float:
    data: dict[str, Any] = {"base_mva": grid.base_mva, "agreements": grid.agreements}
    for element, defaults in COLUMNS.items():
        table = getattr(grid, element)
        if element == "bus":
            table = table.assign(va_degree=table["va_degree"].where(table["is_reference"], 0.0))
        if element == "gen" and not reads_dispatch:
            table = table.drop(columns=["p_mw", "q_mvar"])
        data[element] = {"rows": dict.fromkeys(table.index, 1)}
        for column in table.columns.intersection(list(defaults)).difference(_COLUMNS_LEFT_OUT):
            data[element][column] = _changes(table[column], defaults[column])
    data["profiles"] = {
        operator: (_content(member.profile), member.step, member.load_scale, member.generation_scale)
        for operator, member in grid.members.items()
    }
    return mark(data, name) - mark(_defaults_of(data), name)


def _changes(column: pd.Series, default: Any) -> dict[Any, Any]:
    return column[column.notna() & (column != default)].to_dict()


def _defaults_of(data: Mapping[str, Any]) -> dict[str, Any]:
    """Return the default of each figure in the tables. Less their mark, a figure near its default adds nearly 0."""
    return {
        element: {
            column: dict.fromkeys(data[element].get(column, ()), default)
            for column, default in defaults.items()
            if isinstance(default, float)
        }
        for element, defaults in COLUMNS.items()
    }


def _content(given: Any) -> Any:
    """Return the cells of an option that is a table or names one, so that its file may move. Return others as given."""
    if isinstance(given, Mapping):  # of `couple`, whose terms count among the constraints
        return {
            name: replace(entry, term=float) if isinstance(entry, Coupling) else entry for name, entry in given.items()
        }
    if isinstance(given, str | os.PathLike):
        path = os.path.expanduser(given)
        if not (os.path.isfile(path) or os.path.isfile(path.rpartition(":")[0])):  # the latter names a sheet
            return given
    elif isinstance(given, pd.DataFrame):
        path = ""
    else:
        return given
    if not path.lower().endswith((".con", ".rop")):
        with suppress(InputError):
            *_, records = read_records(path or given, "The table", {}, {})
            return [[_figure(cell) for cell in cells] for _, cells in records]
    return Path(path).read_text("latin-1").split() if os.path.isfile(path) else str(given)


def _figure(cell: str) -> float | str:
    try:
        return float(cell)
    except ValueError:
        return cell
