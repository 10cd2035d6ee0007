"""The independent simulation of the batteries, and the tables and figures of a fleet's closed loop."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.grid.batteries import Batteries
from opfdist.words import counted

_OVERLAP = 1e-3  # of a battery's rating; less than this is the solver's tolerance


@dataclass(frozen=True)
class Moves:
    """What the batteries do, as times × homes."""

    charge_kw: Array  # u⁺ ≥ 0
    discharge_kw: Array  # u⁻ ≤ 0
    stored_kwh: Array  # at the end of the step

    def exchange_kw(self, batteries: Batteries) -> Array:
        return self.charge_kw + batteries.discharge_efficiency * self.discharge_kw


def worst_violation(batteries: Batteries, initial_kwh: Array, moves: Moves, step_hours: float) -> float:
    """Run the batteries through the moves, without the Pyomo model.

    Return the most by which a limit is broken, or the reported charge is off: in kW, kWh or shares of a step.
    """
    stored, faults = initial_kwh, [0.0]
    for charge, discharge, reported in zip(moves.charge_kw, moves.discharge_kw, moves.stored_kwh, strict=True):
        stored = batteries.retention * stored + step_hours * (batteries.charge_efficiency * charge + discharge)
        busy = charge / batteries.charge_kw - discharge / batteries.discharge_kw
        excesses = (-charge, discharge, busy - 1, -stored, stored - batteries.capacity_kwh, np.abs(stored - reported))
        faults.append(float(np.max(excesses)))
    return float(np.max(faults)) + 0.0


def charging_at_once(batteries: Batteries, moves: Moves, step_hours: float) -> list[str]:
    """Return a note if homes charge and discharge in the same step.

    The loss is what they draw beyond the one-way move that leaves the same charge: (1/β − γ)·min(βu⁺, −u⁻)·τ.
    """
    cycled_kw = np.minimum(batteries.charge_efficiency * moves.charge_kw, -moves.discharge_kw)
    found = cycled_kw > _OVERLAP * np.minimum(batteries.charge_kw, batteries.discharge_kw)
    if not found.any():
        return []
    lost_kw = cycled_kw * (1 / batteries.charge_efficiency - batteries.discharge_efficiency)
    return [
        f"Batteries charge and discharge at once in {found.any(axis=1).sum()} of {counted(len(found), 'step')}, in "
        f"{counted(found.any(axis=0).sum(), 'home')}, which loses {lost_kw[found].sum() * step_hours:.3g} kWh. Wasting "
        "energy flattens the demand there; a larger home_weight makes it rarer."
    ]


def energy_lost_kwh(batteries: Batteries, moves: Moves, step_hours: float) -> float:
    """Return what the batteries take from their homes, less what they give back and what their charge gains."""
    gained = moves.stored_kwh[-1] - batteries.initial_kwh
    return float(moves.exchange_kw(batteries).sum() * step_hours - gained.sum())


def batteries_table(homes: Sequence[str], batteries: Batteries) -> pd.DataFrame:
    return pd.DataFrame({"home": np.array(homes, object), **vars(batteries)})


def homes_table(
    times: pd.DatetimeIndex, homes: Sequence[str], net_kw: Array, moves: Moves, batteries: Batteries
) -> pd.DataFrame:
    columns = {"net_kw": net_kw, "demand_kw": net_kw + moves.exchange_kw(batteries), **vars(moves)}
    labels = {"time": times.repeat(len(homes)), "home": np.tile(np.array(homes, object), len(times))}
    return pd.DataFrame(labels | {name: values.ravel() for name, values in columns.items()})


def fleet_table(
    times: pd.DatetimeIndex, net_kw: Array, reference_kw: Array, moves: Moves, batteries: Batteries
) -> pd.DataFrame:
    """Return the sums over all homes. `net_kw` is one already."""
    return pd.DataFrame(
        {
            "time": times,
            "net_kw": net_kw,
            "demand_kw": net_kw + moves.exchange_kw(batteries).sum(axis=1),
            "reference_kw": reference_kw,
            "stored_kwh": moves.stored_kwh.sum(axis=1),
        }
    )


def metrics_table(fleet: pd.DataFrame) -> pd.DataFrame:
    without, controlled = (_metrics(fleet[column].to_numpy()) for column in ("net_kw", "demand_kw"))
    return pd.DataFrame({"metric": list(without), "uncontrolled": without.values(), "controlled": controlled.values()})


def _metrics(total_kw: Array) -> dict[str, float]:
    """The peak-to-average ratio has no meaning where the fleet exports on average."""
    peak, mean = float(total_kw.max()), float(total_kw.mean())
    return {
        "peak_kw": peak,
        "peak_to_average": peak / mean if mean > 0 else math.nan,
        "variance_kw2": float(total_kw.var()),
    }
