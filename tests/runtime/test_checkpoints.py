import json
import random
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pandas.testing import assert_frame_equal

import opfdist
from opfdist.engine import watching
from opfdist.errors import InputError
from opfdist.formats import checkpoint
from opfdist.formats.checkpoint import read_checkpoint
from opfdist.grid.grid import COLUMNS
from opfdist.region_agent.fingerprint import mark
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
        ({"customize": lower_one_limit}, "with other constraints"),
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
    with pytest.raises(InputError, match=f"format version {checkpoint.VERSION + 1}.*Upgrade"):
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


def test_several_periods_resume_but_not_as_a_horizon(tmp_path):
    path, options = tmp_path / "run", {"model": "dc", "profile": profile([0.6, 0.8, 1.0, 0.9]), "ramp": "15%"}
    opfdist.solve("case9", max_iter=3, checkpoint=path, **options)
    result = opfdist.solve("case9", resume=path, **options)
    assert result.status == "optimal" and result.message.startswith("Resumed after round 3")
    assert result.objective == pytest.approx(opfdist.solve("case9", "central", **options).objective, rel=1e-6)
    for change in ({"ramp": "20%"}, {"horizon": 2}):
        with pytest.raises(InputError, match="another problem"):
            opfdist.solve("case9", resume=path, **options | change)


def test_a_run_resumes_under_its_own_method_unless_one_is_named(tmp_path):
    options = {"case": "case9", "regions": 2, "model": "dc", "max_iter": 2}
    for method, own in (("admm", {"rho": 2.0}), ("admm", {"peer_to_peer": True}), ("aladin", {}), ("central", {})):
        opfdist.solve(method=method, checkpoint=tmp_path / "run", **options, **own)
        assert opfdist.solve(resume=tmp_path / "run", **options, **own).method == method
    with pytest.raises(InputError, match="of the method central, not interior-point"):
        opfdist.solve(method="interior-point", resume=tmp_path / "run", **options)


def test_the_default_method_follows_the_options():
    options = {"case": "case9", "regions": 2, "model": "dc", "max_iter": 1}
    for own, method in (({}, "interior-point"), ({"rho": 2}, "aladin"), ({"textbook": True}, "aladin")):
        assert opfdist.solve(**options, **own).method == method
    for vary, method in (({"tol": [1e-3]}, "interior-point"), ({"rho": [None, 2]}, "aladin")):
        assert {run.method for run in opfdist.sweep(vary=vary, **options).values()} == {method}
    assert opfdist.households(homes=2, steps=1, horizon=3).method == "aladin"


def other_start(model):
    for voltage in model.vm.values():
        voltage.set_value(1.03)


def test_what_does_not_change_the_problem_may_change(grid, saved, monkeypatch):
    monkeypatch.setitem(COLUMNS["gen"], "novelty", 0.0)
    rounded = replace(
        grid,
        name="renamed",
        bus=grid.bus.assign(vm_pu=1.02, name="new"),
        gen=grid.gen.assign(novelty=0.0, p_mw=1.0),
        branch=grid.branch.assign(x_pu=grid.branch["x_pu"] * (1 + 4e-16), shift_degree=1e-16),
    )
    result = opfdist.solve(rounded, regions=3, resume=saved, customize=other_start, max_iter=1)
    assert result.message.startswith("Resumed after round 6.")


def test_a_mark_notices_any_figure_that_changes_or_moves():
    chance = np.random.default_rng(1)
    figures = dict(enumerate(chance.normal(size=200) * 10.0 ** chance.integers(-4, 9, 200)))
    assert mark(dict(reversed(figures.items()))) == mark(figures | {"absent": None}) == (whole := mark(figures))
    for at in range(0, 200, 10):
        for edit in ({at: figures[at] * 1.001}, {at: figures[at + 1], at + 1: figures[at]}, {at: np.inf}):
            assert abs(mark(figures | edit) - whole) > 1e-7


def test_a_table_counts_by_its_figures(tmp_path):
    storage = pd.DataFrame({"bus": [5], "capacity_mwh": [20.0], "power_mw": [10]})
    options = {"case": "case9", "model": "dc", "profile": profile([0.6, 0.8]), "storage": storage, "max_iter": 1}
    opfdist.solve(**options, checkpoint=tmp_path / "run")
    options["profile"].to_csv(tmp_path / "day.csv", index=False)
    assert opfdist.solve(**options | {"profile": tmp_path / "day.csv"}, resume=tmp_path / "run").iterations == 2
    for change in ({"profile": profile([0.8, 0.6])}, {"storage": storage.assign(bus=7)}, {"shed_cost": 500}):
        with pytest.raises(InputError, match="another problem"):
            opfdist.solve(**options | change, resume=tmp_path / "run")


def test_an_owner_notices_a_change_of_its_own_data(tmp_path):
    opfdist.split("case9", tmp_path / "split", regions=2, profile=profile([0.6, 0.8]))
    options = {"case": tmp_path / "split", "model": "dc", "max_iter": 1}
    opfdist.solve(**options, checkpoint=tmp_path / "run")
    assert opfdist.solve(**options, resume=tmp_path / "run").iterations == 2
    for name, edit in (("csv", lambda text: text.rstrip() + "1\n"), ("json", lambda text: text.replace("1.1", "1.09"))):
        text = (path := tmp_path / "split" / f"region-1.{name}").read_text()
        path.write_text(edit(text))
        with pytest.raises(InputError, match="other data"):
            opfdist.solve(**options, resume=tmp_path / "run")
        path.write_text(text)


def test_own_models_count_by_what_they_state(tmp_path):
    def solve(names="xy", start=1.0, limit=3.0, price=1.0, share=2.0, total=4.0, **options):
        a, b = models = pyo.ConcreteModel(), pyo.ConcreteModel()
        for model in models:
            for name in names:
                model.add_component(name, pyo.Var(initialize=start, bounds=(0.1, 9)))
            for name in names:
                model.add_component(f"cap_{name}", pyo.Constraint(expr=model.component(name) ** 2 <= limit))
            model.cost = pyo.Objective(expr=(model.x - 2) ** 2 + price * model.y)
        return opfdist.solve_separable(models, a.x + a.y + share * b.x == total, max_iter=2, **options)

    solve(checkpoint=tmp_path / "run")
    assert solve("yx", start=0.5, resume=tmp_path / "run").message.startswith("Resumed after round 2.")
    for name in ("limit", "price", "share", "total"):
        with pytest.raises(InputError, match="other constraints"):
            solve(resume=tmp_path / "run", **{name: 2.5})
