"""pypowsybl's tables of steps as the Grid's changers. One whose steps follow none of the Grid's laws stays put."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from opfdist.grid.changers import KINDS, Changer
from opfdist.words import listed

_RATIO_TOLERANCE = 1e-4  # files round their steps
_IMPEDANCE_TOLERANCE = 1e-3
_ROUNDING = 1e-12


def branch_changers(network: Any, rows: pd.DataFrame, notes: list[str]) -> dict[str, np.ndarray]:
    """Return the columns `tap_changer` and `phase_shifter`, for rows with pypowsybl's `id` and `side_from`."""
    columns = {KINDS[kind].column: np.full(len(rows), None) for kind in ("tap", "shift")}
    place = {key: at for at, key in enumerate(zip(rows["id"], rows["side_from"], strict=True))}
    outer = rows[rows["table"] == "trafo3w"].groupby("id")["from_bus"].agg(list)
    is_closed, uneven = (rows["is_closed_from"] & rows["is_closed_to"]).to_numpy(), []
    for kind, name in (("tap", "ratio"), ("shift", "phase")):
        taps, steps = (getattr(network, f"get_{name}_tap_changer{end}")().reset_index() for end in ("s", "_steps"))
        positions = taps.set_index(["id", "side"])["tap"].to_dict()
        for (element, side), own in steps.sort_values("position").groupby(["id", "side"]):
            at = place[element, side or "ONE"]
            if len(own) < 2 or not is_closed[at]:
                continue
            changer = _changer(own, positions[element, side], kind)
            if changer is None:
                uneven.append(rows["name"].iat[at])
            elif element in outer:  # as offsets, which stay when a study renumbers the buses
                changer = replace(changer, other_buses=" ".join(str(bus - outer[element][0]) for bus in outer[element]))
            columns[KINDS[kind].column][at] = changer
    if uneven:
        notes.append(f"These transformers have uneven steps, which `control` cannot move: {listed(uneven)}.")
    return columns


def _changer(steps: pd.DataFrame, position: int, kind: str) -> Changer | None:
    """Where a RAW file's ratio lies between two steps, pypowsybl makes it one more step."""
    is_now = (steps["position"] == position).to_numpy()
    choices = [np.ones(len(steps), bool), ~is_now] if len(steps) > 3 else [np.ones(len(steps), bool)]
    found = (changer for is_step in choices for changer in _fitting(steps, is_step, is_now))
    return next((changer for changer in found if not changer.fault(kind)), None)


def _fitting(steps: pd.DataFrame, is_step: np.ndarray, is_now: np.ndarray) -> Iterator[Changer]:
    """Yield each changer that gives the steps' ratios and reactances."""
    at = steps["position"].iat[0] + np.arange(is_step.sum(), dtype=float)

    def span(values: np.ndarray, step: complex) -> tuple[float, float, float]:
        offset = np.argmax(is_now) if is_step.all() else ((values[is_now][0] - values[is_step][0]) / step).real
        return float(at[0] + offset), float(at[0]), float(at[-1])

    degrees = -steps["alpha"].to_numpy() if "alpha" in steps else np.zeros(len(steps))
    ratio, reactance = np.exp(1j * np.radians(degrees)) / steps["rho"].to_numpy(), 1 + steps["x"].to_numpy() / 100
    with np.errstate(all="ignore"):
        size, reactance = np.abs(ratio / ratio[is_now]), reactance / reactance[is_now]
    if _is_near(size, 1) and _is_near(reactance, 1, _IMPEDANCE_TOLERANCE) and (step := _even_step(degrees[is_step])):
        yield Changer("angle", *span(degrees, step), step.real, neutral=float(at[np.argmin(np.abs(degrees[is_step]))]))
    neutral = int(np.argmin(np.abs(ratio[is_step] - 1)))
    for is_at_to_bus, is_inverse in product((False, True), repeat=2):
        winding = (ratio / ratio[is_step][neutral]) ** (1 if is_at_to_bus == is_inverse else -1)
        seen = size**-2 if is_at_to_bus else 1  # a ratio at the to bus scales the impedance that the from bus sees
        if _is_near(reactance, seen, _IMPEDANCE_TOLERANCE) and (step := _even_step(winding[is_step])):
            across = step.imag if abs(step.imag) > _ROUNDING else 0.0
            yield Changer(
                "ratio", *span(winding, step), step.real, across, float(at[neutral]), is_at_to_bus, is_inverse
            )


def switched_shunt(powers: np.ndarray, position: int) -> Changer | None:
    """Return the changer of a shunt that consumes MW + j·(injects Mvar) at positions from 0, if its steps are even."""
    scale = np.abs(powers).max()
    if len(powers) < 2 or not scale or not (step := _even_step(powers / scale) * scale):
        return None
    neutral = float(np.argmin(np.abs(powers)))
    return Changer("power", float(position), 0.0, len(powers) - 1.0, float(step.imag), float(step.real), neutral)


def _even_step(values: np.ndarray) -> complex:
    """Return the step between the values, or 0 if it is uneven."""
    step = complex(values[-1] - values[0]) / (len(values) - 1)
    return step if _is_near(values, values[0] + step * np.arange(len(values))) else 0j


def _is_near(values: np.ndarray, others: Any, tolerance: float = _RATIO_TOLERANCE) -> bool:
    return bool((np.abs(values - others) <= tolerance).all())
