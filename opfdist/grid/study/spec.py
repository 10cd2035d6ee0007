"""What a study says: a transmission case, its feeders and their added resources. docs/tso-dso.md explains the keys."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, time
from typing import Any, Self

import numpy as np
import pandas as pd

from opfdist.errors import InputError, suggest
from opfdist.grid.periods.step import step_seconds
from opfdist.grid.stays import FLEXIBLE, stay_row
from opfdist.grid.study import keys
from opfdist.grid.study.keys import Rule, is_whole, key, make_entry

_MAX_COPIES = 10_000


def _is_place(at: Any) -> bool:
    if isinstance(at, Mapping):  # TOML's keys are always text
        heads = [str(head) for head in at]
        return bool(at) and all(re.fullmatch(r"-?\d{1,15}", head) for head in heads) and all(map(is_whole, at.values()))
    if isinstance(at, list | tuple | range) or np.ndim(at) == 1:
        return len(at) > 0 and all(map(is_whole, at))
    return is_whole(at)


def _is_case(case: Any) -> bool:
    if isinstance(case, str):
        return bool(case)
    return isinstance(case, os.PathLike | Mapping | Study) or hasattr(case, "base_mva")


_PLACE = Rule("a transmission bus, a list of them, or a table from substation bus to transmission bus", _is_place)
_COPIES = Rule(f"a whole number from 1 to {_MAX_COPIES}", lambda value: is_whole(value) and 0 < value <= _MAX_COPIES)
_CASE = Rule("a case's name or file, a pandapower net, a PYPOWER dict or a Grid", _is_case)
_TABLE = Rule("a table of keys and values", lambda value: isinstance(value, Mapping))
_JOINT = Rule("a table of keys and values, or false", lambda value: isinstance(value, Mapping | bool))
_TABLES = Rule("a table of keys and values, or a list of them", lambda value: isinstance(value, Mapping | list | tuple))
_BUSES = Rule("a list of bus numbers", lambda value: isinstance(value, list | tuple) and all(map(is_whole, value)))
_ENDS = Rule(
    "a table of two operators, each with its own bus, such as { north = 18, east = 27 }",
    lambda ends: isinstance(ends, Mapping) and len(ends) == 2 and all(map(is_whole, ends.values())),
)
_PROFILE = Rule(
    "a CSV file, a DataFrame or simbench:DAY",
    lambda value: bool(value) if isinstance(value, str) else isinstance(value, os.PathLike | pd.DataFrame),
)
_TIME = Rule('a time, such as "18:00" or "2026-01-12 18:00"', lambda value: isinstance(value, str | time | datetime))
_STEP = Rule('a length of time in quotes, such as "1h" or "30min"', lambda value: step_seconds(value) is not None)


@dataclass(frozen=True, kw_only=True)
class Limits:
    """What a feeder may import at the substation `bus`, or else at all of them together."""

    bus: int | None = key(keys.BUS, None)
    p_min_mw: float | None = key(keys.NUMBER, None)
    p_max_mw: float | None = key(keys.NUMBER, None)
    q_min_mvar: float | None = key(keys.NUMBER, None)
    q_max_mvar: float | None = key(keys.NUMBER, None)

    @classmethod
    def read(cls, given: Any, place: str) -> Self:
        limits = make_entry(cls, given, f"{place}, limits")
        for low, high in (("p_min_mw", "p_max_mw"), ("q_min_mvar", "q_max_mvar")):
            if limits.bounds.get(low, -np.inf) > limits.bounds.get(high, np.inf):
                raise InputError(f"{place}, limits: {low} is above {high}.")
        return limits

    @property
    def bounds(self) -> dict[str, float]:
        return {name: float(value) for name, value in vars(self).items() if name != "bus" and value is not None}


@dataclass(frozen=True, kw_only=True)
class Tie:
    """A line between two operators. It is metered at the first one's bus, and belongs to the second."""

    between: Mapping[str, int] = key(_ENDS)
    r_ohm: float = key(keys.NOT_NEGATIVE, 0.0)
    x_ohm: float = key(keys.POSITIVE)
    rate_mva: float | None = key(keys.POSITIVE, None)
    name: str = key(keys.TEXT, "")
    limits: Mapping[str, float] | None = key(_TABLE, None)

    @property
    def agreed(self) -> Limits | None:
        return Limits.read(self.limits, " to ".join(self.between)) if self.limits else None


@dataclass(frozen=True, kw_only=True)
class Transformer:
    """None means that the value is chosen to suit the feeder."""

    sn_mva: float | None = key(keys.POSITIVE, None)
    vk_percent: float | None = key(keys.POSITIVE, None)
    vkr_percent: float | None = key(keys.NOT_NEGATIVE, None)
    tap: float | None = key(keys.POSITIVE, None)
    shift_degree: float = key(keys.NUMBER, 0.0)


@dataclass(frozen=True, kw_only=True)
class Resource:
    bus: int = key(keys.BUS)
    p_mw: float = key(keys.POSITIVE)
    name: str = key(keys.TEXT, "")
    cost_quadratic: float = key(keys.NOT_NEGATIVE, 0.0)


@dataclass(frozen=True, kw_only=True)
class Pv(Resource):
    cost: float = key(keys.NUMBER, 0.0)
    curtailment_cost: float = key(keys.NOT_NEGATIVE, 0.0)
    q_mvar: float | None = key(keys.NOT_NEGATIVE, None)  # by default 0, or with one of these two, what they allow
    s_max_mva: float | None = key(keys.POSITIVE, None)
    cos_phi_min: float | None = key(keys.SHARE, None)


@dataclass(frozen=True, kw_only=True)
class Battery(Resource):
    e_mwh: float = key(keys.POSITIVE)
    cost: float = key(keys.NOT_NEGATIVE, 0.0)
    q_mvar: float | None = key(keys.NOT_NEGATIVE, None)
    s_max_mva: float | None = key(keys.POSITIVE, None)
    e_initial_mwh: float | None = key(keys.NOT_NEGATIVE, None)
    e_final_mwh: float | None = key(keys.NOT_NEGATIVE, None)
    efficiency: float = key(keys.SHARE, 0.95)


@dataclass(frozen=True, kw_only=True)
class FlexibleLoad(Resource):
    cost: float = key(keys.NUMBER)
    power_factor: float = key(keys.SHARE, 1.0)


@dataclass(frozen=True, kw_only=True)
class HeatStore(Resource):
    """Storage that only charges. A profile gives its outflow."""

    e_mwh: float = key(keys.POSITIVE)
    e_initial_mwh: float | None = key(keys.NOT_NEGATIVE, None)
    e_final_mwh: float | None = key(keys.NOT_NEGATIVE, None)
    self_discharge_per_h: float = key(keys.NOT_NEGATIVE, 0.0)


@dataclass(frozen=True, kw_only=True)
class Flexible:
    """A load that needs some energy by a deadline. The keys are the columns of the table `flexible`."""

    bus: int = key(keys.BUS)
    arrival: Any = key(_TIME)
    departure: Any = key(_TIME)
    energy_mwh: float = key(keys.NOT_NEGATIVE)
    power_mw: float = key(keys.POSITIVE)
    name: str = key(keys.TEXT, "")
    min_power_mw: float | None = key(keys.NOT_NEGATIVE, None)
    discharge_mw: float | None = key(keys.NOT_NEGATIVE, None)
    capacity_mwh: float | None = key(keys.POSITIVE, None)
    initial_mwh: float | None = key(keys.NOT_NEGATIVE, None)
    undelivered_cost: float | None = key(keys.NOT_NEGATIVE, None)


RESOURCES: dict[str, type[Resource | Flexible]] = {"pv": Pv, "battery": Battery, "flexible_load": FlexibleLoad}
RESOURCES |= {"heat_store": HeatStore, FLEXIBLE: Flexible}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Feeder:
    """A feeder of a study, or several copies of one. Its `add_` methods return it, so that they can be chained."""

    name: str = key(keys.NAME)
    case: Any = key(_CASE)
    at: Any = key(_PLACE)
    parent: str | None = key(keys.NAME, None)
    copies: int | None = key(_COPIES, None)
    load_scale: float = key(keys.NOT_NEGATIVE, 1.0)
    generation_scale: float = key(keys.NOT_NEGATIVE, 1.0)
    curtailment_cost: float | None = key(keys.NOT_NEGATIVE, None)
    replace_load: bool = key(keys.SWITCH, False)
    vm_min_pu: float | None = key(keys.POSITIVE, None)
    vm_max_pu: float | None = key(keys.POSITIVE, None)
    transformer: Mapping[str, float] | bool | None = key(_JOINT, None)
    keep_sources: Sequence[int] = key(_BUSES, ())
    limits: Any = key(_TABLES, ())
    profile: Any = key(_PROFILE, None)
    step: str | None = key(_STEP, None)
    resources: dict[str, list[Resource | Flexible]] = field(default_factory=lambda: {kind: [] for kind in RESOURCES})

    def add_pv(self, bus: int, p_mw: float, **more: Any) -> Self:
        """Add a plant that gives 0 to `p_mw`. Keys: cost, cost_quadratic, curtailment_cost, q_mvar, name.

        Its inverter's keys are s_max_mva and cos_phi_min.
        """
        return self.add("pv", {"bus": bus, "p_mw": p_mw, **more})

    def add_battery(self, bus: int, p_mw: float, e_mwh: float, **more: Any) -> Self:
        """Add a battery.

        Keys: cost or cost_quadratic, q_mvar, s_max_mva, e_initial_mwh, e_final_mwh, efficiency, name.
        """
        return self.add("battery", {"bus": bus, "p_mw": p_mw, "e_mwh": e_mwh, **more})

    def add_flexible_load(self, bus: int, p_mw: float, cost: float, **more: Any) -> Self:
        """Add a load that may be shed at `cost` a MWh. Keys: cost_quadratic, power_factor, name."""
        return self.add("flexible_load", {"bus": bus, "p_mw": p_mw, "cost": cost, **more})

    def add_heat_store(self, bus: int, p_mw: float, e_mwh: float, **more: Any) -> Self:
        """Add a store whose outflow a profile gives. Keys: e_initial_mwh, e_final_mwh, self_discharge_per_h, name."""
        return self.add("heat_store", {"bus": bus, "p_mw": p_mw, "e_mwh": e_mwh, **more})

    def add_flexible(
        self, bus: int, arrival: Any, departure: Any, energy_mwh: float, power_mw: float, **more: Any
    ) -> Self:
        """Add a load that needs `energy_mwh` between two times, such as a vehicle.

        Keys: min_power_mw, discharge_mw, capacity_mwh, initial_mwh, undelivered_cost, name.
        """
        times = {"arrival": arrival, "departure": departure}
        return self.add(FLEXIBLE, {"bus": bus, **times, "energy_mwh": energy_mwh, "power_mw": power_mw, **more})

    def add(self, kind: str, given: Any) -> Self:
        place = f"{self.place}, {kind} {len(self.resources[kind]) + 1}"
        resource = make_entry(RESOURCES[kind], given, place)
        # A vehicle has an entry for each stay, all under its name.
        rivals = (group for other, group in self.resources.items() if not other == kind == FLEXIBLE)
        if resource.name and any(resource.name == other.name for group in rivals for other in group):
            raise InputError(f"{place}: the name {resource.name!r} is used twice in this feeder.")
        if isinstance(resource, Flexible):
            try:
                stay_row(vars(resource), place)
            except ValueError as cause:
                raise InputError(f"{place}: {cause}.") from None
        if isinstance(resource, Battery) and resource.cost and resource.cost_quadratic:
            raise InputError(f"{place}: a battery takes cost or cost_quadratic, not both.")
        if isinstance(resource, Battery | HeatStore):
            for name in ("e_initial_mwh", "e_final_mwh"):
                if (getattr(resource, name) or 0) > resource.e_mwh:
                    raise InputError(f"{place}: {name} is above e_mwh, {resource.e_mwh:g}.")
        self.resources[kind].append(resource)
        return self

    @property
    def place(self) -> str:
        """What messages call it."""
        return f"feeder {self.name!r}"

    @property
    def joint(self) -> Transformer:
        given = self.transformer if isinstance(self.transformer, Mapping) else {}
        return make_entry(Transformer, given, f"{self.place}, transformer")

    @property
    def agreed(self) -> list[Limits]:
        entries = [self.limits] if isinstance(self.limits, Mapping) else self.limits
        return [Limits.read(entry, self.place) for entry in entries]

    def placements(self) -> dict[str, int | dict[int, int]]:
        """Return each copy's operator, with its parent's bus. Copies go to the buses of a list in turn."""
        places: list[int | dict[int, int]]
        if isinstance(self.at, Mapping):
            places = [{int(head): int(bus) for head, bus in self.at.items()}]
        else:
            places = [int(self.at)] if is_whole(self.at) else [int(bus) for bus in self.at]
        count = self.copies or len(places)
        if count < len(places):
            raise InputError(f"{self.place}: at lists {len(places)} buses, but copies is only {count}.")
        if count == 1:
            return {self.name: places[0]}
        return {f"{self.name}-{number + 1}": places[number % len(places)] for number in range(count)}

    def __repr__(self) -> str:
        return f"<Feeder {self.name}: {sum(map(len, self.resources.values()))} added resources>"


class Study:
    """A transmission case with feeders attached. It serves wherever a case does, as in `opfdist.solve(study)`.

    `operator` is the transmission operator's name in the results. The cases are read when the study is loaded.
    `profile` is the transmission grid's own, and `step`, such as "1h", coarsens the profiles of all grids.
    """

    def __init__(
        self,
        transmission: Any,
        name: str = "study",
        operator: str = "transmission",
        *,
        profile: Any = None,
        step: str | None = None,
    ) -> None:
        keys.require(_CASE, "transmission", transmission, "the study")
        keys.require(keys.NAME, "name", name, "the study")
        keys.require(keys.NAME, "operator", operator, "the study")
        self.transmission, self.name, self.operator = transmission, name, operator
        for rule, label, value in ((_PROFILE, "profile", profile), (_STEP, "step", step)):
            if value is not None:
                keys.require(rule, label, value, "the study")
        self.profile, self.step = profile, step
        self.feeders: list[Feeder] = []
        self.ties: list[Tie] = []
        self._owners = {operator.casefold(): "the transmission operator"}

    def add_feeder(self, name: str, case: Any, at: Any, **more: Any) -> Feeder:
        """Attach a case below its parent's bus `at`, and return the feeder, to which resources can be added.

        Keys: parent, copies, load_scale, generation_scale, curtailment_cost, replace_load, vm_min_pu, vm_max_pu,
        keep_sources, profile, step; limits, a dict of p_min_mw, p_max_mw, q_min_mvar and q_max_mvar; and
        transformer, which is False or a dict of sn_mva, vk_percent, vkr_percent, tap and shift_degree.
        """
        return self.add({"name": name, "case": case, "at": at, **more})

    def add(self, given: Mapping[str, Any]) -> Feeder:
        """Add a feeder from its keys, as a TOML file has them: `pv` and the other resources are lists."""
        number = len(self.feeders) + 1
        place = f"feeder {given['name']!r}" if keys.NAME.accepts(given.get("name")) else f"feeder {number}"
        feeder = make_entry(Feeder, {name: given[name] for name in given if name not in RESOURCES}, place, RESOURCES)
        _ = feeder.joint, feeder.agreed  # checks their keys now
        for kind in RESOURCES:
            entries = given.get(kind, [])
            for entry in entries if isinstance(entries, list | tuple) else [entries]:
                feeder.add(kind, entry)
        names = [feeder.name, *feeder.placements()]
        for name in names:
            if (owner := self._owners.get(name.casefold())) is not None:
                raise InputError(f"feeder {number}: the name {name!r} is a duplicate: {owner} has it already.")
        self._owners |= dict.fromkeys(map(str.casefold, names), f"feeder {number}")
        self.feeders.append(feeder)
        return feeder

    def add_tie(self, between: Mapping[str, int], x_ohm: float, **more: Any) -> Self:
        """Join two operators by a line, as in {"north": 18, "east": 27}. Keys: r_ohm, rate_mva, limits, name."""
        return self.add_tie_entry({"between": between, "x_ohm": x_ohm, **more})

    def add_tie_entry(self, given: Any) -> Self:
        """Add a tie from its keys, as a TOML file has them."""
        place = f"tie {len(self.ties) + 1}"
        tie = make_entry(Tie, given, place)
        if tie.agreed and tie.agreed.bus is not None:
            raise InputError(f"{place}, limits: a tie is metered at its first bus, so its limits take no bus.")
        self.ties.append(tie)
        return self

    def parent_of(self, feeder: Feeder) -> str:
        return feeder.parent or self.operator

    def from_the_top(self) -> list[Feeder]:
        """Return the feeders, each after its parent. Refuses a name that is no operator's, and a loop."""
        owner = {operator: feeder for feeder in self.feeders for operator in feeder.placements()}
        known = [self.operator, *owner]
        named = [(f"{feeder.place}: parent", self.parent_of(feeder)) for feeder in self.feeders]
        named += [(f"tie {number}: between", name) for number, tie in enumerate(self.ties, 1) for name in tie.between]
        for place, name in named:
            if name != self.operator and name not in owner:
                copies = f" It has copies, so name one, such as {name}-1." if f"{name}-1" in owner else ""
                raise InputError(f"{place} names {name!r}, which is no operator.{copies or suggest(str(name), known)}")
        depth = {}
        for feeder in self.feeders:
            chain = [feeder]
            while (above := owner.get(self.parent_of(chain[-1]))) is not None:
                if above in chain:
                    loop = " below ".join(repr(one.name) for one in (*chain[chain.index(above) :], above))
                    raise InputError(f"the parents form a loop, which never reaches {self.operator}: {loop}.")
                chain.append(above)
            depth[feeder] = len(chain)
        return sorted(self.feeders, key=depth.__getitem__)

    def __repr__(self) -> str:
        return f"<Study {self.name}: {sum(len(feeder.placements()) for feeder in self.feeders)} feeders>"
