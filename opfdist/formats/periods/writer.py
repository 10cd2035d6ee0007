"""One region's share of a profile and of the ramp limits, as the tables that the readers take."""

import numpy as np
import pandas as pd

from opfdist.formats.periods.series import series_columns
from opfdist.grid.grid import Grid
from opfdist.grid.periods.names import labels
from opfdist.grid.periods.profile import Profile, RampLimits


def profile_table(profile: Profile, whole: Grid, region: Grid) -> pd.DataFrame:
    """Return a column in MW, Mvar or as a price for each of the region's elements that the profile changes."""
    columns = {"time": [time.isoformat(" ") for time in profile.times]}
    for label, (number, load) in zip(labels(region, region.load), region.load.iterrows(), strict=True):
        power = profile.load[:, whole.load.index.get_loc(number)]
        if (power != complex(load["p_mw"], load["q_mvar"])).any():
            power = -power if load["table"].endswith("sgen") else power
            columns |= {f"{label}_mw": power.real.tolist(), f"{label}_mvar": power.imag.tolist()}
    for label, (number, gen) in zip(labels(region, region.gen), region.gen.iterrows(), strict=True):
        at = whole.gen.index.get_loc(number)
        limits = np.array([profile.p_min[:, at], profile.p_max[:, at]])
        if (np.array([gen["p_min_mw"], gen["p_max_mw"]]) != limits.T).any():
            columns[f"{label}_mw"] = np.abs(limits).max(axis=0).tolist()
        if profile.has_own_price[at]:
            columns[f"price_{label}"] = profile.price[:, at].tolist()
    return pd.DataFrame({**columns, **series_columns(profile.series, region)})


def ramp_table(limits: RampLimits, whole: Grid, region: Grid) -> pd.DataFrame:
    """Return a row for each generator whose limits are not the case's own, in the sign of the user's table."""
    at, sign = whole.gen.index.get_indexer(region.gen.index), region.gen["sign"].to_numpy()
    up, down = limits.up_mw_per_h[at], limits.down_mw_per_h[at]
    table = pd.DataFrame(
        {
            "gen": region.gen.index,
            "up_mw_per_h": np.where(sign > 0, up, down),
            "down_mw_per_h": np.where(sign > 0, down, up),
            "initial_mw": sign * limits.initial_mw[at],
            "initial_mvar": sign * limits.initial_mvar[at],
        }
    )
    from_case = region.gen["ramp_mw_per_h"].to_numpy()
    return table[(up != from_case) | (down != from_case) | table[["initial_mw", "initial_mvar"]].notna().any(axis=1)]
