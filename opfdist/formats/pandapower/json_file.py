"""The tables of a file that pandapower's to_json wrote.

pandapower's from_json imports the modules that a file names, builds their objects and follows paths to other files.
Here a file is only ever plain JSON, and only the tables of equipment and a few of results are unpacked.
"""

import json
import re
from contextlib import suppress
from itertools import islice
from typing import Any

import pandas as pd

from opfdist.errors import InputError
from opfdist.formats.pandapower.schema import MAX_CELLS, PARAMETERS, SCHEMA
from opfdist.formats.pandapower.tables import RESULTS

# Around the tables, which are strings, a file holds little more than its standard types.
MAX_OUTER_VALUES = 2_000_000
_STRING_OR_SEPARATOR = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[\[{,]', re.DOTALL)


def parse_net(text: str, source: str) -> dict[str, Any]:
    """Return the tables and parameters in a JSON text."""
    document = _parse_outer(text, source)
    content = document.get("_object") if _class_of(document) == "pandapowerNet" else document
    if isinstance(content, str):
        content = _parse_outer(content, source)
    if not isinstance(content, dict) or _class_of(content.get("bus")) is None:
        raise InputError(f"{source}: this is not a net as to_json of pandapower 2 or later writes it.")

    packed = {table: _packed_table(content[table], f"{source}: {table}") for table in SCHEMA if table in content}
    room = MAX_CELLS - sum(_separators(table) for table in packed.values())
    if room < 0:
        raise InputError(f"{source}: the tables hold more than the limit of {MAX_CELLS:,} values.")
    net = {name: _plain(content[name]) for name in PARAMETERS if name in content}
    for table in (table for table in content if table not in SCHEMA):
        with suppress(InputError):  # the case does not depend on its results, nor on equipment that is only noted
            table_text = _packed_table(content[table], source)
            is_wanted = table in RESULTS or '"in_service"' in table_text.partition('"index"')[0]
            if is_wanted and (room := room - _separators(table_text)) >= 0:
                net[table] = _unpack(table_text, source)
    return net | {table: _unpack(table_text, f"{source}: {table}") for table, table_text in packed.items()}


def _separators(text: str) -> int:
    """Return a bound on the number of values in a JSON text."""
    return sum(text.count(mark) for mark in "[{,")


def _parse_outer(text: str, source: str) -> Any:
    if _separators(text) > MAX_OUTER_VALUES and any(
        islice(_STRING_OR_SEPARATOR.finditer(text), MAX_OUTER_VALUES, None)
    ):
        raise InputError(f"{source}: the file holds more than the limit of {MAX_OUTER_VALUES:,} values.")
    return _parse(text, source)


def _parse(text: str, place: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(f"{place}, line {error.lineno}, column {error.colno}: not valid JSON: {error.msg}.") from None
    except RecursionError:
        raise InputError(f"{place}: the JSON is nested too deeply.") from None
    except ValueError as error:
        raise InputError(f"{place}: {error}.") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for key, value in pairs:
        if key in members:
            raise ValueError(f"the key {key[:40]!r} appears twice in one object")
        members[key] = value
    return members


def _class_of(value: Any) -> Any:
    return value.get("_class") if isinstance(value, dict) else None


def _plain(value: Any) -> Any:
    """Return the content of a wrapped value, such as a NumPy number, and any other value as it is."""
    return value.get("_object", value) if _class_of(value) else value


def _packed_table(entry: Any, place: str) -> str:
    if _class_of(entry) != "DataFrame" or not isinstance(entry.get("_object"), str):
        raise InputError(f"{place} is not a table as to_json writes it.")
    return str(entry["_object"])


def _unpack(text: str, place: str) -> pd.DataFrame:
    match _parse(text, place):
        case {"columns": list(columns), "index": list(index), "data": list(data)} if len(index) == len(data):
            pass
        case _:
            raise InputError(f'{place} must hold "columns", "index" and "data", with one row of data for each index.')
    for label, row in zip(index, data, strict=True):
        if not isinstance(row, list) or len(row) != len(columns):
            raise InputError(f"{place} {str(label)[:40]}: the row does not have one value for each column.")
    return pd.DataFrame(data, [str(label) for label in index], [str(name) for name in columns], dtype=object)
