"""Reads which taps, shifts and shunts are controls, and adds them to a case."""

from dataclasses import replace

import numpy as np

from opfdist.cells.case import Case
from opfdist.dimensions.controls.dimension import Controlled
from opfdist.dimensions.options import Statement, control_kinds, tap_range_of
from opfdist.errors import InputError
from opfdist.grid.changers import Changer
from opfdist.grid.grid import Grid
from opfdist.grid.ranges import TAP_RANGE, Chosen, Range, offered
from opfdist.models.components.controls import Changers, Controls
from opfdist.words import listed


def extend(case: Case, statement: Statement) -> Case:
    if statement.control is None:
        return case
    chosen = read_controls(case.grid, statement)
    idle = [f"{kind}s" for kind, own in chosen.items() if not own]
    notes = [f"The case has no {' or '.join(idle)} with a range to control."] if idle else []
    return with_controls(replace(case, grid=replace(case.grid, notes=(*case.grid.notes, *notes))), chosen, statement)


def read_controls(grid: Grid, statement: Statement) -> Chosen:
    tap_range = TAP_RANGE if statement.tap_range is None else Range(*tap_range_of(statement.tap_range))
    return {kind: offered(grid, kind, tap_range) for kind in control_kinds(statement.control)}


def with_controls(case: Case, chosen: Chosen, statement: Statement) -> Case:
    grid = case.grid
    if "q" not in case.form.powers:
        angles = {number: own for number, own in chosen.get("shift", {}).items() if own.law != "ratio"}
        if sum(map(len, chosen.values())) > len(angles):
            note = "The DC model has no voltages, so taps, shunts and shifters that also change the ratio stay put."
            grid = replace(grid, notes=(*grid.notes, note))
        chosen = {"shift": angles}
    _refuse_hidden_turns(grid, chosen.get("shift", {}))
    controls = Controls({kind: _in_per_unit(grid, kind, own) for kind, own in chosen.items() if own})
    dimensions = (*case.dimensions, Controlled(controls))
    return replace(case, grid=grid, components=(*case.components, controls), dimensions=dimensions)


def _refuse_hidden_turns(grid: Grid, shifters: dict[int, Changer]) -> None:
    """On a tie, the from side holds the angle limit, and would not see what the to side adds to the angle."""
    at_to_bus = grid.branch.loc[[number for number, own in shifters.items() if own.is_at_to_bus]]
    if (is_limited := np.isfinite(at_to_bus[["angle_min_degree", "angle_max_degree"]]).any(axis=1)).any():
        cause = "a phase shifter at the to bus cannot be controlled under an angle limit"
        raise InputError(f"{grid.name}: branch {listed(at_to_bus.index[is_limited])}: {cause}.")


def _in_per_unit(grid: Grid, kind: str, own: dict[int, Changer]) -> Changers:
    def column(name: str) -> np.ndarray:
        return np.array([getattr(changer, name) for changer in own.values()])

    ids, step, quadrature = np.array(list(own)), column("step"), column("quadrature")
    if kind == "shunt":
        leaders, step = ids, (quadrature + 1j * step) / grid.base_mva
    else:
        leaders, step = (
            _leaders(grid, own),
            np.where(column("law") == "angle", np.radians(step), step + 1j * quadrature),
        )
    positions = {name: column(name).astype(float) for name in ("position", "lowest", "highest", "neutral")}
    return Changers(
        ids, leaders, step=step, **positions, **{name: column(name) for name in ("law", "is_at_to_bus", "is_inverse")}
    )


def _leaders(grid: Grid, own: dict[int, Changer]) -> np.ndarray:
    """Changers move together if they join the same buses, at the same end, with the same steps."""
    ends = grid.branch.loc[list(own), ["from_bus", "to_bus"]].to_numpy().tolist()
    stands_for = grid.bus["far_bus"].dropna().to_dict() if "far_bus" in grid.bus else {}  # in an owner's piece
    first: dict[object, int] = {}
    leaders = []
    for (number, changer), buses in zip(own.items(), ends, strict=True):
        near, far = buses[::-1] if changer.is_at_to_bus else buses
        place = near, changer.other_buses or (far in stands_for, stands_for.get(far, far))
        leaders.append(first.setdefault((place, replace(changer, position=0.0)), number))
    return np.array(leaders)
