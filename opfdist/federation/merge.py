"""Joins the owners' reports into the tables and totals that the whole case would give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd

from opfdist.dimensions.outages.assessment import FIGURES
from opfdist.dimensions.outages.table import headline
from opfdist.dimensions.scenarios.dimension import cvar
from opfdist.engine.formulation import Findings
from opfdist.federation.messages import Report, Responses, to_table
from opfdist.opf.limits import merged_limits
from opfdist.opf.shed import ADDITIVE
from opfdist.problem.violation import Violation
from opfdist.results.operators import EXTREMES

_CELL_LABELS = ("scenario", "time", "outage")  # the columns that say to which cell a row belongs
_TOTALS = ("operators", "period", "settlement", "scenarios")  # tables in which several regions add to one row
_SUMS = {"reserve": ["reserve_mw"], "couplings": ["term", "total"]}  # likewise, in these columns alone
_STATUSES = ("skipped", "secure", "binding", "unchecked", "insecure")  # an outage has the last that any region gives it
_OUTAGE_EXTREMES = {"max_loading_percent": "max", "vm_min_pu": "min", "vm_max_pu": "max"}


@dataclass(frozen=True)
class OutageNames:
    """The outages of a split folder, as its coordinator knows them."""

    listed: Sequence[str]
    skipped: Mapping[str, str]  # with the reason
    file_ids: Mapping[str, str]


@dataclass(frozen=True)
class Merger:
    """What the coordinator knows of the tables' rows and their order."""

    regions: Sequence[int | str]
    zone: tzinfo | None  # of the times
    scenarios: Sequence[str]
    cvar_level: float | None
    outages: OutageNames | None

    def findings(self, reports: Sequence[Report], has_keepers: bool) -> Findings:
        """`has_keepers` says that some regions keep their results, so that sums over all are not known."""
        sent = [{name: to_table(table, self.zone) for name, table in report.tables.items()} for report in reports]
        tables = {}
        for name in dict.fromkeys(name for region in (max(sent, key=len), *sent) for name in region):
            parts = [region[name] for region in sent if name in region]
            if name != "period" or len(parts) == len(sent):  # a period's totals need every region's
                tables[name] = self._merged(name, stacked(parts), has_keepers)
        by_text = {str(label): label for label in self.regions}
        for end in ("from_region", "to_region"):
            tables["ties"][end] = tables["ties"][end].astype(str).map(by_text).convert_dtypes(convert_string=False)

        extras = {key: value for report in reversed(reports) for key, value in report.extras.items()}
        for key in extras.keys() & {*ADDITIVE, "expected_cost"}:
            extras[key] = sum(report.extras.get(key, 0.0) for report in reports)
        if self.cvar_level is not None:
            costs, probabilities = tables["scenarios"][["cost", "probability"]].to_numpy(float).T
            extras["cvar"] = cvar(costs, probabilities, self.cvar_level)
        verdict = ""
        if self.outages is not None and (outages := tables.get("outages")) is not None:
            extras["insecure"] = int(outages["outage"][outages["status"] == "insecure"].nunique())
            verdict = headline(self.outages, outages)
        disagreement = Responses.disagreement([report.responses for report in reports])
        return Findings(
            Violation.worst([disagreement, *(report.violation for report in reports)]),
            tables,
            extras,
            tuple(dict.fromkeys(note for report in reports for note in report.notes)),
            tie_break=sum(report.tie_break for report in reports),
            headline=verdict,
        )

    def _merged(self, name: str, rows: pd.DataFrame, has_keepers: bool) -> pd.DataFrame:
        """Both sides report a tie, with the same values. Rows go by cell, and then by element."""
        cell = [label for label in _CELL_LABELS if label in rows]
        if name == "limits":
            return merged_limits(rows, cell)
        if name == "shed":
            return rows.sort_values([*cell, "element", "id", "kind"], ignore_index=True)
        if name == "totals":
            return rows.sort_values(["element", "id"], ignore_index=True)
        if name == "outages":
            return self._sorted(self._outage_table(rows, cell, has_keepers), cell)
        if name == "actions":
            ranked = rows.assign(is_line=rows["element"] != "gen")
            table = self._sorted(ranked, [*cell, "is_line", "id"])[rows.columns]
            return table.astype({"gen": int if (table["element"] == "gen").all() else "Int64"})
        if name in _SUMS:
            return self._sorted(_summed(rows, cell, _SUMS[name], has_keepers), cell)
        keys = list(dict.fromkeys([*cell, "branch" if name == "interfaces" else rows.columns[0]]))
        if name == "instructions":
            # An operator may lie in several regions. Its rows stay together, with its interfaces last.
            ranked = rows.assign(rank=pd.factorize(rows["operator"])[0], is_link=rows["element"] == "interface")
            ranked = ranked[~(rows.duplicated([*keys, "element", "id"]) & ranked["is_link"])]
            return ranked.sort_values([*cell, "rank", "is_link"], kind="stable", ignore_index=True)[rows.columns]
        if name in _TOTALS:
            return self._sorted(_totals(rows, keys), cell)
        if name == "controls":
            keys += ["branch", "bus", "id"]
        if name == "branch":  # only a tie's from side knows its angle limits, so that row must come first
            rows = rows.sort_values("angle_max_degree")
        return self._sorted(rows.drop_duplicates(keys), keys)

    def _sorted(self, rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
        """Scenarios and outages keep the order of the user's lists."""
        outages = [] if self.outages is None else [*self.outages.listed, *self.outages.skipped]
        orders = {"scenario": self.scenarios, "outage": outages}

        def rank(column: pd.Series) -> pd.Series:
            order = orders.get(str(column.name))
            return column if order is None else column.map({name: place for place, name in enumerate(order)})

        return rows.sort_values(keys, key=rank, kind="stable", ignore_index=True)

    def _outage_table(self, rows: pd.DataFrame, cell: list[str], has_keepers: bool) -> pd.DataFrame:
        assert self.outages is not None
        groups = rows.groupby(cell, sort=False)
        columns: dict[str, Any] = {
            "status": groups["status"].agg(lambda statuses: max(statuses, key=_STATUSES.index)),
            "action": groups["action"].agg(lambda actions: ", ".join(dict.fromkeys(", ".join(actions).split(", ")))),
        }
        for name in FIGURES:
            how = _OUTAGE_EXTREMES.get(name)
            columns[name] = groups[name].agg(how) if how else groups[name].sum(min_count=1)
            if has_keepers and name != "lost_load_mw":
                columns[name] *= np.nan
        table = pd.DataFrame(columns).reset_index()
        return table.assign(file_id=table["outage"].map(dict(self.outages.file_ids)))[rows.columns]


def _totals(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Add up the regions' figures, but for extremes. A sum that lacks a region's figure is not known."""
    how = {
        name: "max" if "violation" in name else EXTREMES.get(name, "sum") for name in rows.columns if name not in keys
    }
    how |= {"probability": "first"} if "probability" in how else {}
    groups = rows.groupby(keys, sort=False)
    totals = groups.agg(how)
    for name in how.keys() & {"load_mwh", "shed_mwh"} if "probability" in how else ():
        totals[name] = totals[name].where(groups[name].count() == groups.size())
    return totals.reset_index()[rows.columns]


def _summed(rows: pd.DataFrame, cell: list[str], added: list[str], has_keepers: bool) -> pd.DataFrame:
    """Add up some of the regions' columns. They agree in all others."""
    keys = [rows[name] for name in (*cell, "name") if name in rows] or [pd.Series(0, rows.index)]
    table = rows.groupby(keys, sort=False).agg({name: "sum" if name in added else "first" for name in rows.columns})
    return table.reset_index(drop=True).assign(**dict.fromkeys(added if has_keepers else (), np.nan))


def stacked(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    rows = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    rows = rows.reindex(columns=max(parts, key=lambda part: part.shape[1]).columns)
    if "table" in rows:  # a region leaves these out where it has nothing to put in them
        rows = rows.fillna({"table": "", "index": -1}).astype({"index": int})
    return rows
