"""A SimBench grid's own profiles: quarter-hours of 2016, in German local time."""

import re
from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.formats.pandapower import reader
from opfdist.grid.grid import Grid
from opfdist.grid.periods.profile import Profile
from opfdist.grid.study.members import Origin

_DATE = r"(\d{4}(?:-\d\d){0,2})"  # a year, a month or a day
_REQUEST = re.compile(rf"simbench(?::{_DATE}(?:\.\.{_DATE})?)?", re.IGNORECASE)
_ZONE = "Europe/Berlin"
# For each of pandapower's tables: the sets of profiles that it draws on, and its sign as consumption.
_SOURCES = {
    "load": (("load",), 1),
    "storage": (("storage",), 1),
    "sgen": (("renewables", "powerplants"), -1),
    "gen": (("renewables", "powerplants"), -1),
}


def asks_for_simbench(profile: Any) -> bool:
    return isinstance(profile, str) and profile.lower().partition(":")[0] == "simbench"


def has_profiles(origin: Origin | None) -> bool:
    return origin is not None and bool(origin.net.get("profiles"))


def simbench_net(grid: Grid) -> Any:
    """Return the pandapower net, with its profiles, that a grid was read from or is named after."""
    if grid.origin is None and grid.name.lower().startswith("simbench:"):
        return reader.named_net(grid.name)
    if grid.origin is None or not has_profiles(grid.origin):
        raise InputError(
            "The profile `simbench` needs a case that has SimBench's profiles: "
            "a name such as simbench:1-MV-rural--0-sw, or a net from simbench.get_simbench_net."
        )
    return grid.origin.net


def simbench_profile(
    request: str, net: Any, grid: Grid, load_scale: float = 1.0, generation_scale: float = 1.0
) -> Profile:
    """`request` is `simbench` for the first day, or names a day, a month, a year or a range of them.

    Fixed elements follow their profile. For a controllable one it is the availability, but storage is left free.
    The scales are a feeder's, by which the grid's fixed powers differ from the net's.
    """
    times = _times(net.profiles["load"]["time"])
    rows = _chosen(request, times)
    profile = Profile.flat(grid, times[rows], (times[1] - times[0]).total_seconds() / 3600)
    for table, (sets, sign) in _SOURCES.items():
        frames = [net.profiles.get(name, pd.DataFrame()) for name in sets]  # a set that no element uses has no rows
        shapes = pd.concat([frame.reset_index(drop=True).reindex(rows) for frame in frames], axis=1)
        p_suffix = "_pload" if table == "load" else ""
        scale = {"load": load_scale, "sgen": generation_scale}.get(table, 1.0)
        for position, (name, p_mw) in _profiled(grid.load, net, table).items():
            profile.load.real[:, position] = sign * scale * p_mw * _shape(shapes, name + p_suffix, table)
            if table == "load":
                profile.load.imag[:, position] *= _shape(shapes, name + "_qload", table)
        if table != "storage":
            for position, (name, p_mw) in _profiled(grid.gen, net, table).items():
                size = p_mw * (scale if grid.gen["own_id"].iat[position] < 0 else 1.0)  # a feeder made it curtailable
                profile.limit(grid, position, np.maximum(size * _shape(shapes, name + p_suffix, table), 0.0))
    return profile


def _times(texts: pd.Series) -> pd.DatetimeIndex:
    """The rows are evenly spaced, though their labels skip and repeat an hour when the clocks change."""
    first, second = pd.to_datetime(texts.iloc[:2], format="%d.%m.%Y %H:%M")
    return pd.date_range(first, periods=len(texts), freq=second - first, tz=_ZONE)


def _chosen(request: str, times: pd.DatetimeIndex) -> Array:
    match, days = _REQUEST.fullmatch(request.strip()), times.tz_localize(None).to_numpy().astype("datetime64[D]")
    try:
        if match is None:
            raise ValueError(request)
        first = np.datetime64(match[1] or days[0]).astype("datetime64[D]")
        last = (np.datetime64(match[2] or match[1] or days[0]) + 1).astype("datetime64[D]") - 1
    except ValueError:
        forms = "simbench, simbench:2016, simbench:2016-06, simbench:2016-06-21 or simbench:2016-06-21..2016-06-27"
        raise InputError(f"The profile {request!r} names no day. Write {forms}.") from None
    if not days[0] <= first <= last <= days[-1]:
        raise InputError(f"The profile {request!r} needs days in rising order, from {days[0]} to {days[-1]}.")
    return np.flatnonzero((days >= first) & (days <= last))


def _profiled(rows: pd.DataFrame, net: Any, table: str) -> dict[int, tuple[str, float]]:
    """Return the profile's name and the scaled P of each of the Grid's rows that came from this table with one."""
    positions = np.flatnonzero(rows["table"] == table)
    if "profile" not in net[table]:
        return {}
    given = net[table].loc[rows["index"].iloc[positions]]
    powers = given["p_mw"] * given["scaling"]
    return {
        position: (name, p_mw)
        for position, name, p_mw in zip(positions.tolist(), given["profile"], powers, strict=True)
        if isinstance(name, str) and name
    }


def _shape(shapes: pd.DataFrame, name: str, table: str) -> Array:
    if name not in shapes:
        raise InputError(f"The {table} table names the profile {name!r}, which net.profiles does not hold.")
    values: Array = shapes.loc[:, [name]].to_numpy()[:, 0].astype(float)
    if not np.isfinite(values).all():
        raise InputError(f"The profile {name!r} in net.profiles has an empty value on the chosen days.")
    return values
