"""The safeguards and options of aladin and interior-point."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.core as pyo
import pytest

import opfdist
from opfdist.methods.monitor import Monitor
from opfdist.methods.newton.coordinator import Coordinator
from opfdist.methods.newton.side import NewtonSide
from opfdist.runtime.agents import Traffic

try:
    import pymetis
except ImportError:
    pymetis = None

both = pytest.mark.parametrize("method", ["aladin", "interior-point"])


@both
@pytest.mark.parametrize(
    ("case", "regions", "published"),
    [
        ("162_ieee_dtc", 4, 1.0808e05),
        ("179_goc__api", 16, 1.8834e06),
        ("300_ieee__sad", 8, 5.6570e05),
        ("1888_rte", 8, 1.4025e06),
        ("2383wp_k__api", 8, 2.7913e05),  # its prices are nearly zero, and so is its Hessian
    ],
)
def test_hard_pglib_cases(method, case, regions, published):
    # The cut decides at which of case1888_rte's two local optima a cold start ends. METIS's leads to the published one.
    name, options = f"pglib_opf_case{case}", {"regions": regions, "workers": 1}
    start = opfdist.solve(name, model="dc", **options) if case == "1888_rte" and pymetis is None else None
    result = opfdist.solve(name, method, warm_start=start, **options)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(published, rel=1e-4)


def jamming_problem(floor):
    """Wächter and Biegler's example, on which steps that only keep inside the bounds never become feasible."""
    one, other = pyo.ConcreteModel(), pyo.ConcreteModel()
    one.x, one.s = pyo.Var(initialize=-2), pyo.Var(bounds=(0, None), initialize=3)
    one.curve, one.cost = pyo.Constraint(expr=one.x**2 - one.s == 1), pyo.Objective(expr=one.x)
    other.s = pyo.Var(bounds=(0, None), initialize=1)
    return [one, other], [one.x - other.s == floor]


@both
def test_the_restoration_phase_finds_a_way_back(method):
    result = opfdist.solve_separable(*jamming_problem(1.5), method)
    assert "restoration" in set(result.history.phase)
    assert (result.status, result.objective) == ("optimal", pytest.approx(1.5, abs=1e-5))


@both
def test_infeasibility_is_recognised_from_the_rounds_alone(method):
    rounds = []
    for total in (2.05, 2.1, 2.2, 2.5, 3):  # the path of one run is chaotic, and so is its length
        models = [pyo.ConcreteModel(), pyo.ConcreteModel()]
        for model in models:
            model.x = pyo.Var(range(2), initialize=0.1)
            model.disc = pyo.Constraint(expr=model.x[0] ** 2 + model.x[1] ** 2 <= 1)
            model.cost = pyo.Objective(expr=model.x[1])
        result = opfdist.solve_separable(models, [models[0].x[0] + models[1].x[0] == total], method)
        assert (result.status, result.history.phase.iloc[-1]) == ("infeasible", "restoration")
        rounds.append(result.iterations)
    assert np.mean(rounds) < 60


def test_a_direction_from_a_broken_factor_is_refused(monkeypatch):
    factorise, shifts = NewtonSide.factorise, []

    def breaks_once(side, shift):
        reply = factorise(side, shift)
        shifts.append(shift)
        if len(shifts) == 9:
            side.barrier.kkt.factor.backward = lambda half: np.full(len(half), 1e9)
        else:
            vars(side.barrier.kkt.factor).pop("backward", None)
        return reply

    monkeypatch.setattr(NewtonSide, "factorise", breaks_once)
    result = opfdist.solve("case30", "interior-point", regions=2)
    assert shifts[10] > 0
    assert (result.status, result.objective) == ("optimal", pytest.approx(576.8923, rel=1e-6))


def test_a_hub_gives_the_same_rounds_for_fewer_floats(monkeypatch):
    study = opfdist.Study("case30")
    study.add_feeder("f", "case4_dist", list(range(2, 29)), copies=27, load_scale=0.1)
    with_hub = opfdist.solve(study, "interior-point", workers=1)
    monkeypatch.setattr("opfdist.methods.newton.coordinator.find_hub", lambda *_: None)
    without = opfdist.solve(study, "interior-point", workers=1)
    assert (with_hub.status, with_hub.iterations) == ("optimal", without.iterations)
    assert with_hub.objective == pytest.approx(without.objective, rel=1e-8)
    assert with_hub.floats_sent < 0.7 * without.floats_sent


@pytest.mark.parametrize("option", [{"rho": 1e3}, {"mu": 1e6}, {"sigma": {"va": 1e3, "vm": 1e3}}, {"step_size": 0.8}])
def test_each_parameter_changes_the_path_and_not_the_answer(option):
    usual, tuned = (opfdist.solve("case30", regions=3, **options) for options in ({}, option))
    assert (tuned.status, tuned.objective) == ("optimal", pytest.approx(usual.objective, rel=1e-6))
    assert tuned.history.objective.tolist() != usual.history.objective.tolist()


def test_a_callback_may_stop_the_run_with_a_numpy_boolean():
    result = opfdist.solve("case14", callback=lambda row: np.int64(row.iteration) == 3)
    assert (result.status, result.iterations) == ("interrupted", 3)


@both
def test_short_steps_by_choice_are_no_stall(method):
    result = opfdist.solve("case9", method, regions=2, step_size=0.03, max_iter=900)
    assert result.status == "optimal"
    assert "restoration" not in set(result.history.phase)


def test_newtons_own_step_is_taken_where_the_corrected_one_fails(monkeypatch):
    monkeypatch.setattr(Coordinator, "_lengthen", lambda _, move: replace(move, primal_length=np.nan))
    result = opfdist.solve("case9", "interior-point", regions=2)
    assert set(result.history.phase) == {"interior-point"}
    assert (result.status, result.objective) == ("optimal", pytest.approx(5296.6865, rel=1e-6))


def test_a_warm_start_that_fits_badly_costs_about_as_much_as_none():
    profile = pd.DataFrame({"time": pd.date_range("2026-01-01", periods=3, freq="h"), "load": [1, 0.85, 1]})
    result = opfdist.solve("pglib_opf_case500_goc", "interior-point", profile=profile, horizon=1, regions=4, workers=1)
    cold, *warm = result.step.iterations
    assert result.status == "optimal"
    assert max(warm) <= 1.5 * cold


def test_a_warm_start_for_other_costs_costs_about_as_much_as_none():
    def reprice(model):
        cost = next(model.component_data_objects(pyo.Objective, active=True))
        cost.expr += sum(1250 * np.sin(7.0 * gen) * output for gen, output in model.pg.items())

    options = {"method": "interior-point", "regions": 4, "workers": 1}
    earlier = opfdist.solve("pglib_opf_case240_pserc", **options)
    cold = opfdist.solve("pglib_opf_case240_pserc", customize=reprice, **options)
    warm = opfdist.solve("pglib_opf_case240_pserc", warm_start=earlier, customize=reprice, **options)
    assert warm.status == "optimal"
    assert warm.iterations <= 1.2 * cold.iterations


def test_odd_options_end_well():
    assert opfdist.solve("case9", "central", max_iter=10**12).status == "optimal"
    assert opfdist.solve("case9", max_iter=1).message.startswith("Not converged in 1 round:")
    with pytest.raises(opfdist.InputError, match="ipopt_options must be a dict by name, but has the key 3"):
        opfdist.solve("case9", "central", ipopt_options={3: 1})
    with pytest.raises(opfdist.InputError, match="ramp_penalty must be"):
        opfdist.solve("case9", profile="day.csv", ramp_penalty=1e308)


@pytest.mark.parametrize("method", ["central", "admm", "aladin-qp"])
def test_a_linear_solver_that_is_not_there_is_bad_input(method):
    options = {"linear_solver": "ma57", "hsllib": "no-such-library"}
    with pytest.raises(opfdist.InputError, match="cannot run with the options linear_solver=ma57"):
        opfdist.solve("case9", method, ipopt_options=options)


def test_a_round_in_which_no_agent_moved_is_named_for_its_coupled_step(monkeypatch):
    monkeypatch.setattr("opfdist.methods.newton.constants.LOCAL_TINY_STEP", 2)
    result = opfdist.solve("case9", "aladin-bilevel", regions=2)
    assert (result.status, set(result.history.phase)) == ("optimal", {"coupled-only"})


def test_a_failed_check_is_repeated_at_once_where_the_consensus_is_not_to_blame():
    violations = [1e-4, 1e-7]
    monitor = Monitor(1e-6, 100, None, Traffic(), lambda: violations.pop(0), id, lambda: False, lambda _: False)
    for stationarity in [1.0] * 25 + [1e-7] * 2:
        monitor.record(1.0, np.array([1e-20]), stationarity, np.zeros(1), "interior-point")
    assert monitor.verdict.status == "optimal" and len(monitor.history) == 27


def test_a_raised_dual_shift_is_dropped_once_only_the_check_is_unmet(monkeypatch):
    """Its residual can fail the check at a small bus for ever. Here the check passes only without it."""
    shifts, start, advance = [], Coordinator.start, Coordinator.advance
    monkeypatch.setattr(Coordinator, "start", lambda self, *a: (start(self, *a), setattr(self, "_suspect_rounds", 99)))
    monkeypatch.setattr(
        Coordinator, "advance", lambda self, order: (shifts.append(self._least_dual_shift()), advance(self, order))[1]
    )
    monkeypatch.setattr(Monitor, "_verified", lambda *_: shifts[-1] == 0)
    assert opfdist.solve("case9", regions=2, max_iter=25).status == "optimal"
    assert shifts[0] > 0
