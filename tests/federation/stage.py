"""A federation on 127.0.0.1, with keys of its own. Its members run as real processes, or as threads."""

import json
import logging
import multiprocessing
import os
import pickle
import socket
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import opfdist
from opfdist.cli import main
from opfdist.federation.parties.keys import write_keys

HUB = "hub"
# Processes are forked from one that has done the imports, which saves each of them two seconds.
PROCESSES = multiprocessing.get_context(
    "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"
)
if PROCESSES.get_start_method() == "forkserver":
    PROCESSES.set_forkserver_preload(
        ["opfdist.federation.parties.party", "opfdist.applications.federation.public", "opfdist.methods.aladin"]
    )


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def boundary(name, first, second, base_kv=110, **more):
    return {"name": name, "between": [first, second], "base_kv": base_kv} | more


class Stage:
    def __init__(self, folder, parties, boundaries, **top):
        """`parties` holds each one's keywords for `opfdist.agent`, by its name."""
        self.folder, self.parties, self.boundaries, self.top = Path(folder), parties, boundaries, top
        self.address, self.processes, self._threads = f"127.0.0.1:{free_port()}", {}, ThreadPoolExecutor(128)
        for name in (HUB, *parties):
            write_keys(name, self.folder, days=1)
        self.agreement = self.write("agreement.toml")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for name in list(self.processes):
            self.kill(name)
        self._threads.shutdown()

    def write(self, file, boundaries=None, certificates=None):
        """Write the agreement, or one with other boundaries or with the certificates of other names."""

        def table(heading, row):
            return "\n".join([heading, *(f"{key} = {json.dumps(value)}" for key, value in row.items())])

        crt = {name: f"{(certificates or {}).get(name, name)}.crt" for name in (HUB, *self.parties)}
        tables = [
            table("version = 1", self.top),
            table("[coordinator]", {"address": self.address, "certificate": crt[HUB]}),
            *(table("[[party]]", {"name": name, "certificate": crt[name]}) for name in self.parties),
            *(table("[[boundary]]", row) for row in boundaries or self.boundaries),
        ]
        (self.folder / file).write_text("\n\n".join(tables) + "\n")
        return self.folder / file

    def keywords(self, name, **changes):
        own = {"agreement": self.agreement, "key": self.folder / f"{name}.key", "wait": 60}
        return own | self.parties.get(name, {}) | changes

    def call(self, name, **changes):
        return (opfdist.coordinate if name == HUB else opfdist.agent)(**self.keywords(name, **changes))

    def thread(self, name, **changes):
        return self._threads.submit(self.call, name, **changes)

    def start(self, name, **changes):
        (self.folder / f"{name}.result").unlink(missing_ok=True)
        arguments = self.folder, {name: self.keywords(name, **changes)}
        self.processes[name] = PROCESSES.Process(target=take_part, args=arguments, daemon=True)
        self.processes[name].start()

    def ready(self, begin, name):
        """Begin an agent, and return once it has read its case. Its log is made just before it dials."""
        log, deadline = self.folder / f"{name}.jsonl", time.monotonic() + 120
        begun = begin(name, log=log)
        while not log.exists():
            assert time.monotonic() < deadline
            time.sleep(0.01)
        return begun

    def kill(self, name):
        process = self.processes.pop(name)
        process.kill()
        process.join()

    def result(self, name, seconds=120):
        self.processes[name].join(seconds)
        return pickle.loads((self.folder / f"{name}.result").read_bytes())

    def run(self, in_threads=False, **options):
        """Return everyone's result. The coordinator runs in this process."""
        if in_threads:
            futures = {name: self.thread(name) for name in self.parties}
            return {HUB: self.call(HUB, **options)} | {name: future.result() for name, future in futures.items()}
        for name in self.parties:
            self.start(name)
        return {HUB: self.call(HUB, **options)} | {name: self.result(name) for name in self.parties}


def take_part(folder, members):
    """Run some members in this process, and leave each one's result beside the agreement."""
    warnings.simplefilter("ignore", opfdist.InputWarning)
    logging.getLogger("opfdist").setLevel(logging.ERROR)

    def run(name):
        result = (opfdist.coordinate if name == HUB else opfdist.agent)(**members[name])
        (folder / f"{name}.result").write_bytes(pickle.dumps(result))

    with ThreadPoolExecutor(len(members)) as threads:
        list(threads.map(run, members))


def run_command(folder, arguments):
    os.chdir(folder)
    with open(arguments[arguments.index("--key") + 1] + ".out", "w") as sys.stdout:
        sys.exit(main(arguments))
