"""The objects in a model's CGMES files, and the ratings and DC lines that they state."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from io import BytesIO
from math import inf, isnan, nan
from typing import NamedTuple
from urllib.parse import unquote_plus
from xml.etree import ElementTree

import networkx as nx

from opfdist.errors import InputError
from opfdist.formats.exchange import CGMES_HINT
from opfdist.formats.powsybl.model import VAST
from opfdist.words import listed

_RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
CONVERTERS = ("VsConverter", "CsConverter")


@dataclass(slots=True)
class Item:
    """One object, with what all profiles say of it. `values` go by the attribute's name without its class."""

    id: str = ""
    kind: str = ""
    file: str = ""  # the one that declares it
    values: dict[str, str] = field(default_factory=dict)

    def __getitem__(self, attribute: str) -> str:
        return self.values.get(attribute, "")

    @property
    def name(self) -> str:
        return self["name"] or self.id

    def number(self, attribute: str, default: float = nan) -> float:
        try:
            return float(self[attribute])
        except ValueError:
            return default

    def choice(self, attribute: str) -> str:
        """Return the value of an enumeration, such as "patl"."""
        return self[attribute].rpartition(".")[2]

    @property
    def is_in_service(self) -> bool:
        return (self["inService"] or self["normallyInService"]).lower() not in ("false", "0")

    @property
    def is_connected(self) -> bool:
        return self["connected"].lower() not in ("false", "0")


class Cim:
    """All objects by their mRID, as pypowsybl spells it. An unknown one is an empty Item."""

    def __init__(self, files: dict[str, bytes], source: str) -> None:
        self._items: dict[str, Item] = {}
        for name, data in files.items():
            try:
                self._read(name, data)
            except (ElementTree.ParseError, ValueError, LookupError) as error:  # the last two: an unknown encoding
                raise InputError(f"{source}: this is not a readable CGMES case: {name}: {error}.{CGMES_HINT}") from None
        self._kinds: dict[str, list[Item]] = defaultdict(list)
        for item in self._items.values():
            self._kinds[item.kind].append(item)
        self.terminals: dict[str, list[Item]] = defaultdict(list)  # by equipment
        for terminal in self.all("Terminal"):
            self.terminals[terminal["ConductingEquipment"]].append(terminal)

    def __getitem__(self, id: str) -> Item:
        return self._items.get(id) or Item(id)

    def __iter__(self) -> Iterator[Item]:
        return iter(self._items.values())

    def all(self, *kinds: str) -> list[Item]:
        return [item for kind in kinds for item in self._kinds.get(kind, ())]

    def _read(self, file: str, data: bytes) -> None:
        for _, element in ElementTree.iterparse(BytesIO(data)):
            declared = element.get(f"{_RDF}ID")
            if not (key := declared or element.get(f"{_RDF}about")):
                continue
            kind = element.tag.rpartition("}")[2]
            # Two operators' SV files may use the same ids for different things, and nothing refers to them.
            id = f"{file} {key}" if kind.startswith("Sv") else _id(key)
            item = self._items.setdefault(id, Item(id))
            if declared or item.kind in ("", "Equipment"):  # SSH may call anything Equipment
                item.kind, item.file = kind, file
            for child in element:
                link = child.get(f"{_RDF}resource")
                item.values[child.tag.rpartition(".")[2]] = _id(link) if link else (child.text or "").strip()
            element.clear()


def _id(reference: str) -> str:
    return unquote_plus(reference.rpartition("#")[2].removeprefix("urn:uuid:").removeprefix("_"))


def read_ratings(
    cim: Cim, limit_set: str | None, source: str, notes: list[str]
) -> dict[tuple[str, bool], tuple[float, float]]:
    """Return the permanent and the emergency rating, by terminal and by whether they are in A rather than MVA.

    Where a terminal has a set called `limit_set`, only that set counts. Otherwise its lowest rating holds.
    """
    # By terminal and unit, then by set: the permanent and the temporary limits.
    found: dict[tuple[str, bool], dict[str, tuple[list[float], list[float]]]] = defaultdict(dict)
    unplaced = []
    for limit in cim.all("CurrentLimit", "ApparentPowerLimit", "ActivePowerLimit"):
        group, duration = cim[limit["OperationalLimitSet"]], _duration(cim[limit["OperationalLimitType"]])
        value, is_current = limit.number("value", limit.number("normalValue")), limit.kind == "CurrentLimit"
        if not (duration and 0 < value < VAST):
            continue
        equipment = cim[cim[group["Terminal"]]["ConductingEquipment"] or group["Equipment"]]
        has_no_side = is_current and not group["Terminal"] and equipment.kind == "PowerTransformer"
        if limit.kind == "ActivePowerLimit" or has_no_side:
            unplaced.append(equipment.name)
            continue
        for terminal in [cim[group["Terminal"]]] if group["Terminal"] else cim.terminals.get(equipment.id, []):
            found[terminal.id, is_current].setdefault(group.id, ([], []))[duration == "temporary"].append(value)
    if unplaced:
        notes.append(
            "Limits on active power alone, and on a transformer's current at no stated winding, are left out, on "
            f"{listed(list(dict.fromkeys(unplaced)))}."
        )
    names = sorted({cim[group].name for sets in found.values() for group in sets})
    chosen = {name for name in names if limit_set is not None and name.casefold() == limit_set.strip().casefold()}
    if limit_set is not None and not chosen:
        known = f"Its sets are: {listed(names, 20)}." if names else "It has no ratings."
        raise InputError(f"{source}: the model has no set of ratings called {limit_set!r}. {known}")
    ratings, undecided = {}, set()
    for key, sets in found.items():
        sets = {group: limits for group, limits in sets.items() if cim[group].name in chosen} or sets
        if sum(bool(permanent) for permanent, _ in sets.values()) > 1:
            undecided |= {cim[group].name for group in sets}
        ratings[key] = _lowest(list(sets.values()))
    if chosen:
        notes.append(f"The ratings called {listed(sorted(chosen))} hold, wherever a branch has them.")
    if undecided - chosen:
        notes.append(
            "Where a branch has several sets of ratings, the lowest holds. limit_set chooses one of them: "
            f"{listed(sorted(undecided))}."
        )
    return ratings


def _duration(limit_type: Item) -> str:
    """Return "permanent" or "temporary", or "" for what is no rating, such as the threshold of an alarm."""
    kind = (limit_type.choice("kind") or limit_type.choice("limitType")).lower()
    if not kind and limit_type["name"].lower() in ("patl", "tatl", "patlt", "tc", "tct"):
        kind = limit_type["name"].lower()
    if limit_type.choice("direction") == "low":
        return ""
    if kind:
        return {"patl": "permanent", "tatl": "temporary"}.get(kind, "")
    is_endless = limit_type["isInfiniteDuration"] == "true" or isnan(limit_type.number("acceptableDuration"))
    return "permanent" if is_endless else "temporary"


def _lowest(sets: list[tuple[list[float], list[float]]]) -> tuple[float, float]:
    """The emergency rating is the lowest temporary one above the permanent one: that which may last longest."""
    permanents = [min(permanent) for permanent, _ in sets if permanent]
    lowest = min(permanents or [min(temporary) for _, temporary in sets])
    shared = [value for permanent, temporary in sets if not permanent for value in temporary]  # a set of their own
    emergency = min(
        (
            min((value for value in temporary + shared if value > min(permanent)), default=min(permanent))
            for permanent, temporary in sets
            if permanent
        ),
        default=lowest,
    )
    return lowest, emergency if emergency > lowest else inf


def dc_links(cim: Cim) -> Iterator[tuple[list[Item], list[Item]]]:
    """Yield each two converters that DC equipment joins to each other and to no third, with the cables between them."""
    graph = nx.Graph()
    for terminal in cim.all("DCTerminal", "ACDCConverterDCTerminal"):
        equipment = cim[terminal["DCConductingEquipment"]]
        if terminal.is_connected and equipment["open"] != "true":
            graph.add_edge(equipment.id, terminal["DCTopologicalNode"] or terminal["DCNode"] or terminal.id)
    for part in sorted(map(sorted, nx.connected_components(graph))):
        items = [cim[id] for id in part]
        if len(pair := [item for item in items if item.kind in CONVERTERS]) == 2:
            yield pair, [item for item in items if item.kind == "DCLineSegment"]


class DcSetPoint(NamedTuple):
    rectifier: Item
    inverter: Item
    sent_mw: float
    loss_mw: float
    is_set_at_inverter: bool


def holds_power(converter: Item) -> bool:
    return converter.choice("pPccControl").startswith(("pPcc", "activePower"))


def dc_set_point(pair: list[Item], ohms: float) -> DcSetPoint:
    """The converter that controls the power sets it. The losses are those of both poles, and R·(P/U)² in the cable."""

    def drawn_mw(converter: Item) -> float:
        return converter.number("targetPpcc" if holds_power(converter) else "p", 0.0)

    other, master = sorted(pair, key=lambda converter: (holds_power(converter), abs(drawn_mw(converter))))
    power, is_set_at_inverter = abs(drawn_mw(master)), drawn_mw(master) < 0
    rectifier, inverter = (other, master) if is_set_at_inverter else (master, other)
    near, far = (converter.number("poleLossP", 0.0) for converter in (rectifier, inverter))
    voltages = (item.number(name) for name in ("targetUdc", "ratedUdc") for item in (other, master))
    kv = next((kv for kv in voltages if kv > 0), inf)
    loss = near + far + ohms * ((power + far if is_set_at_inverter else power - near) / kv) ** 2 if power else 0.0
    return DcSetPoint(rectifier, inverter, power + loss if is_set_at_inverter else power, loss, is_set_at_inverter)
