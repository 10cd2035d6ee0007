"""Partitions as people ask for them."""

import pytest

from opfdist.errors import InputError, InputWarning
from opfdist.formats.load import load
from opfdist.formats.partition import read_partition
from opfdist.grid.per_unit import to_network
from tests.grid.cases import INPUTS


def labels(*regions):
    grid = load(INPUTS / "plain.m")
    return read_partition(grid, to_network(grid), partition=dict(enumerate(regions, 1))).labels


@pytest.mark.parametrize("mark", ["#N/A", "NaN", "#REF!", "#NAME?"])
def test_a_failed_look_up_is_no_region(mark):
    with pytest.raises(InputError, match="The partition, row 6: region .* marks a missing value"):
        labels(1, 1, 1, 2, 2, mark)


def test_names_stay_as_they_are_but_near_twins_get_a_warning():
    with pytest.warns(InputWarning, match="'North' and 'north' count as two regions"):
        assert labels("North", "North", "north", "NA", "NA", "#2") == ["North", "north", "NA", "#2"]


@pytest.mark.parametrize("twin", ["north_1", "North-1", "Ｎorth １", "North\xa01"])
def test_twins_may_differ_in_punctuation_or_the_width_of_a_letter(twin):
    with pytest.warns(InputWarning, match="count as two regions"):
        assert len(labels("North 1", "North 1", twin, "South", "South", "South")) == 3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("column", ["area", "zone"])
def test_a_column_that_cuts_nothing_gets_a_warning(column):
    grid = load("case9")
    with pytest.warns(InputWarning, match=f"case9: all buses in service are in one {column}"):
        assert read_partition(grid, to_network(grid), partition=column).labels == [1]
    grid.bus.loc[9, column] = 2
    assert read_partition(grid, to_network(grid), partition=column).labels == [1, 2]
