"""Nets in .json and .xlsx files: sound, saved in other ways, damaged and hostile."""

import json
import random
import sys
import zipfile
from functools import cache

import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from pandapower.io_utils import to_dict_of_dfs

from opfdist.errors import InputError
from opfdist.formats import archive
from opfdist.formats.load import load
from opfdist.formats.pandapower import excel_file, json_file
from opfdist.formats.tables.excel import book
from opfdist.grid.grid import COLUMNS
from tests.pandapower import nets


@cache
def as_json(build):
    return pp.to_json(build())


def save_excel(net, path):
    """Write what pandapower's to_excel writes, without its optional xlsxwriter."""
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        for name, table in to_dict_of_dfs(net, include_std_types=False, include_empty_tables=False).items():
            table.to_excel(writer, sheet_name=name)
    return path


def saved(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def assert_same_grid(found, expected):
    for table in COLUMNS:
        pd.testing.assert_frame_equal(getattr(found, table), getattr(expected, table), rtol=1e-12, atol=0, obj=table)
    assert (found.base_mva, found.fused, found.notes) == (expected.base_mva, expected.fused, expected.notes)


RICH = [nets.switches, nets.three_winding, nets.flexible, nets.dc_line, nets.piecewise_costs, nets.characteristics]


@pytest.mark.parametrize("build", RICH)
def test_files_give_the_grid_of_the_net(build, tmp_path):
    expected = load(build())
    assert_same_grid(load(saved(tmp_path / "net.json", as_json(build))), expected)
    assert_same_grid(load(save_excel(build(), tmp_path / "net.xlsx")), expected)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_encodings_and_line_ends(encoding, tmp_path):
    net = nets.ring()
    net.bus.loc[7, "name"] = "Süd"
    text = pp.to_json(net).replace(r"\\u00fc", "ü").replace("\n", "\r\n")
    assert "Süd" in text
    assert_same_grid(load(saved(tmp_path / "net.json", text.encode(encoding))), load(net))


def test_a_file_imports_nothing(tmp_path, monkeypatch):
    saved(tmp_path / "planted.py", "class Planted: pass")
    monkeypatch.syspath_prepend(tmp_path)
    planted = {"_module": "planted", "_class": "Planted", "_object": "{}"}
    net = nets.ring()
    net["extra"] = planted
    net.bus["name"] = [planted] * len(net.bus)
    net.controller.loc[0] = [planted, True, 0, 0, True, False]
    for path in (saved(tmp_path / "net.json", pp.to_json(net)), save_excel(net, tmp_path / "net.xlsx")):
        assert "controller 0: controllers do not act during an OPF." in load(path).notes
    assert "planted" not in sys.modules


def test_a_table_cannot_point_to_another_file(tmp_path):
    document = json.loads(as_json(nets.ring))
    table = document["_object"]["load"]
    table["_object"] = str(saved(tmp_path / "other.json", table["_object"]))
    with pytest.raises(InputError, match="net.json: load, line 1"):
        load(saved(tmp_path / "net.json", json.dumps(document)))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("net.json", "", "line 1, column 1: not valid JSON"),
        ("net.json", '{"bus": [1]}', "not a net"),
        ("net.json", '{"bus": 1, "bus": 2}', "'bus' appears twice"),
        ("net.json", "[" * 100_000, "nested too deeply"),
        ("net.json", "[" + "[]," * 1_100_000 + "0]", "limit of 2,000,000 values"),
        ("net.xlsx", "bus,vn_kv", "not a readable .xlsx"),
    ],
    ids=range(6),
)
def test_files_that_hold_no_net(name, content, message, tmp_path):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        load(saved(tmp_path / name, content))


def test_a_net_in_kilowatts_is_refused(tmp_path):
    net = nets.ring()
    net.version = "1.6.1"
    with pytest.raises(InputError, match="counted in kW"):
        load(saved(tmp_path / "net.json", pp.to_json(net)))


@pytest.mark.parametrize(
    ("module", "limit"),
    [
        (json_file, "MAX_CELLS"),
        (excel_file, "MAX_CELLS"),
        (archive, "MAX_UNPACKED_BYTES"),
        (book, "MAX_OTHER_BYTES"),
    ],
)
def test_size_limits(module, limit, tmp_path, monkeypatch):
    monkeypatch.setattr(module, limit, 100)
    if module is json_file:
        path = saved(tmp_path / "net.json", as_json(nets.ring))
    else:
        path = save_excel(nets.ring(), tmp_path / "net.xlsx")
    with pytest.raises(InputError, match="limit of"):
        load(path)


def test_xml_entities_are_refused(tmp_path):
    path = save_excel(nets.ring(), tmp_path / "net.xlsx")
    with zipfile.ZipFile(path, "a") as parts:
        parts.writestr("xl/extra.xml", '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>')
    with pytest.raises(InputError, match="declares XML entities"):
        load(path)


def test_a_workbook_edited_by_hand(tmp_path):
    path = save_excel(nets.ring(), tmp_path / "net.xlsx")
    book = openpyxl.load_workbook(path)
    sheet = book["gen"]
    header = next(cell for cell in sheet[1] if cell.value == "max_p_mw")
    header.value, limit = " Max P (MW) ", sheet.cell(2, header.column)
    limit.value = " 60 "
    sheet.insert_rows(2)
    sheet.title = "Gen "
    book["poly_cost"].title = "Poly cost"
    book["bus"].insert_cols(1)
    book["load"].insert_rows(1)
    book["load"]["A1"] = "Loads in winter"
    book.save(path)
    assert_same_grid(load(path), load(nets.ring()))
    limit.value = "=2*30"
    book.save(path)
    with pytest.raises(InputError, match="sheet Gen , cell [A-Z]+3: .* no saved value"):
        load(path)


def test_what_a_workbook_misspells_is_named(tmp_path):
    path = save_excel(nets.ring(), tmp_path / "net.xlsx")
    book = openpyxl.load_workbook(path)
    book["load"].title = "loads"
    next(cell for cell in book["gen"][1] if cell.value == "max_p_mw").value = "max_p_kw"
    book.save(path)
    assert load(path).notes == (
        "table loads is not used. Did you mean load?",
        "gen column max_p_kw is not used. Did you mean max_p_mw?",
    )
    book["gen"].delete_cols(1)
    book.save(path)
    with pytest.raises(InputError, match="sheet gen: the first column must be the index"):
        load(path)


def test_cells_as_people_type_them():
    net = nets.ring()
    net.bus["zone"] = ["Süd", " süd ", "Su\u0308d", "Nord", "NORD", "Nord"]
    assert load(net).bus["zone"].tolist() == [1, 1, 1, 2, 2, 2]
    net.load["p_mw"] = "1_5"
    with pytest.raises(InputError, match=r"p_mw must be a finite number, not '1_5'\.$"):
        load(net)


ODD_VALUES = [None, 0, -1, 1, 7, 1e-300, 1e14, 1e308, 10**400, "", "x", "b", "gen", True, False, [], [[1]], {"a": 1}]


def mutate_table(text, rng):
    document = json.loads(text)
    tables = [entry for entry in document["_object"].values() if '"data":[[' in str(entry)]
    entry = rng.choice(tables)
    table = json.loads(entry["_object"])
    row, column = rng.randrange(len(table["index"])), rng.randrange(len(table["columns"]))
    match rng.randrange(8):
        case 0:
            table["index"][row] = rng.choice(ODD_VALUES + table["index"])
        case 1:
            table["columns"][column] = rng.choice(ODD_VALUES + table["columns"])
        case 2:
            del table["index"][row], table["data"][row]
        case _:
            table["data"][row][column] = rng.choice(ODD_VALUES)
    entry["_object"] = json.dumps(table)
    return json.dumps(document).encode()


def mutate_bytes(data, rng):
    start = rng.randrange(len(data))
    return data[:start] + rng.randbytes(rng.randrange(3)) + data[start + rng.choice([0, 1, 40, len(data)]) :]


def outcome(path):
    try:
        load(path)
    except InputError as error:
        assert path.stem in str(error)
        return "refused"
    return "read"


@pytest.mark.filterwarnings("error", "ignore::opfdist.InputWarning")
def test_mutated_files_are_read_or_refused(tmp_path):
    rng = random.Random(0)
    workbook = save_excel(nets.ring(), tmp_path / "sound.xlsx").read_bytes()
    outcomes = set()
    for _ in range(40):
        text = as_json(rng.choice(RICH))
        outcomes.add(outcome(saved(tmp_path / "mutant.json", mutate_table(text, rng))))
    for _ in range(10):
        outcomes.add(outcome(saved(tmp_path / "mutant.json", mutate_bytes(as_json(nets.ring).encode(), rng))))
        outcomes.add(outcome(saved(tmp_path / "mutant.xlsx", mutate_bytes(workbook, rng))))
    assert outcomes == {"read", "refused"}
