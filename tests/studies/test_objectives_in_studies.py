"""Losses and redispatch with what a study adds: agreed limits, plants, flexible loads and batteries."""

from pathlib import Path

import pandas as pd
import pytest

import opfdist


@pytest.mark.parametrize("method", ["central", "aladin"])
def test_losses_under_agreed_limits(method):
    result = opfdist.solve(Path(__file__).parents[1] / "data/faults/agreed_limits.toml", method, objective="losses")
    assert (result.status, result.objective) == ("optimal", pytest.approx(2.452638, rel=1e-5))


def test_a_plant_and_a_flexible_load_keep_their_schedule():
    study = opfdist.Study("case30")
    feeder = study.add_feeder("f", "case33bw", at=7)
    feeder.add_pv(bus=2, p_mw=1, curtailment_cost=500).add_flexible_load(bus=3, p_mw=0.5, cost=1000)
    units = opfdist.solve(study, objective="redispatch").gen.query("operator == 'f'")
    assert units["p_mw"].tolist() == pytest.approx([1, 0.5], abs=1e-4)
    assert units["scheduled_mw"].tolist() == pytest.approx([1, 0.5])


def test_leaving_it_has_their_own_price_in_each_period_and_in_a_split_folder(tmp_path):
    """The feeder may neither import nor export, and has 3.715 MW of load and 1 MW more that is flexible."""
    study = opfdist.Study("case9")
    feeder = study.add_feeder("f", "case33bw", at=5, limits=[{"p_min_mw": 0, "p_max_mw": 0}])
    feeder.add_pv(bus=2, p_mw=8, cost=20, curtailment_cost=500).add_flexible_load(bus=3, p_mw=1, cost=1000)
    day = pd.DataFrame({"time": ["11:00", "12:00"], "pv": [0.5, 1]})
    schedule = pd.DataFrame({"gen": [1, 2, 3], "p_mw": 105.0})
    expected = pytest.approx((4.715 - 4) * 1000 + (8 - 4.715) * 500, rel=1e-5)
    options = {"model": "dc", "objective": "redispatch"}
    assert opfdist.solve(study, "central", profile=day, schedule=schedule, **options).objective == expected
    opfdist.split(study, tmp_path, profile=day, schedule=schedule)
    assert opfdist.solve(tmp_path, **options).objective == expected
