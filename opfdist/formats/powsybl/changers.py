"""pypowsybl's tables of steps as the Grid's tap changers and phase shifters."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from opfdist.grid.changers import KINDS, branch_changer
from opfdist.words import listed

_SIDES = {"": "1", "ONE": "1", "TWO": "2", "THREE": "3"}


def branch_changers(network: Any, rows: pd.DataFrame, notes: list[str]) -> dict[str, np.ndarray]:
    """Return the columns `tap_changer` and `phase_shifter`, for rows with pypowsybl's `id` and `side_from`."""
    columns = {KINDS[kind].column: np.full(len(rows), None) for kind in ("tap", "shift")}
    place = {key: at for at, key in enumerate(zip(rows["id"], rows["side_from"], strict=True))}
    outer = rows[rows["table"] == "trafo3w"].groupby("id")["from_bus"].agg(list)
    is_closed, stuck = (rows["is_closed_from"] & rows["is_closed_to"]).to_numpy(), []
    for kind, name in (("tap", "ratio"), ("shift", "phase")):
        taps, steps = (getattr(network, f"get_{name}_tap_changer{end}")().reset_index() for end in ("s", "_steps"))
        positions = taps.set_index(["id", "side"])["tap"].to_dict()
        for (element, side), own in steps.sort_values("position").groupby(["id", "side"]):
            at = place[element, _SIDES[side]]
            if len(own) < 2 or not is_closed[at]:
                continue
            position, lowest = positions[element, side], own["position"].iat[0]
            now = position - lowest
            ratios, impedances = _step_values(own, now, rows["r"].iat[at], rows["x"].iat[at])
            changer = branch_changer(kind, ratios, impedances, lowest, ratios[now], impedances[now], position=position)
            if changer is None:
                stuck.append(rows["name"].iat[at])
            elif element in outer:  # as offsets, which stay when a study renumbers the buses
                changer = replace(changer, other_buses=" ".join(str(bus - outer[element][0]) for bus in outer[element]))
            columns[KINDS[kind].column][at] = changer
    if stuck:
        notes.append(f"These transformers have steps that change nothing or are unusable, and stay: {listed(stuck)}.")
    return columns


def _step_values(steps: pd.DataFrame, now: int, r: float, x: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the ratio and the impedance at each step. The impedance is r + jx at the step in row `now`."""
    degrees = -steps["alpha"].to_numpy() if "alpha" in steps else np.zeros(len(steps))
    resistance, reactance = (1 + steps[part].to_numpy() / 100 for part in "rx")
    with np.errstate(all="ignore"):
        impedances = r * resistance / (resistance[now] or 1.0) + 1j * x * reactance / reactance[now]
        return np.exp(1j * np.radians(degrees)) / steps["rho"].to_numpy(), impedances
