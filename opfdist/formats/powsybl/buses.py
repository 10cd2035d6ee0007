"""A pypowsybl network's buses: their numbers, voltages and limits, and the inner nodes that branches add."""

import re
from typing import Any

import numpy as np
import pandas as pd

from opfdist.formats.exchange import RAW, UCTE
from opfdist.grid.grid import make_table
from opfdist.words import listed

USUAL_BAND = (0.9, 1.1)

# pypowsybl's id of a RAW file's element holds its buses: B7-G1 is a generator, and T-4-7-1 a transformer.
_RAW_BUSES = re.compile(r"B(\d+)|[LT]-(\d+)-(\d+)-(?:(\d+)-)?")


class Buses:
    """pypowsybl's "bus/breaker" buses are the user's. Those that closed switches join are one row of the Grid."""

    def __init__(self, network: Any, format: str) -> None:
        given = network.get_bus_breaker_view_buses().sort_index()
        given = given.join(network.get_voltage_levels().rename(columns={"name": "level"}), on="voltage_level_id")
        given["number"] = _raw_numbers(network, given.index) if format == RAW else np.arange(1, len(given) + 1)
        names = given["name"].where(given["name"] != "", given["level"]).str.strip()
        given["name"] = given.index if format == UCTE else names.where(names != "", given.index)
        given = given.sort_values("number")
        is_live = given["bus_id"] != ""
        self._row = given.groupby("bus_id")["number"].transform("min").where(is_live, given["number"])
        is_row = self._row == given["number"]
        self.fused = dict(zip(given["number"][~is_row].tolist(), self._row[~is_row].tolist(), strict=True))
        self._of_node = dict(zip(given["bus_id"][is_live], self._row[is_live], strict=True))
        self._of_level = self._row.groupby(given["voltage_level_id"]).min()
        own, kv = given[is_row], given["nominal_v"][is_row]
        self.table = make_table(
            "bus",
            own["number"],
            in_service=is_live[is_row],
            base_kv=kv,
            name=own["name"],
            vm_min_pu=(own["low_voltage_limit"] / kv).where(own["low_voltage_limit"] > 0),
            vm_max_pu=(own["high_voltage_limit"] / kv).where(own["high_voltage_limit"] > 0),
            vm_pu=(own["v_mag"] / kv).where(own["v_mag"] > 0, 1.0),
            va_degree=own["v_angle"].fillna(0.0),
            area=own["voltage_level_id"].map(_areas(network)).fillna(1),
        )
        self._last = int(given["number"].max()) if len(given) else 0

    def at(self, elements: pd.DataFrame, side: str = "") -> np.ndarray:
        """Return the bus at which each element is connected on this side, or would be."""
        found = elements[f"bus_breaker_bus{side}_id"].map(self._row)
        return found.fillna(elements[f"voltage_level{side}_id"].map(self._of_level)).to_numpy(np.int64)

    def of_nodes(self, ids: pd.Series) -> pd.Series:
        """Return the rows of pypowsybl's "bus view" buses, and NaN where there is none."""
        return ids.map(self._of_node)

    def kv(self, numbers: Any) -> np.ndarray:
        return self.table["base_kv"].loc[numbers].to_numpy()

    def add_inner(self, beside: Any, names: Any, kv: Any = None) -> np.ndarray:
        """Add a node without limits for each of these buses, in its area, and return the new numbers."""
        near, numbers = self.table.loc[beside], self._last + 1 + np.arange(len(beside))
        columns = {name: near[name].to_numpy() for name in ("area", "va_degree")}
        base_kv = near["base_kv"].to_numpy() if kv is None else kv
        added = make_table("bus", numbers, is_internal=True, base_kv=base_kv, name=names, **columns)
        self.table, self._last = pd.concat([self.table, added]), self._last + len(numbers)
        return numbers

    def complete_limits(self, targets: pd.Series) -> list[str]:
        """Store the voltage set-points by bus. A bus without limits gets the usual band, widened to its set-point."""
        table, (low, high) = self.table, USUAL_BAND
        target = targets.groupby(level=0).first().reindex(table.index)
        is_open = table[["vm_min_pu", "vm_max_pu"]].isna().any(axis=1) & table["in_service"]
        lower = table["vm_min_pu"].fillna(np.fmin(np.fmin(low, target), table["vm_max_pu"]))
        upper = table["vm_max_pu"].fillna(np.fmax(np.fmax(high, target), lower))
        self.table = table.assign(vm_min_pu=lower, vm_max_pu=upper, vm_pu=target.fillna(table["vm_pu"]))
        band = f"{low:g} to {high:g} pu, widened to any set-point"
        if is_open[table["in_service"] & ~table["is_internal"]].all():
            return [f"No voltage limits were read, so all buses get {band}."]
        lacking = table.index[is_open]
        return [f"These buses lack a voltage limit, and get {band}: {listed(lacking)}."] if len(lacking) else []


def _raw_numbers(network: Any, ids: pd.Index) -> np.ndarray:
    """Return the file's own numbers. A bus that substation switches split keeps its number in one part."""
    found = pd.Series(ids.str.extract(r"^B(\d+)$")[0].to_numpy(float), ids)
    if found.isna().any():
        terminals, shown = network.get_terminals(all_attributes=True), {}
        for element, node, side in zip(terminals.index, terminals["bus_id"], terminals["element_side"], strict=True):
            if node and (match := _RAW_BUSES.match(element)):
                shown[node] = float(match[1] or match[{"ONE": 2, "TWO": 3, "THREE": 4}[side]])
        found = found.fillna(network.get_bus_breaker_view_buses()["bus_id"].map(shown))
    is_new = found.isna() | found.duplicated()
    return found.mask(is_new, np.nan_to_num(found.max()) + is_new.cumsum()).to_numpy(np.int64)


def _areas(network: Any) -> pd.Series:
    """Return each voltage level's area: the file's own number, or else a count of its control areas or countries."""
    members = network.get_areas_voltage_levels()
    area = pd.Series(members.index, members["voltage_level_id"].to_numpy(), object).groupby(level=0).first()
    if area.empty:
        area = network.get_voltage_levels()["substation_id"].map(network.get_substations()["country"]).fillna("")
    own = area.astype(str).str.extract(r"^A(\d{1,9})$")[0]
    return own.astype(int) if own.notna().all() else pd.Series(pd.factorize(area, sort=True)[0] + 1, area.index)
