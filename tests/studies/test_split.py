"""A split folder gives the same answer as its case, from files that each hold one region."""

import json
import pickle
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import opfdist
from opfdist import InputError
from opfdist.federation.agent import FilePart
from opfdist.formats.tables.output import read_written
from opfdist.runtime import agents
from tests.runtime.cluster import running_cluster
from tests.studies.studies import INPUTS, ROOT, THREE, case, small, solved

FEATURES = ["tap_and_shifter", "shift_150", "parallel_ties", "dc_line", "angle_limits", "out_of_service", "two_islands"]


def assert_same_tables(result, expected, within=1e-4):
    assert result.tables.keys() == expected.tables.keys()
    for name in expected.tables.keys() - {"history"}:
        found, wanted = result.tables[name], expected.tables[name]
        wanted = (
            wanted.sort_values(["time"] * ("time" in wanted) + ["bus"], ignore_index=True)
            if name.endswith("bus")
            else wanted
        )
        pd.testing.assert_frame_equal(found, wanted, check_dtype=False, check_index_type=False, atol=within, obj=name)


def edit(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))


@pytest.fixture
def folder(tmp_path):
    study, north = small()
    north.add_pv(18, 1.0, name="farm")
    opfdist.split(study, tmp_path / "parts")
    return tmp_path / "parts"


@pytest.mark.parametrize("regions", [None, 2, 7])
def test_a_split_study_gives_the_same_tables(tmp_path, regions):
    opfdist.split(case(THREE), tmp_path, regions=regions)
    result, expected = opfdist.solve(tmp_path), opfdist.solve(case(THREE), regions=regions)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(solved(THREE).objective, rel=1e-6)
    assert_same_tables(result, expected)


@pytest.mark.parametrize("model", ["ac", "dc"])
@pytest.mark.parametrize("name", [*FEATURES, "mixed_costs"])
def test_the_agents_check_equals_that_of_the_uncut_grid(tmp_path, name, model):
    """Each bus is a region, so every feature is cut. After two rounds the ties still disagree."""
    grid = case(INPUTS / f"{name}.m")
    partition = {bus: f"r{bus}" for bus in grid.bus.index[grid.bus["in_service"]]}
    opfdist.split(grid, tmp_path, partition=partition)
    options = {"method": "admm", "model": model, "max_iter": 2}
    result, expected = opfdist.solve(tmp_path, **options), opfdist.solve(grid, partition=partition, **options)
    assert expected.violation > 1e-3
    assert result.violation == pytest.approx(expected.violation, rel=1e-4)
    assert_same_tables(result, expected, within=1e-2)


@pytest.mark.parametrize(
    "name", [*(INPUTS / f"{name}.m" for name in FEATURES), THREE, "pandapower:example_multivoltage"]
)
def test_the_files_join_to_the_grid_again(tmp_path, name):
    grid = case(name)
    opfdist.split(grid, tmp_path, regions=3)
    joined = opfdist.load(tmp_path)
    assert (joined.name, joined.base_mva, joined.fused) == (grid.name, grid.base_mva, grid.fused)
    for table in ("bus", "load", "gen", "branch", "dcline", "storage"):
        pd.testing.assert_frame_equal(getattr(joined, table), getattr(grid, table).sort_index(), check_exact=True)


def test_a_file_holds_only_its_region_and_its_half_of_the_tie(folder):
    upper, lower = (json.loads((folder / f"region-{name}.json").read_text()) for name in ("transmission", "north"))
    assert upper["bus"]["number"] == list(range(1, 10)) and lower["bus"]["number"] == list(range(1001, 1034))
    assert "farm" not in json.dumps(upper) and lower["gen"]["name"] == ["farm"]
    whole = opfdist.load(folder).branch.loc[10]
    assert upper["branch"]["x_pu"][-1] == lower["branch"]["x_pu"][0] == whole["x_pu"] / 2
    assert (upper["branch"]["tap"][-1], lower["branch"]["tap"][0]) == (whole["tap"], 1)
    assert upper["branch"]["rate_to_mva"][-1] == lower["branch"]["rate_from_mva"][0] == "inf"
    manifest = json.loads((folder / "manifest.json").read_text())
    assert manifest.keys() == {"format", "version", "split", "case", "regions", "files", "links", "weights", "sha256"}


def test_an_owner_can_change_its_own_file(folder):
    edit(folder / "region-north.json", lambda content: content["gen"].update(p_max_mw=[0.25]))
    assert opfdist.solve(folder).gen["p_mw"].iloc[-1] == pytest.approx(0.25, abs=1e-4)


def test_a_new_split_keeps_edits_and_leaves_nothing_stale(tmp_path):
    opfdist.split("case14", tmp_path, regions=4)
    edit(tmp_path / "region-1.json", lambda content: content.update(keep_results=True))
    edit(tmp_path / "region-3.json", lambda content: content.update(keep_results=True))
    edited = (tmp_path / "region-1.json").read_text()
    (tmp_path / "region-1-results").mkdir()
    (tmp_path / "region-notes.json").write_text("{}")
    with pytest.warns(opfdist.InputWarning, match="region-1.json.bak"):
        opfdist.split("case14", tmp_path, regions=2)
    kept = {"region-1.json.bak", "region-3.json.bak", "region-1-results.bak", "region-notes.json"}
    assert {path.name for path in tmp_path.iterdir()} == {"manifest.json", "region-1.json", "region-2.json", *kept}
    assert (tmp_path / "region-1.json.bak").read_text() == edited
    assert opfdist.solve(tmp_path).objective == pytest.approx(8081.5251, rel=1e-6)  # MATPOWER's


def test_a_split_without_digests_is_kept_whole(tmp_path):
    stored = ROOT / "tests/data/stored/v1/split"
    shutil.copytree(stored, tmp_path, dirs_exist_ok=True)
    with pytest.warns(opfdist.InputWarning, match="kept as"):
        opfdist.split("case9", tmp_path, regions=2)
    assert all((tmp_path / f"{path.name}.bak").read_bytes() == path.read_bytes() for path in stored.iterdir())


def test_an_owner_can_keep_its_results(folder):
    shared = opfdist.solve(folder)
    edit(folder / "region-north.json", lambda content: content.update(keep_results=True))
    result = opfdist.solve(folder)
    assert (result.status, result.objective, result.state) == ("optimal", shared.objective, None)
    assert (
        set(result.bus["operator"])
        == set(result.gen["operator"])
        == set(result.operators["operator"])
        == {"transmission"}
    )
    pd.testing.assert_frame_equal(result.interfaces, shared.interfaces)
    kept = {name: read_written(folder / f"region-north-results/{name}.csv") for name in ("bus", "operators")}
    np.testing.assert_array_equal(kept["bus"]["vm_pu"], shared.bus["vm_pu"][9:])
    assert kept["operators"].iloc[0].tolist() == shared.operators.iloc[1].tolist()
    for method in ("central", "aladin-qp"):
        with pytest.raises(InputError, match=f"keep_results set, but the method {method}"):
            opfdist.solve(folder, method)
    with pytest.raises(InputError, match="no checkpoint"):
        opfdist.solve(folder, checkpoint=folder / "state")


def test_files_from_different_splits_are_refused(folder, tmp_path):
    other = opfdist.split(opfdist.load(folder), tmp_path / "other")
    shutil.copy(other["north"], folder)
    for use in (opfdist.solve, opfdist.load):
        with pytest.raises(InputError, match=r"region-north\.json: this file is from a different split"):
            use(folder)


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("region-north", lambda content: content.update(version=99), "has version 99, but this opfdist reads"),
        ("region-north", lambda content: content.update(region="x"), "this is the file of region x, not of north"),
        ("region-north", lambda content: content.pop("gen"), "damaged: the key 'gen' is missing"),
        ("region-north", lambda content: content["load"]["p_mw"].pop(), "load has 32 rows, but its column p_mw has 31"),
        ("region-north", lambda content: content["gen"].update(bus=["18"]), "column bus of gen cannot hold '18'"),
        ("region-north", lambda content: content["gen"].update(bus=[77]), "bus 77 is not in the bus table"),
        ("region-north", lambda content: content["boundary"].update(link=[3]), "does not have the links"),
        ("region-north", lambda content: content["branch"]["in_service"].__setitem__(0, False), "must stay in service"),
        ("manifest", lambda content: content.update(version=99), "has version 99"),
        ("manifest", lambda content: content.pop("format"), "this is not a manifest"),
        ("manifest", lambda content: content["weights"]["ac"].pop(), "weights do not fit"),
        ("manifest", lambda content: content["links"].update(to_region=["x"]), "ends in region x"),
        ("manifest", lambda content: content["files"].__setitem__(1, "gone.json"), "file of region north is missing"),
    ],
)
def test_a_damaged_folder_is_named(folder, file, change, message):
    edit(folder / f"{file}.json", change)
    with pytest.raises(InputError, match=message):
        opfdist.solve(folder)


def test_options_that_a_split_cannot_take_are_refused(folder):
    with pytest.raises(InputError, match="already split"):
        opfdist.solve(folder, regions=3)
    day = pd.read_csv(ROOT / "grids/day.csv").head(3)
    for options, message in [
        ({"storage": ROOT / "grids/storage.csv"}, "a storage table holds the owners' own data"),
        ({"ramp": ROOT / "grids/ramps.csv"}, "a ramp table holds the owners' own data"),
        ({"time_blocks": 2}, "not cut into blocks of time"),
        ({"profile": day.assign(load_5=1.0)}, "'load_5' is not time, load, price, pv or sgen"),
    ]:
        with pytest.raises(InputError, match=message):
            opfdist.solve(folder, **{"profile": day} | options)


def test_names_cannot_leave_the_folder_and_a_foreign_manifest_stays(tmp_path):
    files = opfdist.split("case9", tmp_path, partition={bus: ["../a", "__/a", "../A"][bus % 3] for bus in range(1, 10)})
    assert {path.parent for path in files.values()} == {tmp_path}
    assert len({path.name.lower() for path in files.values()}) == 3
    (tmp_path / "manifest.json").write_text('{"name": "an app"}')
    with pytest.raises(InputError, match="not a manifest"):
        opfdist.split("case9", tmp_path)
    assert "an app" in (tmp_path / "manifest.json").read_text()


def study_with(north):
    """The transformer is given, since a default one would follow the feeder's size."""
    study, feeder = small(north, transformer={"sn_mva": 30, "tap": 1.0})
    feeder.add_pv(18, 1.0, q_mvar=0.5)
    study.add_feeder("south", case("case69"), 7)
    return study


def size(message):
    """Count a message's values, of whatever kind."""
    if hasattr(message, "__dataclass_fields__"):
        return size(vars(message))
    if isinstance(message, dict | list | tuple):
        return sum(map(size, message.values() if isinstance(message, dict) else message))
    return message.size if isinstance(message, np.ndarray | pd.DataFrame) else 1


def test_on_dask_each_worker_has_only_its_own_file_and_messages_ignore_a_feeders_size(tmp_path, monkeypatch):
    homes = {name: tmp_path / name for name in ("transmission", "north", "south")}
    for home in (*homes.values(), tmp_path / "coordinator"):
        home.mkdir()
    seen, deliver, build = {}, agents.Agents.deliver, agents.Agents.__init__

    def watched(self, call):
        replies = deliver(self, call)
        kind = call.action.function.__name__
        largest[kind] = max(largest.get(kind, 0), size(dict(call.messages)) + size(replies))
        return replies

    def built(self, problem, *rest):
        assert all(isinstance(part, FilePart) and len(pickle.dumps(part)) < 3000 for part in problem.parts)
        build(self, problem, *rest)

    growth = {"case33bw": study_with("case33bw"), "case141": study_with("case141")}
    expected = {name: opfdist.solve(study, "central").objective for name, study in growth.items()}
    monkeypatch.setattr(agents.Agents, "deliver", watched)
    monkeypatch.setattr(agents.Agents, "__init__", built)
    with running_cluster(tmp_path, list(homes), folders=homes) as cluster:
        for name, study in growth.items():
            for region, file in opfdist.split(study, tmp_path / "coordinator", keep_results=True).items():
                file.replace(homes[region] / file.name)
            assert [file.name for file in (tmp_path / "coordinator").iterdir()] == ["manifest.json"]
            for method, within in (("aladin", 1e-6), ("admm", 1e-3)):
                largest = seen[name, method] = {}
                pin = {region: region for region in homes}
                result = opfdist.solve(tmp_path / "coordinator", method, cluster=cluster.address, pin=pin)
                assert result.status == "optimal", result.message
                assert result.objective == pytest.approx(expected[name], rel=within)
                assert result.tables.keys() == {"ties", "interfaces", "history"}
            assert len(read_written(homes["north"] / "region-north-results/bus.csv")) == len(case(name).bus)
        with pytest.raises(InputError, match="file of region north is missing"):
            opfdist.solve(tmp_path / "coordinator", cluster=cluster.address, pin=pin | {"north": "south"})
    for method in ("aladin", "admm"):
        before, after = seen["case33bw", method], seen["case141", method]
        kinds = before.keys() & after.keys()
        most = 1500 if method == "aladin" else 400  # ALADIN's matrix; else the final tables of the ties
        assert len(kinds) > 7 and max(*after.values(), *before.values()) < most
        assert {kind: before[kind] for kind in kinds} == {kind: after[kind] for kind in kinds}


def test_one_region_needs_no_links(tmp_path):
    opfdist.split(replace(case("case9"), name="nine"), tmp_path, regions=1)
    result = opfdist.solve(tmp_path)
    assert (result.case, result.status, len(result.ties)) == ("nine", "optimal", 0)
    assert result.objective == pytest.approx(5296.6865, rel=1e-6)
