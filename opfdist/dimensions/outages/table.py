"""What each outage comes to: the tables `outages` and `actions`."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from opfdist.cells.cell import Cell, Key
from opfdist.dimensions.outages.assessment import FIGURES, NOISE_MW, Assessment
from opfdist.dimensions.outages.contingency import SPLITS
from opfdist.engine.formulation import Findings
from opfdist.opf.case import Case
from opfdist.problem.violation import Violation
from opfdist.words import counted


class OutageList(Protocol):
    """The outages that were asked for, by name."""

    @property
    def listed(self) -> Collection[str]: ...
    @property
    def skipped(self) -> Mapping[str, str]: ...
    @property
    def file_ids(self) -> Mapping[str, str]: ...


def outage_findings(case: Case, outages: OutageList, found: Sequence[Assessment], binding: Collection[Key]) -> Findings:
    """An outage that was to be checked and has no assessment is `unchecked`."""
    intact, by_key = [cell for cell in case.cells() if cell.is_shown], {assessed.key: assessed for assessed in found}
    rows: list[dict[str, Any]] = []
    homes, actions = [], []
    for cell in intact:
        for name in (*outages.listed, *outages.skipped):
            row = {"outage": name, "file_id": outages.file_ids[name]}
            if assessed := by_key.get((*cell.key, ("outage", name))):
                status = "insecure" if assessed.passed else "binding" if assessed.key in binding else "secure"
                rows.append(row | {"status": status, "action": assessed.action, **assessed.figures})
                actions += [] if assessed.set_points is None else [(cell, name, assessed)]
            else:
                status = "skipped" if name in outages.skipped else "unchecked"
                rows.append(row | {"status": status, "action": outages.skipped.get(name, "")})
            homes.append(cell)
    table = pd.DataFrame(rows, columns=["outage", "status", "action", *FIGURES, "file_id"])
    table = case.labelled(table.astype(dict.fromkeys(FIGURES, float)), homes).assign(outage=table["outage"])
    insecure = table["outage"][table["status"] == "insecure"].nunique()
    counts = {"outages": len(outages.listed), "insecure": insecure, "outages_skipped": len(outages.skipped)}
    tables = {"outages": table, "actions": _action_table(case, actions)}
    return Findings(Violation.worst(assessed.violation for assessed in found), tables, counts)


def headline(outages: OutageList, table: pd.DataFrame) -> str:
    """Say what was checked, with what outcome, and what was not."""
    checked, skipped = len(outages.listed), len(outages.skipped)
    insecure = table["outage"][table["status"] == "insecure"].nunique()
    verdict = f"{insecure:,} insecure" if insecure else f"{checked:,} secure" if skipped else "all secure"
    scope = f"{checked:,} of {counted(checked + skipped, 'outage')}" if skipped else counted(checked, "outage")
    sentences = [f"Checked {scope}: {verdict}." if checked else f"Checked {scope}."]
    if losing := table["outage"][table["lost_load_mw"] > NOISE_MW].nunique():
        sentences.append(f"Load is lost in {losing:,} of them, up to {table['lost_load_mw'].max():,.6g} MW.")
    for reason, count in Counter(outages.skipped.values()).items():
        hint = "; --islanding checks the part that remains" if reason == SPLITS else ""
        sentences.append(f"Skipped {count:,} because {reason.replace('it', 'each', 1) if count > 1 else reason}{hint}.")
    return " ".join(sentences)


def _action_table(case: Case, actions: Sequence[tuple[Cell, str, Assessment]]) -> pd.DataFrame:
    """Each outage has a row for each generator, and then one for each end of a DC line that moves."""
    gen, dcline = case.grid.gen.loc[case.network.gens.id], case.grid.dcline
    signs = np.array([gen["sign"], gen["sign"], np.ones(len(gen))])
    gens = {"element": ["gen"] * len(gen), "id": gen.index.tolist()} | {
        name: gen[name].tolist() for name in ("bus", "file_id")
    }
    named: dict[str, list[Any]] = {name: [] for name in ("outage", *gens)}
    points, homes = [np.empty((3, 0))], list[Cell]()
    for cell, outage, assessed in actions:
        parts = [(gens, assessed.set_points * signs)]
        for number, ends in assessed.dcline_points.items():
            line = {"element": ["dcline"] * 2, "id": [number] * 2, "file_id": [dcline.at[number, "file_id"]] * 2}
            parts.append((line | {"bus": dcline.loc[number, ["from_bus", "to_bus"]].tolist()}, ends))
        for columns, values in parts:
            for name, column in (columns | {"outage": [outage] * values.shape[1]}).items():
                named[name] += column
            points.append(values)
            homes += [cell] * values.shape[1]
    table = pd.DataFrame(named).astype({"outage": str, "element": str, "id": int, "bus": int, "file_id": str})
    is_gen = table["element"] == "gen"
    table.insert(1, "gen", table["id"] if is_gen.all() else table["id"].astype("Int64").where(is_gen))
    for place, (name, values) in enumerate(zip(("p_mw", "q_mvar", "vm_pu"), np.hstack(points), strict=True), 2):
        table.insert(place, name, values)
    return case.labelled(table, homes).assign(outage=table["outage"])
