"""Says what an infeasible OPF is short of: capacity in an island, or the limits that have to give."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from opfdist.api.layout import Layout
from opfdist.api.relaxed import relaxed_diagnosis, relaxed_limits
from opfdist.engine.formulation import Diagnosis
from opfdist.grid.capacity import Balances, balances
from opfdist.grid.grid import Grid
from opfdist.grid.network import Network
from opfdist.models.region import Customize, apply_customize, build_opf
from opfdist.problem.elastic import SECONDS, Elastic, relax

_GAP = 1e-6  # times the largest bus's size; a smaller gap is left to the solver and its tolerance
_ISLANDS_SHOWN = 3
_BALANCES = ("p_balance", "q_balance")
_PLAUSIBLE_VM = 0.3  # per unit beyond a voltage limit


def capacity_shortage(network: Network, model: str) -> Diagnosis | None:
    """Prove, without a solve, that an island cannot make as much as it needs, or as little. None proves nothing."""
    for across_dclines in (False, True) if len(network.dclines) else (False,):
        sums = balances(network, model, across_dclines)
        gaps = np.maximum(sums.shortage, sums.surplus)
        rows = [
            _gap(network, sums, group)
            for group in np.argsort(-gaps)[: np.count_nonzero(gaps > _GAP * network.buses.size.max())]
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


def diagnose_opf(grid: Grid, network: Network, layout: Layout, deadline: float = np.inf) -> Diagnosis | None:
    """Name the limits that the uncut grid's OPF has to break. None if it is feasible, or the elastic solve fails."""
    elastic = relax_opf(lambda: build_opf(network, layout.model), layout.customize, *slack_weights(network), deadline)
    if elastic is None or not elastic.relaxations:
        return None
    return relaxed_diagnosis(relaxed_limits(grid, network, layout.model, elastic), layout.model)


def relax_opf(
    build: Callable[[], Any], customize: Customize | None, weights: dict[str, float], default: float, deadline: float
) -> Elastic | None:
    """Relax the model that `build` makes. Load goes unserved only if no plausible voltages can carry it."""
    deadline = min(deadline, time.monotonic() + SECONDS)

    def attempt(weights: dict[str, float]) -> Elastic | None:
        if time.monotonic() >= deadline:
            return None
        model = build()
        apply_customize(customize, model)
        return relax(model, weights, default, max(deadline - time.monotonic(), 1e-3))

    def excesses(elastic: Elastic, *names: str) -> list[float]:
        return [abs(r.needed - r.limit) for r in elastic.relaxations if r.component.rpartition(".")[2] in names]

    shedding = attempt(weights)
    if shedding is None or not excesses(shedding, *_BALANCES):
        return shedding
    served = attempt(weights | dict.fromkeys(_BALANCES, np.inf))
    return served if served is not None and max(excesses(served, "vm"), default=0) <= _PLAUSIBLE_VM else shedding


def slack_weights(network: Network) -> tuple[dict[str, float], float]:
    """Return the price of breaking each of the OPF's limits, and that of any other, which is the user's own.

    These count alike: 0.01 pu of voltage, 10 % of a branch's rating, 3° across a branch, and 10 % of a generator's
    mean share of the load. The user's limits give first. A power balance gives last, as that sheds load.
    """
    share = np.abs(network.demand()).sum() / max(len(network.gens), 1)
    power = 1 / share if share > 0 else 1.0
    powers = ("pg", "qg", "p_dcline", "q_dcline_from", "q_dcline_to")
    curves = ("power_factor", "capability_lower", "capability_upper")
    weights = {
        **dict.fromkeys([*powers, *curves], power),
        **dict.fromkeys(_BALANCES, 100 * power),
        **dict.fromkeys(["flow_limit_from", "flow_limit_to"], 0.25),  # two rows, each on the square of the loading
        **dict.fromkeys(["va", "cost_segment"], np.inf),
        "flow_limit": 1.0,
        "angle_limit": 2.0,
        "vm": 10.0,
    }
    return weights, 0.1 * min(power, 1 / network.buses.size.max())
