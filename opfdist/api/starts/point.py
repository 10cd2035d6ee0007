"""An earlier result as a primal-dual point of the whole, uncut grid, under the present grid's numbers."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.grid.network import Network
from opfdist.problem.local import Entries, Solution
from opfdist.report.result import Result

Components = dict[str, dict[Any, float]]  # by the component's name, then by its index

_RELATED = 0.6  # the share of their branches that two grids must have in common
_INDEXED_BY = {
    **dict.fromkeys(["va", "vm", "p_balance", "q_balance"], "node"),
    **dict.fromkeys(["pg", "qg", "power_factor", "capability_lower", "capability_upper"], "gen"),
    **dict.fromkeys(["pg_step", "qg_step", "pg_ramp", "qg_ramp", "energy", "energy_balance"], "gen"),
    **dict.fromkeys(["p_charge", "p_discharge", "storage_split", "storage_share"], "gen"),
    **dict.fromkeys(["flow_limit", "flow_limit_from", "flow_limit_to", "angle_limit"], "branch"),
    **dict.fromkeys(["p_dcline", "q_dcline_from", "q_dcline_to"], "dcline"),
}
# Two regions can hold one entry of these, and the whole grid's number is the sum of theirs.
_SUMMED = {
    "variables": ("q_dcline_from", "q_dcline_to"),
    "bound_duals": ("p_dcline", "q_dcline_from", "q_dcline_to"),
    "duals": ("flow_limit",),
}


@dataclass(frozen=True)
class Point:
    """One period's numbers, in a form that is easy to merge and to divide."""

    variables: Components
    bound_duals: Components
    duals: Components

    def value(self, name: str, keys: Array) -> Array:
        """NaN where there is none."""
        known = self.variables.get(name, {})
        return np.array([known.get(key, np.nan) for key in keys.tolist()], float)

    def dual(self, name: str, keys: Array) -> Array:
        """Zero where there is none."""
        known = self.duals.get(name, {})
        return np.array([known.get(key, 0.0) for key in keys.tolist()], float)

    def within(self, region: Network) -> "Point":
        """Return what belongs to a region's own elements. Components that a user added are passed on whole."""
        own = {
            "node": region.buses.id[: region.own_buses],
            "gen": region.gens.id,
            "branch": region.branches.id,
            "dcline": region.dclines.id,
        }

        def share(name: str, entries: dict[Any, float]) -> dict[Any, float]:
            keys = own[_INDEXED_BY[name]].tolist() if name in _INDEXED_BY else entries
            return {key: entries[key] for key in keys if key in entries}

        return Point(*({name: share(name, entries) for name, entries in kind.items()} for kind in vars(self).values()))

    def solution(self, prefix: str = "") -> Solution:
        def named(kind: Components) -> dict[str, Entries]:
            return {prefix + name: Entries(list(own), np.array([*own.values()], float)) for name, own in kind.items()}

        return Solution(*map(named, vars(self).values()))


def read_points(network: Network, result: Result, hours: float) -> list[Point]:
    """Return a point for each of the result's periods, with multipliers for a period of this many hours."""
    numbers = _renumbering(network, result)
    if result.state is None:
        raise InputError(f"warm_start: the result for {result.case} holds no solver state to start from.")
    # The multipliers of an infeasible run only tell how far it diverged.
    price_scale = 0.0 if result.status == "infeasible" else hours / result.extras.get("step_hours", 1.0)
    points: dict[int, Point] = defaultdict(lambda: Point({}, {}, {}))
    for solution in result.state.solutions:
        for kind, components in vars(solution).items():
            for full_name, entries in components.items():
                period, name = _period_and_name(full_name)
                values = entries.values * (1.0 if kind == "variables" else price_scale)
                target = vars(points[period])[kind].setdefault(name, {})
                renumbered = numbers.get(_INDEXED_BY.get(name, ""))
                _merge(target, Entries(entries.keys, values), renumbered, name in _SUMMED[kind])
    return [points[period] for period in sorted(points)]


def _period_and_name(name: str) -> tuple[int, str]:
    """A limit on a tie's angle is the same constraint as one on a whole branch's."""
    match = re.fullmatch(r"period\[(\d+)\]\.(.+)", name)
    period, name = (int(match[1]), match[2]) if match else (0, name)
    return period, "angle_limit" if name == "tie_angle_limit" else name


def _merge(target: dict[Any, float], entries: Entries, numbers: Mapping[Any, int] | None, summed: bool) -> None:
    for key, value in zip(entries.keys, entries.values.tolist(), strict=True):
        if np.isfinite(value) and (numbers is None or key in numbers):
            key = key if numbers is None else numbers[key]
            target[key] = value + (target.get(key, 0.0) if summed else 0.0)


def _renumbering(network: Network, result: Result) -> dict[str, dict[int, int]]:
    """Return the present number of each earlier generator and branch. Deleting a row of a case shifts those below."""
    if not {"gen", "branch"} <= result.tables.keys():
        raise InputError(
            f"warm_start needs the result of an optimal power flow, but that for {result.case} has no grid."
        )
    buses, gens, branches = network.buses.id, network.gens, network.branches
    earlier = _places(result, "branch", ["from_bus", "to_bus"])
    ends = zip(buses[branches.from_bus].tolist(), buses[branches.to_bus].tolist(), strict=True)
    kept = _match(earlier, dict(zip(branches.id.tolist(), ends, strict=True)))
    if len(kept) < _RELATED * max(len(earlier), len(branches)):
        raise InputError(
            f"warm_start is a result for {result.case}, which is another grid: of its {len(earlier)} branches and this "
            f"grid's {len(branches)}, only {len(kept)} join the same buses."
        )
    places = {gen: (bus,) for gen, bus in zip(gens.id.tolist(), buses[gens.bus].tolist(), strict=True)}
    return {"branch": kept, "gen": _match(_places(result, "gen", ["bus"]), places)}


def _places(result: Result, name: str, columns: Collection[str]) -> dict[int, tuple[int, ...]]:
    table = result.tables[name]
    table = table[table["in_service"]]
    return dict(
        zip(table[name].tolist(), zip(*(table[column].tolist() for column in columns), strict=True), strict=True)
    )


def _match(earlier: Mapping[int, Any], present: Mapping[int, Any]) -> dict[int, int]:
    """Pair elements at the same place: under the same number if there is one, or else in their order."""
    pairs = {number: number for number, place in earlier.items() if present.get(number) == place}
    free = defaultdict(list)
    for number, place in present.items():
        if number not in pairs:
            free[place].append(number)
    return pairs | {number: free[at].pop(0) for number, at in earlier.items() if number not in pairs and free[at]}
