"""Names elements as their owner does: by a pandapower table and index, or by the number in the owner's own case."""

from typing import Any

import pandas as pd

from opfdist.engine.result import ResultData

_LONGEST = 28  # letters of a user's own name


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
    ends = _ends(result.tables.get("branch"))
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
