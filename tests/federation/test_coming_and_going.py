"""A run goes on when agents or the coordinator are killed, and a horizon goes on without a party that is absent."""

import logging
import threading

import pytest

import opfdist
from opfdist.cells.model import CellModel
from tests.federation import grids
from tests.federation.stage import HUB, Stage

LOADS = [0.5, 0.6, 1.0, 0.9, 0.6]


class Cue(logging.Handler):
    """Acts on lines of the coordinator's log, each once."""

    def __init__(self, actions):
        super().__init__()
        self.actions, self.seen, self._log = dict(actions), [], logging.getLogger("opfdist.federation")

    def createLock(self):
        self.lock = None  # an action may wait for a later line

    def emit(self, record):
        self.seen.append(line := record.getMessage())
        for start in [start for start in self.actions if line.startswith(start)]:
            self.actions.pop(start)()

    def __enter__(self):
        self._log.setLevel(logging.INFO)
        self._log.addHandler(self)
        return self

    def __exit__(self, *_):
        self._log.removeHandler(self)
        self._log.setLevel(logging.NOTSET)


def test_a_killed_agent_catches_up_and_the_rounds_go_on(tmp_path):
    parties, boundaries, whole = grids.star(2)
    with Stage(tmp_path, parties, boundaries) as stage:

        def kill_one(row):
            if row.iteration == 3:
                stage.kill("dso1")
                stage.start("dso1")

        results = stage.run(callback=kill_one)
    hub = results[HUB]
    assert hub.objective == pytest.approx(opfdist.solve(method="central", **whole).objective, rel=1e-5)
    assert hub.notes == ("dso1 lost its connection, came back and caught up.",)
    assert hub.history["iteration"].is_unique and results["dso1"].status == "optimal"


def test_an_agent_that_comes_back_with_other_data_gets_another_solve(tmp_path):
    parties, boundaries, _ = grids.star(2)
    heavier, _, whole = grids.star(2, load_mw=4.0)
    parties["dso2"], is_due = heavier["dso2"], [True]
    with Stage(tmp_path, parties, boundaries) as stage:

        def swap(row):
            if row.iteration == 3 and is_due and is_due.pop():
                stage.kill("dso1")
                stage.start("dso1", case=heavier["dso1"]["case"])

        hub = stage.run(callback=swap)[HUB]
    assert hub.objective == pytest.approx(opfdist.solve(method="central", **whole).objective, rel=1e-5)
    assert "came back with other answers" in hub.notes[0]


def test_a_horizon_outlives_its_coordinator_and_an_agent(tmp_path):
    parties, boundaries, whole = grids.star(1, LOADS)
    parties["dso1"]["checkpoint"] = tmp_path / "dso1.state"
    with Stage(tmp_path, parties, boundaries, horizon=3) as stage:
        rounds = []

        def stop_in_the_second_step(row):
            rounds.append(row.iteration)
            return rounds.count(2) == 2

        for name in parties:
            stage.start(name)
        assert stage.call(HUB, callback=stop_in_the_second_step).status == "interrupted"
        stage.kill("dso1")
        stage.start("dso1")
        hub, own = stage.call(HUB), stage.result("dso1")
    assert hub.objective == pytest.approx(opfdist.solve(method="central", horizon=3, **whole).objective, rel=1e-5)
    assert hub.steps["step"].tolist() == [2, 3] and len(hub.boundaries) == len(own.boundaries) == len(LOADS)
    assert own.storage["e_start_mwh"][0] > 2.1 and not parties["dso1"]["checkpoint"].exists()


def test_an_absent_party_keeps_its_exchange_and_joins_later_without_a_rebuild(tmp_path, monkeypatch):
    parties, boundaries, _ = grids.star(2, [0.5, 0.6, 1.0, 0.9, 0.6, 0.7])
    boundaries[1] |= {"held_mw": 1.25, "held_mvar": 0.5}
    built, build = [], CellModel.__init__
    monkeypatch.setattr(
        CellModel, "__init__", lambda self, cells, label: built.append(label) or build(self, cells, label)
    )
    with Stage(tmp_path, parties, boundaries, horizon=2) as stage:
        has_joined, late = threading.Event(), []

        def come():
            late.append(stage.thread("dso2", profile=grids.profile([0.7] * 6)))
            assert has_joined.wait(60)

        cues = {"Step 1": come, "dso2 has joined.": has_joined.set, "Step 2": lambda: stage.kill("dso1")}
        stage.ready(stage.start, "dso1")
        upper = stage.ready(stage.thread, "tso")
        with Cue(cues) as cue:
            hub = stage.call(HUB, wait=2.5)
        upper, late = upper.result(), late[0].result()
    assert hub.status == upper.status == late.status == "optimal", hub.message
    assert hub.steps["absent"].tolist() == ["dso2", "", "dso1", "dso1", "dso1"] and "Waiting for dso2." in cue.seen
    first, second = (rows.reset_index() for _, rows in hub.boundaries.groupby("boundary"))
    assert second[["p_mw", "q_mvar", "is_held"]].iloc[0].tolist() == [pytest.approx(1.25), pytest.approx(0.5), True]
    assert first["p_mw"][2:].tolist() == pytest.approx([first["p_mw"][1]] * 4) and first["is_held"].sum() == 4
    assert built.count("tso") == 1 and len(late.period) == 5 and len(upper.period) == 6
