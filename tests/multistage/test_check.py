"""The check on the uncut grid must notice a fault in any period, ramp or storage balance."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest

import opfdist
from opfdist.api.layout import Layout
from opfdist.api.stages.decomposition import decompose
from opfdist.api.stages.periods import Periods
from opfdist.api.stages.staged import MultiStage
from opfdist.formats.periods.case import read_timed_case
from opfdist.results.trajectory import gather_stages, period_violations
from tests.multistage.samples import GRIDS, morning

OPTIONS = {"profile": morning(5), "ramp": GRIDS / "ramps.csv", "storage": GRIDS / "storage.csv"}


@pytest.fixture(scope="module")
def solved():
    case = read_timed_case("case30", "ac", ramp_penalty=0.0, is_customised=False, **OPTIONS)
    parts = MultiStage(case, decompose(case, Layout(), Periods(), "central"), None).parts
    solutions = opfdist.solve("case30", "central", **OPTIONS).state.solutions
    return case, gather_stages(case.network, case.schedule, parts, solutions)


def faults(case, stages, schedule=None):
    found = period_violations(case.network, schedule or case.schedule, stages, "ac")
    found = {kind: np.array([violation.absolute for violation in own]) for kind, own in found.items()}
    return {kind: np.flatnonzero(values > 1e-6).tolist() for kind, values in found.items() if values.max() > 1e-6}


@pytest.mark.parametrize("period", range(5))
def test_a_fault_is_found_in_its_own_period(solved, period):
    case, stages = solved
    assert faults(case, stages) == {}
    wrong = deepcopy(stages)
    wrong[period].state.va[4] += 1e-3
    assert faults(case, wrong) == {"grid": [period]}
    wrong = deepcopy(stages)
    wrong[period].energy[1] += 1e-3
    assert faults(case, wrong) == {"storage": [period, period + 1][: 5 - period]}
    wrong = deepcopy(stages)
    wrong[period].state.pg[0] += 0.11
    assert period in faults(case, wrong)["ramp"]


def test_the_initial_and_final_values_count(solved):
    case, stages = solved
    schedule, units = case.schedule, case.schedule.storage
    moved = schedule.starting_from(schedule.ramps.p_initial + 0.2, schedule.ramps.q_initial, units.e_initial + 0.01)
    assert faults(case, stages, moved) == {"ramp": [0], "storage": [0]}
    fuller = replace(schedule, storage=replace(units, e_final_min=units.e_max))
    assert faults(case, stages, fuller) == {"storage": [4]}


@pytest.mark.parametrize("constraint", ["pg_ramp", "energy_balance"])
def test_a_model_that_lacks_a_constraint_is_not_optimal(constraint):
    def drop(model):
        model.period[4].component(constraint).deactivate()

    result = opfdist.solve("case30", "central", model="dc", customize=drop, **OPTIONS | {"ramp": "5%"})
    assert result.status != "optimal"
    assert result.violation > 1e-3
