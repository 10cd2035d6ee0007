"""Benchmark suites. Each module with a `run(quick)` is one; `scripts/benchmark.py` runs them."""
