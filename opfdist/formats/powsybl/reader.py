"""Reads CGMES and UCTE files through pypowsybl, and converts its network to a Grid.

If a CGMES model has a solved state in its SV files, the Grid is checked against it.
"""

import logging
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from opfdist.errors import InputError, import_extra, warn
from opfdist.formats.costs import FORMAT_WITHOUT_COSTS
from opfdist.formats.exchange import CGMES, CGMES_HINT, EXTRA, Content
from opfdist.formats.powsybl import injections
from opfdist.formats.powsybl.branches import BASE_MVA, read_branches, with_split_magnetising
from opfdist.formats.powsybl.buses import Buses
from opfdist.formats.powsybl.cgmes import CgmesModel
from opfdist.formats.powsybl.cim import CONVERTERS, Item
from opfdist.formats.powsybl.model import Model
from opfdist.formats.powsybl.ucte import UcteModel
from opfdist.grid.grid import Grid
from opfdist.grid.islands import find_islands, takes_part
from opfdist.grid.stored_state import StoredState, mismatches, with_stored_mismatch, written_rounding
from opfdist.grid.validate import validate
from opfdist.words import listed

_BETTER_MVA = 0.1  # by which another reading must lower the sum of all mismatches

_UNKNOWN = complex(np.nan, np.nan)
_SAME_VOLTAGE = 1e-4  # relative; two operators' states that differ by more at their boundary point are not one state


def read_case(content: Content, name: str, source: str, limit_set: str | None = None) -> Grid:
    """Return the grid in these files. `source` names them in messages, and `limit_set` a CGMES set of ratings."""
    with _remarks_kept() as logged:
        powsybl = import_extra("pypowsybl", EXTRA, f"{source}: a {content.format} file")
        try:
            if content.format != CGMES:
                return to_grid(UcteModel(powsybl.network, content.files, source), name)
            return to_grid(CgmesModel(powsybl.network, content.files, source, limit_set, logged), name)
        except powsybl.PyPowsyblError as error:
            cause = " ".join(str(error).split())[:300].rstrip(".")
            hint = CGMES_HINT if content.format == CGMES else ""
            raise InputError(f"{source}: this is not a readable {content.format} case: {cause}.{hint}") from None


class _Remarks(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append(record.getMessage().partition("\n")[0])


@contextmanager
def _remarks_kept() -> Iterator[list[str]]:
    """Yield the list of what pypowsybl logs, and keep that off the terminal."""
    logger, remarks = logging.getLogger("powsybl"), _Remarks()
    level = logger.level
    logger.setLevel(min(level or logging.WARNING, logging.WARNING))  # without a level of its own, it gets nothing
    logger.addHandler(remarks)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=DeprecationWarning, module="pypowsybl")  # on unused columns
            yield remarks.lines
    finally:
        logger.removeHandler(remarks)
        logger.setLevel(level)


def to_grid(model: Model, name: str) -> Grid:
    network, source = model.network, model.source
    _require_whole(network, model.format, source)
    model.note_losses()
    buses, notes = Buses(model), list[str]()
    branch, borders = read_branches(model, buses, notes)
    load = injections.loads(model, buses, borders)
    gen, targets = injections.generators(model, buses, borders, notes)
    dcline = injections.dc_lines(model, buses)
    injections.add_shunts(model, buses, notes)
    notes = [FORMAT_WITHOUT_COSTS, *buses.complete_limits(targets), *notes, *model.notes]
    gen["vm_pu"] = buses.table["vm_pu"].loc[gen["bus"]].to_numpy()
    grid = Grid(name, BASE_MVA, buses.table, load, gen, branch, dcline, fused=buses.fused, notes=tuple(notes))
    grid = _with_references(_supplied(grid, source), buses.of_nodes(_slack_nodes(network)).dropna())
    grid = _with_balancing_dc_lines(grid)
    return _checked(validate(grid, source), model, buses) if isinstance(model, CgmesModel) else grid


def _checked(grid: Grid, model: CgmesModel, buses: Buses) -> Grid:
    """Check the grid against the SV files. Their taps and shunts may stand elsewhere than the SSH files set them."""
    if (state := read_state(model, grid, buses)) is None:
        return grid
    solved, notes = grid, grid.notes
    if moved := move_to_solved_steps(model):
        buses = Buses(model)
        branch, _ = read_branches(model, buses, [])
        injections.add_shunts(model, buses, [])
        solved = replace(grid, branch=branch, bus=grid.bus.assign(**buses.table[["gs_mw", "bs_mvar"]]))
        names = listed([model.cim[element].name for element in moved])
        notes += (f"These taps and shunts stand as in the SSH files, and the SV files have them elsewhere: {names}.",)
    # The files do not say where a transformer's magnetising admittance lies, and operators' programs differ.
    split = replace(solved, branch=with_split_magnetising(solved.branch))
    as_read, as_split = (mismatches(candidate, state)["mva"].sum() for candidate in (solved, split))
    if as_split < as_read - _BETTER_MVA:
        grid, solved = replace(grid, branch=with_split_magnetising(grid.branch)), split
        notes += ("Each transformer has half of its magnetising admittance at each end, as the SV files show.",)
    checked = with_stored_mismatch(replace(solved, notes=notes), state)
    return replace(grid, notes=checked.notes, stored_mismatch=checked.stored_mismatch)


def _with_balancing_dc_lines(grid: Grid) -> Grid:
    """A DC line stays at its set-point, unless nothing else can balance the island at one of its ends."""
    island = pd.Series(find_islands(grid), grid.bus.index)
    can_move = takes_part(grid, "gen") & (grid.gen["p_min_mw"] < grid.gen["p_max_mw"])
    line, is_live = grid.dcline, takes_part(grid, "dcline")
    balanced, is_free = set(island[grid.gen["bus"][can_move]]), np.zeros(len(line), bool)
    for at in np.flatnonzero(is_live):
        if not (ends := {island[line[end].iat[at]] for end in ("from_bus", "to_bus")}) <= balanced:
            is_free[at] = True
            balanced |= ends
    notes = grid.notes
    if len(names := line["name"][is_live & ~is_free]):
        notes += (f"These DC lines stay at their set-points: {listed(names.tolist())}.",)
    if len(names := line["name"][is_free]):
        notes += (f"These DC lines carry what balances an island without a unit: {listed(names.tolist())}.",)
    limits = {"p_min_mw": line["p_min_mw"].mask(is_free, 0.0), "p_max_mw": line["p_max_mw"].mask(is_free, np.inf)}
    return replace(grid, dcline=line.assign(**limits), notes=notes)


def _require_whole(network: Any, format: str, source: str) -> None:
    if len(network.get_dc_nodes()):
        raise InputError(f"{source}: the case has a DC grid, and only DC lines between two converters are modelled.")
    set_points = pd.concat([network.get_loads()["p0"], network.get_generators()["target_p"]])
    branches = (network.get_branches(), network.get_3_windings_transformers(), network.get_boundary_lines())
    for lack, is_lacking in (
        ("no connected bus", network.get_buses().empty),
        ("no line or transformer", all(table.empty for table in branches)),
        (f"no set-point for {listed(set_points.index[set_points.isna()], 3)}", set_points.isna().any()),
    ):
        if is_lacking:
            raise InputError(
                f"{source}: this {format} case has {lack}.{CGMES_HINT if format == CGMES else ' Is it cut short?'}"
            )


def _slack_nodes(network: Any) -> pd.Series:
    """CGMES ranks its reference units, and UCTE marks a bus."""
    ranked = network.get_extensions("referencePriorities").query("priority > 0").sort_values("priority")
    nodes = network.get_generators()["bus_id"].reindex(ranked.index)
    return pd.Series([*nodes, *network.get_extensions("slackTerminal")["bus_id"]], dtype=object)


def _with_references(grid: Grid, slacks: pd.Series) -> Grid:
    """Each island keeps its first. A merged model has one for each of its parts."""
    island = pd.Series(find_islands(grid), grid.bus.index).loc[slacks.to_numpy(int)]
    return replace(grid, bus=grid.bus.assign(is_reference=grid.bus.index.isin(island.drop_duplicates().index)))


def _supplied(grid: Grid, source: str) -> Grid:
    """Switch off the islands without a source, as a power flow does."""
    island = pd.Series(find_islands(grid), grid.bus.index)
    sources = [*grid.gen["bus"][takes_part(grid, "gen")], *grid.dcline["to_bus"][takes_part(grid, "dcline")]]
    if not sources:
        raise InputError(f"{source}: no generator is in service.")
    is_fed = island.isin(island.loc[sources])
    lost = grid.load[takes_part(grid, "load") & ~is_fed.loc[grid.load["bus"]].to_numpy() & (grid.load["p_mw"] != 0)]
    notes = grid.notes
    if len(lost):
        names = listed(lost["name"].tolist())
        notes += (f"No generator reaches {lost['p_mw'].sum():g} MW of load, which is left out: {names}.",)
        warn(f"{source}: {notes[-1]}")
    return replace(grid, bus=grid.bus.assign(in_service=np.logical_and(grid.bus["in_service"], is_fed)), notes=notes)


def move_to_solved_steps(model: CgmesModel) -> list[str]:
    """Put the network's taps and shunts where the SV files have them, and return the ids of those that moved."""
    network, moved = model.network, list[str]()
    for kind in ("ratio", "phase"):
        taps = model.table(f"{kind}_tap_changers")
        solved = pd.to_numeric(taps["solved_tap_position"]).astype(float)
        is_moved = solved.between(taps["low_tap"], taps["high_tap"]) & (solved != taps["tap"])
        for element, side, position in zip(taps.index[is_moved], taps["side"][is_moved], solved[is_moved], strict=True):
            if side:
                winding = ("ONE", "TWO", "THREE").index(side) + 1
                network.update_3_windings_transformers(id=element, **{f"{kind}_tap_position{winding}": int(position)})
            else:
                getattr(network, f"update_{kind}_tap_changers")(id=element, tap=int(position))
            moved.append(element)
    shunt = model.table("shunt_compensators")
    solved = pd.to_numeric(shunt["solved_section_count"]).astype(float)
    solved = solved[solved.between(0, shunt["max_section_count"]) & (solved != shunt["section_count"])]
    if len(solved):
        network.update_shunt_compensators(id=list(solved.index), section_count=solved.astype(int).tolist())
    return [*moved, *solved.index]


def read_state(model: CgmesModel, grid: Grid, buses: Buses) -> StoredState | None:
    """Return the state, or None if the files hold none. A flat start is none."""
    cim, size = model.cim, len(grid.bus)
    stated = [item for item in cim.all("SvVoltage") if 0 < item.number("v") < np.inf]
    stated = [item for item in stated if np.isfinite(item.number("angle"))]
    if len({item.number("angle") for item in stated}) < 2:
        return None
    points = grid.bus["file_id"][grid.bus["is_internal"] & (grid.bus["file_id"] != "")]
    number_of = dict(zip(points, points.index, strict=True))
    voltage, injected = np.full(size, _UNKNOWN), _injections(model, grid, buses)
    vm_rounding, va_rounding, is_disputed = np.zeros(size), np.zeros(size), np.zeros(size, bool)
    errors = (written_rounding(np.array([item.number(name) for item in stated]), 1) for name in ("v", "angle"))
    for item, kv_error, angle_error in zip(stated, *errors, strict=True):
        node = item["TopologicalNode"]
        point = model.point_of(Item(values={"TopologicalNode": node}))
        if (number := number_of.get(point) or buses.row_of(model.bus_of_node.get(node, ""))) is None:
            continue
        at, kv = grid.bus.index.get_loc(number), grid.bus.at[number, "base_kv"]
        value = item.number("v") / kv * np.exp(1j * np.radians(item.number("angle")))
        is_disputed[at] |= abs(value - voltage[at]) > _SAME_VOLTAGE
        voltage[at], vm_rounding[at], va_rounding[at] = value, kv_error / kv, angle_error
    voltage[is_disputed] = injected[is_disputed] = _UNKNOWN
    return StoredState(voltage, injected, vm_rounding, va_rounding)


def _injections(model: CgmesModel, grid: Grid, buses: Buses) -> np.ndarray:
    """A load without a solved flow takes its set-point. A unit or converter without one leaves its bus unchecked."""
    cim, injected = model.cim, np.zeros(len(grid.bus), complex)
    drawn: dict[str, complex] = {}
    for flow in cim.all("SvPowerFlow"):
        drawn[cim[flow["Terminal"]]["ConductingEquipment"]] = complex(flow.number("p"), flow.number("q"))
    drawn |= {status["ConductingEquipment"]: 0j for status in cim.all("SvStatus") if not status.is_in_service}
    at_bus: dict[int, dict[str, complex]] = defaultdict(dict)  # at the border, a load and a unit are one equivalent
    for load in grid.load[takes_part(grid, "load")].itertuples():
        at_bus[load.bus][load.file_id] = drawn.get(load.file_id, complex(load.p_mw, load.q_mvar))
    for unit in grid.gen[takes_part(grid, "gen")].itertuples():
        at_bus[unit.bus][unit.file_id] = drawn.get(unit.file_id, _UNKNOWN)
    for converter in cim.all(*CONVERTERS):
        if (bus := buses.row_of(model.bus_of(converter))) is not None and converter.is_in_service:
            at_bus[bus][converter.id] = drawn.get(converter.id) or _UNKNOWN  # some programs write 0 for all of them
    injected[grid.bus.index.get_indexer(list(at_bus))] = [-sum(powers.values()) for powers in at_bus.values()]
    return injected
