"""Runs every pair of the features in the manual's table. A pair is solved, unless the table says that it is refused."""

import re
from itertools import combinations
from pathlib import Path

import pandas as pd
import pytest

import opfdist

CASE = Path(__file__).parent / "data" / "inputs" / "plain.m"
PAGE = Path(__file__).parents[1] / "docs" / "combinations.md"
PERIODS = {"profile": pd.DataFrame({"time": [1, 2], "load": [0.7, 0.8]}), "ramp": "60%"}
SCENARIOS = {"scenarios": pd.DataFrame({"scenario": ["a", "b"], "probability": 0.5, "load": [0.9, 1.0]})}
OPTIONS = {
    "regions": {"regions": 2},
    "studies": {},
    "split folders": {},
    "DC": {"model": "dc"},
    "SOC": {"model": "soc"},
    "soft limits": {"shed_cost": 500, "overload_cost": 300},
    "periods": PERIODS,
    "horizon": PERIODS | {"horizon": 1},
    "outages": {"outages": pd.DataFrame({"outage": ["a"], "element": "branch", "id": 3})},
    "scenarios": SCENARIOS,
    "value of information": SCENARIOS | {"value_of_information": True},
    "controls": {"control": "taps,shifts"},
    "whole steps": {"control": "taps,shifts", "discrete": True},
    "starts": {"starts": 1},
    "bound": {"bound": True},
}


def refusals():
    """Return the features of the table, each with those that it does not go with."""
    rows = [line.split("|")[1:4] for line in PAGE.read_text("utf-8").splitlines() if line.startswith("| [")]
    return {
        re.search(r"\[(.*?)\]", name)[1]: set(filter(None, map(str.strip, others.split(","))))
        for name, _, others in rows
    }


def case_for(pair, options, folder):
    case = opfdist.load(CASE)
    case.branch.loc[1, "shift_degree"] = 0.5  # so that the DC model has a control too
    if "studies" in pair:
        case = opfdist.Study(case)
        case.add_feeder("town", "case15da", at=5)
    if "split folders" not in pair:
        return case
    opfdist.split(case, folder, regions=options.pop("regions", None), profile=options.pop("profile", None))
    return folder


def test_the_table_names_the_features_that_are_tested():
    table = refusals()
    assert list(table) == list(OPTIONS)
    assert set().union(*table.values()) <= set(OPTIONS)


@pytest.mark.filterwarnings("ignore::opfdist.InputWarning")
@pytest.mark.parametrize("pair", [pair for pair in combinations(OPTIONS, 2) if pair != ("DC", "SOC")], ids=" + ".join)
def test_a_pair_is_solved_or_refused_as_the_table_says(pair, tmp_path):
    (first, second), table = pair, refusals()
    options = OPTIONS[first] | OPTIONS[second]
    case = case_for(pair, options, tmp_path)
    try:
        result = opfdist.solve(case, workers=1, **options)
    except opfdist.InputError as error:
        refusal = str(error)
    else:
        assert result.status == "optimal", result.message
        assert result.relative_violation <= 1e-5
        refusal = next((note for note in result.notes if note.startswith("There is no lower bound")), "")
    assert bool(refusal) == (second in table[first] or first in table[second]), refusal
