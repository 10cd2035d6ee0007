"""Sweeps, options for each method of a comparison, and several runs on one plot."""

import json

import pytest
from matplotlib.figure import Figure

import opfdist
from opfdist.cli import main


@pytest.fixture(scope="module")
def grid():
    return opfdist.load("case9")


@pytest.fixture(scope="module")
def runs(grid):
    return opfdist.sweep(grid, {"rho": [0.3, 3.0], "regions": "2,3"}, "admm", model="dc", link_delay="10ms")


def test_a_sweep_runs_each_combination(grid, runs, tmp_path, monkeypatch):
    assert list(runs) == list(runs.summary.index) == [f"rho={r} regions={n}" for r in (0.3, 3) for n in (2, 3)]
    alone = opfdist.solve(grid, "admm", model="dc", rho=3, regions=2)
    assert runs["rho=3 regions=2"].history.objective.tolist() == alone.history.objective.tolist()
    monkeypatch.setattr(opfdist.Comparison, "_write_figures", lambda *_: None)  # which is most of the time
    runs.save(tmp_path / "out")
    assert opfdist.load_result(tmp_path / "out").to_list() == runs.to_list()


@pytest.mark.parametrize("against", ["round_trips", "simulated_seconds"])
def test_each_run_has_its_own_label_and_colour(runs, against):
    ax = Figure().subplots()
    runs.plot("consensus", ax, against=against)
    assert [line.get_label() for line in ax.lines] == list(runs) and len({line.get_color() for line in ax.lines}) == 4
    assert [line.get_xdata()[-1] for line in ax.lines] == [getattr(run, against) for run in runs.values()]


def test_a_later_run_on_the_same_axes_is_told_apart_and_not_cut_off(runs):
    ax, ordered = Figure().subplots(), sorted(runs.values(), key=lambda run: run.iterations)
    for run in (ordered[0], ordered[-1]):
        run.plot("consensus", ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["admm", "admm (2)"]
    assert ax.lines[0].get_color() != ax.lines[1].get_color() and ax.get_xlim()[1] >= ordered[-1].iterations


def test_the_summary_and_the_plot_say_what_ran(grid):
    result, ax = opfdist.solve(grid, regions=2, rho=1e6), Figure().subplots()
    share = f"{(result.history.phase == 'interior-point').mean():.0%} interior-point"
    result.plot("consensus", ax)
    assert share in str(result) and share in ax.texts[0].get_text()
    assert 0 < result.to_dict()["scaling"]["cost"] < 1
    with pytest.raises(opfdist.InputError, match="no simulated time"):
        result.plot("consensus", Figure().subplots(), against="simulated_seconds")


def test_each_method_takes_options_of_its_own(grid):
    methods = {"a/b": {"method": "admm", "rho": 2.0}, "text": "admm:rho=2", "pair": ("admm", {"rho": 2}), "admm": {}}
    found = opfdist.compare(grid, methods, model="dc", regions=2, rho=7.0, max_iter=2)
    assert list(found) == ["central", "a_b", "text", "pair", "admm"]
    assert [run.options["rho"] for run in found.values()] == [None, 2, 2, 2, 7]


def test_the_command_labels_its_runs(capfd):
    line = "sweep case9 --model dc --regions 2 --vary method=admm,aladin --vary link-loss=0,5% --seed 3 --json"
    assert main(line.split()) == 0
    labels = [run["label"] for run in json.loads(capfd.readouterr().out)]
    assert labels == [f"{method} link_loss={loss}" for method in ("admm", "aladin") for loss in ("0", "5%")]
    assert main(["sweep", "case9", "--vary", "link-delay=20"]) == 2 and "with its unit" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (opfdist.sweep, {"vary": {"roh": [1]}}, "no option 'roh'"),
        (opfdist.sweep, {"vary": {"rho": "1,x"}}, "rho must be a positive number, not 'x'"),
        (opfdist.sweep, {"vary": {"rho": []}}, "at least one value"),
        (opfdist.sweep, {"vary": {"rho": [1]}, "rho": 2}, "also given on its own"),
        (opfdist.sweep, {"vary": {"out": ["a"]}}, "that can differ"),
        (opfdist.compare, {"methods": "admm:rho"}, "needs a value of rho"),
        (opfdist.compare, {"methods": "admm:plain=maybe"}, "plain must be True or False"),
    ],
)
def test_bad_options_are_refused_before_any_run(grid, function, options, message):
    with pytest.raises(opfdist.InputError, match=message):
        function(grid, callback=pytest.fail, **options)
