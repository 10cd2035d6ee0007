"""A RAW file's lines, transformers and switching devices as the Grid's branches.

PSS/E's transformer is an ideal ratio t₁·e^{jφ} at bus I, then the impedance, then a ratio t₂ at bus J. The Grid has
one ratio, at the from bus, so it gets the tap t₁/t₂ and t₂² times the impedance. A three-winding transformer is three
such branches to a star point, each with t₂ = 1.
"""

from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.formats.psse.buses import BASE_MVA, Buses, is_switch_closed, joined, name_ids, own_names
from opfdist.formats.psse.records import Records
from opfdist.formats.psse.sections import Case
from opfdist.formats.psse.steps import Corrections, winding_changers, with_other_buses
from opfdist.grid.grid import make_table
from opfdist.words import listed

_SHORTEST_PU = 1e-6  # the reactance that stands for none
_SWITCH_PU = 1e-4  # PSS/E's default for a switching device
_PAIRS = ("1_2", "2_3", "3_1")
_STATUS_WITHOUT = (4, 2, 3)  # the STAT that takes only winding 1, 2 or 3 out of service

Columns = dict[str, Any]


def read_branches(case: Case, buses: Buses) -> pd.DataFrame:
    """Return the lines, the two-winding transformers, all first, second and third windings, and then the switches."""
    parts = [_lines(case, buses), *_Transformers(case, buses).branches(), *_switches(case, buses)]
    tables = []
    for columns in parts:
        impedance = columns.pop("impedance")
        tables.append(
            make_table("branch", np.arange(len(impedance)), r_pu=impedance.real, x_pu=impedance.imag, **columns)
        )
    table = pd.concat(tables)
    table.index = pd.Index(np.arange(1, len(table) + 1), name="branch")
    is_short = np.hypot(table["r_pu"], table["x_pu"]) < _SHORTEST_PU
    table.loc[is_short, "x_pu"] = _SHORTEST_PU
    if short := table["name"][is_short & table["in_service"]].tolist():
        case.notes.append(f"These branches have no impedance, and get {_SHORTEST_PU:g} pu: {listed(short)}.")
    if loops := table["name"][(table["from_bus"] == table["to_bus"]) & table["in_service"]].tolist():
        case.notes.append(f"These branches have both ends at one bus: {listed(loops)}.")
    two_ended = table[(table["table"] != "trafo3w") & table["in_service"]]
    if repeated := two_ended["file_id"][two_ended["file_id"].duplicated()].tolist():
        case.notes.append(f"These circuits stand in the file more than once, and each counts: {listed(repeated)}.")
    return table


def _system_base(case: Case) -> float:
    return float(case["caseid"].positive("sbase", BASE_MVA, np.ones(1, bool))[0])


def _ratings(case: Case, records: Records, unit: str, prefix: str = "") -> Columns:
    """RATEA always holds. After an outage RATEC does, or else RATEB. The header's field `unit` says MVA or current."""
    normal, second, third = (records.numbers(f"{prefix}rate{number}") for number in (1, 2, 3))
    emergency = np.where(third > 0, third, second)
    rate = np.where(normal > 0, normal, np.inf)
    return {
        "rate_from_mva": rate,
        "rate_to_mva": rate,
        "rate_emergency_mva": np.where(emergency > 0, emergency, np.inf),
        "limits_current": ((normal > 0) | (emergency > 0)) & (case["caseid"].numbers(unit)[0] > 0),
    }


def _ends(records: Records, buses: Buses) -> tuple[Array, Array, Columns]:
    """Return the file's two bus numbers, and the columns that say where each branch lies."""
    near, far, ids = buses.numbers(records, "ibus"), buses.numbers(records, "jbus"), records.texts("ckt", "1")
    ends = {"from_bus": buses.at(near, "B", ids, far), "to_bus": buses.at(far, "B", ids, near)}
    return near, far, ends | {"file_id": joined(near, far, ids), "index": np.arange(1, len(records) + 1)}


def _lines(case: Case, buses: Buses) -> Columns:
    records, scale = case["acline"], _system_base(case) / BASE_MVA
    near, far, columns = _ends(records, buses)
    names = records.texts("name")
    if case.version < 34:  # which have no names for lines
        parts = zip(buses.names[near], buses.names[far], records.texts("ckt", "1"), strict=True)
        names = ["_".join(part) if all(part) else "" for part in parts]
    charging = records.numbers("bpu") / 2
    return {
        **columns,
        **_ratings(case, records, "nxfrat"),
        "in_service": records.is_on(),
        "impedance": (records.numbers("rpu") + 1j * records.numbers("xpu", None)) / scale,
        "g_from_pu": records.numbers("gi") * scale,
        "b_from_pu": (records.numbers("bi") + charging) * scale,
        "g_to_pu": records.numbers("gj") * scale,
        "b_to_pu": (records.numbers("bj") + charging) * scale,
        "name": own_names(names, [f"L-{key}" for key in joined(near, far, name_ids(case, records, "ckt"))]),
        "table": "line",
    }


def _switches(case: Case, buses: Buses) -> list[Columns]:
    """Return the system's switching devices, and a substation's closed ones that join two of the file's buses."""
    system, inner = case["sysswd"], case["subswd"]
    columns = _ends(system, buses)[2] | {"in_service": is_switch_closed(system)}
    parts = [columns | _switch_data(case, system)]
    near, far = buses.switch_ends
    if len(rows := np.flatnonzero(near != far)):
        ids = joined(buses.column("file_id", near), buses.column("file_id", far), inner.texts("swdid", "1"))
        columns = _picked({"from_bus": near, "to_bus": far, "file_id": ids, **_switch_data(case, inner)}, rows)
        parts.append(columns | {"index": len(system) + np.arange(1, len(rows) + 1)})
    return [part | {"name": [f"S-{key}" for key in part["file_id"]], "table": "switch"} for part in parts]


def _switch_data(case: Case, records: Records) -> Columns:
    reactance = records.numbers("xpu") * BASE_MVA / _system_base(case)
    return {"impedance": 1j * np.where(reactance == 0, _SWITCH_PU, reactance), **_ratings(case, records, "nxfrat")}


def _picked(columns: Columns, rows: Array) -> Columns:
    return {
        name: np.asarray(values, object if isinstance(values, list) else None)[rows] for name, values in columns.items()
    }


class _Transformers:
    """Converts the data of all transformers from their codes CW, CZ and CM to per unit."""

    def __init__(self, case: Case, buses: Buses) -> None:
        self._case, self._buses, self._records = case, buses, case["transformer"]
        records = self._records
        self._base, self._corrections = _system_base(case), Corrections(case)
        self._has_third = records.integers("kbus") != 0
        near, far = buses.numbers(records, "ibus"), buses.numbers(records, "jbus")
        third = buses.numbers(records, "kbus", self._has_third)
        records.refuse((near == far) | (near == third) | (far == third), "", "two windings are at the same bus")
        self._numbers = (near, far, third)
        self._status = records.integers("stat", 1, range(5))
        records.refuse(~self._has_third & (self._status > 1), "stat", "is {}, which needs three windings", self._status)
        self._is_on = self._status > 0
        self._cw, self._cz = records.integers("cw", 1, range(1, 4)), records.integers("cz", 1, range(1, 4))

    def branches(self) -> list[Columns]:
        return [self._two_windings(), *self._three_windings()]

    def _two_windings(self) -> Columns:
        rows, (near, far, _) = np.flatnonzero(~self._has_third), self._numbers
        ids = np.array(self._records.texts("ckt", "1"), object)[rows].tolist()
        other = self._ratio(2)
        columns = self._winding(1, rows, self._impedance(0), other) | self._identity(rows, near, far)
        columns["from_bus"] = self._buses.at(near[rows], "B", ids, far[rows])
        columns["to_bus"] = self._buses.at(far[rows], "B", ids, near[rows])
        return columns | {"table": "trafo", "in_service": self._is_on[rows]}

    def _three_windings(self) -> list[Columns]:
        records, rows = self._records, np.flatnonzero(self._has_third)
        identity, numbers = self._identity(rows, *self._numbers), [bus_numbers[rows] for bus_numbers in self._numbers]
        ids = np.array(records.texts("ckt", "1"), object)[rows].tolist()
        outer = [self._buses.at(numbers[n], "3", ids, numbers[n - 1], numbers[n - 2]) for n in range(3)]
        star = self._buses.add(outer[0], is_internal=True, name=[f"{name}, star point" for name in identity["name"]])
        # With ZCOD = 1, the corrections apply to the impedances between buses, and not to those of the windings.
        is_between = self._has_third & (records.integers("zcod", 0, range(2)) == 1)
        pairs = [self._impedance(n) * np.where(is_between, self._factor(n + 1), 1) for n in range(3)]
        parts = []
        for n in range(3):
            impedance = (pairs[n] + pairs[n - 1] - pairs[n - 2]) / 2
            columns = self._winding(n + 1, rows, impedance, np.ones(len(records)), is_between)
            columns |= {name: with_other_buses(columns[name], outer) for name in ("tap_changer", "phase_shifter")}
            is_on = (self._is_on & (self._status != _STATUS_WITHOUT[n]))[rows]
            columns |= {"from_bus": outer[n], "to_bus": star, "in_service": is_on, "rate_to_mva": np.inf}
            parts.append(columns | identity | {"table": "trafo3w"})
        return parts

    def _identity(self, rows: Array, *numbers: Array) -> Columns:
        records = self._records
        keys = {"file_id": joined(*numbers, records.texts("ckt", "1")), "name": records.texts("name")}
        picked = _picked(keys | {"key": joined(*numbers, name_ids(self._case, records, "ckt"))}, rows)
        names = own_names(picked["name"].tolist(), [f"T-{key}" for key in picked["key"]])
        return {"file_id": picked["file_id"], "name": names, "index": np.arange(1, len(rows) + 1)}

    def _winding(
        self,
        winding: int,
        rows: Array,
        impedance: Array,
        other: Array,
        is_corrected: Array | bool = False,
    ) -> Columns:
        """Return the branch of one winding, for the transformers in `rows`. `other` is the ratio at its far end."""
        records, ratio, angle = self._records, self._ratio(winding), self._records.numbers(f"ang{winding}")
        tap = ratio / other
        # The magnetising admittance is at bus I itself, whereas the Grid's lies behind the ratio.
        shunt = self._magnetising() * tap**2 if winding == 1 else np.zeros(len(records), complex)
        columns = {
            "impedance": impedance * other**2 * np.where(is_corrected, 1, self._factor(winding)),
            "tap": tap,
            "shift_degree": angle,
            "g_from_pu": shunt.real,
            "b_from_pu": shunt.imag,
            **_ratings(self._case, records, "xfrrat", f"wdg{winding}"),
        }
        unit = self._ratio_unit(winding)
        changers = winding_changers(self._case, self._corrections, winding, rows, ratio, unit, impedance)
        return _picked(columns, rows) | changers

    def _counts(self, winding: int) -> Array:
        """Return which transformers are in service and have this winding."""
        return self._is_on & (self._has_third | (winding < 3))

    def _voltages(self, winding: int) -> tuple[Array, Array]:
        """Return the base voltage of a winding's bus, and the winding's nominal voltage in per unit of that."""
        kv, nominal = self._buses.column("base_kv", self._numbers[winding - 1]), self._records.numbers(f"nomv{winding}")
        is_given = (nominal > 0) & (kv > 0)
        return kv, np.where(is_given, nominal / np.where(is_given, kv, 1), 1.0)

    def _ratio_unit(self, winding: int) -> Array:
        """Return the ratio, in per unit of the bus's base voltage, for which a WINDV of 1 stands."""
        kv, nominal = self._voltages(winding)
        lacks_base = self._counts(winding) & (self._cw == 2) & (kv == 0)
        self._records.refuse(
            lacks_base, f"windv{winding}", "is in kV, but bus {} has no base voltage", self._numbers[winding - 1]
        )
        return np.select([self._cw == 2, self._cw == 3], [1 / np.where(kv > 0, kv, 1), nominal], 1.0)

    def _ratio(self, winding: int) -> Array:
        unit = self._ratio_unit(winding)
        return (
            self._records.positive(f"windv{winding}", np.where(self._cw == 2, 1 / unit, 1.0), self._counts(winding))
            * unit
        )

    def _factor(self, winding: int) -> Array:
        records = self._records
        tables = np.where(self._counts(winding), records.integers(f"tab{winding}"), 0)
        records.refuse(
            ~np.isin(tables, [0, *self._corrections.tables]),
            f"tab{winding}",
            "is {}, and there is no such impedance correction table",
            tables,
        )
        factors, ratio, angle = np.ones(len(records), complex), self._ratio(winding), records.numbers(f"ang{winding}")
        codes = records.integers(f"cod{winding}")
        for row in np.flatnonzero(tables):
            factors[row] = self._corrections.factor(tables[row], codes[row], ratio[row], angle[row])
        return factors

    def _impedance(self, pair: int) -> Array:
        """Return the impedance between two windings. With CZ = 3, R is the load loss in W, and X is |Z|."""
        records, name = self._records, _PAIRS[pair]
        counts = self._counts(3 if pair else 1)
        r, x = records.numbers(f"r{name}"), records.numbers(f"x{name}", np.nan)
        records.refuse(counts & np.isnan(x), f"x{name}", "is missing")
        x = np.nan_to_num(x)
        base = np.where(
            self._cz == 1, self._base, records.positive(f"sbase{name}", self._base, counts & (self._cz > 1))
        )
        is_loss = self._cz == 3
        r = np.where(is_loss, r / 1e6 / base, r)
        records.refuse(
            counts & is_loss & (np.abs(x) < r),
            f"x{name}",
            "is {}, below the resistance of {} pu that the load loss gives",
            x,
            r,
        )
        x = np.where(is_loss, np.sign(x) * np.sqrt(np.maximum(x**2 - r**2, 0)), x)
        return (r + 1j * x) * BASE_MVA / base

    def _magnetising(self) -> Array:
        """With CM = 2, MAG1 is the no-load loss in W, and MAG2 the exciting current on winding 1's own base."""
        records = self._records
        first, second = records.numbers("mag1"), records.numbers("mag2")
        is_loss = records.integers("cm", 1, range(1, 3)) == 2
        own_base = records.positive("sbase1_2", self._base, self._is_on & is_loss & (second != 0))
        loss_mw, drawn_mva = first / 1e6, second * own_base
        measured = (loss_mw - 1j * np.sqrt(np.maximum(drawn_mva**2 - loss_mw**2, 0))) / self._voltages(1)[1] ** 2
        return np.where(is_loss, measured, (first + 1j * second) * self._base) / BASE_MVA
