"""The warm-start state as plain arrays, which need no pickle."""

import json
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import WarmStart
from opfdist.problem.local import Entries, Solution


def state_to_arrays(state: WarmStart) -> dict[str, Array]:
    """Return the `prices`, all other `values` in one row, and the `layout` that names those, as the bytes of JSON."""
    key_sets: dict[tuple[Any, ...], int] = {}  # components and agents share most of their index sets
    agents, values = [], [np.zeros(0)]
    for solution in state.solutions:
        components = []
        for kind in fields(Solution):
            for name, entries in getattr(solution, kind.name).items():
                components.append([kind.name, name, key_sets.setdefault(tuple(entries.keys), len(key_sets))])
                values.append(entries.values)
        agents.append(components)
    layout = json.dumps({"keys": list(key_sets), "agents": agents}, default=_plain_key, separators=(",", ":"))
    return {
        "prices": np.asarray(state.prices, float),
        "values": np.concatenate(values),
        "layout": np.frombuffer(layout.encode(), np.uint8),
    }


def state_from_arrays(arrays: Mapping[str, Array]) -> WarmStart:
    layout, values = json.loads(arrays["layout"].tobytes()), arrays["values"]
    key_sets = [[_hashable(key) for key in keys] for keys in layout["keys"]]
    solutions, start = [], 0
    for components in layout["agents"]:
        kinds: dict[str, dict[str, Entries]] = {kind.name: {} for kind in fields(Solution)}
        for kind, name, number in components:
            keys = key_sets[number]
            kinds[kind][name] = Entries(keys, values[start : start + len(keys)])
            start += len(keys)
        solutions.append(Solution(**kinds))
    if start != len(values):
        raise ValueError(f"{len(values)} values for {start} entries")
    return WarmStart(solutions, arrays["prices"])


def _plain_key(key: Any) -> Any:
    """An index that JSON cannot hold becomes its text. That entry then starts cold."""
    return key.item() if isinstance(key, np.generic) else str(key)


def _hashable(key: Any) -> Any:
    return tuple(map(_hashable, key)) if isinstance(key, list) else key
