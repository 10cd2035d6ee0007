"""Joins the tables that the owners of a split folder have made."""

from collections.abc import Mapping, Sequence

import pandas as pd

from opfdist.results.operators import EXTREMES

_TOTALS = ("operators", "period", "settlement")  # tables in which several regions add to one row


def merged_tables(
    reports: Sequence[Mapping[str, pd.DataFrame]], labels: Sequence[int | str]
) -> dict[str, pd.DataFrame]:
    """Both sides report a link, with the same values. A period's totals need every region's."""
    tables = {}
    for name in max(reports, key=len):
        parts = [report[name] for report in reports if name in report]
        if name == "period" and len(parts) < len(reports):
            continue
        rows = stacked(parts)
        keys = ["time"] * ("time" in rows) + ["branch" if name == "interfaces" else rows.columns[0]]
        keys += ["branch", "bus", "id"] * (name == "controls")
        if name == "instructions":
            # An operator may lie in several regions. Its rows stay together, with its interfaces last.
            ranked = rows.assign(rank=pd.factorize(rows["operator"])[0], is_link=rows["element"] == "interface")
            ranked = ranked[~(rows.duplicated([*keys, "element", "id"]) & ranked["is_link"])]
            ranked = ranked.sort_values([*keys[:-1], "rank", "is_link"], kind="stable", ignore_index=True)
            tables[name] = ranked[rows.columns]
        elif name == "shed":
            tables[name] = rows.sort_values([*keys, "id", "kind"], ignore_index=True)
        elif name in _TOTALS:
            how = {column: "max" if "violation" in column else EXTREMES.get(column, "sum") for column in rows}
            totals = rows.groupby(keys, sort=False).agg({column: how[column] for column in how if column not in keys})
            tables[name] = totals.reset_index()[rows.columns].sort_values(keys[:-1], kind="stable", ignore_index=True)
        else:
            rows = rows.sort_values("angle_max_degree") if name == "branch" else rows  # a to side's is NaN
            tables[name] = rows.drop_duplicates(keys).sort_values(keys, ignore_index=True)
    by_text = {str(label): label for label in labels}
    for end in ("from_region", "to_region"):
        tables["ties"][end] = tables["ties"][end].astype(str).map(by_text).convert_dtypes(convert_string=False)
    return tables


def stacked(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    rows = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    rows = rows.reindex(columns=max(parts, key=lambda part: part.shape[1]).columns)
    if "table" in rows:  # a region leaves these out where it has nothing to put in them
        rows = rows.fillna({"table": "", "index": -1}).astype({"index": int})
    return rows
