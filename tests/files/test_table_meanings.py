"""Cells that could be taken for something else: comments, intervals, currencies and dashes."""

import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import opfdist
from opfdist.errors import InputError, InputWarning
from opfdist.formats.tables.output import write_table
from opfdist.formats.tables.table import TIME, read_table
from opfdist.formats.tables.times import TimeError, parse_times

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


def test_a_profile_of_intervals_has_their_length():
    result = opfdist.solve("case9", "central", model="dc", profile=FAULTS / "intervals.csv")
    assert result.objective == pytest.approx(13546.87, abs=0.01)


@pytest.mark.parametrize("count", [2, 3, 30])
@pytest.mark.parametrize(
    "form",
    [
        "{0:%H:%M}-{1:%H:%M}",
        "{0:%H:%M} \u2013 {1:%H:%M}",
        "{0:%H} - {1:%H}",
        "{0:%H:%M}-{0:%H}:59",
        "{0:%I:%M %p} to {1:%I:%M %p}",
        "{0:%Y-%m-%d %H:%M}-{1:%H:%M}",
        "{0:%d.%m.%Y %H:%M} - {1:%d.%m.%Y %H:%M}",
        "{0:%d/%m/%Y %H:%M:%S} - {1:%d/%m/%Y %H:%M:%S}",
        "{0:%Y-%m-%dT%H:%M}-05:00/{1:%Y-%m-%dT%H:%M}-05:00",
        "{0:%Y-%m-%d %H:%M}-05:00",  # no interval, but New York's time
    ],
)
def test_an_interval_counts_as_its_start(form, count):
    starts = pd.date_range("2000-01-01" if "%d" not in form else "2026-01-13", periods=count, freq="h")
    times = parse_times([form.format(start, start + timedelta(hours=1)) for start in starts])
    assert list(times.tz_localize(None)) == list(starts)
    assert (times.tz is not None) == ("-05" in form)


@pytest.mark.parametrize(
    "texts", [["03-08 01:00-05:00", "03-08 03:00-04:00"], ["11-01 01:00-04:00", "11-01 01:00-05:00"]]
)
def test_a_change_of_the_clocks_is_no_interval(texts):
    first, second = parse_times([f"2026-{text}" for text in texts])
    assert second - first == timedelta(hours=1)


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        (["00:00-01:00", "01:00-03:00"], "lasts 2 h"),
        (["00:00-01:00", "02:00-03:00", "04:00-05:00"], "lasts 1 h, but the intervals start 2 h apart"),
        (["00:00-01:00", "01:00-02:00", "02:00"], "is not an interval"),
    ],
)
def test_intervals_must_fill_the_time(texts, cause):
    with pytest.raises(TimeError, match=cause):
        parse_times(texts)


def sheet(path, header, values, number_format):
    book = openpyxl.Workbook()
    book.active.append([header])
    for row, value in enumerate(values, start=2):
        book.active.cell(row, 1, value).number_format = number_format
    book.save(path)
    return path


@pytest.mark.parametrize("hours", [0.25, 6, 24, 168])
def test_elapsed_hours_run_past_a_day(tmp_path, hours):
    book = sheet(tmp_path / "t.xlsx", "time", [row * hours / 24 for row in range(200)], "[h]:mm")
    saved = pd.DataFrame({"time": [f"{int(row * hours)}:{int(row * hours % 1 * 60):02}" for row in range(200)]})
    assert read_table(book, [TIME]).step_hours() == read_table(saved, [TIME]).step_hours() == hours


def price(header, cell=2):
    table = read_table(pd.DataFrame({header: [cell]}), ["cost"])
    return table.numbers("cost", unit="€/MWh", also={"€": 1.0})[0]


@pytest.mark.parametrize(
    ("unit", "factor"),
    [
        *[(unit, 1e3) for unit in ("k€/MWh", "K$/MWh", "kEUR/MWh", "TEUR/MWh", "k€", "thousand £ per MWh", "M€/GWh")],
        *[("M$/MWh", 1e6), ("Mio. €/MWh", 1e6), ("c€/kWh", 10), ("US$/MWh", 1), ("in €/MWh", 1), ("A$/MWh", 1)],
    ],
)
def test_a_prefix_on_a_currency_counts(unit, factor):
    assert price(f"cost ({unit})") == 2 * factor


def test_a_prefix_counts_in_a_cell_and_in_its_format(tmp_path):
    book = sheet(tmp_path / "t.xlsx", "cost", [2], '0 "k€"')
    assert price("cost", "2 k€/MWh") == read_table(book, ["cost"]).numbers("cost", unit="€")[0] == 2000


@pytest.mark.parametrize("unit", ["m€/MWh", "G€/MWh", "k €/MWh", "kUS$/MWh", "hundred €/MWh", "thousands of $/MWh"])
def test_an_unclear_prefix_is_refused(unit):
    with pytest.raises(InputError, match="does not fit"):
        price(f"cost ({unit})")


@pytest.mark.parametrize("column", ["min_mwh", "q_max_mvar", "self_discharge_per_h", "charge_mw", "charge_efficiency"])
@pytest.mark.parametrize("word", ["-", "\u2013", "none", "n/a"])
def test_a_dash_is_no_figure(column, word):
    units = pd.DataFrame({"bus": [5], "capacity_mwh": 10, "power_mw": 5, column: word})
    with pytest.raises(InputError, match=f"row 1: .*{column}.* (is not a number|is missing)"):
        opfdist.solve("case9", profile=FAULTS / "intervals.csv", storage=units)


FULL_DISK = """
import gc, resource, sys
import pandas as pd
from opfdist.errors import InputError
from opfdist.formats.tables.excel.writer import write_workbook

resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
for rows in 60, 5000:  # the first fails as its sheet is closed, and the second as it is filled
    try:
        write_workbook({"a": pd.DataFrame({"x": [1]}), "b": pd.DataFrame({"x": range(rows)})}, sys.argv[1])
    except InputError as error:
        print(error)
    gc.collect()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on a file's size")
def test_a_full_disk_gives_the_usual_error(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    run = subprocess.run([sys.executable, "-B", "-c", FULL_DISK, tmp_path / "x.xlsx"], capture_output=True, text=True)
    assert run.stdout.count("x.xlsx: the workbook cannot be written") == 2
    assert run.stderr == "" and not list(tmp_path.iterdir())
