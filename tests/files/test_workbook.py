"""Where a workbook has its index, and the units in its headers."""

import openpyxl
import pytest

from opfdist.errors import InputError
from opfdist.formats.pandapower.excel_file import parse_net


@pytest.fixture
def loads(tmp_path):
    def read(*rows):
        book = openpyxl.Workbook()
        for name in ("bus", "parameters", "load"):
            sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        book.save(tmp_path / "net.xlsx")
        return parse_net((tmp_path / "net.xlsx").read_bytes(), "net.xlsx")["load"]

    return read


@pytest.mark.parametrize("title", [None, "Index"])
@pytest.mark.parametrize("first", [("name", "a", "b"), ("Remarks", "x", None), ("No", 1, 2), ("bus", 3, 4)])
def test_the_index_may_stand_anywhere(loads, first, title):
    table = loads(*zip(first, ("p_mw", 1.5, 2), (title, 7, 5), strict=True))
    assert table["p_mw"].to_dict() == {"7": 1.5, "5": 2}


def test_two_candidates_for_the_index_are_refused(loads):
    with pytest.raises(InputError, match="sheet load: several columns could be the index"):
        loads(("p_mw", None, "index"), (1.5, 0, 1))


@pytest.mark.parametrize("title", ["Scaling (%)", "Max P (kW)", "q [kvar]"])
def test_another_unit_than_pandapower_s_is_refused(loads, title):
    with pytest.raises(InputError, match="is not in pandapower's unit"):
        loads((None, "P (MW)", title), (0, 1.5, 50))


@pytest.mark.parametrize("title", ["Const z (%)", "const_z_percent [%]"])
def test_percent_may_be_written_as_a_sign(loads, title):
    assert loads((None, title), (0, 50))["const_z_percent"].tolist() == [50]
