"""PSS/E RAW, RAWX and .rop files, against answers that were worked out without any reader."""

import json
import random
import re
import subprocess
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import opfdist
from opfdist import InputError, InputWarning
from opfdist.formats.costs import with_costs
from opfdist.formats.psse import records, steps
from opfdist.grid.grid import Shunt
from tests.files.psse_cases import FAULTS, bus, line, raw, row, small, solved, winding

pytestmark = pytest.mark.filterwarnings("ignore:.*at the solved state")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(text, name="case.raw"):
    Path(name).write_text(text, encoding="utf-8")
    return name


def read(text, name="case.raw"):
    return opfdist.load(saved(text, name))


def fault(name, *changes):
    text = (FAULTS / f"{name}.raw").read_text()
    for before, after in changes:
        assert before in text
        text = text.replace(before, after, 1)
    return text


def optimum(name, **options):
    result = opfdist.solve(FAULTS / f"{name}.raw", "central", **options)
    assert result.status == "optimal"
    return result


LOSSES = {
    "bare_section_ends": 1.5121,
    "bare_section_ends_v35": 2.4208,
    "v34_vsc": 0.5611,
    "v34_open_breaker": 1.6707,
    "v34_parallel_three_winding": 1.8979,
    "vsc_direction": 3.3006,
    "same_circuit_id": 1.0804,
    "substation_three_winding": 1.7279,
    "line_between_base_voltages": 1.5121,
    "double_quotes": 1.5121,
    "negative_to_bus": 1.5121,
}


@pytest.mark.parametrize("name", LOSSES)
def test_losses(name):
    assert optimum(name, objective="losses").objective == pytest.approx(LOSSES[name], abs=2e-4)


@pytest.mark.parametrize(("name", "load"), [("v31", 135), ("v32_without_q", 175.5)])
def test_old_versions_balance(name, load):
    grid = opfdist.load(FAULTS / f"{name}.raw")
    assert grid.load["p_mw"].sum() == load and grid.stored_mismatch.mva < 1e-3


def test_a_machine_at_a_load_bus_injects_nothing():
    result = optimum("unit_at_load_bus", objective="losses", schedule="case")
    assert result.objective == pytest.approx(1.5121, abs=2e-4) and any("type 1" in note for note in result.notes)


def test_a_switched_shunt_moves():
    result = optimum("switched_shunt", objective="losses", control="shunts", discrete=True)
    assert result.objective == pytest.approx(1.4239, abs=2e-4)


def test_the_header_says_whether_ratings_are_mva_or_current():
    assert optimum("mva_rating", objective="redispatch").objective == pytest.approx(16, abs=0.1)
    transformer = ["1, 2, 0, '2'", "0, 0.1", winding(33, 1, rating=(50,)), "1"]
    for flags, expected in (("0, 1", [True, False]), ("1, 0", [False, True])):
        text = small(line=[line(33, 1, 2, rating=(50,), circuit=3)], transformer=transformer)
        assert read(text.replace("33, 0, 0", f"33, {flags}", 1)).branch["limits_current"].tolist()[1:] == expected


def test_emergency_ratings():
    assert opfdist.load(FAULTS / "emergency_rating.raw").branch["rate_emergency_mva"].tolist() == [140, 140]
    lines = [line(35, 1, 2, rating=own, circuit=n) for n, own in enumerate([(10, 20, 30), (10, 20)], 2)]
    assert read(small(35, line=lines)).branch["rate_emergency_mva"].tolist() == [np.inf, 30, 20]


def test_a_unit_that_is_off_in_a_substation_stays_off():
    result = optimum("status_in_substation", costs=FAULTS / "costs_two.csv")
    assert result.objective == pytest.approx(10000, rel=1e-5)


def test_unstated_limits_make_no_unit_a_sink():
    assert optimum("unstated_limits", costs=FAULTS / "costs_two.csv").gen["p_mw"].min() > -1e-4


def test_a_wind_machines_q_follows_from_its_power_factor():
    unit = opfdist.load(FAULTS / "wind_mode.raw").gen.loc[2]
    assert [unit["q_min_mvar"], unit["q_max_mvar"]] == pytest.approx([-32.87, 32.87], abs=0.01)
    fixed = saved(fault("wind_mode", ("2,0.95", "3,-0.95")))
    unit = opfdist.solve(fixed, "central", objective="losses").gen.iloc[1]
    assert unit["p_mw"] > 50 and unit["q_mvar"] / unit["p_mw"] == pytest.approx(-0.3287, abs=1e-4)


CODES = list(product((1, 2, 3), (1, 2, 3), (1, 2)))


@pytest.mark.parametrize("seed", range(21))
def test_every_version_and_code_balances_at_the_circuits_own_state(seed):
    text = solved(29 + seed % 7, *CODES[seed % len(CODES)], status=1 + seed % 4, seed=seed)
    assert read(text).stored_mismatch.mva < 1e-5


def test_the_guard_sees_a_wrong_state_and_passes_over_a_flat_one():
    mismatch = read(solved(33, 1, 1, 1, 1, 0).replace("'', 12", "'', 42")).stored_mismatch
    assert (mismatch.bus, mismatch.mva, mismatch.is_large) == (3, pytest.approx(30, rel=0.11), True)
    assert read(small()).stored_mismatch is None
    assert read(fault("v31", ("1.0288612", "236.6"))).bus.at[2, "vm_pu"] == 1


@pytest.mark.parametrize("share_at_far_end", [0, 0.5])
def test_the_state_tells_magnetising_from_line_charging(share_at_far_end):
    near, far = 1.0, 0.97 * np.exp(-0.05j)
    drawn = far * ((near - far) / 0.1j - 0.3j * share_at_far_end * far).conjugate() * 100
    grid = read(
        raw(
            bus=[bus(33, 1, kind=3), bus(33, 2, voltage=far)],
            load=[row(2, 1, 1, 1, 1, drawn.real, drawn.imag)],
            gen=["1"],
            transformer=["1, 2, 0, 1, 1, 1, 1, 0, 0.3", "0, 0.1", "1", "1"],
        )
    )
    assert grid.stored_mismatch.mva < 1e-5 and grid.branch.at[1, "b_to_pu"] == 0.3 * share_at_far_end


def test_line_commutated_converters():
    link = opfdist.load(FAULTS / "lcc_reactive.raw").dcline.loc[1]
    assert -33 < link["q_from_min_mvar"] == link["q_from_max_mvar"] < -26 and -33 < link["q_to_max_mvar"] < -26
    assert link["p_min_mw"] == pytest.approx(80)
    assert "angles" in " ".join(read(fault("lcc_reactive", ("0.42", "0.9"))).notes)
    bare = read(fault("lcc_reactive", ("1, 2, 20.0, 15.0, 0.0, 6.0, 230.0", "1, 0, 0, 0, 0, 0, 0")))
    assert bare.dcline.at[1, "q_from_max_mvar"] == pytest.approx(-80 * np.tan(np.arccos(0.75)))
    # With a fixed extinction angle between two taps, the DC voltage is the bridges' own at the stored tap.
    link = read(fault("lcc_reactive", ("3, 2, 20.0, 15.0", "3, 2, 18, 18"))).dcline.loc[1]
    current = np.sqrt(link["loss_mw"] / 5)
    voltage = 2 * 3 / np.pi * (np.sqrt(2) * 1.0237016 * 230 * 0.42 * np.cos(np.radians(18)) - 6 * current)
    assert voltage * current == pytest.approx(80 - link["loss_mw"])
    for setting, current in (("1, 5.0, -80.0", 0.32), ("2, 5.0, 400", 0.4)):  # at 250 kV in the inverter
        link = read(fault("lcc_reactive", ("1, 5.0, 80.0", setting))).dcline.loc[1]
        assert [link["p_max_mw"] - link["loss_mw"], link["loss_mw"]] == pytest.approx([250 * current, 5 * current**2])


def test_a_voltage_source_line_holds_its_power_at_the_controlling_end():
    optimum("island_fed_by_dc", objective="losses")
    losses = ("1.05, 0.0, 0.0, 0.0", "1.05, 100, 2, 0"), ("-60.0, 1.02, 0.0, 0.0, 0.0", "-60.0, 1.02, 100, 0, 500")
    link = read(fault("vsc_direction", *losses)).dcline.loc[1]
    assert link[["from_bus", "to_bus", "p_min_mw"]].tolist() == [3, 1, 60]
    assert link["loss_mw"] == pytest.approx(0.5 + 0.1 + 2 * 59.5 / 200)
    link = read(fault("vsc_direction", ("1, 1, 1, 200.0", "1, 2, 1, 59"))).dcline.loc[1]
    assert link[["from_bus", "p_min_mw", "loss_mw"]].tolist() == [3, 60, 1]
    with pytest.warns(InputWarning, match="VLINK .it needs one converter of type 1"):
        read(fault("vsc_direction", ("1, 1, 1, 200.0", "1, 2, 1, 61")))


def test_a_machine_that_stands_for_the_receiving_grid_takes_all_that_arrives():
    load, unit = ("9, '1', 1, 1, 1, 60.0", "9, '1', 1, 1, 1, 10.0"), ("9, '1', 0.0,", "9, '1', -49.99,")
    text = fault("island_fed_by_dc", load, unit, ("100.0, 0.0, 0.0, 1, 1.0", "100.0, 9999, -9999, 1, 1.0"))
    result = opfdist.solve(saved(text), "central", objective="losses")
    assert result.status == "optimal" and result.gen["p_mw"].iloc[1] == pytest.approx(-50, abs=1e-3)


def test_an_open_breaker_splits_a_bus_and_cuts_off_its_equipment():
    grid = opfdist.load(FAULTS / "v34_open_breaker.raw")
    assert grid.branch.loc[3, ["from_bus", "to_bus", "file_id"]].tolist() == [5, 3, "2-3-1"]
    running = ("0,0,1,0,100,500,0,", "0,0,1,1,100,500,20,")
    grid = read(fault("status_in_substation", running, ("1,4,'1','W4',2,1", "1,4,'1','W4',2,0")))
    assert grid.gen["bus"].tolist() == [3, 2] and not grid.bus.at[3, "in_service"]
    with pytest.warns(InputWarning, match="No generator reaches 200 MW of load"):
        read(fault("status_in_substation", ("1,5,'1','W5',2,1", "1,5,'1','W5',2,0")))
    with pytest.raises(InputError, match="names no equipment"):
        read(fault("v34_open_breaker", ("2, 2, 'B', 3, '1'", "2, 2, 'B', 3, '9'")))


def full():
    """Return a file with a record of nearly every kind."""
    third = [winding(35, 1, code=1, count=5), winding(35, 1), winding(35, 1)]
    return small(
        35,
        system=["GENERAL, THRSHZ=0.0001", 'RATING, 1, "A", "B"'],
        bus=["30, 'O''HARE / N', 110, 1, 3, 4, 1, 1, 0, 1.07, 0.96", "4, 'D'OR', 20", "5, '', 20, 4"],
        load=["30, 'a ', 1, 1, 1, 200, 90, 3, 2, 4, -5, 1, 1, 0, 8, 1, 1"],
        shunt=["2, 'F', 1, 1, 7", "2, 'G', 0, 1, 7"],
        line=[line(35, 2, 1, 0, 0, circuit="'Z '")],
        switch=[row(2, 30, "'@1'", 0.0001, 50, *[0] * 11, 1)],
        transformer=["2, 30, 4, '1'", "0, 0.1, 100, 0, 0.1, 100, 0, 0.1, 100", *third],
        lcc=["'OFF', 0", "1", "2"],
        vsc=["'V', 1, 1", "1, 1, 1, 200", "2, 2, 2, 10, 0.9"],
        mtdc=["'MT', 1, 1, 1, 1", "1", "1", "1, 2"],
        facts=["'SVC', 2, 0, 1, 0, 0, 1.01, 40", "'UPFC', 1, 2, 1"],
        switched=["2, 'S', 1, 0, 1, 1.1, 0.9, 0, 0, 100, '', 5, 1, 2, 5, 0, 1, 99, 1, 1, 20"],
        gne=["'G', 'model', 1, 2, 1, 0, 0", "1, 1, 2", "0"],
        induction=["2, '1', 1", "2, '2', 0"],
    )


def test_every_record_ends_in_the_model_or_in_a_warning():
    left_out = "series FACTS device UPFC, the multi-terminal DC line MT, the GNE device G, the induction machine 2-1.$"
    with pytest.warns(InputWarning, match=left_out):
        grid = read(full())
    assert grid.bus["name"].tolist() == ["N1", "N2", "D'OR", "B5", "O'HARE / N", "T-2-30-4-1, star point"]
    assert grid.bus.loc[30, ["vm_min_pu", "vm_max_pu", "area", "zone", "file_id"]].tolist() == [0.96, 1.07, 3, 4, "30"]
    assert grid.bus.index[~grid.bus["in_service"]].tolist() == [5]
    assert grid.load[["name", "file_id", "p_mw", "q_mvar", "is_demand"]].to_numpy().tolist()[1:] == [
        ["B30-La ", "30-a", 207, 97, True],
        ["B30-La-DG", "30-a", -8, -1, False],
    ]
    assert grid.gen.loc[2, ["file_id", "p_max_mw", "q_min_mvar", "q_max_mvar"]].tolist() == ["SVC", 0, -40, 40]
    assert grid.branch["file_id"].tolist() == ["1-2-1", "2-1-Z", *["2-30-4-1"] * 3, "2-30-@1"]
    assert grid.branch["table"].tolist() == ["line", "line", *["trafo3w"] * 3, "switch"]
    assert grid.branch["x_pu"].tolist() == pytest.approx([0.1, 1e-6, 0.05, 0.05, 0.05, 1e-4])
    assert grid.branch.at[3, "tap_changer"].other_buses == "0 28 2"
    assert grid.bus.at[2, "shunts"] == (Shunt("2-F", "B2-SHF", 1, 7), Shunt("2-S", "B2-SwSHS", 0, 5, True))
    assert [own[1] for own in grid.bus.at[2, "switched_shunt"].table.rows] == [0, 5, 10, 30]
    assert grid.dcline[["file_id", "in_service"]].to_numpy().tolist() == [["OFF", False], ["V", True]]


@pytest.mark.parametrize(("order", "levels"), [(0, [-4, 0, 10, 13]), (1, [-4, -1, 0, 3, 6, 9, 10, 13])])
def test_a_switched_shunts_blocks_come_on_in_order_or_in_any_combination(order, levels):
    grid = read(small(switched=[f"2, 1, {order}, 1, 1.1, 0.9, 0, 100, '', 0, 1, -4, 1, 10, 1, 3"]))
    assert [own[1] for own in grid.bus.at[2, "switched_shunt"].table.rows] == levels


@pytest.mark.parametrize(
    ("kind", "code", "ends", "correction"),
    [("tap", 1, (220, 240), "1, 0.9, 0.7, 1.1, 1.5"), ("shift", -3, (-4, 4), "1, -5, 1.6, 0, 1, 5, 1.4")],
)
@pytest.mark.parametrize("table", [0, 1])
def test_a_step_gives_what_the_file_would_give_at_that_step(kind, code, ends, correction, table):
    def case(setting):
        ratio, angle = (setting, 0) if kind == "tap" else (230, setting)
        own = winding(33, ratio, 0, angle, code, ends[1], ends[0], 5, table)
        return read(small(transformer=["1, 2, 0, '2', 2", "0.01, 0.1", own, "235"], correction=[correction]))

    control = pd.DataFrame([("trafo", 1, kind, 4, 4)], columns=["element", "id", "control", "low", "high"])
    moved = opfdist.solve(case(ends[0] + 1.0), "central", objective="losses", control=control)
    assert moved.objective == pytest.approx(opfdist.solve(case(ends[1]), "central", objective="losses").objective, 1e-4)


def as_rawx():
    tables = {
        "caseid": (["rev", "title1"], [35, "a title"]),
        "bus": (["ide", "ibus", "baskv", "name"], [[3, 1, 230, "N1"], [None, 2, 230.0, "N2"]]),
        "load": (["ibus", "loadid", "pl", "ql"], [[2, "1", 50, 10]]),
        "generator": (["ibus", "pg"], [[1, 50]]),
        "acline": (["ibus", "jbus", "rpu", "xpu"], [[1, 2, 0.01, 0.1]]),
    }
    return json.dumps({"network": {name: {"fields": own[0], "data": own[1]} for name, own in tables.items()}})


SPELLINGS = {
    "case.rawx": as_rawx,
    "blanks.raw": lambda: small(35).replace(",", " "),
    "windows.raw": lambda: "\ufeff@! IC, SBASE\n" + small(35).replace("\n", "\r\n"),
    "comments.raw": lambda: small(35).replace("\n0\n", "\n 0 / it's the END OF BUS DATA\n@! 1, 2\n\n"),
    "fortran.raw": lambda: small(35).replace("0.01", "1.D-2").replace("1, 1, 1, 50", ",,, 50"),
    "early_q.raw": lambda: re.sub(r"(0\n)+Q", "Q", small(35)),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_of_one_case(name):
    grid, expected = read(SPELLINGS[name](), name), read(small(35))
    for table in ("bus", "load", "gen", "branch"):
        pd.testing.assert_frame_equal(getattr(grid, table), getattr(expected, table))


BROKEN = [
    ("50, 10", "50, much", r"line 7 \(load data\): QL is much"),
    ("50, 10", "50, nan", "line 7 .*QL is nan"),
    ("1, 2, 1, 0.01", "1, 9, 1, 0.01", "line 12 .*JBUS is 9, and there is no such bus"),
    ("2, 'N2'", "1, 'N2'", "line 5 .*an earlier bus has the number 1"),
    ("'N2'", "'N2", "line 5: a quotation mark has no partner"),
    ("100, 33", "100, 28", "line 1: .*version 28"),
    ("0, 100, 33", "1, 100, 33", "changes to another case"),
    ("0, 100, 33", "0, 0, 33", "line 1 .*SBASE is 0"),
    ("0.987", "0", r"line 16 \(transformer data\): WINDV1 is 0"),
    ("33, 0\n", "33, 4\n", "line 16 .*no such impedance correction table"),
    ("0\nQ", "0\n1, 2\nQ", "a record follows the last section"),
    ("50, 10", "50" + " ," * 9999, "line 7: the line is longer than the limit"),
]


@pytest.mark.parametrize(("before", "after", "cause"), BROKEN, ids=range(len(BROKEN)))
def test_bad_input_gets_its_line_and_cause(before, after, cause):
    text = small(transformer=["1, 2, 0, '2'", "0, 0.1", winding(33, 0.987), "1"])
    with pytest.raises(InputError, match=f"^case.raw: .*{cause}"):
        read(text.replace(before, after, 1))


@pytest.mark.parametrize("text", [full(), fault("status_in_substation"), small(30)], ids=["35", "substations", "30"])
def test_a_file_that_is_cut_at_any_line_is_refused(text):
    lines = text.splitlines()
    for count in range(1, len(lines) - 1):
        with pytest.raises(InputError, match="cut short"):
            read("\n".join(lines[:count]))
    with pytest.raises(InputError, match="cut short"):
        read(as_rawx()[:-9], "case.rawx")


def test_limits_of_size(monkeypatch):
    monkeypatch.setattr(steps, "MAX_LISTED_POSITIONS", 5)
    with pytest.raises(InputError, match="more than 5 steps"):
        read(small(switched=["2, 1, 0, 1, 1.1, 0.9, 0, 100, '', 0, 9, 1"]))
    assert "so many steps" in read(small(switched=["2, 1, 0, 1, 1.1, 0.9, 0, 100, '', 0, 999999999, 1"])).notes[-1]
    monkeypatch.setattr(records, "MAX_LINES", 10)
    with pytest.raises(InputError, match="limit of 10 lines"):
        read(small())


def rop(units, tables, linear=(), polynomial=()):
    sections = [(), (), (), (), units, tables, (), (), (), linear, (), polynomial]
    return "\n".join(["0", *(own for section in sections for own in (*section, "0")), "Q"])


def two_units():
    return rop(
        ["1, '1', 1, 1", "2, 1, 1, 2"],
        ["1, 500, 0, 2.0, 2, 1, 5", "2, 500, 0, 1.0, 1, 1, 5"],
        ["5, LINEAR 5, 4", "0, 0", "100, 500", "100, 500", "500, 8500"],
        ["5, 'P', 7, 20, 0.05"],
    )


def test_rop_costs():
    """The first unit's MWh costs 10 up to 100 MW and then 40. The second's costs 30 at 100 MW."""
    result = optimum("unstated_limits", model="dc", costs=saved(two_units(), "costs.rop"))
    assert result.objective == pytest.approx(1000 + 7 + 20 * 100 + 0.05 * 100**2, rel=1e-5)
    shared = rop(["1, 1, 3, 1", "2, 1, 1, 1"], ["1, 500, 0, 1, 1, 1, 5"], polynomial=["5, a b, 7, 20, 0.05"])
    result = optimum("unstated_limits", model="dc", costs=saved(shared, "costs.rop"))
    assert result.gen["p_mw"].tolist() == pytest.approx([150, 50], abs=0.01)
    assert result.objective == pytest.approx(7 + 20 * 200 + 0.05 * 200**2, rel=1e-5)


@pytest.mark.parametrize(
    ("before", "after", "cause"),
    [
        ("2, 1, 1, 2\n", "", "need a row too"),
        ("2, 1, 1, 2", "2, 1, 1, 3", "line 7 .*no such active power dispatch table"),
        ("2.0, 2", "2.0, 3", "piecewise quadratic"),
        ("8500", "600", "not convex"),
        ("0.05\n0\nQ", "0.05", "cut short"),
    ],
)
def test_a_bad_rop_file_is_refused(before, after, cause):
    with pytest.raises(InputError, match=f"^costs.rop: .*{cause}"):
        with_costs(opfdist.load(FAULTS / "unstated_limits.raw"), saved(two_units().replace(before, after), "costs.rop"))


WORDS = [
    "",
    "0",
    "-1",
    "1",
    "2",
    "3",
    "4",
    "999999999",
    "1e-300",
    "1e15",
    "-1e15",
    "1e999",
    "x",
    "'",
    "/",
    "Q",
    "\n",
    "[]",
]


def mutated(text, rng):
    parts = re.split(r"([,\n])", text)
    for _ in range(rng.choice([1, 1, 2, 4])):
        at, choice = rng.randrange(len(parts)), rng.random()
        if choice < 0.85:
            parts[at - at % 2] = rng.choice(WORDS)
        else:
            parts[at : at + 8] = parts[at : at + 8] * rng.choice([0, 2])
    return "".join(parts)


def fuzz(seeds):
    """Return how many of the mutated files were read. All others were refused."""
    names = ("lcc_reactive", "v34_open_breaker", "status_in_substation", "wind_mode")
    samples = [full(), solved(30, 2, 3, 2, 1, 0), solved(34, 3, 2, 2, 1, 0), as_rawx(), two_units(), *map(fault, names)]
    grid, count = opfdist.load(FAULTS / "unstated_limits.raw"), 0
    for seed in seeds:
        sample = samples[seed % len(samples)]
        text = mutated(sample, random.Random(seed))
        try:
            with_costs(grid, saved(text, "case.rop")) if sample == two_units() else read(text)
            count += 1
        except InputError as error:
            assert str(error).startswith("case"), seed
    return count


@pytest.mark.filterwarnings("ignore::opfdist.InputWarning")
def test_a_mutated_file_is_read_or_refused():
    assert 10 < fuzz(range(72)) < 62


def test_a_raw_file_needs_no_extra():
    program = (
        "import sys, opfdist; opfdist.load(sys.argv[1]); assert not {'pypowsybl', 'pandapower'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program, FAULTS / "v31.raw"], check=True)
