"""The operating points of several periods as arrays with a row for each period, from which the tables are made."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.results.check import branch_flows, branch_limits, dcline_flows
from opfdist.results.state import State


@dataclass(frozen=True)
class Stack:
    """In per unit. The networks differ only in their loads' power and their generators' limits and costs."""

    networks: Sequence[Network]
    model: str
    state: State
    flows: Array  # complex power into the branches, by end and period
    dcline_flows: Array
    loading: Array  # in percent; NaN where a branch has no rating

    @property
    def network(self) -> Network:
        return self.networks[0]

    def table(self, columns: dict[str, Any]) -> pd.DataFrame:
        """Return the periods' rows one after the other. A column of one dimension is the same in each period."""
        count = len(self.networks)
        rows = np.tile(np.arange(len(next(iter(columns.values())))), count)
        return pd.DataFrame({name: part.ravel() if part.ndim == 2 else part[rows] for name, part in columns.items()})


def stack(networks: Sequence[Network], states: Sequence[State], model: str) -> Stack:
    network = networks[0]
    flows = np.stack([branch_flows(network, state, model) for state in states], axis=1)
    limits = np.stack([branch_limits(network, state) for state in states], axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        loading = np.where(np.isfinite(limits.min(axis=0)), 100 * (np.abs(flows) / limits).max(axis=0), np.nan)
    stacked = State(**{name: np.array([vars(state)[name] for state in states]) for name in vars(states[0])})
    lines = np.stack([dcline_flows(network, state) for state in states], axis=1)
    return Stack(networks, model, stacked, flows, lines, loading)


def column_of(table: pd.DataFrame, ids: Any, name: str) -> Array:
    """Return one of a grid's columns, for the rows with these ids."""
    return table[name].to_numpy()[table.index.get_indexer(ids)]
