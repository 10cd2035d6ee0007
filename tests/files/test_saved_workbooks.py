"""`save("x.xlsx")` and `--out FILE.xlsx` write one workbook."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import opfdist
from opfdist import InputError, InputWarning
from opfdist.cli import main
from opfdist.formats.tables.excel import writer

GRIDS = Path(__file__).parents[2] / "grids"
STUDY = 'transmission = "case9"\n[[feeder]]\nname = "a"\ncase = "case33bw"\nat = 5\n'
STUDY += "pv = [{bus = 18, p_mw = 0.5, q_mvar = 0.2}]\n"


@pytest.fixture(scope="module")
def result():
    grid = opfdist.load("case9")
    grid.gen["name"] = ["=HYPERLINK(1)", "#N/A", "007"]
    return opfdist.solve(grid, "central")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_workbook_holds_the_verdict_and_every_table(result):
    result.save("x.xlsx")
    sheets = pd.read_excel("x.xlsx", sheet_name=None)
    assert list(sheets)[0] == "summary" and set(sheets) == {*result.tables, "summary", "rounds", "options"} - {
        "history"
    }
    summary = dict(sheets["summary"].to_numpy())
    assert summary["status"] == "optimal" and summary["objective"] == pytest.approx(5296.69, abs=0.01)
    for name in ("bus", "gen", "branch"):
        numbers = result.tables[name].select_dtypes("number")
        np.testing.assert_allclose(sheets[name][numbers.columns].astype(float), numbers.astype(float), rtol=1e-14)
    with pytest.raises(InputError, match="only a folder can be loaded"):
        opfdist.load_result("x.xlsx")


def test_text_stays_text(result):
    result.save("x.xlsx")
    names = next(cells for cells in openpyxl.load_workbook("x.xlsx")["gen"].columns if cells[0].value == "name")
    assert [(cell.value, cell.data_type) for cell in names[1:]] == [("=HYPERLINK(1)", "s"), ("#N/A", "s"), ("007", "s")]
    odd = ["a\x1b", np.inf, 2**60, pd.Timestamp("2026-01-31 01:00+01:00"), pd.NA, pd.Timestamp("2026-01-31")]
    writer.write_workbook({"a/b": pd.DataFrame({"=x": odd})}, "odd.xlsx")
    cells = openpyxl.load_workbook("odd.xlsx")["a_b"]["A"]
    assert [cell.value for cell in cells] == ["=x", "a_x001B_", "inf", str(2**60), str(odd[3]), None, odd[5]]
    assert cells[0].data_type == "s"


@pytest.mark.parametrize(
    ("command", "sheet", "rows"),
    [
        (f"solve case9 --method central --model dc --profile {GRIDS}/day.csv", "bus", 24 * 9),
        ("solve case9 --method central --model dc --outages generators --correction 100%", "outages", 3),
        ("compare case9 --methods aladin --regions 2 --model dc", "gen", 2 * 3),
        ("sweep case9 --method central --vary model=ac,dc", "summary", 2),
        (f"households {GRIDS}/homes.csv --steps 2", "fleet", 2),
        ("coordination study.toml --method central --model dc", "coordination", 2 * 2),
        ("pq-region study.toml --points 12", "operating_point", 1),
        ("partition case9 --regions 2", "x", 9),
    ],
    ids=lambda value: str(value).split()[0],
)
def test_every_command_writes_one(command, sheet, rows):
    Path("study.toml").write_text(STUDY)
    assert main([*command.split(), "--out", "new/x.xlsx"]) == 0
    assert [path.name for path in Path("new").iterdir()] == ["x.xlsx"]
    assert len(pd.read_excel("new/x.xlsx", sheet)) == rows


def test_a_table_past_excels_limits_goes_on_in_further_sheets(monkeypatch):
    monkeypatch.setattr(writer, "MAX_ROWS", 4)
    table = pd.DataFrame({"a": range(7)})
    writer.write_workbook({"bus": table}, "x.xlsx")
    sheets = pd.read_excel("x.xlsx", sheet_name=None)
    assert list(sheets) == ["bus", "bus (2)", "bus (3)"]
    pd.testing.assert_frame_equal(pd.concat(sheets.values(), ignore_index=True), table)


def test_no_input_and_no_edit_is_lost(result, capsys):
    pd.DataFrame({"time": ["0:00", "1:00"], "load": [1, 0.9]}).to_excel("in.xlsx", sheet_name="day", index=False)
    before = Path("in.xlsx").read_bytes()
    assert main(["solve", "case9", "--profile", "in.xlsx:day", "--out", "./in.xlsx"]) == 2
    assert "this file is an input" in capsys.readouterr().err
    with pytest.raises(InputError, match="this file is an input"):
        opfdist.solve("case9", profile="in.xlsx", out="in.xlsx", callback=pytest.fail)
    with pytest.raises(InputError, match="this file is an input"):
        opfdist.solve("case9", "central", model="dc", profile="in.xlsx:day").save("in.xlsx")
    with pytest.warns(InputWarning, match="kept as in.xlsx.bak"):
        result.save("in.xlsx")
    assert Path("in.xlsx.bak").read_bytes() == before


def test_a_run_may_replace_its_own_workbook_but_no_folder():
    for _ in range(2):
        opfdist.solve("case9", "central", model="dc", out="x.xlsx").save("x.xlsx")
    assert dict(pd.read_excel("x.xlsx").to_numpy())["model"] == "dc"
    Path("folder.xlsx").mkdir()
    for out, cause in (("folder.xlsx", "this is a folder"), ("x.xlsx/y.xlsx", "cannot be written")):
        with pytest.raises(InputError, match=cause):
            opfdist.solve("case9", out=out, callback=pytest.fail)
    with pytest.raises(InputError, match="cannot be one workbook"):
        opfdist.split("case9", "parts.xlsx", regions=2)
