"""Sweeps, options for each method of a comparison, and several runs on one plot."""

import json
from html import unescape

import pandas as pd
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


def test_the_summary_has_the_varied_values_and_the_cut(grid, runs, tmp_path, monkeypatch):
    monkeypatch.setattr(opfdist.Comparison, "_write_figures", lambda *_: None)
    runs.save(tmp_path / "out")
    runs.save(tmp_path / "out.xlsx")
    regions = [run.bus.set_index("bus")["region"] for run in runs.values()]
    ties = [(of[grid.branch["from_bus"]].values != of[grid.branch["to_bus"]].values).sum() for of in regions]
    expected = {"rho": [0.3, 0.3, 3, 3], "regions": [2, 3, 2, 3], "ties": ties}
    expected["coupling_rows"] = [2 * count for count in ties]  # the angle and the power of each
    expected["round_trips"] = [run.history["round_trips"].iloc[-1] for run in runs.values()]
    saved = [pd.read_csv(tmp_path / "out" / "summary.csv"), pd.read_excel(tmp_path / "out.xlsx", "summary")]
    for table in (runs.summary, opfdist.load_result(tmp_path / "out").summary, *saved):
        assert table[list(expected)].to_dict("list") == expected
    headings, first = (line.split() for line in str(runs).splitlines()[1:3])
    assert headings[:8] == ["rho", "regions", "status", "rounds", "trips", "ties", "coupling", "rows"]
    assert first[:3] + first[5:7] == ["0.3", "2", "optimal", str(ties[0]), str(2 * ties[0])]


@pytest.mark.parametrize(
    ("against", "lines"),
    [
        ("rho", ["regions=2", "regions=3"]),
        *((name, ["rho=0.3", "rho=3"]) for name in ("regions", "ties", "coupling-rows")),
    ],
)
def test_rounds_are_drawn_against_any_column(runs, against, lines):
    ax = Figure().subplots()
    runs.plot("rounds", ax, against=against)
    assert [line.get_label() for line in ax.lines] == lines
    drawn = sorted(tuple(point) for line in ax.lines for point in line.get_xydata())
    assert drawn == sorted(zip(runs.summary[against.replace("-", "_")], runs.summary["iterations"], strict=True))


def test_a_varied_name_hides_no_figure_and_a_refused_run_keeps_its_values(grid, tmp_path):
    vary = {"method": ["admm"], "objective": ["cost"], "regions": [2, 99], "max_iter": [2, None]}
    found = opfdist.sweep(grid, vary, model="dc", out=tmp_path)
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert summary["method"].tolist() == list(found) and set(summary["varied_method"]) == {"admm"}
    assert summary["objective"][1] == pytest.approx(5216.03, rel=1e-3) and set(summary["varied_objective"]) == {"cost"}
    assert summary["regions"].tolist() == [2, 2, 99, 99] and summary["ties"].isna().tolist() == [0, 0, 1, 1]
    report = unescape((tmp_path / "report.html").read_text("utf-8"))
    assert "Rounds against max_iter" in report and "could not be drawn" not in report
    ax = Figure().subplots()
    opfdist.load_result(tmp_path).plot(ax=ax, against="max-iter")
    assert [text.get_text() for text in ax.get_xticklabels()] == ["2", "default"]
    assert ax.lines[-1].get_label() == "not optimal" and ax.lines[-1].get_ydata().tolist() == [2]
    with pytest.raises(opfdist.InputError, match="coupling_rows"):
        found.plot("rounds", ax, against="seconds")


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
