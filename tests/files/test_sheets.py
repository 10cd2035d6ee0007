"""An Excel sheet stands in for any CSV file."""

import csv
import zipfile
from datetime import datetime, time, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import opfdist
from opfdist import InputError
from opfdist.formats import archive
from opfdist.formats.tables import records
from opfdist.formats.tables.table import TIME, read_table

GRIDS = Path(__file__).parents[2] / "grids"


def workbook(path, edit=lambda sheet: None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        edit(sheet)
    book.save(path)
    return path


def typed(text):
    """Return a CSV file's rows as a spreadsheet holds them."""

    def cell(text):
        for kind in (float, datetime.fromisoformat):
            try:
                return kind(text)
            except ValueError:
                continue
        return text or None

    return [list(map(cell, row)) for row in csv.reader(text.splitlines())]


def patched(path, *changes):
    with zipfile.ZipFile(path) as old:
        parts = {name: old.read(name) for name in old.namelist()}
    with zipfile.ZipFile(path, "w") as new:
        for name, content in parts.items():
            for before, after in changes:
                content = content.replace(before, after)
            new.writestr(name, content)
    return path


DAY = "time,load\n2026-01-31 00:00,0.8\n2026-01-31 01:00,1\n2026-01-31 02:00,0.9"
TABLES = [
    {"profile": DAY, "ramp": "gen,up_mw_per_h\n1,5\n2,10%", "storage": "bus,capacity_mwh,power_mw\n5,20,10"},
    {
        "schedule": "gen,p_mw\n1,100\n2,120\n3,90",
        "partition": "bus,region\n" + "1,a\n4,a\n5,a\n9,a\n2,b\n3,b\n6,b\n7,b\n8,b",
    },
    {"outages": "outage,element,id\nnorth,branch,3", "control": "element,id,control,min,max,step\nbus,5,shunt,0,20,5"},
    {"scenarios": "scenario,probability,load\nlow,0.25,0.95\nhigh,0.75,1.02"},
]


@pytest.mark.parametrize("tables", TABLES, ids="-".join)
def test_sheets_give_the_answer_of_their_csv_files(tables, tmp_path):
    book = workbook(tmp_path / "all.xlsx", **{f"my {name}": typed(text) for name, text in tables.items()})
    for name, text in tables.items():
        (tmp_path / f"{name}.csv").write_text(text)
    shared = {"objective": "redispatch"} if "schedule" in tables else {}
    plain = opfdist.solve("case9", "central", **shared, **{name: str(tmp_path / f"{name}.csv") for name in tables})
    sheets = opfdist.solve("case9", "central", **shared, **{name: f"{book}:My {name}" for name in tables})
    assert sheets.status == "optimal" and sheets.objective == plain.objective
    pd.testing.assert_frame_equal(sheets.gen, plain.gen)


def test_homes_and_their_batteries_come_from_one_workbook(tmp_path):
    files = {"homes": GRIDS / "homes.csv", "Batteries": GRIDS / "home_batteries.csv"}
    book = workbook(tmp_path / "fleet.xlsx", **{name: typed(file.read_text()) for name, file in files.items()})
    plain = opfdist.households(files["homes"], batteries=files["Batteries"], steps=1)
    assert opfdist.households(f"{book}:homes", batteries=book, steps=1).objective == plain.objective
    alone = workbook(tmp_path / "homes.xlsx", data=typed(files["homes"].read_text()))
    assert opfdist.compare(alone, methods="aladin", batteries=book)["aladin"].objective == plain.objective


def test_a_study_names_a_sheet_from_its_own_folder(tmp_path):
    workbook(tmp_path / "book.xlsx", notes=[["none"]], winter=typed(DAY))
    (tmp_path / "s.toml").write_text(
        'transmission = "case9"\nprofile = "book.xlsx:winter"\n[[feeder]]\nname = "a"\ncase = "case33bw"\nat = 5\n'
    )
    assert opfdist.solve(tmp_path / "s.toml", "central", model="dc").period["time"].dt.hour.tolist() == [0, 1, 2]


def test_which_sheet_is_read(tmp_path):
    path = workbook(tmp_path / "b.xlsx", empty=[], README=[["prose"]], Ramps=[["a"], [1]], other=[["a"], [2]])
    assert read_table(path, ["a"], name="The ramp table").numbers("a") == [1]
    assert read_table(f"{path}:OTHER", ["a"]).numbers("a") == [2]
    for source, cause in (
        (path, r"has the sheets Ramps, other. Name one, as in .*b.xlsx:Ramps"),
        (f"{path}:othre", "no sheet 'othre'. Did you mean other"),
        (f"{path}:empty", "b.xlsx, sheet empty: the sheet is empty"),
        (f"{tmp_path}/c.xlsx:other", "c.xlsx: there is no such file"),
    ):
        with pytest.raises(InputError, match=cause):
            read_table(source, ["a"])


def test_a_table_below_a_title_keeps_its_row_numbers(tmp_path):
    rows = [[None, "Plan"], [], [None, "bus", "P (kW)"], [None, 1, 500], [], [None, 2, "many"]]
    table = read_table(workbook(tmp_path / "b.xlsx", lambda s: s.merge_cells("B1:C1"), s=rows), ["bus", "p_mw"])
    assert table.take(np.array([0])).numbers("p_mw") == [0.5]
    with pytest.raises(InputError, match="b.xlsx, sheet s, row 6: p_mw 'many' is not a number"):
        table.numbers("p_mw")


@pytest.mark.parametrize(
    ("header", "value", "shown", "unit", "expected"),
    [
        ("a", 0.685, "0%", "pu", 0.685),
        ("a (%)", 0.07, "0.0%", "pu", 0.07),
        ("a", 68, '0"%"', "pu", 0.68),
        ("a", 1500, '#,##0\\ "kW"', "MW", 1.5),
        ("a", 1.23456, '0.0 "€"', "MW", 1.23456),
    ],
)
def test_a_cell_has_the_unit_that_it_shows(header, value, shown, unit, expected, tmp_path):
    path = workbook(tmp_path / "b.xlsx", lambda s: setattr(s["A2"], "number_format", shown), s=[[header], [value]])
    assert read_table(path, ["a"]).numbers("a", unit=unit) == [expected]


def test_a_number_is_never_taken_for_thousands(tmp_path):
    assert read_table(workbook(tmp_path / "b.xlsx", s=[["a"], [1.234], ["1,5"]]), ["a"]).numbers("a").tolist() == [
        1.234,
        1.5,
    ]
    with pytest.raises(InputError, match="could be 1234 or 1.234"):
        read_table(workbook(tmp_path / "b.xlsx", s=[["a"], [0.5], ["1,234"]]), ["a"]).numbers("a")


@pytest.mark.parametrize(
    "rows",
    [
        [["time"], [datetime(2026, 2, 1, 22, 59, 59, 997000)], [datetime(2026, 2, 2)], [datetime(2026, 2, 2, 1)]],
        [["time"], [time(23)], [datetime(1900, 1, 1)], [datetime(1900, 1, 1, 1)]],
        [["time"], *([timedelta(hours=hour)] for hour in (23, 24, 25))],
        [["date", "time"], *([datetime(2026, 2, day), time(hour)] for day, hour in ((1, 23), (2, 0), (2, 1)))],
    ],
)
def test_dates_and_times_of_day(rows, tmp_path):
    table = read_table(workbook(tmp_path / "b.xlsx", s=rows), [TIME])
    assert table.step_hours() == 1 and table.times().hour.tolist() == [23, 0, 1]


def test_merged_cells_hold_their_value_in_each_row(tmp_path):
    rows = [["outage", "id"], ["north", 1], [None, 2], ["south", 3]]
    path = workbook(tmp_path / "b.xlsx", lambda sheet: sheet.merge_cells("A2:A3"), s=rows)
    assert read_table(path, ["outage", "id"]).texts("outage") == ["north", "north", "south"]
    with pytest.raises(InputError, match="the header has the merged cells A1:B1"):
        read_table(workbook(path, lambda sheet: sheet.merge_cells("A1:B1"), s=rows), ["outage"])


def test_a_formula_counts_by_its_saved_value(tmp_path):
    def with_value(*changes):
        return patched(workbook(tmp_path / "b.xlsx", s=[["a", "b"], [1, "=A2-1"]]), *changes)

    def saved(text):
        return [(empty, b"<v>%s</v>" % text) for empty in (b"<v></v>", b"<v />", b"<v/>")]

    calculated = (b'fullCalcOnLoad="1"', b"")
    assert read_table(with_value(*saved(b"0"), calculated), ["a", "b"]).numbers("b") == [0]
    assert read_table(with_value((b'r="B2"', b'r="B2" t="str"')), ["a", "b"]).numbers("b", 7) == [7]
    for changes in ([], saved(b"0")):
        with pytest.raises(InputError, match="b.xlsx, sheet s, cell B2: the formula has no saved value"):
            read_table(with_value(*changes), ["a", "b"])
    with pytest.raises(InputError, match="cell A2: the cell holds the error #REF!"):
        read_table(workbook(tmp_path / "b.xlsx", s=[["a"], ["#REF!"]]), ["a"])


def test_broken_and_vast_workbooks(tmp_path, monkeypatch):
    path = workbook(tmp_path / "b.xlsx", s=[["a"], *[[1]] * 20])
    whole = path.read_bytes()
    for module, limit in ((records, "MAX_CELLS"), (archive, "MAX_UNPACKED_BYTES")):
        with monkeypatch.context() as patch, pytest.raises(InputError, match="b.xlsx.*limit of"):
            patch.setattr(module, limit, 10)
            read_table(path, ["a"])
    for content, cause in ((whole[:900], "not a readable"), (b"a\n1", "not a readable"), (b"\xd0\xcf\x11\xe0", "old")):
        path.write_bytes(content)
        with pytest.raises(InputError, match=f"b.xlsx: this .*{cause}"):
            read_table(path, ["a"])
