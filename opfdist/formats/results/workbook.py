"""The sheets of a result's or a comparison's workbook: the verdict first, then the tables, then the options."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from opfdist.engine.plain import to_plain
from opfdist.engine.result import ResultData
from opfdist.formats.csv.excel.writer import with_named_index
from opfdist.results.comparison import ComparisonData

_FIRST_FIGURES = ("status", "message", "case", "objective")


def sheets_of(subject: ResultData | ComparisonData) -> dict[str, pd.DataFrame]:
    if isinstance(subject, ResultData):
        return _result_sheets(subject, "summary")
    runs = {label: _result_sheets(result, "figures") for label, result in subject.items()}
    names = dict.fromkeys(name for sheets in (runs[subject.label(subject.featured)], *runs.values()) for name in sheets)
    stacked = {name: _stacked({label: own[name] for label, own in runs.items() if name in own}) for name in names}
    return {"summary": subject.summary} | stacked


def _result_sheets(result: ResultData, first: str) -> dict[str, pd.DataFrame]:
    figures = dict.fromkeys(_FIRST_FIGURES) | result.to_dict()
    tables = dict(sorted(result.tables.items(), key=lambda item: (item[1].empty, item[0] == "history")))
    return {first: _pairs("figure", figures), **tables, "options": _pairs("option", to_plain(result.options))}


def _pairs(noun: str, values: Mapping[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(list(_flattened(values)), columns=[noun, "value"], dtype=object)


def _flattened(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Yield a row for each entry of a dict, as seconds.total, and for each entry of a list."""
    if isinstance(value, Mapping):
        for key, entry in value.items():
            yield from _flattened(entry, f"{name}.{key}" if name else key)
    elif isinstance(value, list):
        for entry in value:
            yield from _flattened(entry, name)
    elif value is not None:
        yield name, value


def _stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return the runs' tables below each other, with each run's label in the first column."""
    parts = [with_named_index(table).astype(object) for table in tables.values()]
    whole = pd.concat(parts, ignore_index=True)
    labels = [label for label, part in zip(tables, parts, strict=True) for _ in range(len(part))]
    whole.insert(0, "run", pd.Series(labels, dtype=object), allow_duplicates=True)
    return whole
