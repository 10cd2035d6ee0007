"""A synthetic fleet: made-up load, PV and batteries from a seed. Nothing here is measured."""

import math

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.formats.csv.records import MAX_CELLS
from opfdist.formats.homes.net_load import NetLoad
from opfdist.grid.batteries import Batteries

STEP_HOURS = 0.5
FIRST_DAY = pd.Timestamp("2030-01-01")
_HOURS = np.arange(STEP_HOURS / 2, 24, STEP_HOURS)[:, None]


def synthetic_load(homes: int, rows: int, seed: int) -> NetLoad:
    """Return at least `rows` half hours. More rows leave the earlier ones as they are.

    Each home has a base load, a morning and an evening peak, and noise. Six in ten have PV, under a shared sky.
    """
    if rows * homes > MAX_CELLS:
        raise InputError(f"{homes:,} synthetic homes over {rows:,} steps make more than {MAX_CELLS:,} values.")
    uniform = np.random.default_rng([seed, 0]).uniform
    usual = uniform(0.2, 0.5, homes)
    for height, hour, width in ((0.7, 7.5, 1.0), (1.2, 19.0, 2.0)):
        usual = usual + height * uniform(0.4, 1.2, homes) * _bell(hour + uniform(-1, 1, homes), width)
    pv = (uniform(size=homes) < 0.6) * uniform(0.7, 1.6, homes) * np.maximum(np.cos((_HOURS - 12.5) * np.pi / 13), 0)
    days = []
    for day in range(math.ceil(rows / len(_HOURS))):
        random = np.random.default_rng([seed, 1, day])
        days.append(usual * random.lognormal(-0.045, 0.3, usual.shape) - random.uniform(0.3, 1) * pv)
    kw = np.round(np.concatenate(days), 3)
    times = pd.date_range(FIRST_DAY, periods=len(kw), freq=pd.Timedelta(hours=STEP_HOURS))
    note = f"The load and PV are synthetic, from seed {seed}. They are not measurements."
    return NetLoad("synthetic", times, STEP_HOURS, [f"synthetic{n + 1}" for n in range(homes)], kw, (note,))


def synthetic_batteries(homes: int, seed: int) -> Batteries:
    """Return batteries that scatter about the default one. No two are alike."""
    uniform = np.random.default_rng([seed, 2]).uniform
    capacity = uniform(1, 3, homes)
    return Batteries(
        capacity_kwh=capacity,
        initial_kwh=capacity * uniform(0.2, 0.8, homes),
        charge_kw=uniform(0.3, 0.7, homes),
        discharge_kw=uniform(0.3, 0.7, homes),
        retention=uniform(0.985, 0.995, homes),
        charge_efficiency=uniform(0.92, 0.98, homes),
        discharge_efficiency=uniform(0.92, 0.98, homes),
    )


def _bell(centre: Array, width: float) -> Array:
    distance = (_HOURS - centre + 12) % 24 - 12
    return np.asarray(np.exp(-((distance / width) ** 2) / 2))
