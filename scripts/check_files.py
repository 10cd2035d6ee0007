"""Load every case under a folder, and print its size, its time and its stored mismatch, or why it is refused.

    .venv/bin/python scripts/check_files.py FOLDER [--only 'go/*'] [--solve SECONDS] [--balanced 'solved/*' --within 3]

The exit status is 1 if a reader crashes, if a `--balanced` case does not balance, or if a solve is not optimal.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Iterator
from fnmatch import fnmatch
from pathlib import Path

import opfdist
from opfdist.formats.exchange import SUFFIXES

CASE_SUFFIXES = {*SUFFIXES, ".m", ".mat", ".json", ".xlsx"} - {".xml"}
SOFT_LIMITS = {"shed_cost": 1000, "curtailment_cost": 1000, "overload_cost": 100, "voltage_cost": 100}


def find_cases(path: Path) -> Iterator[Path]:
    """Yield the case files under a path. A folder with .xml files in it is one CGMES model."""
    if not path.is_dir():
        if path.suffix.lower() in CASE_SUFFIXES and _may_be_case(path):
            yield path
        return
    entries = sorted(entry for entry in path.iterdir() if not entry.name.startswith("."))
    is_model = any(entry.suffix.lower() == ".xml" for entry in entries)
    if is_model:
        yield path
    for entry in entries:
        if not (is_model and entry.suffix.lower() == ".zip") and not (entry.is_dir() and entry.is_symlink()):
            yield from find_cases(entry)


def _may_be_case(path: Path) -> bool:
    """Most JSON files beside cases hold something else than a pandapower net."""
    if path.suffix.lower() != ".json":
        return True
    with path.open("rb") as file:
        return b"pandapower" in (start := file.read(4096)) or b"DataFrame" in start


def check(path: Path, must_balance: bool, options: argparse.Namespace) -> tuple[str, bool]:
    """Return what to print of a case, and whether it passes. A refusal passes, unless the case must balance."""
    started = time.perf_counter()
    try:
        grid = opfdist.load(path)
    except opfdist.InputError as error:
        return f"refused: {_one_line(error).removeprefix(str(path)).lstrip(':, ')}", not must_balance
    text, mismatch = f"{len(grid.bus):6} buses {time.perf_counter() - started:6.2f} s  ", grid.stored_mismatch
    text += "no stored state" if mismatch is None else f"{mismatch.mva:9.3f} MVA at bus {mismatch.bus}"
    passes = not must_balance or (mismatch is not None and mismatch.mva <= options.within)
    if options.solve:
        started = time.perf_counter()
        result = opfdist.solve(grid, options.method, objective="redispatch", time_limit=options.solve, **SOFT_LIMITS)
        text += f"  {result.status} in {result.iterations} rounds, {time.perf_counter() - started:.1f} s"
        passes &= result.status == "optimal"
    if options.notes:
        text += "".join(f"\n    {note}" for note in grid.notes)
    return text, passes


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split())[:400]


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    patterns = {"nargs": "+", "action": "extend", "default": [], "metavar": "PATTERN"}
    parser.add_argument("--only", **patterns, help="check only these cases, by their paths within the folder")
    parser.add_argument("--balanced", **patterns, help="fail unless these cases store a state, and balance at it")
    parser.add_argument("--within", type=float, default=3.0, metavar="MVA", help="how well they must (default: 3)")
    parser.add_argument("--solve", type=float, metavar="SECONDS", help="also solve each redispatch, with soft limits")
    parser.add_argument("--method", help="the method of those solves")
    parser.add_argument("--notes", action="store_true", help="also print the readers' notes")
    options = parser.parse_args(arguments)

    def matches(name: str, wanted: list[str]) -> bool:
        return any(fnmatch(name.lower(), pattern.lower()) for pattern in wanted)

    root = options.folder if options.folder.is_dir() else options.folder.parent
    cases = {path.relative_to(root).as_posix(): path for path in find_cases(options.folder) if path.exists()}
    cases = {name: path for name, path in cases.items() if matches(name, options.only or ["*"])}
    for pattern in ("*", *options.only, *options.balanced):
        if not any(matches(name, [pattern]) for name in cases):
            parser.error(f"no case under {options.folder} matches {pattern}")
    failed, refused, width = [], 0, max(map(len, cases))
    for name, path in cases.items():
        try:
            with warnings.catch_warnings(action="ignore", category=opfdist.InputWarning):
                text, passes = check(path, matches(name, options.balanced), options)
        except Exception as error:  # one crash must not hide the other cases
            text, passes = f"{type(error).__name__}: {_one_line(error)}", False
        print(f"{name:{width}} {'  ' if passes else '! '}{text}", flush=True)
        refused += text.startswith("refused")
        failed += [] if passes else [name]
    print(f"{len(cases)} cases, {refused} refused, {len(failed)} failed. {' '.join(failed)}".strip())
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
