"""Measures a run in a fresh process, and prints Markdown tables. Every benchmark suite uses it."""

import json
import math
import os
import platform
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil

SCRIPTS = Path(__file__).resolve().parents[1]
SAMPLE_SECONDS = 0.1
SLOWER, TURNS = 1.1, 3  # against another checkout: the ratio that asks for further turns, and their most

_CALL = """
import importlib, json, sys
scripts, module, name, arguments, keywords = json.loads(sys.argv[1])
sys.path.insert(0, scripts)
value = getattr(importlib.import_module(module), name)(*arguments, **keywords)
print(json.dumps(value.to_dict() if hasattr(value, "to_dict") else value, default=float))
"""


@dataclass(frozen=True)
class Measurement:
    """One process from start to exit. `measurement["objective"]` is a figure that it reported, or NaN."""

    wall: float  # seconds
    peak_mb: float  # each process's peak resident memory, summed over the process tree
    figures: dict[str, Any]
    problem: str | None = None  # why there are no figures

    def __getitem__(self, key: str) -> Any:
        value = self.figures.get(key)
        return math.nan if value is None else value

    @property
    def status(self) -> str:
        return self.problem or self.figures.get("status", "done")

    def seconds(self, stage: str) -> float:
        """Return the Result's own time for "read", "build", "solve" or "total"."""
        return self.figures.get("seconds", {}).get(stage, math.nan)


def measure_solve(case: str, method: str, timeout: float = 600, **options: Any) -> Measurement:
    """Measure `opfdist.solve`. The figures are the Result's JSON object."""
    return measure_call("opfdist:solve", case, method, timeout=timeout, **options)


def measure_call(
    function: str | Callable[..., Any], *arguments: Any, timeout: float = 600, **keywords: Any
) -> Measurement:
    """Measure a suite's top-level function, or "module:function". It takes JSON, and returns a dict or Result."""
    module, name = function.split(":") if isinstance(function, str) else (function.__module__, function.__name__)
    request = json.dumps([SCRIPTS, module, name, arguments, keywords], default=os.fspath)
    return measure_command([sys.executable, "-c", _CALL, request], timeout)


def measure_cli(*arguments: object, timeout: float = 600) -> Measurement:
    """Measure the installed `opfdist` command. With `--json`, the figures are what it prints."""
    return measure_command([str(Path(sys.executable).with_name("opfdist")), *map(str, arguments)], timeout)


@dataclass
class Rival:
    """Another checkout, in which each measurement is repeated by its own scripts and package."""

    root: Path | None = None
    rows: list[dict[str, Any]] = field(default_factory=list)

    def beside(self, command: Sequence[str], timeout: float) -> Measurement:
        """Measure both in turns. While ours seems slower, take further turns, and keep the best of each time."""
        assert self.root is not None
        theirs = [part.replace(str(SCRIPTS), str(self.root / "scripts")) for part in command]
        ours, others = [], []
        for _ in range(TURNS):
            others.append(_measure(theirs, timeout, self.root))
            ours.append(_measure(command, timeout, SCRIPTS.parent))
            mine, its = _best_times(ours), _best_times(others)
            ratios = {name: mine[name] / its[name] for name in mine if its.get(name)}
            if ours[-1].problem or others[-1].problem or max(ratios.values()) <= SLOWER:
                break
        run = " ".join(map(str, json.loads(command[-1])[2:] if "-c" in command else command[1:]))
        for name, ratio in ratios.items():
            self.rows.append({"run": run, "time": name, "theirs, s": its[name], "ours, s": mine[name], "ratio": ratio})
        return min(ours, key=lambda measured: measured.wall)


RIVAL = Rival()


def _best_times(runs: Sequence[Measurement]) -> dict[str, float]:
    times: dict[str, float] = {}
    for run in runs:
        found = {row["method"]: row["seconds"] for row in run.figures.get("rows", ())}
        for name, seconds in (found | {"start to exit": run.wall, "all rounds": run.seconds("solve")}).items():
            if not math.isnan(seconds):
                times[name] = min(seconds, times.get(name, math.inf))
    return times


def measure_command(command: Sequence[str], timeout: float = 600) -> Measurement:
    return RIVAL.beside(command, timeout) if RIVAL.root else _measure(command, timeout, SCRIPTS.parent)


def _measure(command: Sequence[str], timeout: float, root: Path) -> Measurement:
    started, problem = time.perf_counter(), None
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with psutil.Popen(command, **pipes, text=True, cwd=root, env=os.environ | {"PYTHONPATH": str(root)}) as process:
        sampler = _MemorySampler(process)
        sampler.start()
        try:
            output, errors = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            output, errors, problem = "", "", f"over {timeout:g} s"
        finally:
            wall = time.perf_counter() - started
            sampler.done.set()
            if process.poll() is None:
                process.kill()  # its workers end with it
    sampler.join()
    figures = _last_object(output)
    if process.returncode and not figures and problem is None:
        problem = f"exit status {process.returncode}"
        print(f"{command[-1]}: {problem}\n{errors}", file=sys.stderr)
    return Measurement(wall, sum(sampler.peaks.values()) / 1e6, figures, problem)


def fastest(measure: Callable[[], Measurement], repeats: int) -> Measurement:
    """Return the quickest of several runs: other work on the machine can only add time."""
    return min((measure() for _ in range(repeats)), key=lambda run: (run.problem is not None, run.wall))


def _last_object(output: str) -> dict[str, Any]:
    for text in (output, *output.splitlines()[-1:]):
        with suppress(ValueError):
            if isinstance(value := json.loads(text), dict):
                return value
    return {}


class _MemorySampler(threading.Thread):
    def __init__(self, root: psutil.Process) -> None:
        super().__init__(daemon=True)
        self._root = root
        self.peaks: dict[int, int] = {}
        self.done = threading.Event()

    def run(self) -> None:
        while not self.done.wait(SAMPLE_SECONDS):
            with suppress(psutil.Error, OSError):
                for process in (self._root, *self._root.children(recursive=True)):
                    self.peaks[process.pid] = max(self.peaks.get(process.pid, 0), _peak_bytes(process))


def _peak_bytes(process: psutil.Process) -> int:
    """Linux keeps a high-water mark, so no peak falls between two samples. Elsewhere the samples must do."""
    if sys.platform == "linux":
        for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return 1024 * int(line.split()[1])
    return process.memory_info().rss


def print_table(title: str, rows: Sequence[Mapping[str, Any]], note: str = "") -> None:
    """Print a Markdown table whose columns are the rows' keys. Floats get three digits; format others as text."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---"] * len(columns), *([_cell(row.get(key)) for key in columns] for row in rows)]
    table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    print("\n\n".join(filter(None, [f"### {title}", table, note])), end="\n\n", flush=True)


def _cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 100 else f"{value:.3g}"
    return str(value).replace("|", "\\|")


def describe_machine() -> str:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if line.startswith("model name")).partition(": ")[2]
    memory = psutil.virtual_memory().total / 1e9
    return (
        f"{processor}, {os.cpu_count()} cores, {memory:.0f} GB, {platform.system()}, Python {platform.python_version()}"
    )
