"""Reserve, and users' own limits on sums over all regions."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import opfdist
from opfdist import Coupling
from tests.flexibility.reference import TOLERANCES, Reference, agreeing, day, solved

LOADS = [1.3, 1.9]
BATTERY = pd.DataFrame([{"bus": 7, "capacity_mwh": 30, "power_mw": 40, "round_trip_efficiency": 0.81, "min_mwh": 3}])
RESERVE = {"profile": day(LOADS, "30min"), "storage": BATTERY, "ramp": 130, "reserve": "35%"}
TONNES = {1: 0.4, 2: 0.9, 3: 0.1}  # for a MWh


def emitted(model, scale=1.0):
    return sum(scale * TONNES.get(gen, 0) * model.base_mva * model.pg[gen] for gen in model.gens)


@cache
def cost_with_reserve(more_mw=0.0):
    reference, charge, h = Reference(opfdist.load("case9"), LOADS, hours=0.5), 16.5, 0.5
    for t, load in enumerate(LOADS):
        held = [reference.variable(0, 130 * h) for _ in range(3)]
        for gen, p_max in enumerate((250, 300, 270), 1):
            reference.require(reference.p[t, gen] + held[gen - 1] <= p_max)
        taken, given, backed = (reference.variable(0) for _ in range(3))
        reference.drawn[t, 7][0] += taken - given
        called = given - taken + backed
        reference.require(taken + given <= 40, called <= 40, h * called / 0.9 <= charge - 3)
        reference.require(sum(held) + backed >= 0.35 * 315 * load + more_mw)
        charge = charge + h * (0.9 * taken - given / 0.9)
        reference.require((16.5 if t else 3, charge, 30))
    reference.require(*((-65, reference.p[1, gen] - reference.p[0, gen], 65) for gen in (1, 2, 3)))
    return reference.optimum()


@cache
def cost_with_cap(tonnes):
    reference = Reference(opfdist.load("case9"), [0.8, 1.0], hours=0.5)
    reference.require(sum(0.5 * TONNES[gen] * p for (_, gen), p in reference.p.items()) <= tonnes)
    reference.require(*(reference.p[t, 1] + reference.p[t, 2] >= 160 for t in (0, 1)))
    return reference.optimum()


def limits(scale=1.0):
    def west(model):
        return sum(model.base_mva * model.pg[gen] for gen in model.gens if gen < 3)

    cap = Coupling(lambda model: emitted(model, scale), upper=110 * scale)
    return {
        "profile": day([0.8, 1.0], "30min"),
        "couple": {"co2": cap, "west": Coupling(west, lower=160, each_period=True)},
    }


@pytest.mark.parametrize("method", TOLERANCES)
def test_reserve_against_a_separate_model(method):
    result = agreeing(cost_with_reserve(), "case9", method, time_blocks=2, **RESERVE)
    assert result.gen.groupby("time")["reserve_mw"].sum().tolist() == pytest.approx(110.25 * np.array(LOADS), rel=1e-3)
    slope = (cost_with_reserve(0.01) - cost_with_reserve()) / 0.01
    assert slope > 0.1 and 0.5 * result.reserve["price"].sum() == pytest.approx(slope, rel=0.05)


@pytest.mark.parametrize("method", TOLERANCES)
def test_couplings_against_a_separate_model(method):
    rows = agreeing(cost_with_cap(110), "case9", method, **limits()).couplings
    cap, west = (rows[rows["name"] == name] for name in ("co2", "west"))
    assert cap["total"].tolist() == pytest.approx([110, 110], rel=1e-3) and west["total"].min() == pytest.approx(
        160, rel=1e-3
    )
    assert cap["price"].tolist() == pytest.approx([(cost_with_cap(110) - cost_with_cap(110.01)) / 0.01] * 2, rel=0.05)


@pytest.mark.parametrize("scale", [1e-4, 1e6])
def test_a_couplings_unit_does_not_matter(scale):
    agreeing(cost_with_cap(110), "case9", "interior-point", **limits(scale))


def test_with_scenarios_outages_and_a_split_folder(tmp_path):
    options = limits()
    scenarios = pd.DataFrame({"scenario": ["a", "b"], "probability": [0.3, 0.7], "load": [0.97, 1.0]})
    tables = {"profile": options.pop("profile"), "scenarios": scenarios}
    options |= {"model": "dc", "reserve": 400, "cvar": 0.5, "risk_weight": 0.5}
    options["outages"] = pd.DataFrame({"outage": ["a"], "element": "branch", "id": 3})
    whole = solved("case9", **tables, **options)
    opfdist.split("case9", tmp_path / "split", regions=3, **tables)
    split = opfdist.solve(tmp_path / "split", workers=1, **options)
    assert split.objective == pytest.approx(whole.objective, rel=1e-5) and split.violation < 1e-4
    assert split.reserve["reserve_mw"].tolist() == pytest.approx([400] * 4, rel=1e-5)
    pd.testing.assert_frame_equal(split.couplings, whole.couplings, rtol=1e-2, atol=1e-2, check_dtype=False)


def test_the_bound_and_the_model_hold_them():
    options = {"couple": {"co2": Coupling(emitted, upper=110)}, "reserve": "10%"}
    result = solved("case9", bound=True, **options)
    assert 5400 < 0.99 * result.objective < result.extras["lower_bound"] <= result.objective
    assert len(opfdist.build_model("case9", **options).pooled) == 2


def test_a_horizon_holds_reserve_but_no_sum_over_the_profile():
    result = solved("case9", model="dc", **RESERVE | {"horizon": 1, "ramp": "none"})
    assert result.reserve["reserve_mw"].tolist() == pytest.approx(110.25 * np.array(LOADS), rel=1e-5)
    with pytest.raises(opfdist.InputError, match="co2 limits a sum over the whole profile"):
        opfdist.solve("case9", horizon=1, **limits())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"reserve": 600}, "the lack of reserve of grid case9 is 95 MW"),
        ({"couple": {"co2": Coupling(emitted, upper=20)}}, "the sum co2 of grid case9 is 50.35, above its limit of 20"),
    ],
)
def test_the_diagnosis_names_them(options, words):
    result = opfdist.solve("case9", "central", model="dc", **options)
    assert result.status == "infeasible" and words in result.message


def test_a_checkpoint_knows_a_coupling_by_its_term(tmp_path):
    def run(scale, **more):
        couple = {"co2": Coupling(lambda model: emitted(model, scale), upper=110)}
        return opfdist.solve("case9", model="dc", regions=2, workers=1, couple=couple, **more)

    run(1.0, max_iter=3, checkpoint=tmp_path / "run")
    assert run(1.0, resume=tmp_path / "run").status == "optimal"
    with pytest.raises(opfdist.InputError):
        run(1.1, resume=tmp_path / "run")


@pytest.mark.parametrize(
    ("couple", "cause"),
    [
        (emitted, "must be a dict"),
        ({"one": Coupling(lambda model: model.pg[1], upper=1)}, "take its elements from sets"),
        ({"one": Coupling(lambda model: model.va[model.buses.first()] <= 1, upper=1)}, "Give its bound as upper"),
    ],
)
def test_bad_couplings_are_refused(couple, cause):
    with pytest.raises(opfdist.InputError, match=cause):
        opfdist.solve("case9", regions=2, workers=1, couple=couple)
