"""Measures a round's messages and work at 100 and 1,000 regions, and estimates its time over a slow link."""

import logging
import pickle
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from bench.harness import measure_call, print_table

CASE = "pglib_opf_case9241_pegase"
METHODS = ("interior-point", "aladin", "admm")
ROUNDS = 8  # measured after the first, which also holds the start
ROUND_TRIP = 0.020  # seconds
BYTES_A_SECOND = 1e9 / 8  # at the coordinator


@dataclass
class Tally:
    """Running totals. Times are CPU seconds."""

    trips: int = 0
    calls: int = 0  # one for each agent in each trip
    to_agents: int = 0  # bytes
    from_agents: int = 0
    slowest_agent: float = 0.0
    all_agents: float = 0.0
    clock: float = 0.0

    def since(self, earlier: "Tally", rounds: int) -> dict[str, float]:
        return {name: (total - vars(earlier)[name]) / rounds for name, total in vars(self).items()}


def measure_rounds(case: str, method: str, regions: int) -> dict[str, float]:
    """Return the mean of each total over a round. The agents take turns in this process, with real messages."""
    from unittest.mock import patch

    import opfdist
    from opfdist.runtime.agents import InProcess
    from opfdist.runtime.wire import pack_data

    tally, marks, deliver = Tally(), [], InProcess.deliver

    def metered(transport: InProcess, call: Any) -> Mapping[int, Any]:
        if not call.to_side:
            return deliver(transport, call)
        replies, times = {}, []
        for number, message in call.messages.items():
            request = pack_data((call.handler, {number: message}, True))
            started = time.process_time()
            reply = pack_data(deliver(transport, replace(call, messages=pickle.loads(request)[1])))
            times.append(time.process_time() - started)
            replies |= pickle.loads(reply)
            tally.to_agents += len(request)
            tally.from_agents += len(reply)
        tally.trips += 1
        tally.calls += len(times)
        tally.slowest_agent += max(times)
        tally.all_agents += sum(times)
        return replies

    def mark(_: Any) -> None:
        marks.append(replace(tally, clock=time.process_time()))

    with patch.object(InProcess, "deliver", metered):
        opfdist.solve(case, method, regions=regions, workers=1, max_iter=ROUNDS + 1, callback=mark)
    return marks[-1].since(marks[0], len(marks) - 1)


def measure_dask_call() -> dict[str, float]:
    """Return the time of an empty call to an actor on this machine. Most of it is spent in the client and scheduler."""
    from distributed import LocalCluster

    from opfdist.runtime.cluster import ClusterPool

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        pool, nothing, times = ClusterPool(cluster, {}, central=False), pickle.dumps({}), []
        link = pool.place([_NoPart()])[0][0]
        for _ in range(200):
            started = time.perf_counter()
            link.send(nothing)
            link.receive()
            times.append(time.perf_counter() - started)
        pool.close()
    return {"seconds_a_call": sorted(times)[len(times) // 2]}


class _NoPart:
    name, size = "nothing", 1


def run(quick: bool) -> None:
    case, counts = ("case30", (3,)) if quick else (CASE, (100, 1000))
    dask_call = measure_call(measure_dask_call)["seconds_a_call"]
    measured, estimated = [], []
    for method in METHODS:
        for regions in counts:
            mean = measure_call(measure_rounds, case, method, regions, timeout=120)
            label, coordinator = {"method": method, "regions": regions}, mean["clock"] - mean["all_agents"]
            measured.append(
                label
                | {
                    "round trips": mean["trips"],
                    "kB to agents": mean["to_agents"] / 1e3,
                    "kB from agents": mean["from_agents"] / 1e3,
                    "slowest agent, ms": 1e3 * mean["slowest_agent"],
                    "coordinator, ms": 1e3 * coordinator,
                }
            )
            parts = {
                "waiting, ms": 1e3 * ROUND_TRIP * mean["trips"],
                "transfer, ms": 1e3 * (mean["to_agents"] + mean["from_agents"]) / BYTES_A_SECOND,
                "computing, ms": 1e3 * (mean["slowest_agent"] + coordinator),
            }
            total, calls = sum(parts.values()), 1e3 * dask_call * mean["calls"]
            estimated.append(label | parts | {"a round, ms": total, "with Dask's calls, ms": total + calls})
    print_table(f"A round on {case}, measured", measured, f"The mean of up to {ROUNDS} rounds after the first.")
    print_table(
        f"A round over a {1e3 * ROUND_TRIP:g} ms link: an estimate, not a measurement",
        estimated,
        f"Each region has its own machine, and the coordinator has {8 * BYTES_A_SECOND / 1e9:g} Gbit/s. The last "
        f"column adds the measured {1e3 * dask_call:.2g} ms of each Dask call, as if no two overlapped.",
    )
