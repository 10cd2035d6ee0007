"""Proves, without a solve, that an island cannot make as much as it needs, or as little."""

from typing import Any

import numpy as np
import pandas as pd

from opfdist.engine.formulation import Diagnosis
from opfdist.grid.capacity import Balances, balances
from opfdist.grid.network import Network
from opfdist.models.forms.base import Form

_GAP = 1e-6  # times the largest bus's size; a smaller gap is left to the solver and its tolerance
_ISLANDS_SHOWN = 3


def smallest_gap(network: Network) -> float:
    return _GAP * float(network.buses.size.max())


def capacity_shortage(network: Network, form: Form) -> Diagnosis | None:
    """Return a diagnosis if some island cannot balance its active power. None does not mean that all can."""
    for across_dclines in (False, True) if len(network.dclines) else (False,):
        sums = balances(network, form.is_linear, across_dclines)
        gaps = np.maximum(sums.shortage, sums.surplus)
        rows = [
            _gap(network, sums, group) for group in np.argsort(-gaps)[: np.count_nonzero(gaps > smallest_gap(network))]
        ]
        if rows:
            place = "the island of bus {bus}" + (" and those that DC lines join to it" if across_dclines else "")
            opening = "The" if len(gaps) == 1 else f"In {place}, the"
            sentences = [f"{opening.format(**row)} {_gap_in_words(row)}." for row in rows[:_ISLANDS_SHOWN]]
            if len(rows) > _ISLANDS_SHOWN:
                sentences.append(f"The table capacity lists all {len(rows)} islands that cannot balance.")
            return Diagnosis(" ".join(sentences), {"capacity": pd.DataFrame(rows)})
    return None


def _gap(network: Network, sums: Balances, group: int) -> dict[str, Any]:
    """One group's balance in MW, with each term at the end of its range that helps most."""
    is_short, members = bool(sums.shortage[group] > 0), network.buses.id[sums.group == group]
    powers = {
        "load_mw": sums.load,
        "losses_mw": sums.losses[int(not is_short)],
        "generation_mw": sums.generation[int(is_short)],
        "import_mw": sums.imports[int(is_short)],
        "gap_mw": sums.shortage if is_short else sums.surplus,
    }
    row = {"bus": members.min(), "buses": len(members), "cause": "shortage" if is_short else "surplus"}
    return row | {name: power[group] * network.base_mva for name, power in powers.items()}


def _gap_in_words(row: dict[str, Any]) -> str:
    is_short = row["cause"] == "shortage"
    taken, given = ("least", "most") if is_short else ("most", "least")
    words = f"load is {row['load_mw']:.7g} MW"
    if row["losses_mw"]:
        words += f" and shunts and branches take at {taken} {row['losses_mw']:.4g} MW"
    words += f", but the generators {'can' if is_short else 'must'} supply at {given} {row['generation_mw']:.7g} MW"
    if row["import_mw"]:
        words += f" and DC lines bring at {given} {row['import_mw']:.7g} MW"
    return f"{words}: {row['gap_mw']:.6g} MW {'short' if is_short else 'too much'}"
