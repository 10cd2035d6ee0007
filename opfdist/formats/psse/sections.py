"""Splits a RAW or RAWX file into its sections. RAW is read by position alone, for its comments may say anything."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from opfdist.errors import InputError
from opfdist.formats.psse.layout import TITLES, VERSIONS, layout, optional_sections, sections
from opfdist.formats.psse.records import Lines, Records, is_end, is_quit, unquoted

_VERSION_IN_COMMENT = re.compile(r"/.*?PSS\S{0,5}E[- ]?(\d\d)\b", re.IGNORECASE)
_OTHER_BUSES = {"B": 1, "2": 1, "3": 2}  # that a substation's terminal lists, by its type
_GNE_VALUES_A_LINE = 10
# RAWX tables that hold a solver's settings or labels, or that belong to a record of another table.
_RAWX_WITHOUT_EQUIPMENT = ("gauss", "newton", "adjust", "tysl", "solver", "rating")
_RAWX_PARTS = ("ntermdcconv", "ntermdcbus", "ntermdclink")


@dataclass
class Case:
    """A file's sections, and the notes that reading them has given so far."""

    source: str
    version: int
    sections: dict[str, Records]
    notes: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)  # equipment in service that the model lacks
    positions: int = 0  # of the taps and shunts whose steps have been listed

    def __getitem__(self, section: str) -> Records:
        return self.sections[section]


def _empty_case(source: str, version: int) -> Case:
    return Case(
        source,
        version,
        {name: Records(source, TITLES[name], section_layout) for name, section_layout in layout(version).items()},
    )


def parse_raw(text: str, source: str) -> Case:
    lines = Lines(text, source)
    while (first := lines.text()) == "":
        pass
    if first is None:
        raise InputError(f"{source}: the file is empty.")
    header, place = lines.split(first), lines.number
    identification = Records(source, TITLES["caseid"], layout(VERSIONS[-1])["caseid"])
    identification.add(place, header)
    identification.integers("ic")
    stated = int(identification.integers("rev")[0])
    if not stated and (comment := _VERSION_IN_COMMENT.search(first[:200])):
        stated = int(comment[1])
    if stated and stated not in VERSIONS:
        raise lines.error(f"the file has version {stated}, and only {VERSIONS[0]} to {VERSIONS[-1]} can be read")
    lines.text(), lines.text()  # the two lines of the title
    case = _empty_case(source, stated or _guessed_version(lines.peek() or []))
    case.sections["caseid"] = identification
    if not stated:
        case.notes.append(f"The file states no version. By its first bus, it is read as version {case.version}.")
    if case.version >= 34:
        _pass_settings(lines)
    for section in sections(case.version):
        if section in optional_sections(case.version) and lines.peek() is None:
            break
        read = _READERS.get(section, _one_line)
        for fields in lines.section(TITLES[section]):
            read(lines, fields, case, case[section])
    while (rest := lines.record()) is not None and not is_quit(rest):
        if not is_end(rest):
            raise lines.error(f"a record follows the last section that version {case.version} has")
    return case


def _guessed_version(bus: list[str]) -> int:
    """Up to version 30, a bus has 11 fields, of which the owner may be left out. Later it has 9 or 13."""
    return 30 if len(bus) in (10, 11) else 33


def _pass_settings(lines: Lines) -> None:
    """Pass over the solver's settings, each of which starts with a word. Some programs omit the whole section."""
    first = lines.peek()
    if first and (is_end(first) or first[0][:1].isalpha()):
        for fields in lines.section(TITLES["general"]):
            if not fields[0][:1].isalpha():
                raise lines.error("a record 0 must end the system-wide data before the first bus")


def _one_line(lines: Lines, fields: list[str], case: Case, records: Records) -> None:
    records.add(lines.number, fields)


def _three_lines(lines: Lines, fields: list[str], case: Case, records: Records) -> None:
    records.add(lines.number, fields, lines.continuation("a DC line"), lines.continuation("a DC line"))


def _transformer(lines: Lines, fields: list[str], case: Case, records: Records) -> None:
    place, has_third = lines.number, lines.count(fields, 2, "K") != 0
    records.add(place, fields, *(lines.continuation("a transformer") for _ in range(4 if has_third else 3)))


def _switched_shunt(lines: Lines, fields: list[str], case: Case, records: Records) -> None:
    """Most files of version 29 lack RMPCT, so that the quoted RMIDNT comes one place earlier."""
    lacks_share = case.version == 29 and len(fields) > 5 and fields[5].startswith(("'", '"'))
    records.add(lines.number, [*fields[:5], "", *fields[5:]] if lacks_share else fields)


def _correction(lines: Lines, fields: list[str], case: Case, records: Records) -> None:
    """From version 34, factors are complex, and a table runs on over further lines. A factor of 0 ends it."""
    number, values, width = fields[0], fields[1:], 3 if case.version >= 34 else 2
    while True:
        for start in range(0, len(values), width):
            point = values[start : start + width]
            if all(re.fullmatch(r"[+-]?[0.]*([eE][+-]?\d+)?", part) for part in point[1:]):
                return
            records.add(lines.number, [number, *point])
        following = lines.peek()
        if width == 2 or not following or len(following) % width:  # a new table has its number in front
            return
        values = lines.record() or []


def _multi_terminal(lines: Lines, fields: list[str], case: Case, records: Records) -> None:
    records.add(lines.number, fields)
    for _ in range(sum(lines.count(fields, at, name) for at, name in enumerate(("NCONV", "NDCBS", "NDCLN"), 1))):
        lines.continuation("a multi-terminal DC line")


def _gne(lines: Lines, fields: list[str], case: Case, records: Records) -> None:
    """The status follows the counts of real, whole and text values: on their line, or on the next."""
    place, first = lines.number, 3 + lines.count(fields, 2, "NTERM", 1)
    counts = [lines.count(fields, at, name) for at, name in enumerate(("NREAL", "NINTG", "NCHAR"), first)]
    status = fields[first + 3 :] or lines.continuation("a GNE device")
    if len(status) > 3:  # some programs write one more number in front of the counts
        counts, status = [lines.count(fields, first + at, "a count") for at in (1, 2, 3)], status[1:]
    for _ in range(sum(-(-count // _GNE_VALUES_A_LINE) for count in counts)):
        lines.continuation("a GNE device")
    records.add(place, [fields[0], *status[:1]])


def _substation(lines: Lines, fields: list[str], case: Case, records: Records) -> None:
    records.add(lines.number, fields)
    number = fields[0]
    for section in ("subnode", "subswd"):
        for record in lines.section(TITLES[section]):
            case[section].add(lines.number, [number, *record])
    for record in lines.section(TITLES["subterm"]):
        padded = record + [""] * 5
        (bus, node, kind), rest = padded[:3], padded[3:]
        count = _OTHER_BUSES.get(unquoted(kind).strip().upper(), 0)
        others = [*rest[:count], "", ""][:2]
        case["subterm"].add(lines.number, [number, bus, node, kind, *others, rest[count]])


_READERS: dict[str, Callable[[Lines, list[str], Case, Records], None]] = {
    "transformer": _transformer,
    "twotermdc": _three_lines,
    "vscdc": _three_lines,
    "swshunt": _switched_shunt,
    "impcor": _correction,
    "ntermdc": _multi_terminal,
    "gne": _gne,
    "sub": _substation,
}


def parse_rawx(text: str, source: str) -> Case:
    """RAWX is JSON, with named fields. Numbers stay text as in RAW, which keeps the digits that the file gives."""
    try:
        document = json.loads(text, parse_float=str, parse_int=str, parse_constant=str, strict=False)
    except json.JSONDecodeError as error:
        raise InputError(f"{source}: line {error.lineno}: this is not JSON, or is cut short: {error.msg}.") from None
    except RecursionError:
        raise InputError(f"{source}: the JSON is nested too deeply for a RAWX file.") from None
    network = document.get("network") if isinstance(document, dict) else None
    if not isinstance(network, dict) or "caseid" not in network:
        raise InputError(f'{source}: a RAWX file needs an object "network" with a table "caseid".')
    case = _empty_case(source, VERSIONS[-1])
    for name, table in network.items():
        if name in TITLES:
            case.sections[name] = _rawx_records(name, table, source)
        elif name not in _RAWX_WITHOUT_EQUIPMENT + _RAWX_PARTS and isinstance(table, dict) and table.get("data"):
            case.left_out.append(f"the table {name[:30]}")
    if len(case["caseid"]) != 1:
        raise InputError(f"{source}: the table caseid must have one row.")
    case["caseid"].integers("rev", VERSIONS[-1], VERSIONS)
    return case


def _rawx_records(name: str, table: Any, source: str) -> Records:
    fields, rows = (table.get("fields"), table.get("data", [])) if isinstance(table, dict) else (None, None)
    if not (
        isinstance(fields, list)
        and isinstance(rows, list)
        and all(isinstance(field_name, str) for field_name in fields)
    ):
        raise InputError(f'{source}: the table {name} needs a list of names "fields" and a list "data".')
    records = Records(source, TITLES[name], [[field_name.lower() for field_name in fields]], name)
    is_one_row = bool(rows) and not isinstance(rows[0], list)
    for place, row in enumerate([rows] if is_one_row else rows, 1):
        if not isinstance(row, list) or not all(cell is None or isinstance(cell, str) for cell in row):
            raise InputError(f"{source}: row {place} of the table {name} must be a list of numbers, texts and nulls.")
        if row:  # text that itself starts with a quote gets a pair around it, as it would have in RAW
            records.add(place, [f"'{cell}'" if cell and cell[0] in "'\"" else cell or "" for cell in row])
    return records
