"""Every number that passes between the coordinator and its agents is counted once, under its purpose."""

from pathlib import Path

import numpy as np
import pytest

import opfdist
from opfdist.problem.local import Entries
from opfdist.runtime.agents import InProcess, count_numbers, count_once

KEYS = ("floats_sent", "floats_setup", "floats_checks", "floats_results")
SOLVES = {
    "aladin": lambda: opfdist.solve("case14", "aladin", regions=2),
    "admm": lambda: opfdist.solve("case9", "admm", regions=2),
    "central": lambda: opfdist.solve("case14", "central"),
    "homes": lambda: opfdist.households(homes=4, batches=2, steps=3, horizon=6),
    "homes, central": lambda: opfdist.households(method="central", homes=4, steps=2, horizon=6),
}


def test_only_numbers_count():
    message = {"a": (1.0, None, "text", np.zeros((2, 3))), "b": [np.array(["x"]), Entries([7, 8], np.zeros(2))]}
    assert count_numbers(message) == 1 + 6 + 2


@pytest.mark.parametrize("name", SOLVES)
def test_the_counts_add_up_to_all_that_the_transport_carries(name, monkeypatch):
    build, deliver, carried = InProcess.build, InProcess.deliver, []

    def watched_build(transport, parts, then):
        carried.append(sum(count_once(part, set()) for part in parts))
        return build(transport, parts, then)

    def watched_deliver(transport, call):
        replies = deliver(transport, call)
        carried.append(count_numbers([dict(call.messages), replies]))
        return replies

    monkeypatch.setattr(InProcess, "build", watched_build)
    monkeypatch.setattr(InProcess, "deliver", watched_deliver)
    result = SOLVES[name]()
    sent, *others = (result.to_dict()[key] for key in KEYS)
    assert sent + sum(others) == sum(carried)
    assert min(others[:2] if name == "homes" else others) > 0  # the check has already fetched the homes' plans
    assert (sent == 0) == name.endswith("central")
    assert (sent, result.round_trips) == tuple(result.history[["floats_sent", "round_trips"]].iloc[-1])


def test_the_counts_are_saved_and_are_unknown_in_older_folders(tmp_path):
    result = opfdist.solve("case9", regions=2, out=tmp_path / "run")
    saved = opfdist.load_result(tmp_path / "run")
    assert all(getattr(saved, key) == getattr(result, key) > 0 for key in (*KEYS, "round_trips"))
    older = opfdist.load_result(Path(__file__).parents[1] / "data" / "stored" / "v1" / "result")
    assert older.floats_sent > 0 and older.floats_setup is None
