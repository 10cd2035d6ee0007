"""The operating points of several cells as arrays with a row for each cell, from which the tables are made."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.models.component import State
from opfdist.models.components.costs import costs_by_bus
from opfdist.models.components.dclines import dcline_flows
from opfdist.models.forms.base import Form, branch_limits


@dataclass(frozen=True)
class Stack:
    """In per unit. The networks differ only in their loads' power and their generators' limits and costs."""

    networks: Sequence[Network]
    form: Form
    states: Sequence[State]
    state: State  # with a row for each cell
    flows: Array  # complex power into the branches, by end and cell
    dcline_flows: Array
    loading: Array  # in percent; NaN where a branch has no rating

    @property
    def network(self) -> Network:
        return self.networks[0]

    @cached_property
    def costs(self) -> Array:
        """Return the hourly cost at each bus."""
        has_q = "q" in self.form.powers
        return np.array([costs_by_bus(*pair, has_q) for pair in zip(self.networks, self.states, strict=True)])

    def table(self, columns: dict[str, Any]) -> pd.DataFrame:
        """Return the cells' rows one after the other. A column of one dimension is the same in each cell."""
        count = len(self.networks)
        rows = np.tile(np.arange(len(next(iter(columns.values())))), count)
        return pd.DataFrame(
            {name: part.flatten() if part.ndim == 2 else part[rows] for name, part in columns.items()}, copy=False
        )


def stack(networks: Sequence[Network], states: Sequence[State], form: Form) -> Stack:
    network, pairs = networks[0], list(zip(networks, states, strict=True))
    flows = np.stack([form.branch_flows(own, state) for own, state in pairs], axis=1)
    limits = np.stack([branch_limits(own, state) for own, state in pairs], axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        loading = np.where(np.isfinite(limits.min(axis=0)), 100 * (np.abs(flows) / limits).max(axis=0), np.nan)
    shared = set.intersection(*(set(vars(state)) for state in states))
    stacked = State(**{name: np.array([vars(state)[name] for state in states]) for name in shared})
    lines = np.stack([dcline_flows(network, state) for state in states], axis=1)
    return Stack(networks, form, states, stacked, flows, lines, loading)


def column_of(table: pd.DataFrame, ids: Any, name: str) -> Array:
    """Return one of a grid's columns, for the rows with these ids."""
    return table[name].to_numpy()[table.index.get_indexer(ids)]
