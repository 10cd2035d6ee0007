"""Reads a PSS/E contingency list (.con): named blocks of statements, each of which takes equipment out of service.

    CONTINGENCY 'north line'
      OPEN BRANCH FROM BUS 101 TO BUS 102 CIRCUIT 1
    END
    END

A statement that is not understood is refused, because leaving it out would make the outage milder than it is meant.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from opfdist.errors import InputError
from opfdist.formats.text import read_text
from opfdist.grid.elements import Element, elements_of
from opfdist.grid.grid import Grid

# A quoted word, a comment, or a bare word. A quote closes its word only before a separator, as in 'O'HARE 1'.
_WORD = re.compile(r"""(['"])(.*?)\1(?=[\s,/]|$)|(/.*)|([^\s,]+)""")
_COMMENT = re.compile(r"\s*([!#]|COM(\s|$))", re.IGNORECASE)
_LONGEST_LINE = 1_000

# These match a statement's words in capitals, with a tab between them.
_VERB = r"(?:OPEN|TRIP|DISCONNECT|REMOVE)\t"
_BUS = r"(?:BUS\t)?0*([0-9]{1,9})"
_CIRCUIT = r"(?:\t(?:CIRCUIT|CKT)\t([^\t]+))?"
_OPEN_BRANCH = re.compile(rf"{_VERB}(?:BRANCH|LINE)\tFROM\t{_BUS}\tTO\t{_BUS}(?:\tTO\t{_BUS})?{_CIRCUIT}")
_OPEN_WINDING = re.compile(rf"{_VERB}THREEWINDING\tAT\t{_BUS}\tTO\t{_BUS}\tTO\t{_BUS}{_CIRCUIT}")
_REMOVE = re.compile(rf"{_VERB}(MACHINE|UNIT|LOAD|SHUNT|SWSHUNT)(?:\t([^\t]+))?\t(?:FROM|AT)\t{_BUS}")
_DISCONNECT_BUS = re.compile(rf"{_VERB}BUS\t0*([0-9]{{1,9}})")

_DEVICES = {"MACHINE": "machine", "UNIT": "machine", "LOAD": "load", "SHUNT": "shunt", "SWSHUNT": "switched shunt"}
_UNDERSTOOD = (
    "opfdist reads OPEN BRANCH, OPEN THREEWINDING, DISCONNECT BUS, and REMOVE UNIT, LOAD, SHUNT or SWSHUNT, "
    "with bus numbers"
)


class _Line(NamedTuple):
    place: str
    text: str
    words: list[str]

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}.")


def read_contingencies(path: Path, grid: Grid) -> dict[str, list[Element]]:
    """Return what each contingency takes out of service, by its name. In a study, the buses are the top grid's."""
    equipment, lines = _Equipment(grid), _lines(path)
    found: dict[str, list[Element]] = {}
    for line in lines:
        keyword = line.words[0].upper()
        if keyword == "END" and len(line.words) == 1:
            if later := next((rest for rest in lines if not _is_end(rest)), None):
                raise later.error(f"{later.text[:60]!r} comes after the END that closes the list")
            if not found:
                raise line.error("the list has no contingency")
            return found
        if keyword == "CONTINGENCY":
            name = " ".join(line.words[1:])
            if not name or name in found:
                raise line.error(f"the name {name!r} is used twice" if name else "the contingency has no name")
            found[name] = _block(line, lines, equipment)
        elif keyword in ("SINGLE", "DOUBLE", "BUSDOUBLE", "PARALLEL"):
            raise line.error(
                f"{line.text[:60]!r} lists outages by subsystem, which opfdist does not read. "
                "Name each contingency, or use --outages branches, generators or n-1"
            )
        elif line.text.upper() != "BUSNUMBERS":
            raise line.error(f"expected CONTINGENCY or END, not {line.text[:60]!r}")
    raise InputError(f"{path}: no END closes the list, so it may be cut short. If it is whole, add a last line END.")


def _lines(path: Path) -> Iterator[_Line]:
    """Yield the lines that hold a statement."""
    for number, text in enumerate(read_text(path, comment="/").split("\n"), 1):
        place = f"{path}, line {number}"
        if _COMMENT.match(text) or text.lstrip().startswith("/"):
            continue
        if len(text.strip()) > _LONGEST_LINE:
            raise InputError(f"{place}: the line has more than {_LONGEST_LINE:,} characters.")
        words = [(quoted or bare).strip() for _, quoted, comment, bare in _WORD.findall(text) if not comment]
        if words:
            yield _Line(place, " ".join(words), words)


def _is_end(line: _Line) -> bool:
    return line.text.upper() == "END"


def _block(opening: _Line, lines: Iterator[_Line], equipment: "_Equipment") -> list[Element]:
    """Read one contingency's statements, and its END."""
    lost: list[Element] = []
    for line in lines:
        if _is_end(line):
            if not lost:
                raise opening.error("the contingency takes nothing out of service")
            return list(dict.fromkeys(lost))
        if line.words[0].upper() == "CONTINGENCY":
            raise line.error("the contingency before this one has no END")
        lost += equipment.named_by(line)
    raise opening.error("the contingency has no END, so the file is cut short")


def _is_switched(element: Element) -> bool:
    """A switched shunt without steps to move on is known by the name that the RAW reader gives it."""
    return element.kind == "shunt" and (element.is_switched or "-SwSH" in element.name)


class _Equipment:
    """A grid's elements, by the bus numbers and identifiers in their `file_id`."""

    def __init__(self, grid: Grid) -> None:
        self._grid, operator = grid, "".join(grid.operators[:1])
        own_buses = grid.bus[grid.bus["operator"] == operator]
        self._bus_numbers: dict[int, str] = own_buses["file_id"].to_dict()  # the file's, by the Grid's
        self._branches: dict[tuple[str, ...], list[Element]] = {}  # by their sorted buses and their circuit
        self._devices: dict[tuple[str, str], list[tuple[str, Element]]] = {}  # by kind and bus, with their ids
        self._at_bus: dict[str, list[Element]] = {}
        for element in elements_of(grid):
            for bus in element.buses:
                self._at_bus.setdefault(self._bus_numbers.get(bus, ""), []).append(element)
            if element.operator == operator:
                self._add(element)

    def _add(self, element: Element) -> None:
        if element.kind == "branch":
            *buses, circuit = element.file_id.upper().split("-", 3 if element.table == "trafo3w" else 2)
            self._branches.setdefault((*sorted(buses), circuit.strip()), []).append(element)
        else:
            bus, _, identifier = element.file_id.upper().partition("-")
            kind = "switched shunt" if _is_switched(element) else "machine" if element.kind == "gen" else element.kind
            self._devices.setdefault((kind, bus), []).append((identifier.strip(), element))

    def named_by(self, line: _Line) -> list[Element]:
        statement = "\t".join(line.words).upper()
        if match := _OPEN_BRANCH.fullmatch(statement):
            return self._branch(line, *match.groups())
        if match := _OPEN_WINDING.fullmatch(statement):
            windings = self._branch(line, *match.groups())
            at_bus = [winding for winding in windings if match[1] in map(self._bus_numbers.get, winding.buses)]
            if not at_bus:
                raise self._missing(line, f"winding of that transformer at bus {match[1]}")
            return at_bus
        if match := _REMOVE.fullmatch(statement):
            return self._device(line, _DEVICES[match[1]], match[2], match[3])
        if match := _DISCONNECT_BUS.fullmatch(statement):
            if match[1] not in self._at_bus:
                raise self._missing(line, f"bus {match[1]} with any equipment")
            return self._at_bus[match[1]]
        raise line.error(f"{line.text[:80]!r} is not understood. {_UNDERSTOOD}")

    def _branch(self, line: _Line, *given: str | None) -> list[Element]:
        """`given` holds two or three buses in any order, and the circuit, which is 1 unless stated."""
        buses, circuit = [bus for bus in given[:-1] if bus], given[-1] or "1"
        what = "branch" if len(buses) == 2 else "three-winding transformer"
        what += f" between the buses {' and '.join(buses)} with the circuit {circuit!r}"
        found = self._branches.get((*sorted(buses), circuit))
        if not found:
            raise self._missing(line, what)
        if len({element.identity for element in found}) > 1:
            raise line.error(f"{self._grid.name} has more than one {what}. Name its row in an outage table")
        return found

    def _device(self, line: _Line, kind: str, identifier: str | None, bus: str) -> list[Element]:
        """Without an identifier, the statement means all of that kind at the bus."""
        there = self._devices.get((kind, bus), [])
        # Before version 35 a bus has one switched shunt, which has no identifier.
        found = [
            element for own, element in there if identifier in (None, own) or (kind == "switched shunt" and not own)
        ]
        if not found:
            raise self._missing(line, f"{kind} {identifier!r} at bus {bus}" if identifier else f"{kind} at bus {bus}")
        return found

    def _missing(self, line: _Line, what: str) -> InputError:
        has_circuits = any(len(key) > 1 for key in self._branches)
        hint = "" if has_circuits else ". A .con list names the elements of a RAW file; for other cases, give a table"
        return line.error(f"{self._grid.name} has no {what}{hint}")
