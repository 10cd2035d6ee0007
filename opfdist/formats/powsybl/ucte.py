"""UCTE files: checks their records, joins several operators' files, and recovers what pypowsybl drops or widens.

A record has fixed columns. Generation and its limits count as negative, and the code of an X-node, which is a boundary
point between operators, starts with X.
"""

import re
from collections import defaultdict
from dataclasses import dataclass
from math import isfinite, nan
from typing import Any

import numpy as np
import pandas as pd

from opfdist.errors import InputError
from opfdist.formats.exchange import UCTE
from opfdist.formats.powsybl.model import Model, Rating, first_at_each_point
from opfdist.formats.text import decode
from opfdist.grid.islands import components
from opfdist.words import counted, listed

# The numbers in each block's records, with their columns, which count from 0.
_FIELDS = {
    "N": {
        "voltage": (26, 32),
        "load P": (33, 40),
        "load Q": (41, 48),
        "generation P": (49, 56),
        "generation Q": (57, 64),
        "minimum P": (65, 72),
        "maximum P": (73, 80),
        "minimum Q": (81, 88),
        "maximum Q": (89, 96),
    },
    "L": {"R": (22, 28), "X": (29, 35), "B": (36, 44), "current limit": (45, 51)},
    "T": {
        "voltage 1": (22, 27),
        "voltage 2": (28, 33),
        "power": (34, 39),
        "R": (40, 46),
        "X": (47, 53),
        "B": (54, 62),
        "G": (63, 69),
        "current limit": (70, 76),
    },
    "R": {
        "ratio step": (20, 25),
        "number of ratio steps": (26, 28),
        "ratio position": (29, 32),
        "angle step": (39, 44),
        "angle": (45, 50),
        "number of angle steps": (51, 53),
        "angle position": (54, 57),
    },
    "TT": {},
    "E": {},
}
_REQUIRED = ("R", "X", "voltage 1", "voltage 2")
_HEADER = re.compile(r"##(?:(C|N|L|TT|T|R|E)|Z ?(\w\w))")
_NO_LIMIT_A = 9999  # from here on, a coupler's current limit stands for none


@dataclass(frozen=True)
class Record:
    block: str
    text: str
    place: str  # the file and line, for messages
    file: str
    country: str

    @property
    def key(self) -> str:
        """A node's code, or a branch's two nodes and its order code."""
        return self.text.ljust(19)[: 8 if self.block == "N" else 19]

    @property
    def nodes(self) -> tuple[str, str]:
        return self.key[:8], self.key[9:17]

    def number(self, field: str) -> float:
        """Return the value, or NaN if the field is blank."""
        start, end = _FIELDS[self.block][field]
        if not (text := self.text[start:end].strip()):
            if field in _REQUIRED:
                raise InputError(f"{self.place}: {field} is missing in columns {start + 1} to {end}. Is it cut short?")
            return nan
        try:
            value = float(text)
        except ValueError:
            value = nan
        if not isfinite(value):
            raise InputError(f"{self.place}: {field}, in columns {start + 1} to {end}, is {text!r} and not a number.")
        return value

    def power(self, kind: str) -> complex:
        """Return the "load" or the "generation", in the file's sign."""
        return complex(*np.nan_to_num([self.number(f"{kind} P"), self.number(f"{kind} Q")]))

    def limits(self, power: str) -> tuple[float, float]:
        """Return the range of the generation of "P" or "Q", positive when injected. NaN stands for a blank."""
        low, high = (0.0 - self.number(f"{side} {power}") for side in ("minimum", "maximum"))
        return (high, low) if low > high else (low, high)


class UcteModel(Model):
    def __init__(self, loader: Any, files: dict[str, bytes], source: str) -> None:
        records = [
            record
            for name, data in files.items()
            for record in _read(data, name, source if source.endswith(name) else f"{source}: {name}")
        ]
        self._nodes, notes = _joined_nodes(records)
        branches = [record for record in records if record.block in ("L", "T", "R")]
        _refuse_repeats(branches)
        super().__init__(loader.load_from_string("case.uct", _text(self._nodes, branches)), UCTE, source)
        self.notes += notes
        if tables := list(dict.fromkeys(record.key for record in records if record.block == "TT")):
            self.warn(f"The tables in ##TT are left out, so these transformers follow ##T and ##R: {listed(tables)}.")
        if any(record.block == "E" for record in records):
            self.notes.append("The scheduled exchanges in ##E are left out: the OPF chooses the exchanges.")
        self._amperes = {line.key: line.number("current limit") for line in branches if line.block == "L"}
        self.part_at_switches({key for key, limit in self._amperes.items() if 0 < limit < _NO_LIMIT_A})

    def file_ids(self, elements: pd.Index) -> list[str]:
        return [name[:8] for name in elements]  # pypowsybl adds _load or _generator to the node's code

    def ratings(self) -> list[Rating]:
        couplers = [Rating(name, side, True, self._amperes[name]) for name in self.couplers for side in "12"]
        return super().ratings() + couplers

    def units(self) -> pd.DataFrame:
        """pypowsybl widens a range that is a single value, or that the set-point lies outside."""
        unit = super().units()
        nodes = [self._nodes[code] for code in self.file_ids(unit.index)]
        for columns, stated in (
            (["min_p", "max_p"], [node.limits("P") for node in nodes]),
            (["min_q_at_target_p", "max_q_at_target_p"], [_q_range(node) for node in nodes]),
        ):
            limits = np.reshape(stated, (-1, 2))
            unit[columns] = np.where(np.isnan(limits), unit[columns], limits)
        return unit

    def border_lines(self) -> pd.DataFrame:
        """An X-node's load and generation count once, however many lines meet there."""
        line = super().border_lines()
        nodes = [self._nodes[code] for code in line["point"]]
        load, generation = (np.array([node.power(kind) for node in nodes], complex) for kind in ("load", "generation"))
        low, high = np.reshape([_q_range(node) for node in nodes], (-1, 2)).T
        return line.assign(
            has_exchange=first_at_each_point(line),
            p0=load.real,
            q0=load.imag,
            unit_p=0.0 - generation.real,
            unit_q=0.0 - generation.imag,
            unit_kv=np.array([node.number("voltage") if _holds_voltage(node) else nan for node in nodes], float),
            unit_q_min=np.where(np.isnan(low), -np.inf, low),
            unit_q_max=np.where(np.isnan(high), np.inf, high),
        )


def _holds_voltage(node: Record) -> bool:
    return node.text[24:25] in ("2", "3") and node.number("voltage") > 0


def _q_range(node: Record) -> tuple[float, float]:
    """Limits of 0 to 0 around another set-point were never filled in, so the unit keeps its set-point."""
    low, high = node.limits("Q")
    set_point = 0.0 - node.power("generation").imag
    return (set_point, set_point) if low == high == 0 else (low, high)


def _read(data: bytes, file: str, source: str) -> list[Record]:
    """Return the records of one file, which must be whole."""
    lines, records = decode(data, source).split("\n"), list[Record]()
    block, country = "C", ""
    for number, text in enumerate(lines, 1):
        place = f"{source}: line {number}"
        if header := _HEADER.match(text):
            block, country = header[1] or "N", header[2] or ""
        elif text.startswith("#") and block != "C":
            raise InputError(f"{place}: {text.strip()[:20]!r} is not a block of a UCTE file. Is it cut short?")
        elif text.strip() and block != "C":
            if block == "N" and not country:
                raise InputError(f"{place}: a line such as ##ZFR must name the country before its nodes.")
            records.append(record := Record(block, text, place, file, country))
            if number == len(lines) and not _is_whole(record):
                raise InputError(f"{place}: the UCTE file is cut short, in the middle of this record.")
            for field in _FIELDS[block]:
                record.number(field)
    if not any(record.block == "N" for record in records):
        raise InputError(f"{source}: this is not a readable UCTE case: it has no nodes under ##N.")
    _require_connections(records, block, source)
    return records


def _is_whole(last: Record) -> bool:
    """Say whether a record that no line end follows has all of its numbers."""
    if last.block == "R":  # it ends after the ratio's position, its voltage, or the kind of phase shifter
        return len(last.text.rstrip()) in (32, 38) or len(last.text) >= 68
    return len(last.text) >= max((end for _, end in _FIELDS[last.block].values()), default=0)


def _require_connections(records: list[Record], last_block: str, source: str) -> None:
    """The format has no closing mark. A file that stops before ##R is cut short if its nodes lack their branches."""
    nodes = {record.key: record for record in records if record.block == "N"}
    position = {code: at for at, code in enumerate(nodes)}
    branches = [record for record in records if record.block in ("L", "T")]
    for branch in branches:
        if unknown := [code for code in branch.nodes if code not in nodes]:
            raise InputError(f"{branch.place}: the node {unknown[0]!r} is not under ##N.")
    if not branches:
        raise InputError(f"{source}: this UCTE case has no line or transformer. Is it cut short?")
    if last_block not in ("L", "T"):
        return
    ends = np.array([[position[code] for code in branch.nodes] for branch in branches])
    parts = defaultdict(list)
    for node, part in zip(nodes.values(), components(len(nodes), *ends.T), strict=True):
        if not node.key.startswith("X") or node.power("load") or node.power("generation"):
            parts[part].append(node)
    loose = [part for part in parts.values() if len(part) == 1 or not any(map(_holds_voltage, part))]
    if last_block == "L" and len({part[0].key[6] for part in parts.values()}) > 1:  # voltage levels, and no ##T
        loose = loose or [min(parts.values(), key=len)]
    if loose and len(parts) > 1:
        raise InputError(
            f"{source}: the UCTE file seems cut short. It ends within ##{last_block}, and no branch joins these nodes "
            f"to the others: {listed([node.key for node in min(loose, key=len)])}. If it is whole, add a last line ##R."
        )


def _refuse_repeats(records: list[Record]) -> None:
    seen: dict[tuple[str, str], Record] = {}
    for record in records:
        if (first := seen.setdefault((record.block, record.key), record)) is not record:
            hint = "" if first.file == record.file else " Give one file for each operator, all for the same hour."
            raise InputError(f"{record.place}: {record.key!r} is already in {first.place}.{hint}")


def _joined_nodes(records: list[Record]) -> tuple[dict[str, Record], list[str]]:
    """Return the nodes by code, and notes.

    In one operator's file, the power at an X-node stands for the neighbour. It goes once the neighbour's line is there.
    """
    nodes = [record for record in records if record.block == "N"]
    _refuse_repeats([node for node in nodes if not node.key.startswith("X")])
    used = {(record.file, code) for record in records if record.block in ("L", "T") for code in record.nodes}
    versions = defaultdict(list)
    for node in nodes:
        versions[node.key].append(node)
    joined, met, unequal, idle = {}, [], [], []
    for code, given in versions.items():
        sides = list({node.file: node for node in given if (node.file, code) in used}.values())
        joined[code] = node = (sides or given)[0]
        if len(sides) > 1:
            joined[code] = Record("N", f"{node.text[:24]:24}0 {'':6}" + f" {0:7}" * 4, node.place, "", node.country)
            met.append(code)
            if abs(rest := sum(side.power("load").real + side.power("generation").real for side in sides)) > 1:
                unequal.append(f"{code} by {abs(rest):g} MW")
        elif not sides and code.startswith("X") and (node.power("load") or node.power("generation")):
            idle.append(code)
    notes = []
    if (files := len({node.file for node in nodes})) > 1:
        notes.append(f"{files} files are joined at {counted(len(met), 'X-node')}, whose stated exchanges are dropped.")
    if unequal:
        notes.append(f"The files disagree on the exchange at these X-nodes: {listed(unequal)}.")
    if idle:
        notes.append(f"No line reaches these X-nodes, so their power is left out: {listed(idle)}.")
    return joined, notes


def _text(nodes: dict[str, Record], branches: list[Record]) -> str:
    """Return the one file that pypowsybl reads."""
    lines, country = ["##C 2007.05.01", "##N"], ""
    for node in nodes.values():
        if node.country != country:
            lines.append(f"##Z{(country := node.country)}")
        lines.append(node.text)
    for block in ("L", "T", "R"):
        lines += [f"##{block}", *(record.text for record in branches if record.block == block)]
    return "\n".join(lines) + "\n"
