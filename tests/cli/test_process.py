"""What only a process of its own can show: imports, terminals, pipes and signals."""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest

OPFDIST = [sys.executable, "-m", "opfdist"]
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX terminals, pipes and signals")


def imported_by(*arguments):
    script = "import sys, opfdist.cli; opfdist.cli.main(sys.argv[1:]); print(*sys.modules, file=sys.stderr)"
    done = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True, check=True)
    return set(done.stderr.split())


def test_commands_import_only_what_they_need():
    assert not imported_by("--help") & {"numpy", "pandas", "pyomo", "pydantic", "rich"}
    solving = imported_by("solve", "case9")
    assert "pyomo" in solving
    assert not solving & {"matplotlib", "pandapower", "networkx", "distributed", "scipy.stats"}


def test_the_comparison_of_the_readme(tmp_path):
    line = "compare case118 --regions 4 --out out --json"
    done = subprocess.run([*OPFDIST, *line.split()], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "Written to out\n")
    costs = {answer["method"]: answer["objective"] for answer in json.loads(done.stdout)}
    assert list(costs) == ["central", "admm", "aladin"]
    assert costs["central"] == pytest.approx(129660.696, rel=1e-6)
    assert costs["aladin"] == pytest.approx(129660.696, rel=1e-6)
    assert costs["admm"] == pytest.approx(129660.696, rel=1e-3)
    out = tmp_path / "out"
    assert pd.read_csv(out / "summary.csv")["method"].tolist() == list(costs)
    assert (out / "convergence.png").read_bytes().startswith(b"\x89PNG")
    assert "129660.69" in (out / "report.html").read_text("utf-8")
    for method in costs:
        assert {"result.json", "bus.csv", "gen.csv", "branch.csv", "ties.csv", "history.csv"} <= set(
            os.listdir(out / method)
        )


@posix_only
def test_a_closed_pipe_is_no_error():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*OPFDIST, "cases"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")


def test_help_survives_a_terminal_without_greek():
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([*OPFDIST, "solve", "--help"], env=environment, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    assert b"--rho" in done.stdout


TERMINATED = """
import importlib, signal, sys, opfdist.cli, opfdist.report.page as page
page.write_figures = lambda subject, folder: None
module, name, call = importlib.import_module(sys.argv[1]), sys.argv[2], int(sys.argv[3])
original, calls = getattr(module, name), []
def terminating(*arguments, **options):
    calls.append(name)
    if len(calls) == call:
        signal.raise_signal(signal.SIGTERM)
    return original(*arguments, **options)
setattr(module, name, terminating)
opfdist.cli.main(sys.argv[4:])
"""
STUDY = str(Path(__file__).parents[1] / "data/stored/v1/study.toml")


@posix_only
@pytest.mark.parametrize(
    ("moment", "line", "printed"),
    [
        ("engine.solve interrupted 3", ["solve", "case9"], ["case9: interrupted", "none (the run stopped at "]),
        ("applications.compare solve_case 2", ["compare", "case9"], ["5296.68", "Not started"]),
        ("applications.uncoordinated Planner 1", ["coordination", STUDY], ["interrupted", "costs 6867.89"]),
    ],
)
def test_sigterm_still_prints_and_saves(tmp_path, moment, line, printed):
    command = [sys.executable, "-c", TERMINATED, *f"opfdist.{moment}".split(), *line, "--out", "out"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (-signal.SIGTERM, "Written to out\nInterrupted.\n")
    assert all(text in done.stdout for text in printed)
    assert list((tmp_path / "out").rglob("bus.csv"))


@posix_only
def test_a_terminal_shows_progress_and_ctrl_c_still_writes(tmp_path):
    terminal, device = os.openpty()
    line = "compare case14 --methods admm,aladin --plain --tol 1e-13 --max-iter 100000 --workers 1 --out out --json"
    with subprocess.Popen(
        [*OPFDIST, *line.split()],
        cwd=tmp_path,
        env=os.environ | {"TERM": "xterm"},
        stdout=subprocess.PIPE,
        stderr=device,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits "ignore"
    ) as process:
        os.close(device)
        shown = b""
        while b"admm  round" not in shown:
            shown += os.read(terminal, 1000)
        process.send_signal(signal.SIGINT)
        with suppress(OSError):  # Linux ends a terminal's output with an error
            while more := os.read(terminal, 1000):
                shown += more
        answers = json.loads(process.stdout.read())
    os.close(terminal)
    assert process.returncode == 130
    assert b"Traceback" not in shown
    assert [answer["status"] for answer in answers[1:]] == ["interrupted", "interrupted"]
    assert len(pd.read_csv(tmp_path / "out/admm/history.csv")) == answers[1]["iterations"] > 0
    assert answers[2]["iterations"] == 0
