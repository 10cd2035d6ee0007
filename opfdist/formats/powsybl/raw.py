"""What pypowsybl cannot read of a PSS/E RAW file, from powerio: version 34, voltage limits, breakers and more."""

import re
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from opfdist.errors import InputError, import_extra, warn
from opfdist.formats.exchange import EXTRA
from opfdist.formats.powsybl.buses import Buses
from opfdist.grid.grid import Grid, make_table, next_ids
from opfdist.words import listed

_VERSION_34 = re.compile(r"(?:@!.*\n)*\s*\d+[\s,]+[\d.eE+]+[\s,]+34\b")
_END, _SECTION_END = re.compile(r"(?im)^[ \t]*Q[ \t]*(?:/.*)?$"), re.compile(r"(?m)^[ \t]*0[ \t]*(?:/.*)?$")
_SECTIONS = 19  # with so many, every version has reached the last that counts: the switched shunts
_UNREAD_SECTION = re.compile(r"PSS/E (.+?) section \((\d+) record")
_DESCRIPTIVE = ("ZONE", "OWNER", "INTER-AREA", "MULTI-SECTION", "SYSTEM-WIDE")  # sections that change no flow
_READ_BY_PYPOWSYBL = ("VSC", "VOLTAGE SOURCE", "SUBSTATION")
_BREAKER_PU = 1e-4  # PSS/E's usual reactance of one
_ROUNDING = 1e-6  # MW or Mvar


class Raw:
    """`text` is the file in a version that pypowsybl reads."""

    def __init__(self, text: str, suffix: str, source: str) -> None:
        powerio = import_extra("powerio", EXTRA, f"{source}: a PSS/E file")
        is_rewritten = bool(_VERSION_34.match(text))
        try:
            module = powerio.parse(text.encode(), name=f"case{suffix}")
            self.text: str = powerio.emit(module, "psse35").text if is_rewritten else text
        except powerio.PowerIOError as error:
            cause = re.sub(r"^[A-Z_.]+: (?:PSS/E \S+ read error: )?", "", str(error))[:300].rstrip(".")
            raise InputError(f"{source}: this is not a readable PSS/E file of version 32 to 35: {cause}.") from None
        if suffix == ".raw" and not _END.search(text) and len(_SECTION_END.findall(text)) < _SECTIONS:
            raise InputError(
                f"{source}: the file seems cut short, for it lacks the last line, Q. If it is whole, add that."
            )
        self._case, self._source = module.value, source
        sections = filter(None, (_UNREAD_SECTION.match(found.message) for found in module.diagnostics))
        harmless = _DESCRIPTIVE if is_rewritten else _DESCRIPTIVE + _READ_BY_PYPOWSYBL
        self._unread = {own[1]: int(own[2]) for own in sections if not own[1].startswith(harmless)}

    def complete_buses(self, buses: Buses) -> None:
        """Give the buses the file's voltage limits, areas and zones. The type 4 is out of service."""
        given = pd.DataFrame(self._case.buses).set_index("id")
        given["is_isolated"] = given["kind"].str.upper() == "ISOLATED"
        given.loc[~((given["vmin"] >= 0) & (given["vmin"] < given["vmax"])), ["vmin", "vmax"]] = np.nan
        rules = {"vmin": "max", "vmax": "min", "area": "first", "zone": "first", "is_isolated": "all"}
        own = given.groupby(lambda number: buses.fused.get(number, number)).agg(rules)
        own = own[own.index.isin(buses.table.index)]
        for column, name in (("vm_min_pu", "vmin"), ("vm_max_pu", "vmax"), ("area", "area"), ("zone", "zone")):
            buses.table.loc[own.index, column] = own[name]
        buses.table.loc[own.index, "in_service"] = ~own["is_isolated"]

    def completed(self, grid: Grid, network: Any) -> Grid:
        """Add the breakers, the loads' other parts, and what shunts have between two steps."""
        notes, bus = list(grid.notes), grid.bus.copy()
        if unread := self._left_out(network):
            notes.append(f"The file has data that the model leaves out: {listed(unread)}.")
            warn(f"{self._source}: {notes[-1]}")
        loads, shunts = network.get_loads(), network.get_shunt_compensators()
        rest = _rest(self._case.loads, "pq", loads[["p0", "q0"]][loads["connected"]], grid)
        if len(rest):
            notes.append(f"Loads that vary with the voltage count as they are at 1 pu, at bus {listed(rest.index)}.")
        power = {"p_mw": rest["p"], "q_mvar": rest["q"], "name": [f"B{number}-ZIP" for number in rest.index]}
        load = pd.concat([grid.load, make_table("load", next_ids(grid.load, len(rest)), bus=rest.index, **power)])
        kv = shunts["voltage_level_id"].map(network.get_voltage_levels()["nominal_v"])
        rest = _rest(self._case.shunts, "gb", shunts[["g", "b"]].mul(kv**2, axis=0)[shunts["connected"]], grid)
        bus.loc[rest.index, ["gs_mw", "bs_mvar"]] += rest.to_numpy()
        if len(breakers := self._breakers(grid)):
            notes.append(f"Switching devices are branches of {_BREAKER_PU:g} pu: {listed(breakers['name'].tolist())}.")
        return replace(grid, bus=bus, load=load, branch=pd.concat([grid.branch, breakers]), notes=tuple(notes))

    def _left_out(self, network: Any) -> list[str]:
        """pypowsybl reads no FACTS device but a shunt one, and drops a branch that repeats another's circuit id."""
        compensators = len(network.get_static_var_compensators())
        sections = [name for name, count in self._unread.items() if count > compensators * ("FACTS" in name)]
        given = Counter(tuple(sorted((own["from_id"], own["to_id"]))) for own in self._case.branches)
        read = Counter(tuple(sorted(map(int, name.split("-")[1:3]))) for name in network.get_branches().index)
        return sections + [f"a branch between the buses {near} and {far}" for near, far in (given - read).elements()]

    def _breakers(self, grid: Grid) -> pd.DataFrame:
        given = self._case.switches
        near, far = ([grid.fused.get(own[end], own[end]) for own in given] for end in ("from_id", "to_id"))
        rates = [own["thermal_rating"] or np.inf for own in given]
        return make_table(
            "branch",
            next_ids(grid.branch, len(given)),
            from_bus=near,
            to_bus=far,
            in_service=[own["closed"] for own in given],
            x_pu=_BREAKER_PU,
            rate_from_mva=rates,
            rate_to_mva=rates,
            name=[f"S-{own['uid']}" for own in given],
            table="switch",
            index=np.arange(1, len(given) + 1),
        )


def _rest(given: list[dict[str, Any]], parts: str, read: pd.DataFrame, grid: Grid) -> pd.DataFrame:
    """Return by bus what the file's elements have beyond pypowsybl's, whose ids start with B and their bus."""
    whole = pd.DataFrame([own for own in given if own["in_service"]], columns=["bus", *parts]).set_index("bus")
    read = read.set_axis(list(parts), axis=1).set_axis([int(name[1:].partition("-")[0]) for name in read.index])
    rest = whole.astype(float).groupby(level=0).sum().sub(read.groupby(level=0).sum(), fill_value=0.0)
    rest = rest.groupby(lambda number: grid.fused.get(number, number)).sum()
    return rest[(rest.abs() > _ROUNDING).any(axis=1)]
