"""Run benchmark suites, and print their tables as Markdown. Use a quiet machine.

.venv/bin/python scripts/benchmark.py grids [--quick]
"""

import argparse
from importlib import import_module
from pathlib import Path

from bench.harness import describe_machine

FILES = sorted(Path(__file__).resolve().with_name("bench").glob("[a-z]*.py"))
SUITES = [path.stem for path in FILES if "\ndef run(quick" in path.read_text(encoding="utf-8")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("suites", nargs="+", choices=SUITES, metavar="SUITE", help=f"any of {', '.join(SUITES)}")
    parser.add_argument("--quick", action="store_true", help="use small cases, only to see that a suite runs")
    arguments = parser.parse_args()
    print(f"Measured on: {describe_machine()}.\n", flush=True)
    for name in arguments.suites:
        import_module(f"bench.{name}").run(arguments.quick)


if __name__ == "__main__":
    main()
