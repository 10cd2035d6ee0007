"""Run benchmark suites, and print their tables as Markdown. Use a quiet machine.

.venv/bin/python scripts/benchmark.py grids [--quick] [--against DIR]
"""

import argparse
from compileall import compile_dir
from importlib import import_module
from pathlib import Path

from bench.harness import RIVAL, SCRIPTS, describe_machine, print_table

FILES = sorted(Path(__file__).resolve().with_name("bench").glob("[a-z]*.py"))
SUITES = [path.stem for path in FILES if "\ndef run(quick" in path.read_text(encoding="utf-8")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("suites", nargs="+", choices=SUITES, metavar="SUITE", help=f"any of {', '.join(SUITES)}")
    parser.add_argument("--quick", action="store_true", help="use small cases, only to see that a suite runs")
    parser.add_argument("--against", type=Path, metavar="DIR", help="time each run in this other checkout too")
    arguments = parser.parse_args()
    RIVAL.root = arguments.against and arguments.against.resolve()
    for root in filter(None, (SCRIPTS.parent, RIVAL.root)):
        compile_dir(root / "opfdist", quiet=1)  # as pip does, or PYTHONDONTWRITEBYTECODE would make every run compile
    print(f"Measured on: {describe_machine()}.\n", flush=True)
    for name in arguments.suites:
        import_module(f"bench.{name}").run(arguments.quick)
        if RIVAL.rows:
            print_table(f"The suite {name}, against the other checkout", RIVAL.rows)
            RIVAL.rows.clear()


if __name__ == "__main__":
    main()
