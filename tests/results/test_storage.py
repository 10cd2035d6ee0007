import json
import math
import os
import shutil
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import opfdist
from opfdist import InputError, InputWarning

pytestmark = pytest.mark.usefixtures("no_figures")
GRIDS = Path(__file__).parents[2] / "grids"


def assert_same(loaded, result):
    for name in {declared.name for declared in fields(result)} - {"tables", "state"}:
        np.testing.assert_equal(getattr(loaded, name), getattr(result, name), name)
    assert list(loaded.tables) == list(result.tables)
    for name, table in result.tables.items():
        pd.testing.assert_frame_equal(loaded.tables[name], table, check_exact=True, obj=name)
    np.testing.assert_equal(flattened(loaded.state), flattened(result.state))


def flattened(state):
    if state is None:
        return None
    kinds = (kind for solution in state.solutions for kind in vars(solution).values())
    return state.prices, [{name: (list(e.keys), e.values) for name, e in kind.items()} for kind in kinds]


def assert_round_trip(result, folder):
    result.save(folder)
    assert_same(opfdist.load_result(folder), result)


def files_in(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_result_loads_again_and_starts_a_run(solved, tmp_path):
    assert_round_trip(solved, tmp_path)
    saved = json.loads((tmp_path / "result.json").read_text())
    assert saved.items() >= solved.to_dict().items()
    assert (saved["format_version"], saved["options"]["regions"]) == (1, 3)
    assert opfdist.solve("case30", regions=3, warm_start=tmp_path).iterations < solved.iterations


@pytest.mark.parametrize("name", ["out_of_service", "dc_line", "refuse_overloaded"])
def test_odd_cases_load_again(inputs, name, tmp_path):
    assert_round_trip(opfdist.solve(inputs / f"{name}.m", "central", partition="area"), tmp_path)


def test_other_kinds_of_result_load_again(tmp_path):
    study = opfdist.Study("case9")
    study.add_feeder("007", "case33bw", at=5)
    assert_round_trip(opfdist.solve(study), tmp_path)
    assert_round_trip(
        opfdist.solve("case30", model="dc", profile=GRIDS / "day.csv", storage=GRIDS / "storage.csv"), tmp_path
    )
    assert_round_trip(opfdist.households(homes=3, steps=2), tmp_path)


def test_a_comparison_loads_again(compared, tmp_path):
    compared.save(tmp_path)
    loaded = opfdist.load_result(tmp_path)
    assert list(loaded) == list(compared)
    for method, result in compared.items():
        assert_same(loaded[method], result)
    assert_same(opfdist.load_result(tmp_path / "aladin" / "result.json"), compared["aladin"])
    with pytest.raises(InputError, match="this is a comparison"):
        opfdist.solve("case9", warm_start=tmp_path)


def test_every_kind_of_value_comes_back(solved, tmp_path):
    table = pd.DataFrame(
        {
            "text": ["007", "", "NaN"],
            "formula": ["=1+1", "'=quoted", 'a,"b"\nc'],
            "label": pd.Series([1, "north", None], dtype=object),
            "whole": pd.array([2**60 + 1, None, -3], "Int64"),
            "real": [0.1 + 0.2, -math.inf, math.nan],
            "flag": [True, False, True],
            "time": pd.to_datetime(["2024-03-31 01:30", None, "2024-03-31 03:00"]),
            "zoned": pd.date_range("2024-03-31 01:00", periods=3, freq="h", tz="Europe/Berlin"),
            5: [1, 2, 3],
        }
    )
    tables = {"odd": table, "a/../b": table.set_index("text"), "none": table.iloc[:0], "bare": pd.DataFrame()}
    extras = {"gap": math.inf, "by_step": {"costs": [1.5, math.nan]}, "absent": None}
    assert_round_trip(replace(solved, objective=math.nan, tables=tables, extras=extras, state=None), tmp_path)
    json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)


def test_a_new_run_replaces_the_old_and_nothing_else(solved, compared, tmp_path):
    out = tmp_path / "out"
    replace(solved, tables=solved.tables | {"relaxed": solved.ties}).save(out)
    (out / "mine.csv").write_text("mine")
    solved.save(out)
    assert not (out / "relaxed.csv").exists()
    compared.save(out)
    assert set(os.listdir(out)) == {*compared, "summary.csv", "comparison.json", "mine.csv"}
    (out / "aladin" / "notes.txt").write_text("notes")
    compared.save(out)
    solved.save(out)
    solved.save(tmp_path / "fresh")
    assert files_in(out).keys() - files_in(tmp_path / "fresh").keys() == {"mine.csv", str(Path("aladin/notes.txt"))}
    assert not (out / "central").exists()


def test_a_users_file_of_the_same_name_is_kept(solved, tmp_path):
    for name in ("bus.csv", "bus.csv.bak"):
        (tmp_path / name).write_text(name)
    with pytest.warns(InputWarning, match="kept as bus.csv.bak1"):
        assert_round_trip(solved, tmp_path)
    assert [(tmp_path / name).read_text() for name in ("bus.csv.bak", "bus.csv.bak1")] == ["bus.csv.bak", "bus.csv"]


@pytest.mark.parametrize("name", ["summary.csv", "aladin/bus.csv", "aladin/result.json"])
def test_an_edited_file_of_the_earlier_run_is_kept(solved, compared, tmp_path, name):
    compared.save(tmp_path)
    edited = (tmp_path / name).read_text().replace("optimal", "fine").replace("vm_pu,", "voltage,")
    (tmp_path / name).write_text(edited)
    with pytest.warns(InputWarning, match="kept as"):
        solved.save(tmp_path)
    assert [path.read_text() for path in tmp_path.rglob("*.bak")] == [edited]
    assert not (tmp_path / name).exists()


def test_an_input_of_the_run_stays_where_it_is(tmp_path):
    storage = Path(shutil.copy(GRIDS / "storage.csv", tmp_path))
    result = opfdist.solve("case30", "central", model="dc", profile=GRIDS / "day.csv", storage=storage, out=tmp_path)
    assert storage.read_bytes() == (GRIDS / "storage.csv").read_bytes()
    pd.testing.assert_frame_equal(opfdist.load_result(tmp_path).storage, result.storage)


def test_the_net_load_of_homes_stays_where_it_is(tmp_path):
    net = Path(shutil.copy(GRIDS / "homes.csv", tmp_path))
    opfdist.households(net, homes=2, steps=1, out=tmp_path)
    assert net.read_bytes() == (GRIDS / "homes.csv").read_bytes()


@pytest.mark.filterwarnings("ignore:.*columns are not used")
def test_a_saved_table_that_the_next_run_reads_stays(solved, tmp_path):
    solved.save(tmp_path)
    before = (tmp_path / "bus.csv").read_bytes()
    result = opfdist.solve("case30", "central", partition=tmp_path / "bus.csv", out=tmp_path)
    assert (tmp_path / "bus.csv").read_bytes() == before
    pd.testing.assert_frame_equal(opfdist.load_result(tmp_path).bus, result.bus)


def test_a_manifest_cannot_reach_outside_its_folder(solved, tmp_path):
    out, outside = tmp_path / "out", tmp_path / "outside.csv"
    solved.save(out)
    shutil.copy(out / "bus.csv", outside)
    (out / "result.json").write_text((out / "result.json").read_text().replace('"bus.csv"', '"../outside.csv"'))
    with pytest.raises(InputError, match="outside the folder"):
        opfdist.load_result(out)
    with pytest.warns(InputWarning):
        solved.save(out)
    assert outside.exists()


def test_a_failed_save_leaves_the_earlier_run(solved, compared, tmp_path, monkeypatch):
    def fill_disk(*arguments, **options):
        raise OSError(28, "No space left on device")

    solved.save(tmp_path)
    before = files_in(tmp_path)
    monkeypatch.setattr(np, "savez_compressed", fill_disk)
    with pytest.raises(InputError, match="No space left") as caught:
        compared["aladin"].save(tmp_path)
    assert caught.value.result is compared["aladin"]
    assert files_in(tmp_path) == before


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_trouble_while_drawing_keeps_the_tables(solved, tmp_path, monkeypatch, error):
    def stop(subject, folder):
        raise error

    monkeypatch.setattr("opfdist.report.page.write_figures", stop)
    with pytest.raises(error):
        solved.save(tmp_path)
    assert_same(opfdist.load_result(tmp_path), solved)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("result.json", lambda data: data.replace(b'"format_version": 1', b'"format_version": 3'), "Upgrade opfdist"),
        ("result.json", lambda data: data[:100], "result.json: the file is damaged"),
        ("result.json", lambda data: b"[]", "not a result that opfdist saved"),
        ("result.json", lambda data: data.replace(b'"status"', b'"state"'), "'status' is missing"),
        ("state.npz", lambda data: data[:100], "state.npz: the file is damaged"),
        ("bus.csv", lambda data: data.replace(b"vm_pu", b"v"), "bus.csv: the column vm_pu is missing"),
        ("gen.csv", lambda data: data.replace(b"\n1,1,", b"\n1,one,"), "gen.csv: the column bus no longer holds"),
        ("gen.csv", lambda data: data[: data.rindex(b"\n6,") + 1], "gen.csv: there are 5 rows, not 6"),
    ],
)
def test_damage_is_named(solved, tmp_path, name, change, message):
    solved.save(tmp_path)
    (tmp_path / name).write_bytes(change((tmp_path / name).read_bytes()))
    with pytest.raises(InputError, match=message):
        opfdist.load_result(tmp_path)
