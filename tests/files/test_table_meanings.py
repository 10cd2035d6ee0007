"""Cells that could be taken for something else: comments, intervals, currencies and dashes."""

from pathlib import Path

import pandas as pd
import pytest

import opfdist
from opfdist.errors import InputWarning
from opfdist.formats.csv.output import write_table
from opfdist.formats.csv.table import read_table

FAULTS = Path(__file__).parents[1] / "data" / "faults"


def test_outages_that_are_named_with_a_hash_are_all_checked():
    result = opfdist.solve("case9", "central", model="dc", outages=FAULTS / "outages_with_hash.csv")
    assert result.outages["outage"].tolist() == ["# 1", "# 2", "last"]


@pytest.mark.parametrize("rows", ["# 1,5\n2,6", "2,6\n# 1,5", "# north,5\n2,6"])
def test_a_row_that_is_commented_out_is_named_in_a_warning(tmp_path, rows):
    (tmp_path / "t.csv").write_text(f"name,p_mw\n# a remark\n# one, with, commas\n{rows}\n")
    with pytest.warns(InputWarning, match=r"left out as comments: [45]\."):
        assert read_table(tmp_path / "t.csv", ["name", "p_mw"]).texts("name") == ["2"]


@pytest.mark.parametrize(("file", "names"), [("t.csv", ["# 1", "2", "# north"]), ("t.xlsx", ["# 1", "# 2", "last"])])
def test_written_names_with_a_hash_are_read_again(tmp_path, file, names):
    write_table(pd.DataFrame({"name": names, "p_mw": 1}), tmp_path / file)
    assert read_table(tmp_path / file, ["name", "p_mw"]).texts("name") == names
