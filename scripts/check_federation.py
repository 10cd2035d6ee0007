"""Checks and measures federations of real processes on 127.0.0.1, at sizes beyond the tests'.

    .venv/bin/python scripts/check_federation.py meshed day kills lies overhead hundred
    .venv/bin/python scripts/check_federation.py cgmes --files FOLDER

FOLDER holds ENTSO-E's MicroGrid as micro_be.zip, micro_nl.zip and both together as micro_be_plus_nl.zip.
"""

import argparse
import itertools
import logging
import os
import random
import statistics
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import Any
from unittest import mock

os.environ.setdefault("OMP_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
import pandas as pd

import opfdist
from opfdist.federation.parties.hub import Parties
from opfdist.federation.parties.party import Party
from opfdist.runtime.operations import find
from tests.federation import grids
from tests.federation.stage import HUB, PROCESSES, Stage, boundary, take_part

ACCURACY, OVERHEAD_SECONDS = 1e-5, 5e-3
METHODS = ("aladin", "interior-point", "admm")


def central(whole: dict[str, Any], **options: Any) -> float:
    return opfdist.solve(method="central", **whole, **options).objective


def judged(label: str, result: opfdist.Result, cost: float) -> bool:
    error = abs(result.objective / cost - 1)
    effort = f"{result.iterations} rounds, {result.round_trips} round trips, {result.seconds.get('solve', 0):.1f} s"
    print(f"{label}, {result.method}: {result.status}, error {error:.1e}, {effort}", flush=True)
    return result.status == "optimal" and error <= ACCURACY


def solved(label: str, parties: Any, boundaries: Any, cost: float, methods: Any = METHODS) -> bool:
    verdicts = []
    for method in methods:
        with tempfile.TemporaryDirectory() as folder, Stage(folder, parties, boundaries) as stage:
            verdicts.append(judged(label, stage.run(method=method, tol=1e-6)[HUB], cost))
    return all(verdicts)


def meshed(_: Any) -> bool:
    return solved("three meshed operators", *grids.meshed(), central({"case": "case30"}))


def day(_: Any) -> bool:
    parties, boundaries, whole = grids.star(20, pd.read_csv(grids.EXAMPLE.parents[1] / "grids/day.csv")["load"])
    return solved("20 distribution operators, 24 hours", parties, boundaries, central(whole), METHODS[:2])


def cgmes(options: Any) -> bool:
    parties = {name: {"case": options.files / f"micro_{name}.zip"} for name in ("nl", "be")}
    points = opfdist.load(parties["nl"]["case"]).bus.query("is_internal and file_id != ''")
    boundaries = [boundary(point.file_id, "nl", "be", point.base_kv) for point in points.itertuples()]
    return solved("MicroGrid", parties, boundaries, central({"case": options.files / "micro_be_plus_nl.zip"}))


def kills(_: Any) -> bool:
    """Each run kills the coordinator once and agents twice, at drawn places in the messages. Half have a horizon."""
    parties, boundaries, whole = grids.star(2, [0.5, 0.6, 1.0, 0.9])
    costs, verdicts = [central(whole), central(whole, horizon=2)], []
    for seed in range(10):
        draw, horizon = random.Random(seed), {"horizon": 2} if seed % 2 else {}
        with tempfile.TemporaryDirectory() as folder, Stage(folder, parties, boundaries, **horizon) as stage:
            log = Path(folder, "tso.jsonl")
            log.touch()
            own = {name: {"checkpoint": Path(folder, f"{name}.state")} if horizon else {} for name in parties}
            own = own | {HUB: {}, "tso": own["tso"] | {"log": log}}
            for name in draw.sample(list(own), len(own)):
                stage.start(name, **own[name])
            victims = draw.sample([HUB, *draw.choices(list(parties), k=2)], 3)
            for name in victims:
                due = log.read_bytes().count(b'"reply"') + draw.randint(1, 12 if horizon else 5)
                deadline = time.monotonic() + 60
                while log.read_bytes().count(b'"reply"') < due:
                    assert time.monotonic() < deadline and stage.processes[HUB].is_alive(), "no run is left to kill"
                    time.sleep(0.002)
                stage.kill(name)
                stage.start(name, **own[name])
            result, others = stage.result(HUB), [stage.result(name) for name in parties]
        is_shared = abs(sum(other.objective for other in others) / result.objective - 1) < 1e-9
        label = f"seed {seed}, killed {', '.join(victims)}: cost {result.objective:.7f}"
        verdicts.append(judged(label, result, costs[seed % 2]) and is_shared)
    return all(verdicts)


def lies(_: Any) -> bool:
    """One party sends well-formed replies with wrong numbers. Every other member must come to a verdict."""
    answer, endings = Party.answer, Counter[str]()

    def distorted(tree: Any, draw: random.Random) -> Any:
        if isinstance(tree, dict | list):
            keys = tree if isinstance(tree, dict) else range(len(tree))
            values = [distorted(tree[key], draw) for key in keys]
            return dict(zip(keys, values, strict=True)) if isinstance(tree, dict) else values
        if tree is None or isinstance(tree, str) or np.asarray(tree).dtype.kind == "b" or draw.random() > 0.2:
            return tree
        is_whole = np.asarray(tree).dtype.kind == "i"
        return tree * draw.choice([0, -1, 2**40] if is_whole else [0.0, -1.0, 1e-200, 1e9, 1e99])

    for seed in range(45):
        draw, calls = random.Random(seed), itertools.count()
        first = draw.randrange(12)

        def lying(self: Party, name: str, arguments: Any, own: Any = (draw, calls, first)) -> Any:
            reply = answer(self, name, arguments)
            return distorted(reply, own[0]) if self.site.party == "dso1" and next(own[1]) >= own[2] else reply

        with (
            mock.patch.object(Party, "answer", lying),
            tempfile.TemporaryDirectory() as folder,
            Stage(folder, *grids.star(1)[:2]) as stage,
        ):
            honest, _liar = stage.thread("tso"), stage.thread("dso1")
            endings[stage.call(HUB, method=METHODS[seed % 3], max_iter=40).status] += 1
            honest.result(60)
    print(f"45 runs with a party that lies: {dict(endings)}")
    return True


def overhead(_: Any) -> bool:
    """Time a whole round trip of the operation that does least, through TLS, both codecs and both checks."""
    seconds: list[float] = []
    exchange = Parties._exchange

    def timed(self: Parties, operation: Any, calls: Any) -> Any:
        replies, light = exchange(self, operation, calls), find("local.values")
        for _ in range(1000 if operation.name == "penalty.begin" else 0):
            started = time.perf_counter()
            exchange(self, light, {number: self._pack(light, ()) for number in calls})
            seconds.append(time.perf_counter() - started)
        return replies

    Parties._exchange = timed  # type: ignore[method-assign]
    try:
        with tempfile.TemporaryDirectory() as folder, Stage(folder, *grids.meshed()) as stage:
            stage.run(method="admm", max_iter=1)
    finally:
        Parties._exchange = exchange  # type: ignore[method-assign]
    median, slow = statistics.median(seconds), statistics.quantiles(seconds, n=10)[-1]
    print(f"a round trip to three parties: median {1e3 * median:.2f} ms, nine in ten within {1e3 * slow:.2f} ms")
    return median < OVERHEAD_SECONDS


def hundred(options: Any) -> bool:
    parties, boundaries, whole = grids.star(99, load_mw=0.5)
    with tempfile.TemporaryDirectory() as folder, Stage(folder, parties, boundaries) as stage:
        for first in range(options.processes):
            members = {name: stage.keywords(name, wait=600) for name in list(parties)[first :: options.processes]}
            stage.processes[first] = PROCESSES.Process(target=take_part, args=(stage.folder, members), daemon=True)
            stage.processes[first].start()
        result = stage.call(HUB, wait=600)
    return judged(f"100 parties in {options.processes} processes", result, central(whole))


CHECKS = {check.__name__: check for check in (meshed, day, cgmes, kills, lies, overhead, hundred)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checks", nargs="+", choices=CHECKS)
    parser.add_argument("--files", type=Path, help="the folder for cgmes")
    parser.add_argument("--processes", type=int, default=100, help="among which the hundred parties are shared")
    given = parser.parse_args()
    if "cgmes" in given.checks and given.files is None:
        parser.error("cgmes needs --files")
    warnings.simplefilter("ignore", opfdist.InputWarning)
    logging.getLogger("opfdist").setLevel(logging.ERROR)
    verdicts = [CHECKS[name](given) for name in given.checks]
    sys.exit(0 if all(verdicts) else 1)
