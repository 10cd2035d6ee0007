"""The table `shed`, which lists the soft limits that are passed, and the totals of a run."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.cells.cell import Cell
from opfdist.models.component import Snapshot, unit_scale
from opfdist.opf.case import Case
from opfdist.results.tables import with_identity

COLUMNS = ("element", "id", "kind", "amount", "unit", "cost")
_TOTALS = {"shed": "shed_mw", "curtailed": "curtailment_mw", "overload": "overload_mva"}
ADDITIVE = ("losses_mw", "losses_mwh", "generation_cost", *_TOTALS.values(), *(f"{name}h" for name in _TOTALS.values()))


def shed_table(case: Case, cells: Sequence[Cell], seen: Sequence[Snapshot]) -> pd.DataFrame | None:
    """Return a row for each element that passes a soft limit, with its cost over the period. None without any."""
    rows, homes, is_soft = [], [], False
    for cell, snapshot in zip(cells, seen, strict=True):
        for violation in (each for component in cell.components for each in component.soft_violations(snapshot)):
            network, is_soft = snapshot.network, True
            chosen = np.flatnonzero(violation.is_real(network) & snapshot.is_own(violation.element))
            amounts = violation.amounts[chosen] * unit_scale(violation.unit, network.base_mva)
            costs = cell.weight * np.broadcast_to(violation.price, len(violation.amounts))[chosen] * amounts
            numbers = network.table(violation.element).id[chosen]
            for number, amount, cost in zip(numbers.tolist(), amounts.tolist(), costs.tolist(), strict=True):
                rows.append((violation.element, number, violation.kind, amount, violation.unit, cost))
            homes += [cell] * len(chosen)
    if not is_soft:
        return None
    table = pd.DataFrame(rows, columns=list(COLUMNS)).astype({"id": int, "amount": float, "cost": float})
    shares = np.array([cell.probability * cell.is_shown for cell in homes])  # in the totals
    hours = shares * [cell.weight for cell in homes]
    table = case.labelled(with_identity(case.grid, table.assign(share=shares, hours=hours)), homes)
    return table.sort_values([*case.labels(cells[0]), "element", "id", "kind"], ignore_index=True)


def totals(
    case: Case, hours: Array, seen: Sequence[Snapshot], shed: pd.DataFrame | None, has_periods: bool
) -> dict[str, float]:
    """Return the mean losses, shedding, curtailment and overload in MW or MVA, and over periods their energies too."""
    energies = {"losses_mw": float(hours @ [snapshot.losses() for snapshot in seen]) * case.network.base_mva}
    if shed is not None:
        energy = shed["amount"] * shed["hours"]
        energies |= {key: float(energy[shed["kind"] == kind].sum()) for kind, key in _TOTALS.items()}
    found = {key: energy / hours.sum() for key, energy in energies.items()}
    return found | ({f"{key}h": energy for key, energy in energies.items()} if has_periods else {})
