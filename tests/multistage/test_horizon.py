import numpy as np
import pandas as pd
import pytest

import opfdist
from tests.multistage.samples import DAY, GRIDS, by_time, morning, profile, two_buses


@pytest.mark.parametrize("method", ["aladin", "interior-point", "admm"])
def test_warm_starts_halve_the_rounds(method):
    options = {"profile": pd.read_csv(DAY)[:17], "ramp": "8%", "horizon": 12}
    warm, cold = (opfdist.solve("case30", method, cold_start=flag, **options) for flag in (False, True))
    assert warm.status == cold.status == "optimal"
    assert warm.objective == pytest.approx(cold.objective, rel=1e-4)
    assert warm.step["iterations"][1:].sum() <= cold.step["iterations"][1:].sum() / 2


def test_each_step_is_the_plan_of_its_own_window():
    """The same loop, by separate solves that each build their models anew."""
    day = morning(6).assign(gen_2=[1, 0.9, 0.6, 0.55, 0.6, 0.8], price=[1, 4, 2, 5, 3, 4])
    ramps, applied = pd.DataFrame({"gen": range(1, 7), "up": 9.0}), []
    for start in range(4):
        plan = opfdist.solve("case30", "central", profile=day[start : start + 3], ramp=ramps, ramp_penalty=0.02)
        p, q = by_time(plan.gen, "p_mw"), by_time(plan.gen, "q_mvar")
        ramps = ramps.assign(initial_mw=p[0], initial_mvar=q[0])
        applied += list(p if start == 3 else p[:1])
    built = []
    options = {"ramp": 9, "ramp_penalty": 0.02, "regions": 2, "time_blocks": 3, "workers": 1, "tol": 1e-7}
    result = opfdist.solve("case30", profile=day, horizon=3, customize=built.append, **options)
    assert by_time(result.gen, "p_mw") == pytest.approx(np.array(applied), abs=2e-3)
    assert len(built) == 6
    assert result.history["iteration"].tolist() == list(range(1, result.iterations + 1))
    assert result.history["floats_sent"].iloc[-1] == result.floats_sent


def test_the_whole_profile_as_horizon_is_the_plain_solve():
    options = {
        "model": "dc",
        "profile": morning(),
        "ramp": "10%",
        "ramp_penalty": 0.1,
        "storage": GRIDS / "storage.csv",
    }
    plain = opfdist.solve("case30", **options)
    assert opfdist.solve("case30", horizon=8, **options).objective == pytest.approx(plain.objective, rel=1e-7)
    short = opfdist.solve("case30", horizon=2, workers=2, **options)
    assert (short.status, len(short.step), len(short.period)) == ("optimal", 7, 8)
    assert short.objective > plain.objective
    assert short.violation < 1e-5
    assert by_time(short.storage, "e_mwh")[-1, 0] == pytest.approx(10, abs=1e-4)


def test_a_horizon_too_short_to_see_the_jump():
    options = {"model": "dc", "profile": profile([0.5, 0.5, 0.5, 1.25]), "ramp": pd.DataFrame({"gen": [2], "up": [10]})}
    assert opfdist.solve(two_buses(), **options).status == "optimal"
    result = opfdist.solve(two_buses(), horizon=2, **options)
    assert result.status == "infeasible"
    assert "into period 3 (2026-01-12 03:00)" in result.message
    assert result.step["status"].tolist() == ["optimal", "optimal", "infeasible"]
    assert result.step["step"].tolist() == [1, 2, 3]
    assert result.message.startswith("Stopped at step 3,")
    assert result.period["cost"].tolist() == pytest.approx([500, 500], rel=1e-5)


def test_a_first_step_that_fails_has_no_cost():
    result = opfdist.solve("case9", profile=morning(4), horizon=2, max_iter=2)
    assert (result.status, result.iterations, result.to_dict()["objective"]) == ("iteration_limit", 2, None)


def test_a_receding_horizon_gives_a_warm_start():
    options = {"model": "dc", "profile": profile([0.6, 0.7, 0.8]), "ramp": "15%", "horizon": 2}
    cold = opfdist.solve("case9", **options)
    assert opfdist.solve("case9", warm_start=cold, **options).step["iterations"][0] < cold.step["iterations"][0]
