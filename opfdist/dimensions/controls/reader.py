"""Reads which taps, shifts and shunts are controls, and adds them to a case."""

from dataclasses import replace

import numpy as np

from opfdist.dimensions.controls.dimension import Controlled
from opfdist.dimensions.controls.options import USUAL_TAPS, Controlling, control_kinds, tap_range_of
from opfdist.dimensions.options import Statement
from opfdist.dimensions.periods.timeline import timeline_of
from opfdist.errors import InputError
from opfdist.formats.controls import ControlTable, read_control_table
from opfdist.grid.changers import Changer
from opfdist.grid.grid import Grid
from opfdist.grid.islands import takes_part
from opfdist.grid.network import Network
from opfdist.grid.ranges import Chosen, Range, offered
from opfdist.models.components.controls import Changers, Controls
from opfdist.models.components.step_tables import Curves
from opfdist.opf.case import Case
from opfdist.words import listed

_FAR_BUS = "far_bus"  # in an owner's piece, the bus for which a node stands
# On a tie, a changer's own half takes the whole change of reactance. Below this factor, too little of it would be left.
_LEAST_ON_SPLIT_TIE = 0.6


def require_control(statement: Statement) -> None:
    """Only a split folder may hold its own choice of controls."""
    if statement.control is None and (given := list(statement.group(Controlling).changed())):
        raise InputError(f"{given[0]} needs control, which names what may move, such as taps.")


def extend(case: Case, statement: Statement) -> Case:
    if statement.control is None:
        return case
    grid, kinds = case.grid, control_kinds(statement.control)
    if kinds:
        chosen = {kind: offered(grid, kind, _tap_range(statement)) for kind in kinds}
    else:
        chosen = read_table_of_controls(grid, statement).chosen
    notes = [] if _FAR_BUS in grid.bus else _unmoved(grid, chosen, kinds)
    if "q" not in case.form.powers:
        angles = {number: _for_dc(own) for number, own in chosen.get("shift", {}).items() if own.law != "ratio"}
        if sum(map(len, chosen.values())) > len(angles):
            notes.append("The DC model has no voltages, so taps, shunts and shifters that change the ratio stay put.")
        chosen = {"shift": angles}
    _refuse_hidden_turns(grid, chosen.get("shift", {}))
    controls = Controls({kind: _in_per_unit(grid, kind, own) for kind, own in chosen.items() if own})
    _refuse_hidden_impedances(grid, controls)
    network, controls = _at_least_reactance(grid, controls.sized(case.network), controls)
    return replace(
        case,
        grid=replace(grid, notes=(*grid.notes, *notes)),
        network=network,
        components=(*case.components, controls),
        dimensions=(*case.dimensions, _dimension(case, controls, statement)),
    )


def read_table_of_controls(grid: Grid, statement: Statement) -> ControlTable:
    return read_control_table(statement.control, grid, _tap_range(statement))


def _tap_range(statement: Statement) -> Range:
    return Range(*tap_range_of(USUAL_TAPS if statement.tap_range is None else statement.tap_range))


def _unmoved(grid: Grid, chosen: Chosen, kinds: list[str]) -> list[str]:
    idle = [f"{kind}s" for kind in kinds if not chosen[kind]]
    notes = [f"The case has no {' or '.join(idle)} with a range to control."] if idle else []
    rows = grid.branch[grid.branch["table"].isin(("trafo", "trafo3w")) & takes_part(grid, "branch")]
    changers = rows.groupby(["operator", "table", "index"])[["tap_changer", "phase_shifter"]].count().sum(axis=1)
    if chosen.get("tap") and len(fixed := changers.index[changers == 0]):
        names = listed([" ".join(map(str, key)).strip() for key in fixed])
        notes.append(
            f"These keep their taps, for they have no range, an open end or a characteristic that cannot move: {names}."
        )
    return notes


def _dimension(case: Case, controls: Controls, statement: Statement) -> Controlled:
    if not statement.move_cost and statement.max_moves is None:
        return Controlled(controls)
    days, cap = timeline_of(case).timed.times.date, np.inf if statement.max_moves is None else statement.max_moves
    return Controlled(controls, statement.move_cost or 0.0, cap, np.append(True, days[1:] != days[:-1]))


def _refuse_hidden_turns(grid: Grid, shifters: dict[int, Changer]) -> None:
    """On a tie, the from side holds the angle limit, and would not see what the to side adds to the angle."""
    at_to_bus = grid.branch.loc[[number for number, shifter in shifters.items() if shifter.is_at_to_bus]]
    if (is_limited := np.isfinite(at_to_bus[["angle_min_degree", "angle_max_degree"]]).any(axis=1)).any():
        cause = "a phase shifter at the to bus cannot be controlled under an angle limit"
        raise InputError(f"{grid.name}: branch {listed(at_to_bus.index[is_limited])}: {cause}.")


def _refuse_hidden_impedances(grid: Grid, controls: Controls) -> None:
    """An angle limit on a tie takes its two halves to be equal."""
    rows = grid.branch.loc[
        [number for changers in controls.changers.values() for number in changers.id[changers.alters_impedance]]
    ]
    if (is_limited := np.isfinite(rows[["angle_min_degree", "angle_max_degree"]]).any(axis=1)).any():
        cause = "a changer that alters the impedance cannot be controlled under an angle limit"
        raise InputError(f"{grid.name}: branch {listed(rows.index[is_limited].unique())}: {cause}.")


def _for_dc(changer: Changer) -> Changer:
    """The DC flow goes by x·tap. That grows with the winding's voltage at either end, so x can stand for both."""
    if (table := changer.table) is None:
        return changer
    *rows, present = ((1.0, degrees, 1.0, x * ratio) for ratio, degrees, _, x in (*table.rows, table.present))
    return replace(changer, table=table._replace(rows=tuple(rows), present=present))


def _at_least_reactance(grid: Grid, network: Network, controls: Controls) -> tuple[Network, Controls]:
    """Give each branch the least reactance of its tables, and restate the tables from there.

    Then neither half of a tie can shrink to nothing. A split folder's ties are already halved, so they stay.
    """
    nodes = grid.bus.index[grid.bus[_FAR_BUS].notna()] if _FAR_BUS in grid.bus else []
    split_ties = set(grid.branch.index[grid.branch[["from_bus", "to_bus"]].isin(list(nodes)).any(axis=1)])
    factors, left, changers = np.ones(len(network.branches)), np.ones(len(network.branches)), {}
    for kind, of_kind in controls.changers.items():
        curves = of_kind.curves.copy()
        for place in np.flatnonzero(of_kind.alters_impedance):
            changes, at = curves[place].changes.copy(), network.find("branch", of_kind.id[place])
            least = min(1 + changes[:, 3].min(), 1.0)
            if of_kind.id[place] in split_ties:
                left[at] *= least
            elif least < 1:
                changes[:, 2:] = (1 + changes[:, 2:]) / least - 1
                curves[place], factors[at] = replace(curves[place], changes=changes), factors[at] * least
        changers[kind] = replace(of_kind, curves=curves)
    branches = network.branches
    if len(short := branches.id[left < _LEAST_ON_SPLIT_TIE]):
        raise InputError(
            f"{grid.name}: branch {listed(short)}: a changer on a tie of a split folder cannot lower the reactance "
            f"below {_LEAST_ON_SPLIT_TIE:.0%} of its present value. Split the case with both ends in one region."
        )
    branches = replace(branches, z_from=branches.z_from * factors, z_to=branches.z_to * factors)
    return replace(network, branches=branches), replace(controls, changers=changers)


def _curves(grid: Grid, kind: str, changer: Changer) -> Curves | None:
    if changer.table is None:
        return None
    units = 1 / grid.base_mva if kind == "shunt" else np.array([1, np.pi / 180, 1, 1])
    return Curves(changer.table.first, changer.table.changes() * units)


def _in_per_unit(grid: Grid, kind: str, by_id: dict[int, Changer]) -> Changers:
    def column(name: str) -> np.ndarray:
        return np.array([getattr(changer, name) for changer in by_id.values()])

    ids, step, quadrature = np.array(list(by_id)), column("step"), column("quadrature")
    if kind == "shunt":
        leaders, step = ids, (quadrature + 1j * step) / grid.base_mva
    else:
        leaders, step = (
            _leaders(grid, by_id),
            np.where(column("law") == "angle", np.radians(step), step + 1j * quadrature),
        )
    positions = {name: column(name).astype(float) for name in ("position", "lowest", "highest", "neutral")}
    others = {name: column(name) for name in ("law", "is_at_to_bus", "is_inverse")}
    curves = np.array([_curves(grid, kind, changer) for changer in by_id.values()], object)
    return Changers(ids, leaders, step=step, curves=curves, **positions, **others)


def _leaders(grid: Grid, by_id: dict[int, Changer]) -> np.ndarray:
    """Changers move together if they join the same buses, at the same end, with the same steps.

    A case file states no steps, so there a tap that differs is the only sign of another changer.
    """
    ends = grid.branch.loc[list(by_id), ["from_bus", "to_bus", "table"]].to_numpy().tolist()
    stands_for = grid.bus[_FAR_BUS].dropna().to_dict() if _FAR_BUS in grid.bus else {}
    first: dict[object, int] = {}
    leaders = []
    for (number, changer), (*buses, table) in zip(by_id.items(), ends, strict=True):
        near, far = buses[::-1] if changer.is_at_to_bus else buses
        place = near, changer.other_buses or (far in stands_for, stands_for.get(far, far))
        leaders.append(first.setdefault((place, _steps_alone(changer) if table else changer), number))
    return np.array(leaders)


def _steps_alone(changer: Changer) -> Changer:
    """Return it without what says where it stands now."""
    return replace(changer, position=0.0, table=changer.table and changer.table._replace(present=()))
