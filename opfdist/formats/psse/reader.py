"""Grids from PSS/E's RAW and RAWX files. docs/psse.md says what becomes of each section."""

from dataclasses import replace

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.errors import InputError, warn
from opfdist.formats.costs import FORMAT_WITHOUT_COSTS
from opfdist.formats.exchange import Content
from opfdist.formats.psse.branches import read_branches
from opfdist.formats.psse.buses import BASE_MVA, SWING_BUS, Buses, joined
from opfdist.formats.psse.dclines import read_dc_lines
from opfdist.formats.psse.injections import add_shunts, read_generators, read_loads
from opfdist.formats.psse.records import Records
from opfdist.formats.psse.sections import Case, parse_raw, parse_rawx
from opfdist.formats.text import MAX_FILE_BYTES, decode
from opfdist.grid.grid import Grid
from opfdist.grid.islands import find_islands, takes_part
from opfdist.grid.stored_state import StoredState, with_stored_mismatch
from opfdist.grid.validate import validate
from opfdist.words import listed

_BALANCED_MVA = 0.5


def read_case(content: Content, name: str, source: str) -> Grid:
    """Return the grid in a RAW or RAWX file. `source` names the file in messages."""
    ((file, data),) = content.files.items()
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{source}: the file is larger than the limit of {MAX_FILE_BYTES / 2**20:g} MiB.")
    text = decode(data, source, "@!")
    is_json = file.lower().endswith(".rawx") or text.lstrip().startswith("{")
    with np.errstate(all="ignore"):  # equipment that is out of service may hold any numbers
        grid, state = to_grid((parse_rawx if is_json else parse_raw)(text, source), name)
        return grid if state is None else _checked(grid, state)


def _checked(grid: Grid, state: StoredState) -> Grid:
    """Return the grid with its mismatch at the file's state.

    PSS/E's MAG2 lies at bus I. PowerWorld writes a transformer's line charging there, though it solves with half at
    each end. Only the state tells which is meant.
    """
    checked, branch = with_stored_mismatch(grid, state), grid.branch
    rows = (branch["table"] == "trafo") & (branch["g_from_pu"] == 0) & (branch["b_from_pu"] != 0)
    if not rows.any() or checked.stored_mismatch is None or checked.stored_mismatch.mva < _BALANCED_MVA:
        return checked
    half = branch["b_from_pu"] / branch["tap"] ** 2 / 2
    halved = branch.assign(**{end: branch[end].mask(rows, half) for end in ("b_from_pu", "b_to_pu")})
    names = listed(branch["name"][rows].tolist())
    note = f"The stored state shows that these transformers' MAG2 is line charging, half at each end: {names}."
    other = with_stored_mismatch(replace(grid, branch=halved, notes=(*grid.notes, note)), state)
    fits = other.stored_mismatch is not None and other.stored_mismatch.mva < checked.stored_mismatch.mva / 4
    return other if fits else checked


def to_grid(case: Case, name: str) -> tuple[Grid, StoredState | None]:
    """Return the valid grid, and the solved state if the file holds one."""
    header = case["caseid"]
    header.refuse(header.integers("ic") != 0, "ic", "is not 0, so the file holds changes to another case")
    if not len(case["bus"]):
        raise InputError(f"{case.source}: the file has no bus.")
    buses = Buses(case)
    load, drawn = read_loads(case, buses)
    gen, unit_targets = read_generators(case, buses)
    branch = read_branches(case, buses)
    dcline, converter_targets = read_dc_lines(case, buses)
    add_shunts(case, buses)
    buses.require_terminals_matched()
    buses.complete_limits(pd.concat([unit_targets, converter_targets]))
    gen["vm_pu"] = buses.column("vm_pu", gen["bus"].to_numpy())
    grid = _energised(Grid(name, BASE_MVA, buses.table, load, gen, branch, dcline), case)
    grid = _with_free_sinks(grid, case)
    _note_the_rest(case)
    grid = validate(replace(grid, notes=(FORMAT_WITHOUT_COSTS, *case.notes)), case.source)
    return grid, _stored_state(grid, case, buses, drawn)


def _is_machine(grid: Grid, case: Case) -> Array:
    return np.arange(len(grid.gen)) < len(case["generator"])


def _energised(grid: Grid, case: Case) -> Grid:
    """Switch off the islands that no power flow would solve, and leave each of the others its first swing bus."""
    island = pd.Series(find_islands(grid), grid.bus.index)

    def has(buses: pd.Series | pd.Index) -> Array:
        return island.isin(island.loc[buses]).to_numpy()

    machines, loads = grid.gen[takes_part(grid, "gen") & _is_machine(grid, case)], grid.load[takes_part(grid, "load")]
    links, swings = grid.dcline[takes_part(grid, "dcline")], grid.bus.index[grid.bus["is_reference"]]
    if machines.empty:
        raise InputError(f"{case.source}: no generator is in service at a bus of type 2 or 3.")
    is_fed = has(machines["bus"]) | has(links["to_bus"])
    is_needed = has(loads["bus"]) | has(links["from_bus"]) | has(links["to_bus"]) | has(swings)
    is_live = pd.Series(is_fed & is_needed & grid.bus["in_service"], grid.bus.index)
    if len(lost := loads[~is_live[loads["bus"]].to_numpy() & (loads["p_mw"] != 0)]):
        names = listed(lost["name"].tolist())
        case.notes.append(f"No generator reaches {lost['p_mw'].sum():g} MW of load, which is left out: {names}.")
        warn(f"{case.source}: {case.notes[-1]}")
    if cut_off := machines["name"][~is_live[machines["bus"]].to_numpy()].tolist():
        case.notes.append(f"These machines reach no load and no swing bus, and are left out: {listed(cut_off)}.")
    case.left_out += [
        f"the DC line {name}, which no generator feeds"
        for name in links["name"][~is_live[links["from_bus"]].to_numpy()]
    ]
    if len(dead := grid.bus.index[grid.bus["in_service"] & ~grid.bus["is_internal"] & ~is_fed]):
        case.notes.append(f"No generator reaches these buses, which are left out: {listed(dead)}.")
    is_reference = grid.bus.index.isin(island[swings].drop_duplicates().index)
    if len(further := swings[~swings.isin(grid.bus.index[is_reference])]):
        case.notes.append(
            f"An island has one reference, so these further swing buses keep no angle: {listed(further)}."
        )
    return replace(grid, bus=grid.bus.assign(in_service=is_live, is_reference=is_reference & is_live))


def _with_free_sinks(grid: Grid, case: Case) -> Grid:
    """Give the file's own PB to the machines that draw power in an island where none makes any.

    They stand for a grid that takes what DC lines bring. With their stored output as a floor, the island could not
    balance after the least change, nor even within that output's rounding.
    """
    machines = grid.gen[takes_part(grid, "gen") & _is_machine(grid, case)]
    island = find_islands(grid)[grid.bus.index.get_indexer(machines["bus"])]
    sinks = machines[(machines["p_mw"] < 0) & ~np.isin(island, island[machines["p_mw"] > 0])]
    floors = pd.Series(case["generator"].numbers("pb", -np.inf)[sinks.index - 1], sinks.index)
    floors = floors[floors < sinks["p_min_mw"]]
    if len(floors):
        names = listed(sinks["name"][floors.index].tolist())
        case.notes.append(f"These units take what reaches their island, so they may go down to their PB: {names}.")
    return replace(grid, gen=grid.gen.assign(p_min_mw=floors.reindex(grid.gen.index).fillna(grid.gen["p_min_mw"])))


def _note_the_rest(case: Case) -> None:
    """Name what is in service and not in the model. Zones, owners and multi-section lines are only labels."""
    machines = case["indmach"]
    for what, names, is_on in (
        ("the multi-terminal DC line", case["ntermdc"].texts("name"), case["ntermdc"].integers("mdc") != 0),
        ("the GNE device", case["gne"].texts("name"), case["gne"].integers("stat", 1) != 0),
        ("the induction machine", joined(machines.integers("ibus"), machines.texts("imid", "1")), machines.is_on()),
    ):
        case.left_out += [f"{what} {names[row]}" for row in np.flatnonzero(is_on)]
    if case["area"].numbers("pdes").any() or len(case["iatrans"]):
        case.notes.append("The scheduled exchanges between areas are not held.")
    if case.left_out:
        case.notes.append(f"The file has equipment in service that the model leaves out: {listed(case.left_out, 20)}.")
        warn(f"{case.source}: {case.notes[-1]}")


def _stored_state(grid: Grid, case: Case, buses: Buses, drawn: Array) -> StoredState | None:
    """Return the file's voltages with what a power flow takes as given. A flat start, with one angle, is no state.

    A swing bus's P, and the Q of whatever holds a voltage, are a power flow's results. The file lacks those of FACTS
    shunts and VSC lines, and some programs save new voltages beside the machines' old results. So none is checked.
    """
    voltage = buses.stored.reindex(grid.bus.index).to_numpy()
    angles = grid.bus["va_degree"][grid.bus["in_service"] & np.isfinite(voltage)]
    if angles.nunique() < 2:
        return None
    injected = np.zeros(len(grid.bus), complex)

    def inject(table: str, column: str, p: Array | pd.Series, q: Array | pd.Series) -> None:
        rows = takes_part(grid, table)
        at = grid.bus.index.get_indexer(getattr(grid, table)[column])[rows]
        np.add.at(injected.real, at, np.asarray(p)[rows])
        np.add.at(injected.imag, at, np.asarray(q)[rows])

    inject("load", "bus", -drawn.real, -drawn.imag)
    gen = grid.gen
    is_swing = gen["bus"].isin(buses.types.index[buses.types == SWING_BUS])
    is_free = (gen["q_min_mvar"] < gen["q_max_mvar"]) & gen["q_per_p"].isna()
    inject("gen", "bus", gen["p_mw"].mask(is_swing), gen["q_mvar"].mask(is_swing | is_free))
    link = grid.dcline
    for side, p in (("from", -link["p_min_mw"]), ("to", link["p_min_mw"] - link["loss_mw"])):
        low, high = link[f"q_{side}_min_mvar"], link[f"q_{side}_max_mvar"]
        inject("dcline", f"{side}_bus", p, low.where(low == high))
    return StoredState(voltage, injected, _rounding(case["bus"], "vm"), _rounding(case["bus"], "va"))


def _rounding(records: Records, name: str) -> float:
    """Return half a unit of a field's last digit. Some programs drop final zeros, so the longer figures tell."""
    decimals = []
    for text in records.texts(name):
        digits, _, exponent = text.upper().replace("D", "E").partition("E")
        decimals.append(len(digits.partition(".")[2]) - float(exponent or 0))
    return 0.5 * 10 ** -float(np.clip(np.quantile(decimals, 0.75, method="higher"), 2, 16))
