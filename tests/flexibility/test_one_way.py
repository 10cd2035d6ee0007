"""Storage never charges and discharges at once. The reference tries every choice of directions."""

from functools import cache
from itertools import product

import pandas as pd
import pytest

import opfdist
from tests.flexibility.reference import TOLERANCES, Reference, agreeing, day, solved

PRICES, LOADS = [-20, -30, 40], [0.5, 0.5, 0.6]
BATTERY = pd.DataFrame([{"bus": 5, "capacity_mwh": 20, "power_mw": 40, "round_trip_efficiency": 0.64}])
OPTIONS = {"model": "dc", "profile": day(LOADS, price=PRICES), "storage": BATTERY}


@cache
def cost(directions):
    reference, charge = Reference(opfdist.load("case9"), LOADS, is_dc=True), 10
    for t, direction in enumerate(directions):
        reference.cost[t, 1] = PRICES[t] * reference.p[t, 1]
        taken, given = reference.variable(0, 40 * (direction <= 0)), reference.variable(0, 40 * (direction >= 0))
        reference.drawn[t, 5][0] += taken - given
        charge = charge + 0.8 * taken - given / 0.8
        reference.require(taken + given <= 40, (10 * (t == 2), charge, 20))
    return reference.optimum()


@pytest.mark.parametrize("method", TOLERANCES)
def test_against_every_choice_of_directions(method):
    best = min(map(cost, product((1, -1), repeat=3)))
    result = agreeing(best, "case9", method, **OPTIONS)
    assert result.storage[["charge_mw", "discharge_mw"]].min(axis=1).max() < 0.05
    assert result.extras["one_way_cost"] == pytest.approx(best - cost((0, 0, 0)), rel=1e-2)
    assert f"That costs {result.extras['one_way_cost']:.6g} more" in result.message


def test_under_a_horizon_and_in_a_split_folder(tmp_path):
    opfdist.split("case9", tmp_path / "split", regions=2, profile=OPTIONS["profile"], storage=BATTERY)
    for result in (solved("case9", horizon=2, **OPTIONS), opfdist.solve(tmp_path / "split", model="dc", workers=1)):
        assert result.storage[["charge_mw", "discharge_mw"]].min(axis=1).max() < 1e-3
        assert any("would have charged and discharged at once" in note for note in result.notes)
