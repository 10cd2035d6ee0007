"""The check on the uncut grid must notice a fault in any period, ramp or storage balance."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest

import opfdist
from opfdist.cells.state import own_states
from opfdist.dimensions.periods.timeline import timeline_of
from opfdist.opf.findings import case_findings
from opfdist.partition.cut import Partition
from tests.multistage.samples import GRIDS, morning
from tests.problems import case_of

OPTIONS = {"profile": morning(5), "ramp": GRIDS / "ramps.csv", "storage": GRIDS / "storage.csv"}


@pytest.fixture(scope="module")
def solved():
    case = case_of("case30", **OPTIONS)
    (solution,) = opfdist.solve("case30", "central", **OPTIONS).state.solutions
    return case, list(own_states(case.cells(), solution).values())


def faults(case, states, schedule=None):
    timeline = timeline_of(case)
    case = timeline.changed(case, replace(timeline.timed, schedule=schedule or timeline.timed.schedule))
    periods = case_findings(case, states, Partition(np.zeros(30, int), [1])).tables["period"]
    found = {kind: periods[f"{kind}_violation"] for kind in ("grid", "ramp", "storage")}
    return {kind: np.flatnonzero(values > 1e-6).tolist() for kind, values in found.items() if values.max() > 1e-6}


@pytest.mark.parametrize("period", range(5))
def test_a_fault_is_found_in_its_own_period(solved, period):
    case, stages = solved
    assert faults(case, stages) == {}
    wrong = deepcopy(stages)
    wrong[period].va[4] += 1e-3
    assert faults(case, wrong) == {"grid": [period]}
    wrong = deepcopy(stages)
    wrong[period].energy[-1] += 1e-3
    assert faults(case, wrong) == {"storage": [period, period + 1][: 5 - period]}
    wrong = deepcopy(stages)
    wrong[period].pg[0] += 0.11
    assert period in faults(case, wrong)["ramp"]


def test_the_initial_and_final_values_count(solved):
    case, stages = solved
    schedule = timeline_of(case).timed.schedule
    units = schedule.storage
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
