"""A pypowsybl network, together with what only its files can tell.

pypowsybl is made for power flows. It drops or widens data that only an OPF needs, such as the limits of a unit. The
subclasses for UCTE and CGMES put those back, so that the rest of the reader sees one set of tables.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from opfdist.errors import warn

VAST = 1e9  # A, MW or Mvar; pypowsybl's "no limit" is the largest float


class Rating(NamedTuple):
    """What one end of a branch may carry, in A or in MVA."""

    element: str
    side: str  # "1", "2" or "3". A line to the border has its own bus on side 1
    is_current: bool
    permanent: float
    emergency: float = np.inf


class Model:
    """Its methods return pypowsybl's tables, with the columns that each docstring adds."""

    def __init__(self, network: Any, format: str, source: str) -> None:
        self.network, self.format, self.source = network, format, source
        self.notes: list[str] = []
        self.out_of_service: set[str] = set()
        self.couplers: list[str] = []  # closed switches that have a rating, and so become branches
        self.numbered = network.get_bus_breaker_view_buses().index.sort_values()  # before any switch is opened

    def table(self, name: str) -> pd.DataFrame:
        """Return a table of equipment, in which whatever is out of service is disconnected."""
        table = getattr(self.network, f"get_{name}")(all_attributes=True)
        for column in table.columns.intersection(["connected", "connected1", "connected2", "connected3"]):
            table[column] = table[column] & ~table.index.isin(self.out_of_service)
        return table

    def warn(self, note: str) -> None:
        """Note a loss of data that may change the answer."""
        self.notes.append(note)
        warn(f"{self.source}: {note}")

    def note_losses(self) -> None:
        """Name what the files have and the network lacks."""

    def part_at_switches(self, rated: set[str]) -> None:
        """Open the switches that are out of service or have a rating, so that their two sides are separate buses."""
        switch = self.network.get_switches(all_attributes=True)
        closed = switch[~switch["open"].astype(bool)]
        self.couplers = [name for name in closed.index if name in rated and name not in self.out_of_service]
        if inner := [name for name in self.couplers if not closed.at[name, "retained"]]:
            self.network.update_switches(id=inner, retained=[True] * len(inner))
        if parted := [*self.couplers, *closed.index[closed.index.isin(self.out_of_service)]]:
            self.network.update_switches(id=parted, open=[True] * len(parted))

    def file_ids(self, elements: pd.Index) -> list[str]:
        """Return the keys by which the file identifies these loads or units."""
        return list(elements)

    def bus_file_ids(self, buses: pd.Index) -> list[str]:
        return list(buses)

    def ratings(self) -> list[Rating]:
        limits = self.network.get_loading_limits().reset_index()
        limits = limits[(limits["acceptable_duration"] == -1) & (limits["value"] > 0) & (limits["value"] < VAST)]
        sides = {"NONE": "1", "ONE": "1", "TWO": "2", "THREE": "3"}
        return [
            Rating(limit.element_id, sides[limit.side], limit.type == "CURRENT", limit.value)
            for limit in limits.itertuples()
        ]

    def units(self) -> pd.DataFrame:
        return self.table("generators")

    def border_lines(self) -> pd.DataFrame:
        """Return the lines that end at a boundary point, with these further columns:

        point              the file's key of the boundary point
        point_bus          pypowsybl's bus there, if one operator has the point among its own buses, or else ""
        is_closed_there    whether the line is closed at the point
        has_exchange       whether this line's load (p0, q0) and unit count. At most one line at a point has it
        exchange_id        the file's key of that load and unit
        unit_p, unit_q     what is generated at the point
        unit_kv            the voltage that the unit holds, or NaN. Its Q is then within unit_q_min and unit_q_max
        """
        line = self.table("boundary_lines")
        unit = self.network.get_boundary_lines_generation().reindex(line.index)
        return line.assign(
            point=line["pairing_key"],
            point_bus="",
            is_closed_there=line["connected"],
            has_exchange=~line["paired"].astype(bool),
            exchange_id=line["pairing_key"],
            unit_p=unit["target_p"].fillna(0.0),
            unit_q=unit["target_q"].fillna(0.0),
            unit_kv=unit["target_v"].where(unit["voltage_regulator_on"].eq(True)),
            unit_q_min=-np.inf,
            unit_q_max=np.inf,
        )

    def dc_powers(self, line: pd.DataFrame) -> pd.DataFrame:
        """Return for pypowsybl's DC lines: whether side 1 sends (`is_forward`), and the MW `sent` and `received`."""
        stations = pd.concat([self.table(f"{kind}_converter_stations")["loss_factor"] for kind in ("vsc", "lcc")])
        kept = 1 - np.array([stations[line[f"converter_station{side}_id"]] for side in "12"], float) / 100
        is_forward = (line["converters_mode"] == "SIDE_1_RECTIFIER_SIDE_2_INVERTER").to_numpy()
        near, far = np.where(is_forward, kept, kept[::-1])
        in_cable = line["target_p"] * near
        received = (in_cable - line["r"] * (in_cable / line["nominal_v"]) ** 2) * far
        return pd.DataFrame({"is_forward": is_forward, "sent": line["target_p"], "received": received})

    def further_dc_lines(self) -> list[dict[str, Any]]:
        """Return the DC lines that pypowsybl dropped, as rows of the Grid, but with pypowsybl's buses at their ends."""
        return []


def first_at_each_point(line: pd.DataFrame) -> pd.Series:
    """Mark one line at each boundary point: a closed one, if there is any."""
    points = line.sort_values("connected", ascending=False, kind="stable")["point"]
    return ~points.duplicated().reindex(line.index)


def names_of(elements: pd.DataFrame) -> pd.Series:
    """An element goes by its name, unless it has none or shares it."""
    names = elements["name"].astype(object).str.strip()
    return names.where((names != "") & ~names.duplicated(keep=False), elements.index)
