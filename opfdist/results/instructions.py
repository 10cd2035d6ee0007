"""The table `instructions`: what each operator of a study must do, in the numbers of its own case."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from opfdist.grid.stays import FLEXIBLE
from opfdist.results.operators import CURTAILABLE, STORAGE

COLUMNS = ("operator", "element", "id", "name", "bus", "p_mw", "q_mvar", "vm_pu", "position")
CHANGES = ("curtailment_mw", "shed_mw", "redispatch_mw")
_NOISE_MW, _NOISE_SHARE = 1e-6, 1e-3  # a smaller cut of a fixed power is only the solver's noise


def instruction_table(tables: Mapping[str, pd.DataFrame], labels: Sequence[str]) -> pd.DataFrame:
    """Return a row for each dispatched unit, fixed power that is cut, control and end of an interface.

    `labels` are the columns that tell the cells apart, such as `time`.
    """
    bus = tables["bus"][[*labels, "bus", "own_bus", "vm_pu"]]
    load = tables["load"]
    is_cut = load["curtailment_mw"] + load["shed_mw"] > np.maximum(_NOISE_MW, _NOISE_SHARE * load["p_mw"].abs())
    units = [
        _with_own_ids(_with_changes(tables["gen"]), "gen").merge(bus.drop(columns="own_bus"), "left", [*labels, "bus"]),
        _with_own_ids(load[is_cut], "load"),
    ]
    parts = [rows.assign(bus=rows["own_bus"]) for rows in units]
    if "controls" in tables:
        parts.append(_controls(tables["controls"], tables["branch"], bus))
    parts += _exchanges(tables["interfaces"])
    columns = [*COLUMNS, *CHANGES, *labels, "file_id"]
    parts = [part[[name for name in columns if name in part]] for part in parts]
    rows = pd.concat([part for part in parts if len(part)] or parts[:1]).reindex(columns=columns)
    rows = rows.assign(rank=pd.Index(tables["operators"]["operator"].unique()).get_indexer(rows["operator"]))
    rows = rows[rows["rank"] >= 0].sort_values([*labels, "rank"], kind="stable", ignore_index=True)
    return rows[columns].fillna({"file_id": ""}).astype({"id": "Int64", "bus": "Int64"})


def _with_own_ids(rows: pd.DataFrame, kind: str) -> pd.DataFrame:
    """Name an element by its pandapower table and index, or else by its number in the operator's case."""
    rows = rows[rows["in_service"]]
    if "table" not in rows:
        return rows.assign(element=kind, id=rows[f"own_{kind}"])
    has_table = rows["table"] != ""
    return rows.assign(
        element=rows["table"].where(has_table, kind), id=rows["index"].where(has_table, rows[f"own_{kind}"])
    )


def _with_changes(gen: pd.DataFrame) -> pd.DataFrame:
    """Add what each unit leaves unused: a plant's curtailment, or what a flexible load sheds."""
    kind, low, high = gen["table"] if "table" in gen else pd.Series("", gen.index), gen["p_min_mw"], gen["p_max_mw"]
    draws, unused = kind.isin(("load", "flexible_load")), (high - gen["p_mw"]).clip(lower=0).where(np.isfinite(high))
    is_curtailable = kind.isin(CURTAILABLE) | (low == high) & (high > 0) & ~draws & ~kind.isin((*STORAGE, FLEXIBLE))
    return gen.assign(curtailment_mw=unused.where(is_curtailable), shed_mw=unused.where(draws))


def _controls(controls: pd.DataFrame, branch: pd.DataFrame, bus: pd.DataFrame) -> pd.DataFrame:
    """Return the controls under their operators' numbers. A transformer that the study added keeps the study's."""
    own_bus = controls["bus"].map(bus.drop_duplicates("bus").set_index("bus")["own_bus"])
    own_branch = controls["branch"].map(branch.drop_duplicates("branch").set_index("branch")["own_branch"])
    is_added = (controls["element"] == "branch") & own_branch.isna()
    ids = controls["id"].mask((controls["element"] == "branch") & ~is_added, own_branch)
    return controls.assign(
        element=controls["element"].mask(is_added, "interface transformer"),
        id=ids.mask(controls["element"] == "bus", own_bus),
        bus=own_bus.where(controls["control"] == "shunt"),
    )


def _exchanges(interfaces: pd.DataFrame) -> list[pd.DataFrame]:
    """Return the rows of both sides of each interface. Each side counts its import as positive."""
    rows = interfaces.assign(element="interface", id=interfaces["branch"])
    below = rows.assign(name=rows["parent"], bus=rows["feeder_bus"], vm_pu=rows["feeder_vm_pu"])
    above = rows.assign(operator=rows["parent"], name=rows["operator"], bus=rows["parent_bus"])
    return [below, above.assign(p_mw=0.0 - rows["p_mw"], q_mvar=0.0 - rows["q_mvar"])]
