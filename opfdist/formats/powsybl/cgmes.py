"""Hands a CGMES model to pypowsybl, and finds what it passed over."""

import re
import zipfile
from io import BytesIO
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote_plus

from opfdist.errors import warn
from opfdist.words import counted, listed

_EQUIPMENT = re.compile(
    rb"<\w+:(ACLineSegment|SeriesCompensator|PowerTransformer|EnergyConsumer|(?:Non)?ConformLoad|SynchronousMachine"
    rb"|(?:Nonl|L)inearShuntCompensator)\s+rdf:ID=[\"']_?([^\"']+)"
)


def packed(files: dict[str, bytes]) -> BytesIO:
    content = BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, data in files.items():
            archive.writestr(f"{PurePosixPath(name).stem}.xml", data)
    return content


def passed_over(files: dict[str, bytes], network: Any, logged: list[str], source: str) -> list[str]:
    """Return notes on what is missing from the network. pypowsybl drops a line without x, for one, and says nothing."""
    read = {name.removeprefix("_") for name in (*network.get_identifiables().index, *network.get_aliases()["alias"])}
    declared = (
        (kind.decode(), name.decode(errors="replace"))
        for data in files.values()
        for kind, name in _EQUIPMENT.findall(data)
    )
    notes = []
    if lost := [f"{kind} {name}" for kind, name in declared if read.isdisjoint((name, unquote_plus(name)))]:
        notes.append(f"This equipment is incomplete or not connected, and is left out: {listed(lost)}.")
        warn(f"{source}: {notes[-1]}")
    if remarks := [remark for remark in logged if remark.startswith(("Missing:", "Ignored:"))]:
        notes.append(f"pypowsybl passed over {counted(len(remarks), 'item')}. The first: {remarks[0][:200]}.")
    return notes
