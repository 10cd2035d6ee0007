"""CGMES and UCTE cases, against pypowsybl's power flow."""

import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pypowsybl.network import load as load_network

import opfdist
from opfdist import InputError, InputWarning
from opfdist.cli import main
from opfdist.formats import archive
from tests.files.exchange_cases import BELGIUM, STATIONS, TIES, cgmes, ucte, voltage_error, zipped

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:pypowsybl")
SIDES = {"ONE": 1, "TWO": 2, "THREE": 3}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(name, content):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return Path(name).absolute()


def edited(text, *changes):
    for before, after in changes:
        assert before in text
        text = text.replace(before, after, 1)
    return text


@pytest.mark.parametrize("name", [BELGIUM, STATIONS, TIES])
def test_cgmes_voltages(name):
    grid = opfdist.load(path := saved("case.zip", zipped(cgmes(name))))
    assert (grid.branch["table"] == "trafo3w").sum() == 3 * (name == BELGIUM)
    assert voltage_error(grid, load_network(path)) < 1e-8


@pytest.mark.parametrize(
    "changes", [[], [("FSUD  11 XTIE  11 1 0", "FSUD  11 XTIE  11 1 8")]], ids=["closed", "open tie"]
)
def test_ucte_voltages(changes):
    grid = opfdist.load(path := saved("case.uct", edited(ucte(), *changes)))
    assert voltage_error(grid, load_network(path)) < 1e-8
    assert len(grid.fused) == 1 and grid.bus["name"][grid.bus["is_reference"]].tolist() == ["FNORD 11"]
    line = grid.branch.set_index("name").loc["FNORD 11 FSUD  11 1"]
    assert line["limits_current"] and line["rate_to_mva"] == pytest.approx(np.sqrt(3) * 380 * 1.5)


@pytest.mark.parametrize("name", ["case.uct", "case.zip"])
def test_controls_move_as_the_files_own_steps_do(name):
    path = saved(name, ucte() if name == "case.uct" else zipped(cgmes(BELGIUM)))
    grid, network, rows = opfdist.load(path), load_network(path), []
    for kind, column, table in (("tap", "tap_changer", "ratio"), ("shift", "phase_shifter", "phase")):
        taps = getattr(network, f"get_{table}_tap_changers")()
        for element, side, tap in taps[["side", "tap"]].itertuples():
            if side:
                network.update_3_windings_transformers(id=element, **{f"{table}_tap_position{SIDES[side]}": tap + 2})
            else:
                getattr(network, f"update_{table}_tap_changers")(id=element, tap=tap + 2)
        for own in grid.branch.dropna(subset=column).itertuples():
            rows.append((own.table, own.index, kind, *[getattr(own, column).position + 2] * 2))
    assert len(rows) == (2 if name == "case.uct" else 4)
    assert (
        voltage_error(grid, network, control=pd.DataFrame(rows, columns=["element", "id", "control", "low", "high"]))
        < 1e-5
    )


def test_costs_come_from_a_table_and_are_not_feigned(capsys):
    saved("case.uct", ucte())
    saved("costs.csv", "gen,cost\nFNORD 11_generator,20\nBWEST 11_generator,50\n")
    for command in ("solve case.uct --method central", "split case.uct --partition area --out parts"):
        assert main(command.split()) == 0
        assert "MW generated, not money" in capsys.readouterr().err
    result = opfdist.solve("case.uct", partition="area", costs="costs.csv")
    output = result.gen.set_index("name")["p_mw"]
    assert (
        result.status == "optimal"
        and result.regions == 2
        and output["BWEST 11_generator"] == pytest.approx(50, abs=0.01)
    )
    assert result.objective == pytest.approx(20 * output["FNORD 11_generator"] + 50 * 50, rel=1e-5)
    assert not any("no costs" in note for note in result.notes)


def test_a_folder_and_nested_archives_hold_the_same_model():
    files = cgmes(TIES)
    expected = opfdist.load(saved("whole.zip", zipped(files)))
    nested = {f"model/{name}.zip": zipped({name: data}) for name, data in files.items()}
    Path("model").mkdir()
    for name, data in nested.items():
        saved(name, data)
    for case in ("model", saved("nested.zip", zipped(nested | {"__MACOSX/._a.xml": b"\0", "readme.txt": b""}))):
        pd.testing.assert_frame_equal(opfdist.load(case).branch, expected.branch)


def test_equivalents_keep_their_exchange():
    result = opfdist.solve(saved("case.zip", zipped(cgmes(BELGIUM))), "central", objective="losses")
    assert result.status == "optimal"
    assert result.gen.set_index("name").at["BE-Line_3_EI", "p_mw"] == pytest.approx(46.816625)


def test_cgmes_equipment_is_not_dropped_in_silence():
    files = {name: re.sub(rb"<cim:ACLineSegment.x>.*", b"", data, count=1) for name, data in cgmes(BELGIUM).items()}
    with pytest.warns(InputWarning, match=r"incomplete or not connected, and is left out: ACLineSegment [\w-]+.$"):
        opfdist.load(saved("case.zip", zipped(files)))


def only(profile):
    return {name: data for name, data in cgmes(TIES).items() if re.search(profile, name)}


BROKEN = {
    "empty.uct": (lambda: "", "not a readable UCTE"),
    "cut.uct": (lambda: ucte().partition("##L")[0], "UCTE"),
    "word.uct": (lambda: edited(ucte(), ("120.000", "120.abc")), "120.abc"),
    "cut.zip": (lambda: zipped(cgmes(TIES))[:2000], "not a readable zip archive"),
    "xml.zip": (lambda: zipped({name: data[:-900] for name, data in cgmes(TIES).items()}), "not a readable CGMES"),
    "state.zip": (lambda: zipped(only("_EQ|_TP")), "SSH"),
    "topology.zip": (lambda: zipped(only("_EQ|_SSH")), "no connected bus.*TP"),
    "equipment.zip": (lambda: zipped(only("_SSH|_TP")), "EQ"),
    "other.zip": (lambda: zipped({"a.txt": b"a"}), "holds no .raw, .uct or CGMES"),
    "two.zip": (lambda: zipped({"a.raw": b"a", "b.uct": b"b"}), "several cases: a.raw, b.uct"),
    "entity.zip": (lambda: zipped({"a.xml": b'<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>'}), "declares XML entities"),
    "one.xml": (lambda: "<a/>", "Give their folder, or a .zip"),
}


@pytest.mark.parametrize("name", BROKEN)
def test_a_broken_file_gets_one_error(name, capfd):
    content, cause = BROKEN[name]
    saved(name, content())
    capfd.readouterr()
    assert main(["info", name]) == 2
    out, err = capfd.readouterr()
    assert not out and re.fullmatch(rf"Error: {name}: .*{cause}.*", " ".join(err.split())) and err.count("Error:") == 1


def test_the_size_limit_holds_for_all_that_is_unpacked(monkeypatch):
    monkeypatch.setattr(archive, "MAX_UNPACKED_BYTES", 2**20)
    half = zipped({"a.xml": bytes(2**19 + 1)})
    for files in ({"a.xml": bytes(2**20 + 1)}, {"a.zip": half, "b.zip": half}):
        with pytest.raises(InputError, match="vast.zip: the archive unpacks to more than the limit of 1 MiB"):
            opfdist.load(saved("vast.zip", zipped(files)))


def test_without_the_extra_the_error_says_what_to_install(monkeypatch):
    path = saved("case.uct", ucte())
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    with pytest.raises(InputError, match=r"a UCTE file needs the package pypowsybl.*\[exchange\]"):
        opfdist.load(path)
