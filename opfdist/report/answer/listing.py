"""The figures and short tables that make up an answer, and the names of the elements in them.

An element is named as its owner knows it: by a pandapower table and index, or by its number in the owner's case.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.engine.result import ResultData
from opfdist.engine.tables import first_part
from opfdist.options import MODELS
from opfdist.report.text import amounts, clock

_DECIMALS = {"(pu)": 3, "(%)": 1, "broken": 0}  # by the end of a heading
# These are shown at least in cents.
_MONEY = ("Cost", "Own cost", "Penalties", "Payment", "Earnings", "Total", "Gain", "Penalty", "Price", "Objective")

_LONGEST = 28  # letters of a user's own name


class Figure(NamedTuple):
    label: str
    value: str
    unit: str = ""


@dataclass(frozen=True)
class Listing:
    """Columns by their headings, with the rows that matter most first."""

    title: str
    columns: Mapping[str, Array]
    caption: str = ""
    owners: Array = field(default_factory=lambda: np.empty(0, object))  # in a study, each row's operator

    @classmethod
    def of(cls, title: str, rows: pd.DataFrame, caption: str = "") -> "Listing":
        """A column `operator` holds the owners, and is not shown."""
        columns = {name: rows[name].to_numpy() for name in rows}
        return cls(title, columns, caption, columns.pop("operator", np.empty(0, object)))

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def take(self, rows: Any) -> "Listing":
        columns = {name: values[rows] for name, values in self.columns.items()}
        return replace(self, columns=columns, owners=self.owners[rows] if len(self.owners) else self.owners)

    def by_owner(self) -> dict[str, "Listing"]:
        groups = pd.Series(self.owners).groupby(self.owners).indices
        return {name: replace(self.take(rows), owners=self.owners[:0]) for name, rows in groups.items()}

    def texts(self, most: int) -> tuple[list[str], list[tuple[str, ...]], list[int]]:
        """Return the headings, the first rows, and which columns hold numbers. An empty column is left out."""
        given = {**({"Operator": self.owners} if len(self.owners) else {}), **self.columns}
        columns = {name: texts for name, values in given.items() if any(texts := _texts(name, values[:most]))}
        numeric = [at for at, name in enumerate(columns) if given[name].dtype.kind in "iuf"]
        return list(columns), list(zip(*columns.values(), strict=True)), numeric


def _texts(heading: str, values: Array) -> list[str]:
    if values.dtype.kind == "f":
        return amounts(values, _DECIMALS.get(heading.rpartition(" ")[2]), 2 * (heading in _MONEY))
    return ["" if pd.isna(value) else str(value) for value in values]


def hours_of(result: ResultData) -> float | None:
    """Return the length of a period, or None for a run that has no times."""
    return result.extras.get("step_hours")


def unless_zero(values: pd.Series, scale: float = 1.0) -> pd.Series:
    """Empty a column that holds only the solver's noise, so that it is left out."""
    return values if (values.abs() > 1e-5 * max(scale, 1.0)).any() else values * np.nan


def has_voltages(result: ResultData) -> bool:
    """Whether its model has voltage magnitudes and reactive power."""
    from opfdist.models.forms import find_form  # with it come Pyomo and CasADi

    return result.model not in MODELS or "q" in find_form(result.model).powers


def likeliest_scenario(result: ResultData) -> str | None:
    scenarios = result.tables.get("scenarios")
    return None if scenarios is None else scenarios["scenario"].iloc[scenarios["probability"].argmax()]


def in_likeliest_scenario(result: ResultData, names: Collection[str] | None = None) -> ResultData:
    """Return the result with only that scenario's rows: in the tables of these names, or else in all."""
    if (name := likeliest_scenario(result)) is None:
        return result
    tables = {key: result.tables[key] for key in names or result.tables if "scenario" in result.tables[key]}
    narrowed = {key: rows[rows["scenario"] == name].reset_index(drop=True) for key, rows in tables.items()}
    return replace(result, tables=result.tables | narrowed)


def circumstances(result: ResultData, rows: pd.DataFrame) -> list[str]:
    """Return the time, the scenario and the outage to which each row belongs."""
    parts = [clock(rows["time"], result.tables.get("period", rows)["time"])] if "time" in rows else []
    parts += [list(rows["scenario"])] if "scenario" in rows else []
    parts += [[f"after {name}" if name else "intact" for name in rows["outage"].fillna("")]] if "outage" in rows else []
    return [", ".join(map(str, words)) for words in zip(*parts, strict=True)] if parts else [""] * len(rows)


def labelled(element: object, number: object, name: object = "") -> str:
    label = f"{element} {number}"
    if not isinstance(name, str) or name in ("", label, str(number)):
        return label
    return f"{label} ({name if len(name) <= _LONGEST else name[: _LONGEST - 1] + '…'})"


def own_numbers(rows: pd.DataFrame, kind: str) -> pd.DataFrame:
    """Add `element` and `id` to rows of the table `gen`, `branch` or `bus`."""
    number = rows.get(f"own_{kind}", rows[kind]).fillna(rows[kind])
    if "table" not in rows:
        return rows.assign(element=kind, id=number)
    has_table = rows["table"] != ""
    return rows.assign(element=rows["table"].where(has_table, kind), id=rows["index"].where(has_table, number))


def element_names(result: ResultData, rows: pd.DataFrame) -> list[str]:
    """Name the rows of a table such as `limits`. A branch without a name goes by its buses."""
    ends = _ends(first_part(result.tables, "branch"))
    return [_name(row, ends) for row in rows.to_dict("records")]


def _ends(branch: pd.DataFrame | None) -> dict[int, str]:
    if branch is None:
        return {}
    rows = branch.drop_duplicates("branch")
    near, far = (rows.get(f"own_{end}", rows[end]) for end in ("from_bus", "to_bus"))
    return {number: f"{one}–{other}" for number, one, other in zip(rows["branch"], near, far, strict=True)}


def _name(row: dict[str, Any], ends: dict[int, str]) -> str:
    element, number = row["element"], row["id"]
    name = row.get("name") or (ends.get(number, "") if element == "branch" else "")
    if row.get("table"):
        return labelled(row["table"], row["index"], name)
    if row.get("operator") and row["own_id"] < 0:  # the study has added it
        return "interface" if element == "branch" else labelled(element, number, name)
    return labelled(element, row["own_id"] if row.get("operator") else number, name)
