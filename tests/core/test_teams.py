"""The fused messages of a Newton round, and small agents that compute together."""

import numpy as np
import pyomo.core as pyo
import pytest

import opfdist
from opfdist.methods.newton.side import NewtonSide
from opfdist.methods.newton.team import Team

both = pytest.mark.parametrize("method", ["aladin", "interior-point"])


def test_a_round_takes_under_four_round_trips():
    result = opfdist.solve("case118", "interior-point", regions=4)
    assert (result.status, result.objective) == ("optimal", pytest.approx(129660.695, rel=1e-6))
    assert result.round_trips < 45
    assert np.diff(result.history.round_trips).min() == 3


@pytest.fixture
def team_sizes(monkeypatch):
    sizes, make = [], Team.__init__
    monkeypatch.setattr(Team, "__init__", lambda team, members: sizes.append(len(members)) or make(team, members))
    return sizes


def unlike_feeders():
    study = opfdist.Study("case30")
    for number, (case, scale) in enumerate([("case4_dist", 0.3), ("case22", 1.0), ("case33bw", 0.2)] * 3):
        study.add_feeder(f"f{number}", case, 3 + 3 * number, load_scale=scale * (1 - number / 20))
    return study


@both
def test_a_team_takes_the_same_rounds_as_its_members_alone(method, team_sizes, monkeypatch):
    together = opfdist.solve(unlike_feeders(), method, workers=1)
    assert sorted(team_sizes) == [1, 9]
    monkeypatch.setattr(NewtonSide, "may_join", False)
    alone = opfdist.solve(unlike_feeders(), method, workers=1)
    assert (together.status, together.history.phase.tolist()) == ("optimal", alone.history.phase.tolist())
    assert together.history.objective.tolist() == pytest.approx(alone.history.objective.tolist(), rel=1e-5)
    for column in ("vm_pu", "lam_p"):
        assert together.bus[column].tolist() == pytest.approx(alone.bus[column].tolist(), rel=1e-5)
    assert (together.round_trips, together.floats_sent) == (alone.round_trips, alone.floats_sent)


def test_each_member_takes_its_own_local_step(team_sizes, monkeypatch):
    """The circles differ in size and are far from met, and one agent has nothing to mend."""

    def solve():
        models = [pyo.ConcreteModel() for _ in range(9)]
        for number, model in enumerate(models):
            model.x, model.y = pyo.Var(initialize=0.5), pyo.Var(initialize=4.0, bounds=(0, None))
            curve = model.x**2 + model.y**2 if number else model.x + model.y
            model.circle = pyo.Constraint(expr=curve == 1 + number / 2)
            model.cost = pyo.Objective(expr=(model.x - 2) ** 2 + (model.y - 1) ** 2)
        return opfdist.solve_separable(models, sum(model.x for model in models) == 6, "aladin", workers=1)

    together = solve()
    assert team_sizes[0] == 9
    monkeypatch.setattr(NewtonSide, "may_join", False)
    alone = solve()
    assert together.status == "optimal"
    assert "aladin" in set(together.history.phase)
    assert together.history.phase.tolist() == alone.history.phase.tolist()
    # A member that has converged steps on with the others, so the two agree only as closely as the solves are exact.
    assert together.history.objective.tolist() == pytest.approx(alone.history.objective.tolist(), rel=1e-5)


def test_teams_on_workers_match_central():
    study = opfdist.Study("case30")
    study.add_feeder("f", "case4_dist", list(range(2, 29)), copies=27, load_scale=0.1)
    result = opfdist.solve(study, workers=2)
    assert (result.status, result.objective) == ("optimal", pytest.approx(opfdist.solve(study, "central").objective))


def test_on_a_simulated_network_each_agent_has_its_own_link(team_sizes):
    result = opfdist.solve(unlike_feeders(), link_delay="10ms", workers=1)
    assert set(team_sizes) == {1}
    assert result.simulated_seconds == pytest.approx(0.02 * result.round_trips)
