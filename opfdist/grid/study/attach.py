"""Hangs each feeder of a study below its parent, with a transformer or directly, and joins neighbours by ties."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Any

import pandas as pd

from opfdist.errors import InputError, warn
from opfdist.grid.grid import Grid, Mismatch
from opfdist.grid.islands import find_islands, settle_islands
from opfdist.grid.study.alone import expected_voltage
from opfdist.grid.study.feeder import prepare, with_own_ids
from opfdist.grid.study.members import Member
from opfdist.grid.study.merge import Connection, Part, merged
from opfdist.grid.study.resources import live_bus
from opfdist.grid.study.spec import Feeder, Limits, Study, Tie
from opfdist.grid.study.transformer import Substation
from opfdist.words import listed

_SAME_LEVEL = 1.15  # rated voltages within this ratio are names for one level, as 380 and 400 kV are


def assemble(study: Study, read: Callable[[Any], Grid], source: str | None = None) -> Grid:
    """Return a study's grid. `read` gives a case's grid, and is called once for each case. Messages name `source`."""
    known: dict[Any, Grid] = {}

    def read_once(case: Any) -> Grid:
        key = case if isinstance(case, str) else id(case)
        if key not in known:
            known[key] = read(case)
            if any(member.profile is not None for member in known[key].members.values()):
                raise InputError(
                    f"{known[key].name} is a study with profiles of its own, but as a case it counts as one operator. "
                    "Attach its feeders to this study, with parent."
                )
        return known[key]

    source = source or study.name
    with _at(f"{source}: transmission"):
        upper = with_own_ids(settle_islands(read_once(study.transmission)))
    if not study.feeders:
        raise InputError(f"{source}: the study has no feeder. Add one with [[feeder]], or with add_feeder.")
    with _at(source):
        order = study.from_the_top()
    parts = {study.operator: Part(upper, Member("", upper.origin, {}, study.profile, study.step))}
    notes = [f"{study.operator}: {note}" for note in upper.notes]
    for feeder in study.feeders:
        with _at(f"{source}: {feeder.place}"):
            grid, heads = prepare(read_once(feeder.case), feeder, upper.base_mva)
        scales = feeder.load_scale, feeder.generation_scale
        member = Member(study.parent_of(feeder), grid.origin, {}, feeder.profile, feeder.step or study.step, *scales)
        parts |= dict.fromkeys(feeder.placements(), Part(grid, member, tuple(heads.tolist()), feeder.replace_load))
        notes += [f"{feeder.name}: {note}" for note in grid.notes]
    ties = []
    for number, tie in enumerate(study.ties, 1):
        with _at(f"{source}: tie {number}"):
            ties.append(_tie(tie, parts))
    joiner, connections = _Joiner(parts, ties), {}
    for feeder in reversed(order):  # a transformer is sized for all that hangs below it
        with _at(f"{source}: {feeder.place}"):
            connections[feeder] = list(joiner.connect(feeder))
    from_the_top = [connection for feeder in order for connection in connections[feeder]]
    with _at(source):
        whole = merged(parts, [*from_the_top, *ties])
    return replace(whole, name=study.name, notes=tuple(notes), stored_mismatch=_worst_mismatch(parts, whole))


def _worst_mismatch(parts: Mapping[str, Part], whole: Grid) -> Mismatch | None:
    """Return the worst of the cases' stored mismatches, under the study's number for its bus."""
    found = {operator: mismatch for operator, part in parts.items() if (mismatch := part.grid.stored_mismatch)}
    if not found:
        return None
    operator, worst = max(found.items(), key=lambda pair: (pair[1].is_large, pair[1].mva))
    numbers = whole.bus.index[(whole.bus["operator"] == operator) & (whole.bus["own_id"] == worst.bus)]
    return worst._replace(bus=int(numbers[0]) if len(numbers) else whole.members[operator].joined[worst.bus])


@contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


class _Joiner:
    """Makes the feeders' connections, children before their parents."""

    def __init__(self, parts: Mapping[str, Part], ties: list[Connection]) -> None:
        self._parts = parts
        self._children: dict[str, list[list[Connection]]] = {operator: [] for operator in parts}
        self._with_children: dict[str, Grid] = {}
        self._taken = {end for tie in ties for end in ((tie.upper, tie.bus), (tie.operator, tie.head))}

    def connect(self, feeder: Feeder) -> Iterator[Connection]:
        @cache
        def substation(grid: Grid, head: int) -> Substation:
            return Substation(grid, head, part.heads, feeder.joint)

        for operator, at in feeder.placements().items():
            part = self._parts[operator]
            parent, loaded = part.member.parent, self._loaded(operator)
            upper, limits, connections = self._parts[parent].grid, _limits_by_head(feeder, part), []
            for head, number in zip(part.heads, _upper_buses(at, part), strict=True):
                bus = live_bus(upper, number, "at")
                if feeder.transformer is False:
                    _check_levels(feeder, upper, bus, part.grid, head)
                    is_shared = (operator, head) not in self._taken and _is_bare(part.grid, head)
                    branch = None if is_shared else substation(loaded, head).coupler()
                else:
                    vm = float(expected_voltage(upper.bus.at[bus, "vm_min_pu"], upper.bus.at[bus, "vm_max_pu"]))
                    branch = substation(loaded, head).branch(upper.bus.at[bus, "base_kv"], vm)
                branch = branch and branch | {"name": f"{operator} interface"}
                agreed, is_direct = (limits.get(head), limits.get(None)), feeder.transformer is False
                connections.append(Connection(parent, bus, operator, head, branch, *agreed, is_direct=is_direct))
                self._taken.add((parent, bus))
            self._children[parent].append(connections)
            yield from connections

    def _loaded(self, operator: str) -> Grid:
        """Return an operator's grid with the loads and units of all below it, at the buses where they hang."""
        grid = self._parts[operator].grid
        if self._children[operator]:
            loads, gens = [grid.load], [grid.gen]
            for connections in self._children[operator]:
                child = self._with_children[connections[0].operator]
                island = pd.Series(find_islands(child), child.bus.index)
                above = island.map({island[one.head]: one.bus for one in connections}).dropna().astype(int)
                if self._parts[connections[0].operator].replaces_load:
                    loads[0] = loads[0][~(loads[0]["is_demand"] & loads[0]["bus"].isin(above))]
                for tables, rows in ((loads, child.load), (gens, child.gen)):
                    rows = rows[rows["bus"].isin(above.index)]
                    tables.append(rows.assign(bus=above[rows["bus"]].to_numpy()))
            load, gen = (pd.concat([rows for rows in tables if len(rows)] or tables[:1]) for tables in (loads, gens))
            grid = replace(grid, load=load, gen=gen)
        self._with_children[operator] = grid
        return grid


def _upper_buses(at: int | Mapping[int, int], part: Part) -> list[int]:
    """Return the parent's bus above each substation."""
    grid, heads = part.grid, part.heads
    if not isinstance(at, Mapping):
        return [at] * len(heads)
    by_row = {grid.fused.get(head, head): bus for head, bus in at.items()}
    if len(at) != len(heads) or by_row.keys() != set(heads):
        raise InputError(f"at names the substations {listed(list(at))}, but those of {grid.name} are {listed(heads)}.")
    return [by_row[head] for head in heads]


def _limits_by_head(feeder: Feeder, part: Part) -> dict[int | None, Limits]:
    """The limits on the sum over all substations are under None."""
    found: dict[int | None, Limits] = {}
    for limits in feeder.agreed:
        head = None if limits.bus is None else part.grid.fused.get(limits.bus, limits.bus)
        if head is not None and head not in part.heads:
            raise InputError(f"limits names bus {limits.bus}, but the substations are {listed(part.heads)}.")
        if found.setdefault(head, limits) is not limits:
            raise InputError(f"limits has two entries for {'the total' if head is None else f'bus {head}'}.")
    return found


def _is_bare(grid: Grid, head: int) -> bool:
    """Return whether a bus only starts branches. Then it can be the parent's bus, and they are the interfaces."""
    ends = (grid.load["bus"], grid.gen["bus"], grid.branch["to_bus"], grid.dcline["from_bus"], grid.dcline["to_bus"])
    return not (any((buses == head).any() for buses in ends) or grid.bus.loc[head, ["gs_mw", "bs_mvar"]].any())


def _check_levels(feeder: Feeder, upper: Grid, bus: int, grid: Grid, head: int) -> None:
    above, below = upper.bus.at[bus, "base_kv"], grid.bus.at[head, "base_kv"]
    if _differ(above, below):
        warn(
            f"{feeder.place}: transformer = false joins its bus {head} of {below:g} kV to bus {bus} of {above:g} kV. "
            "They get the same voltage in per unit, as through an ideal transformer."
        )


def _differ(first_kv: float, second_kv: float) -> bool:
    return 0 < _SAME_LEVEL * min(first_kv, second_kv) < max(first_kv, second_kv)


def _tie(tie: Tie, parts: Mapping[str, Part]) -> Connection:
    first, second = tie.between
    near, far = (live_bus(parts[name].grid, bus, name) for name, bus in tie.between.items())
    kv, far_kv = parts[first].grid.bus.at[near, "base_kv"], parts[second].grid.bus.at[far, "base_kv"]
    if _differ(kv, far_kv) or not min(kv, far_kv) > 0:
        raise InputError(f"a line needs one rated voltage above 0, but its buses have {kv:g} and {far_kv:g} kV.")
    base_ohm, rate = far_kv**2 / parts[first].grid.base_mva, tie.rate_mva or float("inf")
    branch = {
        "name": tie.name or f"{first} to {second}",
        "r_pu": tie.r_ohm / base_ohm,
        "x_pu": tie.x_ohm / base_ohm,
        "tap": far_kv / kv,  # between the two buses' per-unit systems
        "rate_from_mva": rate,
        "rate_to_mva": rate,
    }
    return Connection(first, near, second, far, branch, tie.agreed, is_tie=True)
