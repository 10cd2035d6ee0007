import ctypes
import json
import os
import sys
import warnings
from pathlib import Path

import pandas as pd
import pytest

import opfdist
from opfdist.cli.app import build_command
from opfdist.errors import WorkerError

ROOT = Path(__file__).parents[2]
CASE9_COST = 5296.6865  # MATPOWER's


@pytest.mark.parametrize("command", build_command().commands)
def test_help_has_an_example(run, command):
    done = run(command, "--help")
    assert done.status == 0
    assert f"opfdist {command}" in done.out.partition("Examples:")[2]


def test_version_and_no_arguments(run):
    assert run("--version").out == f"opfdist {opfdist.__version__}\n"
    bare = run()
    assert (bare.status, bare.out) == (2, "")
    assert "compare" in bare.err


def test_solve_prints_a_summary(run):
    done = run("solve", "case9", "--regions", 2)
    assert (done.status, done.err) == (0, "")
    assert done.out.startswith("case9: optimal.")
    assert "interior-point, AC model, 2 regions" in done.out
    assert "5296.68" in done.out


@pytest.mark.skipif(sys.platform == "win32", reason="calls the C library by its POSIX name")
def test_json_stands_alone_whatever_libraries_print(run, monkeypatch):
    solve = opfdist.solve

    def noisy(*arguments, **options):
        print("from Python")
        os.write(1, b"from a descriptor\n")
        ctypes.CDLL(None).printf(b"from C")
        for _ in range(2):
            warnings.warn("taken\nwith salt", opfdist.InputWarning, stacklevel=1)
        return solve(*arguments, **options)

    monkeypatch.setattr(opfdist, "solve", noisy, raising=False)
    done = run("solve", "case9", "--method", "central", "--json", "--ipopt-option", "print_level=5")
    answer = json.loads(done.out)
    assert answer["objective"] == pytest.approx(CASE9_COST, rel=1e-6)
    assert set(answer["seconds"]) == {"read", "build", "solve", "total"}
    assert all(f"from {source}" in done.err for source in ("Python", "a descriptor", "C"))
    assert done.err.count("Warning: taken with salt\n") == 1


def test_flags_become_keywords(run, monkeypatch):
    def spy(case, callback, **options):
        raise opfdist.InputError(json.dumps(options))

    monkeypatch.setattr(opfdist, "solve", spy, raising=False)
    flags = "--regions 3 --tol 1e-5 --plain --pin 1=007 --ipopt-option a=2 --ipopt-option b=1e-3 --ipopt-option c=x=y"
    assert json.loads(run("solve", "case9", *flags.split()).err.removeprefix("Error: ")) == {
        "regions": 3,
        "tol": 1e-5,
        "plain": True,
        "pin": {"1": "007"},
        "ipopt_options": {"a": 2, "b": 1e-3, "c": "x=y"},
    }


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve cas118", "Did you mean case118"),
        ("solve missing.m", "missing.m: there is no such file"),
        ("solve", "CASE"),
        ("slove case9", "slove"),
        ("solve case9 --regoins 2", "--regions"),
        ("solve case9 --regions", "--regions"),
        ("solve case9 --regions two", "--regions must be a whole number, not 'two'"),
        ("solve case9 --regions 10", "too few for 10 regions"),
        ("solve case9 --max-iter 0", "--max-iter must be a positive whole number"),
        ("solve case9 --tol nan", "--tol must be a positive number"),
        ("solve case9 --sigma vm", "--sigma needs VAR=X"),
        ("solve case9 --sigma vm=1 --sigma vm=2", "--sigma gives vm twice"),
        ("solve case9 --out=", "--out is empty"),
        ("solve case9 --method aladdin", "Did you mean aladin"),
        ("solve case9 --regions 2 --partition area", "not both"),
        ("solve case9 --partition misses.csv", "no region is given for bus 9"),
        ("solve case9 --partition repeats.csv", "bus 3 is listed a second time"),
        ("solve case9 --out misses.csv/out", "misses.csv is a file, not a folder"),
        ("compare case9 --partition misses.csv --out out", "no region is given for bus 9"),
        ("compare case9 --methods admm,alladin", "Did you mean aladin"),
        ("compare case9 --methods ,", "methods is empty"),
        ("compare case9 --max-iter 0", "--max-iter must be"),
        ("compare case9 --batteries misses.csv", "--batteries is for a table of homes' net load"),
        ("compare misses.csv --regions 2", "--regions is for a grid"),
        ("solve case9 --sigma vn=2 --json", "--sigma names 'vn', which is not a variable."),
        ("solve case9 --time-blocks 2 --json", "--time-blocks needs a profile"),
        ("solve case9 --checkpoint out --out out/", "--checkpoint must be another path"),
        ("partition case9 --out=", "--out is empty"),
        ("plot nowhere map", "give --out FILE"),
        ("convert case9 nine.json", "must end in .m"),
        ("pq-region study.toml --points 100000000", "points must be at most 10000"),
        ("plot nowhere", "not a saved result"),
    ],
)
def test_bad_input_gives_one_message(run, line, message):
    rows = "bus,region\n" + "".join(f"{bus},{bus // 5}\n" for bus in range(1, 9))
    Path("misses.csv").write_text(rows)
    Path("repeats.csv").write_text(rows + "9,1\n3,1\n")
    done = run(*line.split())
    assert (done.status, done.out) == (2, "")
    assert done.err.startswith("Error: ") and done.err.count("\n") == 1
    assert message in done.err
    assert sorted(os.listdir()) == ["misses.csv", "repeats.csv"]


def test_a_run_that_does_not_converge_says_so_and_writes_its_history(run):
    done = run("solve", "case9", "--max-iter", 3, "--out", "out", "--json")
    assert done.status == 1
    assert json.loads(done.out)["status"] == "iteration_limit"
    assert "Not converged in 3 rounds" in done.err
    assert pd.read_csv("out/history.csv")["iteration"].tolist() == [1, 2, 3]
    assert "not a solution" in Path("out/report.html").read_text("utf-8")
    assert "map" in run("plot", "out").out
    assert run("plot", "out", "voltages", "--out", "v.pdf").status == 0
    assert Path("v.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [(KeyboardInterrupt(), 130, "Interrupted.\n"), (WorkerError("Lost."), 1, "Error: Lost.\n")],
)
def test_other_endings(run, monkeypatch, error, status, message):
    def stop(*arguments, **options):
        raise error

    monkeypatch.setattr(opfdist, "solve", stop, raising=False)
    done = run("solve", "case9", "--json")
    assert (done.status, done.out, done.err) == (status, "", message)


def test_partition_writes_what_solve_reads(run):
    assert run("partition", "case14", "--regions", 3, "--out", "three.csv").status == 0
    assert run("partition", "case14", "--regions", 3).out == Path("three.csv").read_text()
    result = opfdist.solve("case14", partition="three.csv")
    assert result.regions == 3
    assert result.bus[["bus", "region"]].to_numpy().tolist() == pd.read_csv("three.csv").to_numpy().tolist()


@pytest.mark.parametrize("path", sorted((ROOT / "partitions").glob("*.csv")), ids=lambda path: path.stem)
def test_shipped_partitions_solve_to_matpowers_cost(run, path):
    case, regions = path.stem.split("_")
    costs = pd.read_csv(ROOT / "tests/data/matpower_cases.csv", index_col=0)
    answer = json.loads(run("solve", case, "--partition", path, "--workers", 1, "--json").out)
    assert (answer["status"], answer["regions"]) == ("optimal", int(regions))
    assert answer["objective"] == pytest.approx(costs.loc[case, "ac_cost"], rel=1e-5)


def test_convert_info_and_cases(run):
    assert run("convert", "case9", "nine.m").status == 0
    figures = json.loads(run("info", "nine.m", "--json").out)
    assert (figures["buses"], figures["load_mw"]) == (9, 315)
    assert "315 MW" in run("info", "nine.m").out
    assert "case118" in run("cases").out
    assert "case9" in json.loads(run("cases", "--json").out)["MATPOWER"]


@pytest.mark.parametrize("line", ["convert nine.m nine.m", "convert nine ./nine.m", "partition nine.m --out nine.m"])
def test_the_case_is_never_overwritten(run, line):
    text = (ROOT / "tests/data/inputs/plain.m").read_text()
    Path("nine.m").write_text(text)
    assert run(*line.split()).status == 2
    assert Path("nine.m").read_text() == text


def test_a_fleets_summary_gives_each_metric_once(run):
    assert run("households", "--homes", 3, "--horizon", 4, "--steps", 2).out.count("variance") == 1


def test_help_names_workbooks_and_operators_files(run):
    text = " ".join(run("solve", "--help").out.split())
    assert "--out DIR|FILE.xlsx" in text and "PSS/E RAW, CGMES or UCTE" in text
    assert "FILE.xlsx" not in run("split", "--help").out


def test_a_plot_takes_a_time(run, monkeypatch):
    monkeypatch.setattr("opfdist.report.page.write_figures", lambda subject, folder: None)
    opfdist.solve("case9", "central", model="dc", profile=ROOT / "grids/day.csv", step="12h", out="day")
    assert run("plot", "day", "prices", "--time", "03:00", "--out", "night.svg").status == 0
    assert "at 2026-01-12 00:00" in Path("night.svg").read_text("utf-8")
    assert "from 0 to 1" in run("plot", "day", "prices", "--time", 2, "--out", "none.svg").err
