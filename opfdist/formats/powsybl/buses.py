"""A pypowsybl network's buses: their numbers, voltages and limits, and the inner nodes that branches add."""

from typing import Any

import numpy as np
import pandas as pd

from opfdist.formats.exchange import UCTE
from opfdist.formats.powsybl.model import Model
from opfdist.grid.grid import make_table
from opfdist.grid.islands import components
from opfdist.words import listed

USUAL_BAND = (0.9, 1.1)


class Buses:
    """pypowsybl's "bus/breaker" buses are the user's. Those that closed switches join are one row of the Grid."""

    def __init__(self, model: Model) -> None:
        network, format = model.network, model.format
        given = network.get_bus_breaker_view_buses().sort_index()
        # A bus that an opened switch has split off comes last, so that the others keep their numbers.
        given = given.iloc[np.argsort(~given.index.isin(model.numbered), kind="stable")]
        given = given.join(network.get_voltage_levels().rename(columns={"name": "level"}), on="voltage_level_id")
        given["number"] = np.arange(1, len(given) + 1)
        names = given["name"].where(given["name"] != "", given["level"]).str.strip()
        given["name"] = given.index if format == UCTE else names.where(names != "", given.index)
        # To pypowsybl, a bus with nothing but couplers on it is dead.
        switch = model.table("switches").loc[model.couplers]
        is_coupled = given.index.isin([*switch["bus_breaker_bus1_id"], *switch["bus_breaker_bus2_id"]])
        if (is_bare := given["bus_id"] == "").any() and is_coupled.any():
            group = _switched_together(model, given.index)
            given["bus_id"] = given["bus_id"].mask(is_bare & group.isin(group[is_coupled]), "bare " + group.astype(str))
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
            file_id=model.bus_file_ids(own.index),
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

    def row_of(self, bus: str) -> int | None:
        """Return the row of one of pypowsybl's "bus/breaker" buses, if there is such a bus."""
        return self._row.get(bus)

    def of_nodes(self, ids: pd.Series) -> pd.Series:
        """Return the rows of pypowsybl's "bus view" buses, and NaN where there is none."""
        return ids.map(self._of_node)

    def kv(self, numbers: Any) -> np.ndarray:
        return self.table["base_kv"].loc[numbers].to_numpy()

    def add_inner(self, beside: Any, names: Any, file_ids: Any = "") -> np.ndarray:
        """Add a node without limits for each of these buses, in its area, and return the new numbers."""
        near, numbers = self.table.loc[beside], self._last + 1 + np.arange(len(beside))
        columns = {name: near[name].to_numpy() for name in ("area", "va_degree", "base_kv")}
        added = make_table("bus", numbers, is_internal=True, name=names, file_id=file_ids, **columns)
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


def _switched_together(model: Model, buses: pd.Index) -> pd.Series:
    """Return for each bus a number that it shares with those that closed switches join it to."""
    switch = model.table("switches").query("not open")
    ends = np.array([buses.get_indexer(switch[f"bus_breaker_bus{side}_id"]) for side in "12"])
    return pd.Series(components(len(buses), *ends[:, (ends >= 0).all(axis=0)]), buses)


def _areas(network: Any) -> pd.Series:
    """Return each voltage level's area: the file's own number, or else a count of its control areas or countries."""
    members = network.get_areas_voltage_levels()
    area = pd.Series(members.index, members["voltage_level_id"].to_numpy(), object).groupby(level=0).first()
    if area.empty:
        area = network.get_voltage_levels()["substation_id"].map(network.get_substations()["country"]).fillna("")
    numbered = area.astype(str).str.extract(r"^A(\d{1,9})$")[0]
    return (
        numbered.astype(int) if numbered.notna().all() else pd.Series(pd.factorize(area, sort=True)[0] + 1, area.index)
    )
