"""Control tables and options that are wrong, and the ranges of those that are right."""

import pytest

import opfdist
from opfdist.formats.controls import read_control_table
from opfdist.grid.ranges import Range
from tests.controls import nets

HEADER = "element,id,control,min,max,step\n"


@pytest.fixture(scope="module")
def grids():
    case14 = opfdist.load("case14")
    case14.branch.loc[20, "in_service"] = False
    return {"case14": case14, "net": opfdist.load(nets.substation())}


def read(tmp_path, grid, text):
    (path := tmp_path / "taps.csv").write_text(text)
    return read_control_table(path, grid, Range(0.9, 1.1, 0.0125)).chosen


@pytest.mark.parametrize(
    ("case", "row", "cause"),
    [
        ("case14", "branch,99,,,,", "branch 99 is not in case14"),
        ("case14", "branch,20,,,,", "branch 20 is out of service"),
        ("case14", "brunch,8,,,,", "Did you mean"),
        ("case14", "bus,9,tap,,,", "a bus's control is shunt"),
        ("case14", "bus,4,,,,", "has no shunt to switch"),
        ("case14", "branch,9,,1.1,0.9,", r"low \(1.1\) above high \(0.9\)"),
        ("case14", "branch,9,,90,110,", "needs a tap from 0.1 to 10"),
        ("case14", "branch,9,,0.9,1.1,0", "needs a step above 0"),
        ("case14", "branch,9,,0.9,1.1,1.25", "fits between"),
        ("case14", "branch,9,,n/a,1.1,", "is missing"),
        ("case14", "branch,8.5,,,,", "not a whole number"),
        ("case14", "branch,8,tap,,,", "a second time"),
        ("case14", "trafo,0,,,,", "trafo 0 is not in case14"),
        ("net", "trafo,1,,-9,9,", "has the positions -6 to 6"),
        ("net", "trafo,1,,0.9,1.1,", "needs whole positions"),
        ("net", "trafo,1,,,,2", "has its own steps"),
        ("net", "trafo,1,shift,,,", "has no shift to control"),
        ("net", "branch,5,,0.9,1.1,", "is the net's trafo 1"),
        ("net", "shunt,1,,0,2,", "switched together"),
    ],
)
def test_a_bad_row_is_named(tmp_path, grids, case, row, cause):
    first = "branch,8,,,," if case == "case14" else "shunt,0,,,,"
    with pytest.raises(opfdist.InputError, match=f"taps.csv, row 3: .*{cause}"):
        read(tmp_path, grids[case], f"{HEADER}{first}\n{row}\n")


def test_a_misspelt_column_is_refused(tmp_path, grids):
    with pytest.raises(opfdist.InputError, match="'hihg' is not known"):
        read(tmp_path, grids["case14"], "element,id,hihg\nbranch,8,1.0\n")


def test_ranges(tmp_path, grids):
    rows = "branch,8,,0.95,1.06,0.02\nbranch,1,shift,-5,10,2.5\nbus,9,,,,\nbus,4,,-30,0,10\n"
    chosen = read(tmp_path, grids["case14"], HEADER + rows)

    def values(own, idle):
        return [idle + (p - own.neutral) * own.step for p in range(int(own.lowest), int(own.highest) + 1)]

    assert values(chosen["tap"][8], 1) == pytest.approx([0.95, 0.97, 0.99, 1.01, 1.03, 1.05])
    assert values(chosen["shift"][1], 0) == pytest.approx([-5, -2.5, 0, 2.5, 5, 7.5, 10])
    assert values(chosen["shunt"][9], 0) == [0, 19] and values(chosen["shunt"][4], 0) == [0, -10, -20, -30]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"control": "tabs"}, "Did you mean"),
        ({"control": True}, "must be some of"),
        ({"control": "absent.csv"}, "absent.csv"),
        ({"discrete": True}, "discrete needs control"),
        ({"control": "taps", "tap_range": "0.9"}, "must be LOW:HIGH"),
        ({"control": "taps", "tap_range": "1.1:0.9"}, "two rising ratios"),
        ({"control": "taps", "tap_range": "0.9:1.1:nan"}, "two rising ratios"),
        ({"control": "taps", "max_moves": 0}, "needs a profile"),
        ({"control": "taps", "move_cost": -1}, "zero or a positive"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(opfdist.InputError, match=cause):
        opfdist.solve("case14", "central", **options)
