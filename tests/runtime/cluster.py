"""A real Dask cluster for tests: `dask scheduler` and `dask worker` processes on 127.0.0.1.

with running_cluster(folder, ["north", "south"]) as cluster:
    opfdist.solve(case, cluster=cluster.address, pin={1: "north"})
"""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Cluster:
    def __init__(self, folder, environment, protocol):
        self.folder, self.protocol = Path(folder), protocol
        self.scheduler_file = self.folder / "scheduler.json"
        self.workers = {}
        self.processes = []
        self._environment = os.environ | {"OMP_NUM_THREADS": "1", "DASK_TEMPORARY_DIRECTORY": str(folder)} | environment

    def start_scheduler(self):
        self.scheduler = self._start("scheduler", ["scheduler", "--port", "0", "--scheduler-file", self.scheduler_file])
        self._wait("scheduler", self.scheduler, "Scheduler at:")
        self._wait("scheduler", self.scheduler, '"address"', self.scheduler_file)
        self.address = json.loads(self.scheduler_file.read_text())["address"]

    def start_workers(self, names, folders=None):
        """Start workers with no nanny, so that one that is killed stays dead. `folders` gives each its own cwd."""
        for name in names:
            flags = ["worker", self.address, "--name", name, "--nthreads", "1", "--no-nanny", "--memory-limit", "0"]
            self.workers[name] = self._start(f"worker-{name}", flags, (folders or {}).get(name))
        for name in names:
            self._wait(f"worker-{name}", self.workers[name], "Registered to:")

    def kill(self, name):
        worker = self.workers.pop(name)
        worker.kill()
        worker.wait()

    def _start(self, log, arguments, cwd=None):
        command = [sys.executable, "-m", "dask", *map(str, arguments), "--protocol", self.protocol, *LOCAL]
        with open(self.folder / f"{log}.log", "wb") as output:
            process = subprocess.Popen(
                command, stdout=output, stderr=output, env=self._environment, cwd=cwd or self.folder
            )
        self.processes.append(process)
        return process

    def _wait(self, log, process, text, file=None):
        log = self.folder / f"{log}.log"
        file, deadline = file or log, time.monotonic() + 120
        while not (file.exists() and text in file.read_text()):
            assert process.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.05)


@contextmanager
def running_cluster(folder, names=("a", "b"), folders=None, environment=None, protocol="tcp"):
    """Yield a Cluster with one worker of each name. Logs go to `folder`."""
    cluster = Cluster(folder, environment or {}, protocol)
    try:
        cluster.start_scheduler()
        cluster.start_workers(names, folders)
        yield cluster
    finally:
        for process in cluster.processes:
            process.kill()
            process.wait()
