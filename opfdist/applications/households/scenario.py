"""A fleet's inputs, cut to the stretch of time that a closed loop needs.

They are read from the user's files, or made up from a seed. Nothing in a synthetic fleet is measured.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from opfdist.applications.households.options import FleetOptions
from opfdist.arrays import Array
from opfdist.errors import InputError, suggest
from opfdist.formats.homes.batteries import default_batteries, read_batteries
from opfdist.formats.homes.net_load import HomeFinder, NetLoad, read_net_load
from opfdist.formats.tables.records import MAX_CELLS
from opfdist.formats.tables.times import TimeError, parse_times
from opfdist.grid.batteries import Batteries

SYNTHETIC_HOMES = 100
_LARGEST_KW = 1e9

STEP_HOURS = 0.5
FIRST_DAY = pd.Timestamp("2030-01-01")
_HOURS = np.arange(STEP_HOURS / 2, 24, STEP_HOURS)[:, None]


@dataclass(frozen=True)
class Scenario:
    """Loads are in kW, as times × homes. Step 0 is the first to be planned."""

    name: str
    homes: list[str]
    batteries: Batteries
    times: pd.DatetimeIndex  # of every step that a plan covers
    step_hours: float
    horizon: int
    past: Array  # the T − 1 steps before step 0
    net: Array  # what happens in each step that is applied
    forecast: Array  # for each of `times`
    notes: tuple[str, ...]

    @property
    def steps(self) -> int:
        return len(self.net)

    @cached_property
    def _totals(self) -> tuple[Array, Array]:
        return np.append(self.past.sum(axis=1), self.net.sum(axis=1)), self.forecast.sum(axis=1)

    def outlook(self, step: int) -> tuple[Array, Array]:
        """Return the forecast total Σᵢwᵢ over a step's horizon, and the reference W: its mean over the last T steps.

        The mean takes what has happened before the step, and the forecast from then on.
        """
        (happened, forecast), horizon = self._totals, self.horizon
        ahead = forecast[step : step + horizon]
        series = np.append(happened[step : step + horizon - 1], ahead)
        return ahead, np.convolve(series, np.full(horizon, 1 / horizon), "valid")


def read_scenario(net: Any, options: FleetOptions) -> Scenario:
    horizon = options.horizon
    if net is not None and options.seed is not None:
        raise InputError("seed is for the synthetic example, which runs when no net load is given.")
    load = _synthetic(options) if net is None else read_net_load(net)
    count = options.homes or len(load.homes)
    if count > len(load.homes):
        raise InputError(f"{load.source} has {len(load.homes)} homes, not the {count} that were asked for.")
    homes, (batteries, notes) = load.homes[:count], _batteries(load, count, options, synthetic=net is None)
    first = horizon - 1 if options.start is None else _row_of_start(load, options.start, horizon)
    if options.forecast is None:
        forecast, ahead = load, first
    else:
        _require_rows(load, first, 1, f"a horizon of {horizon}")
        forecast = read_net_load(options.forecast, "The forecast")
        ahead = _row_in_forecast(forecast, load, first)
    available = min(len(load.times) - first, len(forecast.times) - ahead - horizon + 1)
    steps = options.steps or max(1, min(round(24 / load.step_hours), available))
    purpose = f"{steps} step{'s' if steps > 1 else ''} with a horizon of {horizon}"
    _require_rows(forecast, ahead, steps + horizon - 1, purpose)
    _require_rows(load, first, steps, purpose)
    return Scenario(
        name=load.source,
        homes=homes,
        batteries=batteries,
        times=forecast.times[ahead : ahead + steps + horizon - 1],
        step_hours=load.step_hours,
        horizon=horizon,
        past=_window(load, homes, first - horizon + 1, horizon - 1),
        net=_window(load, homes, first, steps),
        forecast=_window(forecast, homes, ahead, steps + horizon - 1),
        notes=tuple(dict.fromkeys([*load.notes, *forecast.notes, *notes])),
    )


def _synthetic(options: FleetOptions) -> NetLoad:
    hours = 0 if options.start is None else (_parse_start(options.start).tz_localize(None) - FIRST_DAY).days * 24
    rows = max(round(hours / STEP_HOURS), 0) + 48 + 2 * options.horizon + (options.steps or 48)
    return synthetic_load(options.homes or SYNTHETIC_HOMES, rows, options.seed or 0)


def _batteries(load: NetLoad, count: int, options: FleetOptions, synthetic: bool) -> tuple[Batteries, list[str]]:
    if options.batteries is None:
        if synthetic:
            return synthetic_batteries(count, options.seed or 0), ["The batteries are synthetic too."]
        return default_batteries(count), []
    batteries = read_batteries(options.batteries, load.homes).take(slice(count))
    without = int((batteries.capacity_kwh == 0).sum())
    if without == count:
        raise InputError("By the battery table, none of these homes has a battery, so there is nothing to control.")
    return batteries, [f"Homes without a battery: {without} of {count}."] if without else []


def _parse_start(start: Any) -> pd.Timestamp:
    try:
        return parse_times([str(start)])[0]
    except TimeError as error:
        raise InputError(f"The start {str(start)[:60]!r} {error}.") from None


def _row_of_start(load: NetLoad, start: Any, horizon: int) -> int:
    time, times = _parse_start(start), load.times
    rows = np.flatnonzero((times if time.tz else times.tz_localize(None)) == time)
    if not rows.size:
        raise InputError(f"{load.source} has no step at the start, {time}. It runs from {times[0]} to {times[-1]}.")
    if rows[0] < horizon - 1:
        raise InputError(
            f"{load.source}: the series is too short before the start, {time}. With a horizon of {horizon}, the "
            f"reference needs {horizon - 1} earlier steps, and there are {rows[0]}."
        )
    return int(rows[0])


def _row_in_forecast(forecast: NetLoad, load: NetLoad, first: int) -> int:
    if forecast.step_hours != load.step_hours:
        raise InputError(
            f"{forecast.source} has steps of {forecast.step_hours:g} h, but those of the net load are "
            f"{load.step_hours:g} h."
        )
    if (forecast.times.tz is None) != (load.times.tz is None):
        raise InputError(f"{forecast.source} and the net load must both have UTC offsets, or both have none.")
    rows = np.flatnonzero(forecast.times == load.times[first])
    if not rows.size:
        raise InputError(
            f"{forecast.source} has no row for the first step, {load.times[first]}. It runs from {forecast.times[0]} "
            f"to {forecast.times[-1]}."
        )
    return int(rows[0])


def _require_rows(load: NetLoad, first: int, count: int, purpose: str) -> None:
    if len(load.times) < first + count:
        raise InputError(
            f"{load.source}: the series is too short for {purpose}. It has {len(load.times)} times, and needs "
            f"{first + count}: {first} before the first step, and {count} from then on."
        )


def _window(load: NetLoad, homes: list[str], first: int, count: int) -> Array:
    positions = list(map(HomeFinder(load.homes).position, homes))
    for home, position in zip(homes, positions, strict=True):
        if position is None:
            raise InputError(f"{load.source} has no home {home[:60]!r}.{suggest(home[:60], load.homes[:1000])}")
    kw = load.kw[first : first + count, np.array(positions)]
    for row, column in np.argwhere(~(np.abs(kw) < _LARGEST_KW))[:1]:
        home, time, value = homes[column][:60], load.times[first + row], kw[row, column]
        if not np.isnan(value):
            raise InputError(f"{load.source}: the net load of {home} at {time}, {value:g} kW, is too large.")
        raise InputError(
            f"{load.source}: the values of customer {home} are missing on {time:%Y-%m-%d}, which has no GC or no GG "
            "row. Remove that customer, or choose another start."
        )
    return kw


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
