"""The CSV reader."""

import random
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

from opfdist.errors import InputError, InputWarning
from opfdist.formats.tables import records
from opfdist.formats.tables.table import TIME, read_table


@pytest.fixture
def read(tmp_path):
    def read_text(text, required=("bus", "p_mw"), optional=(), encoding="utf-8", **options):
        (tmp_path / "t.csv").write_bytes(text.encode(encoding))
        return read_table(tmp_path / "t.csv", required, optional, **options)

    return read_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "bus,p_mw,name\n1,0.5,Süd\n2,1234.5,Nord",
        "bus;p_mw;name\r\n1;0,5;Süd\r\n2;1.234,5;Nord\r\n",
        "sep=;\nLast, in MW;;\n;;\n Bus ; P (MW) ;NAME;;\n1,0;0,5; Süd ;;\n;;;;\n2;1\xa0234,5;Nord\n\n",
        '# made by hand\n"name","bus","p_mw"\n"Süd","1","0.5"\n# a remark\n"Nord","2","1,234.5"\n',
        "Bus\nbus\tp_mw\tname\r1\t5E-1\tSüd\r2\t1234,5\tNord\r",
        "bus  p_mw    name\n1    0.5     Süd\n2    1234.5  Nord\n",
    ],
    ids=range(6),
)
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_any_spreadsheet_gives_the_same_table(read, text, encoding):
    table = read(text, optional=["name"], encoding=encoding)
    assert table.integers("bus").tolist() == [1, 2]
    assert table.numbers("p_mw").tolist() == [0.5, 1234.5]
    assert table.texts("name") == ["Süd", "Nord"]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("bus,p_mw\n1,1.234", 1.234),
        ("bus;p_mw\n1;1,234", 1.234),
        ("bus;p_mw\n1;1.234\n2;0,5", 1234),
        ("bus;p_mw\n1;1.234\n2;0.5", 1.234),
        ('bus,p_mw\n1,"1,234"\n2,0.5', 1234),
        ("bus,p_mw\n1,\u22122", -2),
    ],
)
def test_the_other_numbers_settle_the_decimal_mark(read, text, value):
    assert read(text).numbers("p_mw")[0] == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bus;p_mw\n1;1.234", "t.csv, row 2: p_mw '1.234' could be 1.234 or 1234"),
        ("bus\tp_mw\n1\t1,234", "could be 1234 or 1.234"),
        ("Title\n\nbus,p_mw\n1,2\n\n2,\n", "t.csv, row 6: p_mw is empty"),
        ("bus,p_mw\n1,0,5", "row 2: this row has 3 cells, but the header has 2"),
        ("bus,p_mw\n1,1_0", "'1_0' is not a number"),
        ("bus,p_mw\n1,NaN", "'NaN' is not a number"),
        ("bus,p_mw\n1,1e999", "is not a finite number"),
        ("bus,p_mw\n1.5,1", "bus '1.5' is not a whole number"),
        ("bus,power\n1,2", "row 1: the header has no column p_mw. Its columns are: bus, power"),
        ("1,2\n3,4", "no column bus or p_mw"),
        ("bus,p_mw,BUS\n1,2,3", "the column bus 2 times"),
        ("bus,p_mw,eficiency\n1,2,3", "Did you mean efficiency"),
        ('bus,p_mw\n1,"2\n2,3\n', "row 2: a quotation mark"),
        ("bus,p_mw\n", "no rows"),
        ("", "no header"),
    ],
)
def test_faults_name_the_file_row_and_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        table = read(text, optional=["efficiency"])
        table.integers("bus")
        table.numbers("p_mw")


def test_defaults_fill_empty_cells_and_absent_columns(read):
    with pytest.warns(InputWarning, match="not used: owner"):
        table = read("bus,p_mw,owner\n1,,a\n2,inf,b", optional=["q_mvar"])
    assert table.numbers("p_mw", 7, finite=False).tolist() == [7, np.inf]
    assert table.numbers("q_mvar", 0).tolist() == [0, 0]
    assert str(table.error(1, "bus 2 is unknown")).endswith("t.csv, row 3: bus 2 is unknown.")


def test_ten_thousand_households(read):
    values = np.random.default_rng(0).uniform(-2, 5, (4, 10_000)).round(3)
    frame = pd.DataFrame(values, pd.date_range("2026-01-12", periods=4, freq="30min")).add_prefix("Home ")
    for table in (
        read(frame.to_csv(sep=";", decimal=","), [TIME], others=True),
        read_table(frame, [TIME], others=True),
    ):
        assert (table.others, table.step_hours()) == (list(frame), 0.5)
        np.testing.assert_array_equal(table.matrix(table.others), values)


def test_the_layout_of_ausgrid(read):
    text = "Solar home data. Read the notes first.,,,,\nCustomer,Consumption Category,date,0:30,0:00\n"
    table = read(text + "1,GC,1-Jul-10,0.3,0.1\n1,GG,2-Jul-10,0,0\n", [TIME], ["customer"], others=True)
    assert table.others == ["Consumption Category", "0:30", "0:00"]
    assert table.times().tolist() == [pd.Timestamp("2010-07-01"), pd.Timestamp("2010-07-02")]


def test_date_and_time_in_two_columns(read):
    table = read("Date;Time\n31.01.2026;23:45\n01.02.2026;00:00", [TIME])
    assert (table.times()[1], table.step_hours()) == (pd.Timestamp("2026-02-01"), 0.25)


def test_a_gap_in_time_names_its_row(read):
    with pytest.raises(InputError, match="row 5: time '04:00' leaves a gap: it comes 2 h after .* step is 1 h"):
        read("time\n00:00\n01:00\n02:00\n04:00", [TIME]).step_hours()


def test_a_dataframe_is_checked_like_a_file():
    table = read_table(pd.DataFrame({"Bus": [1, 2], "p_mw": [1.234, None]}).set_index("Bus"), ["bus", "p_mw"], name="x")
    assert (table.integers("bus").tolist(), table.numbers("p_mw", 0).tolist()) == ([1, 2], [1.234, 0])
    with pytest.raises(InputError, match="x, row 2: p_mw is empty"):
        table.numbers("p_mw")


def test_a_table_has_a_largest_size(read, monkeypatch):
    monkeypatch.setattr(records, "MAX_CELLS", 10)
    with pytest.raises(InputError, match="limit of 10 cells"):
        read("bus,p_mw\n" + "1,2\n" * 6)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.filterwarnings("ignore::opfdist.errors.InputWarning")
def test_mutated_tables_give_values_or_input_errors(read, seed):
    rng, accepted = random.Random(seed), 0
    for _ in range(400):
        stamp = rng.choice(["2026-01-13T0{}:00+01:00", "13/1/26 {}:00 PM", "20260113 0{}00", "4603{}.5", "{}:30"])
        text = "time,load\n" + "".join(f"{stamp.format(hour)},1.{hour}00\n" for hour in (1, 2, 3))
        for _ in range(rng.randint(1, 3)):
            start = rng.randrange(len(text))
            text = text[:start] + rng.choice(["", *'",;.:-/+ \n\t09e²٣']) + text[start + rng.randint(0, 2) :]
        with suppress(InputError):
            table = read(text, [TIME, "load"])
            assert table.step_hours() > 0 and np.isfinite(table.numbers("load")).all()
            accepted += 1
    assert accepted > 5
