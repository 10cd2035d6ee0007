"""Partition tables as people fill them in."""

import pytest

from opfdist.errors import InputError, InputWarning
from opfdist.grid.load import load
from opfdist.grid.per_unit import to_network
from opfdist.partition.assign import assign_regions
from tests.grid.cases import INPUTS


def labels(*regions):
    grid = load(INPUTS / "plain.m")
    return assign_regions(grid, to_network(grid), partition=dict(enumerate(regions, 1))).labels


@pytest.mark.parametrize("mark", ["#N/A", "NaN", "#REF!", "#NAME?"])
def test_a_failed_look_up_is_no_region(mark):
    with pytest.raises(InputError, match="The partition, row 6: region .* marks a missing value"):
        labels(1, 1, 1, 2, 2, mark)


def test_names_stay_as_they_are_but_near_twins_get_a_warning():
    with pytest.warns(InputWarning, match="'North' and 'north' count as two regions"):
        assert labels("North", "North", "north", "NA", "NA", "#2") == ["North", "north", "NA", "#2"]
