"""No command loses a user's file or its own answer, and none passes off a last point as an answer."""

import errno
import json
import os
import re
import shutil
import signal
from dataclasses import replace
from pathlib import Path

import pytest

import opfdist
from opfdist.applications.alone import CellSolver

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests/data/stored/v1"
STUDY = STORED / "study.toml"


@pytest.mark.parametrize(
    ("line", "name"),
    [
        (["convert", "case9"], "nine.m"),
        (["partition", "case9", "--out"], "nine.csv"),
        (["plot", STORED / "result", "voltages", "--out"], "voltages.svg"),
    ],
)
def test_an_edited_file_is_kept(run, line, name):
    assert run(*line, name).status == run(*line, name).status == 0
    assert os.listdir() == [name]
    written = Path(name).read_text("utf-8")
    Path(name).write_text(written + "mine", "utf-8")
    done = run(*line, name)
    assert done.status == 0 and done.err.startswith("Warning: ") and f"kept as {name}.bak" in done.err
    assert (Path(name).read_text("utf-8"), Path(f"{name}.bak").read_text("utf-8")) == (written, written + "mine")


@pytest.mark.parametrize(
    "line",
    [
        "convert study.toml grid.m",
        "convert study.toml link.m",
        "partition study.toml --out grid.m",
        "partition grid.m --partition regions.csv --out regions.csv",
        "partition parts --out parts/region-1.json",
        "split parts --out parts",
    ],
)
def test_no_input_is_replaced(run, line):
    shutil.copy(ROOT / "tests/data/inputs/plain.m", "grid.m")
    os.link("grid.m", "link.m")
    Path("study.toml").write_text(STUDY.read_text().replace("../../inputs/plain.m", "grid.m"))
    shutil.copy(STORED / "partition.csv", "regions.csv")
    shutil.copytree(STORED / "split", "parts")
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    done = run(*line.split())
    assert done.status == 2 and "this file is an input" in done.err
    assert {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()} == before


def test_a_region_that_cannot_keep_its_tables_loses_no_verdict(run):
    run("split", "case9", "--regions", 2, "--keep-results", "--out", "parts")
    Path("parts/region-1-results").touch()
    done = run("solve", "parts")
    assert "5296.68" in done.out and "Warning: Region 1 could not save its tables" in done.err


def test_an_unedited_file_is_just_replaced(run):
    run("convert", "case9", "grid.m")
    if not hasattr(os, "listxattr") or not any(name.startswith("user.") for name in os.listxattr("grid.m")):
        pytest.skip("needs extended attributes")
    run("convert", "case14", "grid.m")
    assert os.listdir() == ["grid.m"] and len(opfdist.load("grid.m").bus) == 14


def test_a_run_may_replace_its_own_warm_start(run, monkeypatch):
    monkeypatch.setattr("opfdist.report.page.write_figures", lambda subject, folder: None)
    run("solve", "case9", "--out", "out")
    before = sorted(os.listdir("out"))
    assert run("solve", "case9", "--warm-start", "out", "--out", "out").status == 0
    assert sorted(os.listdir("out")) == before


def test_an_input_named_like_the_summary_stays(run, monkeypatch):
    monkeypatch.setattr("opfdist.report.page.write_figures", lambda subject, folder: None)
    shutil.copy(STORED / "partition.csv", "summary.csv")
    flags = ["--methods", "aladin", "--partition", "summary.csv", "--out", "."]
    assert run("compare", ROOT / "tests/data/inputs/plain.m", *flags).status == 0
    assert Path("summary.csv").read_bytes() == (STORED / "partition.csv").read_bytes()
    assert Path("summary_result.csv").read_text().startswith("method,")


@pytest.mark.parametrize(
    ("line", "figure"),
    [
        (["solve", "case9"], "5296.68"),
        (["solve", "case9", "--json"], "5296.68"),
        (["compare", "case9", "--methods", "aladin"], "5296.68"),
        (["households", "--homes", 3, "--horizon", 4, "--steps", 2], "peak"),
        (["coordination", STUDY], "6867.89"),
        (["pq-region", STUDY, "--points", 12], "area"),
    ],
)
def test_a_full_disk_still_prints_the_answer(run, monkeypatch, line, figure):
    def fill_disk(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fill_disk)
    done = run(*line, "--out", "out")
    assert (done.status, done.err) == (2, "Error: out: the result cannot be saved there (No space left on device).\n")
    assert "optimal" in done.out and figure in done.out
    assert os.listdir("out") == []


def test_ctrl_c_keeps_the_points_of_an_outline(run, monkeypatch):
    solve, calls = CellSolver.solve, []

    def interrupted_in_the_second(*given):
        calls.append(given)
        if len(calls) == 2:
            signal.raise_signal(signal.SIGINT)
        return solve(*given)

    monkeypatch.setattr(CellSolver, "solve", interrupted_in_the_second)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
    try:
        done = run("pq-region", STUDY, "--json")
    finally:
        signal.signal(signal.SIGINT, before)
    answer = json.loads(done.out)
    assert (done.status, answer["status"], len(answer["points"])) == (130, "interrupted", 1)


@pytest.fixture(scope="module")
def study():
    return opfdist.solve(STUDY)


@pytest.mark.parametrize("status", ["iteration_limit", "time_limit", "interrupted", "failed", "infeasible"])
def test_only_an_optimal_run_has_a_cost_and_payments(study, status):
    assert "payment" in str(study) and "6,867.89" in study._repr_html_()
    unsolved = replace(study, status=status, method="admm")
    assert "payment" not in str(unsolved) and "import" not in str(unsolved)
    assert "867" not in unsolved._repr_html_() + repr(unsolved)
    (line,) = (line for line in str(unsolved).splitlines() if "cost" in line)
    assert line.split()[:2] == ["cost", "none"]
    assert ("6867" in line) == (status not in ("failed", "infeasible"))
    comparison = opfdist.Comparison({"aladin": study, "admm": unsolved})
    assert str(comparison).count("6867") == 1
    assert unsolved.to_dict()["objective"] == study.objective


def test_the_report_and_the_plots_of_an_unsolved_run(study, tmp_path):
    unsolved = replace(study, status="time_limit")
    unsolved.save(tmp_path)
    report = (tmp_path / "report.html").read_text("utf-8")
    assert re.findall('alt="(.*?)"', report) == ["map", "voltages", "loading", "operator_voltages", "convergence"]
    assert "not a solution" in report and "<table" not in report and "<dl" not in report
    assert not re.search(r"(?i)>[^<]*(cost<|payment|price|6,?867)", report)
    figure = unsolved.plot("interface_prices", save=tmp_path / "prices.png")
    assert figure.axes[0].get_title("right") == "Not a solution: time limit"
