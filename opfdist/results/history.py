"""Joins the histories of a closed loop's steps."""

from collections.abc import Sequence

import pandas as pd

from opfdist.results.result import ResultData

_RUNNING_TOTALS = ("iteration", "seconds", "floats_sent", "floats_to_agents", "floats_from_agents", "round_trips")


def joined_history(steps: Sequence[ResultData]) -> pd.DataFrame:
    """Return all rounds, with their `step` counted from 1, and totals that run on from one step to the next."""
    tables: list[pd.DataFrame] = []
    totals = dict.fromkeys(_RUNNING_TOTALS, 0)
    for number, step in enumerate(steps, 1):
        if step.iterations or not tables:
            table = step.history.assign(**{name: step.history[name] + total for name, total in totals.items()})
            tables.append(table.assign(step=number))
            totals = {name: table[name].max() for name in totals}
    return pd.concat(tables, ignore_index=True)
