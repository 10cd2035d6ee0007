import json
import random

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import opfdist
from opfdist.engine import watching
from opfdist.errors import InputError
from opfdist.formats import checkpoint
from opfdist.formats.checkpoint import read_checkpoint
from tests.multistage.samples import profile
from tests.runtime.helpers import at_round


@pytest.fixture(scope="module")
def saved(solve, tmp_path_factory):
    path = tmp_path_factory.mktemp("checkpoints") / "new" / "run.ckpt"
    solve(max_iter=6, checkpoint=path)
    return path


def never(_):
    pytest.fail("this should have been refused before the solve")


@pytest.mark.parametrize(("method", "rounds"), [("interior-point", 8), ("aladin", 8), ("central", 8), ("admm", 30)])
def test_a_resumed_run_reaches_the_same_answer(tmp_path, method, rounds):
    options = {"case": "case14", "method": method, "regions": 2}
    whole = opfdist.solve(**options)
    rounds = min(rounds, whole.iterations - 3)
    first = opfdist.solve(**options, max_iter=rounds, checkpoint=tmp_path / "run")
    result = opfdist.solve(**options, resume=tmp_path / "run", checkpoint=tmp_path / "run")
    assert (first.status, result.status) == ("iteration_limit", "optimal")
    assert result.objective == pytest.approx(whole.objective, rel=1e-3 if method == "admm" else 1e-5)
    history = result.history
    assert_frame_equal(history[:rounds], first.history)
    assert list(history.iteration) == list(range(1, result.iterations + 1))
    assert history.seconds.is_monotonic_increasing and history.floats_sent.is_monotonic_increasing
    assert result.iterations - rounds < whole.iterations
    assert len(read_checkpoint(tmp_path / "run").history) == result.iterations


def test_limits_count_from_the_resume(solve, saved):
    seen = []
    result = solve(resume=saved, max_iter=2, callback=lambda row: seen.append(row.iteration))
    assert seen == [7, 8] and result.message.startswith("Resumed after round 6.")


def test_a_crash_leaves_the_latest_checkpoint(solve, reference, tmp_path, monkeypatch):
    monkeypatch.setattr(watching, "FILE_SECONDS", 0.0)
    monkeypatch.setattr(watching, "_SHARE", np.inf)
    with pytest.raises(ZeroDivisionError):
        solve(checkpoint=tmp_path / "run", callback=at_round(5, lambda: 1 / 0))
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    assert len(read_checkpoint(tmp_path / "run").history) == 5
    assert solve(resume=tmp_path / "run").objective == pytest.approx(reference.objective, rel=1e-5)


def test_a_full_disk_does_not_end_the_run(solve, tmp_path, monkeypatch):
    def full(path, _):
        raise InputError(f"{path}: the file cannot be written (No space left on device).")

    monkeypatch.setattr(checkpoint, "write_bytes", full)
    with pytest.warns(opfdist.InputWarning, match="No checkpoint was saved"):
        assert solve(checkpoint=tmp_path / "run").status == "optimal"


def lower_one_limit(model):
    if model.region == 1:
        vm = next(iter(model.vm.values()))
        vm.setub(vm.ub - 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regions": 2}, "3 regions.*not.*2 regions"),
        ({"model": "dc"}, "another problem"),
        ({"customize": lower_one_limit}, "other data, regions or constraints"),
        ({"method": "admm"}, "of the method interior-point, not admm"),
        ({"warm_start": "out"}, "not both"),
    ],
)
def test_another_problem_is_refused(solve, saved, options, message):
    with pytest.raises(InputError, match=message):
        solve(resume=saved, callback=never, **options)


def test_another_load_is_refused(saved):
    from pypower.api import case30

    case, path = case30(), saved.with_name("loads")
    opfdist.solve(case, "interior-point", regions=3, max_iter=1, checkpoint=path)
    case["bus"][6, 2] += 0.001
    with pytest.raises(InputError, match="other data"):
        opfdist.solve(case, "interior-point", regions=3, resume=path)


def test_a_newer_version_is_refused(saved, tmp_path):
    with np.load(saved, allow_pickle=False) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].tobytes()) | {"version": checkpoint.VERSION + 1}
    np.savez(tmp_path / "new.npz", **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    with pytest.raises(InputError, match="format version 2.*Upgrade"):
        read_checkpoint(tmp_path / "new.npz")


def test_a_damaged_file_is_refused_or_read_right(saved, tmp_path):
    good, content, chance, path = read_checkpoint(saved), saved.read_bytes(), random.Random(1), tmp_path / "bad"
    refused = 0
    for trial in range(300):
        at = chance.choice(
            [chance.randrange(len(content)), chance.randrange(200), len(content) - chance.randint(1, 300)]
        )
        path.write_bytes(
            content[:at] + (bytes([content[at] ^ chance.randint(1, 255)]) + content[at + 1 :]) * (trial % 5 > 0)
        )
        try:
            read = read_checkpoint(path)
        except InputError as error:
            assert str(error).startswith(str(path))
            refused += 1
        else:
            assert read.history == good.history and np.array_equal(read.state.prices, good.state.prices)
    assert refused > 150


def test_unusable_paths_are_refused_before_the_solve(solve, tmp_path):
    file = tmp_path / "case.m"
    file.write_text("precious")
    for options, message in [
        ({"out": file}, "case.m"),
        ({"out": file / "out"}, "case.m"),
        ({"out": 3}, "must be a path"),
        ({"checkpoint": ""}, "must be a path"),
        ({"checkpoint": file}, "will not be replaced"),
        ({"checkpoint": file / "run"}, "cannot be written"),
        ({"checkpoint": tmp_path}, "not of a folder"),
        ({"resume": tmp_path / "absent"}, "cannot be read"),
        ({"resume": file}, "not a checkpoint"),
        ({"resume": tmp_path}, "use warm_start"),
        ({"warm_start": tmp_path}, "not a saved result"),
        ({"warm_start": 3}, "must be one Result"),
    ]:
        with pytest.raises(InputError, match=message):
            solve(customize=never, **options)
    assert list(tmp_path.iterdir()) == [file] and file.read_text() == "precious"


def test_a_warm_start_from_a_result_or_its_folder(solve, reference, tmp_path):
    reference.save(tmp_path)
    from_result, from_folder = solve(warm_start=reference), solve(warm_start=tmp_path)
    assert from_folder.iterations == from_result.iterations < reference.iterations
    assert from_folder.objective == pytest.approx(reference.objective, rel=1e-5)


def test_several_periods_resume_but_a_horizon_does_not(tmp_path):
    path, options = tmp_path / "run", {"model": "dc", "profile": profile([0.6, 0.8, 1.0, 0.9]), "ramp": "15%"}
    opfdist.solve("case9", max_iter=3, checkpoint=path, **options)
    result = opfdist.solve("case9", resume=path, **options)
    assert result.status == "optimal" and result.message.startswith("Resumed after round 3")
    assert result.objective == pytest.approx(opfdist.solve("case9", "central", **options).objective, rel=1e-6)
    for change, message in (({"ramp": "20%"}, "another problem"), ({"horizon": 2}, "a single solve")):
        with pytest.raises(InputError, match=message):
            opfdist.solve("case9", resume=path, **options | change)
