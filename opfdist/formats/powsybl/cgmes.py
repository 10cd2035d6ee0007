"""Hands a CGMES model to pypowsybl, and recovers from its files what pypowsybl drops or widens."""

import zipfile
from collections import defaultdict
from io import BytesIO
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd

from opfdist.formats.exchange import CGMES
from opfdist.formats.powsybl.cim import Cim, Item, dc_links, dc_set_point, holds_power, read_ratings
from opfdist.formats.powsybl.model import VAST, Model, Rating, first_at_each_point, names_of
from opfdist.words import counted, listed

_SAME_MW = 0.01
_SIDES = {"CGMES.Terminal1": "1", "CGMES.Terminal2": "2", "CGMES.Terminal3": "3", "CGMES.Terminal_Boundary": "2"}
_CONNECTED = (
    "lines",
    "2_windings_transformers",
    "3_windings_transformers",
    "boundary_lines",
    "loads",
    "generators",
    "shunt_compensators",
    "static_var_compensators",
    "vsc_converter_stations",
    "lcc_converter_stations",
    "busbar_sections",
)
# These carry no power of their own. pypowsybl drops a switch only if both of its ends are on one bus.
_PASSIVE = ("BusbarSection", "Junction", "Ground", "PetersenCoil", "GroundingImpedance", "Connector", "")
# What pypowsybl says of things that are read here instead, or that have a note of their own.
_RECOVERED = ("OperationalLimit", "DCTerminal", "minQ/maxQ", "EquivalentInjection", "end buses are the same")


class CgmesModel(Model):
    def __init__(
        self, loader: Any, files: dict[str, bytes], source: str, limit_set: str | None, logged: list[str]
    ) -> None:
        """`logged` is the list that receives pypowsybl's remarks."""
        self._logged = logged
        self.cim = cim = Cim(files, source)
        notes: list[str] = []
        self._ratings = read_ratings(cim, limit_set, source, notes)
        super().__init__(loader.load_from_binary_buffer(_packed(files)), CGMES, source)
        self.notes += notes
        self.out_of_service = {
            item.id for item in cim if not (item.is_in_service and cim[item["GeneratingUnit"]].is_in_service)
        }
        aliases = self.network.get_aliases()
        self._read = {*self.network.get_identifiables().index, *aliases["alias"]}
        self._ends = {  # by terminal: its element and side
            alias: (element, _SIDES[kind])
            for element, alias, kind in aliases[["alias", "alias_type"]].itertuples()
            if kind in _SIDES
        }
        self.part_at_switches({cim[terminal]["ConductingEquipment"] for terminal, _ in self._ratings})
        self.bus_of_node = self._buses_of_nodes()
        self._points = self._boundary_points()
        self.equivalents: dict[str, list[Item]] = defaultdict(list)  # by boundary point
        for injection in cim.all("EquivalentInjection"):
            for terminal in cim.terminals.get(injection.id, []):
                self.equivalents[self.point_of(terminal)].append(injection)
        self._border_lines = self._read_border_lines()
        self._dc_lines = [
            self._dc_line(pair, cables)
            for pair, cables in dc_links(cim)
            if all(converter.id not in self._read and self.bus_of(converter) for converter in pair)
        ]

    def bus_of(self, equipment: Item) -> str:
        """Return pypowsybl's bus at equipment that has one terminal, or ""."""
        nodes = (node for terminal in self.cim.terminals.get(equipment.id, []) for node in self._nodes(terminal))
        return next((self.bus_of_node[node] for node in nodes if node in self.bus_of_node), "")

    def point_of(self, terminal: Item) -> str:
        """Return the key of a terminal's node, which is the same in the files of all operators that meet there."""
        nodes = self._nodes(terminal) or [terminal.id]
        return next((self._points[node] for node in nodes if node in self._points), nodes[0])

    def _nodes(self, terminal: Item) -> list[str]:
        """Return the topological node and the connectivity node, of which a model may have only one."""
        inner = terminal["ConnectivityNode"]
        return [node for node in (terminal["TopologicalNode"] or self.cim[inner]["TopologicalNode"], inner) if node]

    def _boundary_points(self) -> dict[str, str]:
        """In CGMES 3 the operators share a boundary point's connectivity node, and before that its topological node."""
        shared = [self.cim[point["ConnectivityNode"]] for point in self.cim.all("BoundaryPoint")]
        return {key: node.id for node in shared for key in (node.id, node["TopologicalNode"]) if key}

    def _buses_of_nodes(self) -> dict[str, str]:
        buses: dict[tuple[str, str], str] = {}
        for name in _CONNECTED:
            table = getattr(self.network, f"get_{name}")(all_attributes=True)
            for side in ("", "1", "2", "3"):
                if (column := f"bus_breaker_bus{side}_id") in table:
                    buses |= {(element, side or "1"): bus for element, bus in table[column].items()}
        found = {bus: bus for bus in self.numbered}  # without breakers, a bus has its node's id
        for name, end in self._ends.items():
            if buses.get(end) and (terminal := self.cim[name]).is_connected:
                for node in self._nodes(terminal):
                    found.setdefault(node, buses[end])
        return found

    def bus_file_ids(self, buses: pd.Index) -> list[str]:
        """A bus goes by its topological node, or else by one of its connectivity nodes."""
        keys: dict[str, str] = {}
        for kind in ("TopologicalNode", "ConnectivityNode"):
            for node in self.cim.all(kind):
                if node.id in self.bus_of_node:
                    keys.setdefault(self.bus_of_node[node.id], node.id)
        return [keys.get(bus, "") for bus in buses]

    def ratings(self) -> list[Rating]:
        ratings = []
        for (terminal, is_current), values in self._ratings.items():
            if terminal in self._ends:
                element, side = self._ends[terminal]
                # pypowsybl refers a transformer at the border to its inner side, where the amperes are others.
                is_beyond = element in self._border_lines.index and side == "2"
                if not (is_current and is_beyond and self.cim[element].kind == "PowerTransformer"):
                    ratings.append(Rating(element, side, is_current, *values))
        return ratings

    def units(self) -> pd.DataFrame:
        """The machines of one generating unit share its range of P, in proportion to their rated power."""
        unit = super().units()
        plant = pd.Series([self.cim[name]["GeneratingUnit"] for name in unit.index], unit.index, object)
        running = unit[unit["connected"].astype(bool) & (plant != "")]
        for _, machines in running[plant[running.index].duplicated(keep=False)].groupby(plant):
            rated = machines["rated_s"]
            weights = rated if ((rated > 0) & (rated < VAST)).all() else pd.Series(1.0, rated.index)
            for column in ("min_p", "max_p"):
                limit = machines[column]
                unit.loc[machines.index, column] = limit.mask(limit.abs() < VAST, limit * weights / weights.sum())
            names = listed(names_of(unit)[machines.index].tolist())
            self.notes.append(f"These machines are one generating unit, and each gets a share of its range: {names}.")
        return unit

    def border_lines(self) -> pd.DataFrame:
        return self._border_lines

    def _read_border_lines(self) -> pd.DataFrame:
        """An equivalent injection at a boundary point stands for the neighbour, and goes once the neighbour is there.

        pypowsybl joins lines by the name of their point, only two at a time, and never to an operator's own bus.
        """
        line, cim = super().border_lines(), self.cim
        if line.empty:
            return line
        far = [cim[name] for name in line["CGMES.Terminal_Boundary"]]
        line["point"] = [self.point_of(terminal) for terminal in far]
        line["point_bus"] = [
            next((self.bus_of_node[node] for node in self._nodes(terminal) if node in self.bus_of_node), "")
            for terminal in far
        ]
        line["is_closed_there"] = [terminal.is_connected for terminal in far] & ~line.index.isin(self.out_of_service)
        line["is_closed_there"] &= line["connected"].groupby(line["point"]).transform("any") | (line["point_bus"] != "")
        line["has_exchange"] = first_at_each_point(line)
        for point, halves in line.groupby("point"):
            stated = self.equivalents.get(point, [])
            live = [item for item in stated if item.is_in_service and cim.terminals[item.id][0].is_connected]
            line.loc[halves.index, "exchange_id"] = (live or stated or [cim[point]])[0].id
            has_neighbour = len({cim[name].file for name in halves.index}) > 1 or min(len(halves), len(stated)) > 1
            if has_neighbour or halves["point_bus"].any():
                line.loc[halves.index, "has_exchange"] = False
                self.out_of_service |= {item.id for item in stated}
            elif len(halves) == len(live) == len(stated) == 1:
                limits = live[0].number("minQ", -np.inf), live[0].number("maxQ", np.inf)
                if limits[0] < limits[1]:
                    line.loc[halves.index, ["unit_q_min", "unit_q_max"]] = limits
            elif stated:
                power = [sum(item.number(part, 0.0) for item in live) for part in "pq"]
                line.loc[halves.index, ["p0", "q0", "unit_p", "unit_q", "unit_kv"]] = [*power, 0.0, 0.0, np.nan]
            self._read |= {item.id for item in stated}
        return line

    def dc_powers(self, line: pd.DataFrame) -> pd.DataFrame:
        """pypowsybl may follow the converter that holds the DC voltage, whose figure for the power is out of date."""
        powers = super().dc_powers(line)
        for dc_line, read in zip(line.itertuples(), list(powers.itertuples()), strict=True):
            pair = [self.cim[dc_line.converter_station1_id], self.cim[dc_line.converter_station2_id]]
            if sum(map(holds_power, pair)) == 1 and (stated := dc_set_point(pair, dc_line.r)).sent_mw:
                is_forward, received = stated.rectifier is pair[0], stated.sent_mw - stated.loss_mw
                error = read.received - received if stated.is_set_at_inverter else read.sent - stated.sent_mw
                if is_forward != read.is_forward or abs(error) > _SAME_MW:
                    powers.loc[dc_line.Index] = is_forward, stated.sent_mw, received
        return powers

    def further_dc_lines(self) -> list[dict[str, Any]]:
        return self._dc_lines

    def _dc_line(self, pair: list[Item], cables: list[Item]) -> dict[str, Any]:
        self._read |= {converter.id for converter in pair}
        stated, named = (
            dc_set_point(pair, sum(cable.number("resistance", 0.0) for cable in cables)),
            (cables or pair)[0],
        )
        is_closed = all(terminal.is_connected for item in pair for terminal in self.cim.terminals[item.id])
        line = {
            "name": named.name,
            "file_id": named.id,
            "in_service": is_closed and all(item.is_in_service for item in pair + cables),
            "p_min_mw": stated.sent_mw,
            "p_max_mw": stated.sent_mw,
            "loss_mw": stated.loss_mw,
        }
        for end, converter in (("from", stated.rectifier), ("to", stated.inverter)):
            limits = (-np.inf, np.inf) if converter.kind == "VsConverter" else (0.0 - converter.number("q", 0.0),) * 2
            line |= {
                f"{end}_bus": self.bus_of(converter),
                f"q_{end}_min_mvar": limits[0],
                f"q_{end}_max_mvar": limits[1],
            }
        return line

    def note_losses(self) -> None:
        """Name what is missing from the network. pypowsybl drops a line without x, for one, and says nothing."""
        cim = self.cim
        equipment = [cim[name] for name in cim.terminals if name not in self.out_of_service]
        unread = [item for item in equipment if item.id not in self._read and item.kind not in _PASSIVE]
        if lost := [f"{item.kind} {item.id}" for item in unread if not (item["open"] or item["normalOpen"])]:
            self.warn(f"This equipment is incomplete or not connected, and is left out: {listed(lost)}.")
        if varying := [item.name for item in equipment if _varies_with_voltage(cim[item["LoadResponse"]])]:
            self.notes.append(f"These loads vary with the voltage, but keep their stated power: {listed(varying)}.")
        remarks = [remark for remark in self._logged if remark.startswith(("Missing:", "Ignored:"))]
        if remarks := [remark for remark in remarks if not any(word in remark for word in _RECOVERED)]:
            self.notes.append(f"pypowsybl passed over {counted(len(remarks), 'item')}. The first: {remarks[0][:200]}.")


def _varies_with_voltage(response: Item) -> bool:
    parts = ("VoltageExponent",) if response["exponentModel"] == "true" else ("ConstantCurrent", "ConstantImpedance")
    return any(response.number(power + part, 0.0) for power in "pq" for part in parts)


def _packed(files: dict[str, bytes]) -> BytesIO:
    content = BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, data in files.items():
            archive.writestr(f"{PurePosixPath(name).stem}.xml", data)
    return content
