"""The one operating point that the plots of a grid show, and its regions' colours."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from opfdist.arrays import Array
from opfdist.engine.result import ResultData
from opfdist.report.plots.style import COLOURS, MUTED, literal


@dataclass(frozen=True)
class Snapshot:
    """The live buses and branches. Of several periods, it is the one with the most generation."""

    bus: pd.DataFrame
    branch: pd.DataFrame
    time: pd.Timestamp | None
    region: Array  # each bus's position in `labels`
    labels: list[object]
    is_peak: bool  # whether it was chosen from several

    def colours(self) -> Array:
        """Return each bus's colour. Where the colours run out, the first region, often the TSO, keeps its own."""
        return np.array(COLOURS)[np.where(self.region > 0, (self.region - 1) % (len(COLOURS) - 1) + 1, 0)]

    def region_handles(self) -> list[Line2D]:
        if len(self.labels) > len(COLOURS):
            return [dot(MUTED, f"{len(self.labels):,} regions; colours repeat")]
        names = [literal(label, 20) if isinstance(label, str) else f"Region {label}" for label in self.labels]
        return [dot(colour, name) for colour, name in zip(COLOURS, names, strict=False)] if len(names) > 1 else []

    def mark_time(self, ax: Axes) -> None:
        if self.time is not None:
            time = f"{self.time:%Y-%m-%d %H:%M}"
            ax.set_xlabel(f"{ax.get_xlabel()}, at " + (f"peak generation ({time})" if self.is_peak else time))


def dot(colour: str, label: str) -> Line2D:
    return Line2D([], [], color=colour, marker="o", markersize=5, linestyle="", label=label)


def take_snapshot(result: ResultData, *more: str) -> Snapshot:
    """`more` names further tables of buses or branches to take in: "internal_bus" and "dcline"."""
    time = None
    if "time" in result.bus:
        generation = result.gen["p_mw"].clip(lower=0).groupby(result.gen["time"], sort=False).sum()
        time = generation.idxmax() if len(generation) else result.bus["time"].iloc[0]

    def rows(name: str, extra: str) -> pd.DataFrame:
        further = [result.tables[extra]] if extra in more and len(result.tables.get(extra, ())) else []
        table = pd.concat([result.tables[name], *further], ignore_index=True)
        return table if time is None else table[table["time"] == time]

    bus, branch = rows("bus", "internal_bus"), rows("branch", "dcline")
    bus = bus[bus["vm_pu"].notna()]
    region, labels = pd.factorize(bus["region"], sort=bus["region"].dtype.kind in "iuf", use_na_sentinel=False)
    is_peak = time is not None and result.bus["time"].nunique() > 1
    return Snapshot(bus, branch[branch["in_service"].astype(bool)], time, region, list(labels), is_peak)
