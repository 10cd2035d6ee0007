"""Runs the example federation, and then a Dask cluster, across network namespaces. It needs Linux and root.

    .venv/bin/python scripts/check_namespaces.py [DELAY_MS]

Four hosts are made inside a namespace of the script's own, so nothing reaches this computer's network, and nothing is
left behind. The link to the first host is delayed: by the kernel's netem, or else by Debian's vde-switch and
vde-wirefilter, if they are installed.
"""

import json
import math
import os
import runpy
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "federation" / "run.py"))
ADDRESSES = {name: f"10.77.0.{number}" for number, name in enumerate(EXAMPLE["COMMANDS"], 1)}
CASE30_COST = 576.8923  # MATPOWER's
SECONDS = 300


def ip(command: str, *prefix: str) -> None:
    subprocess.run([*prefix, "ip", *command.split()], check=True)


def wait_until(is_done: Any) -> None:
    deadline = time.monotonic() + 30
    while not is_done():
        assert time.monotonic() < deadline, "the network did not come up"
        time.sleep(0.02)


class Hosts(ExitStack):
    """Ends all that it has started. A namespace goes with its last process."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._folder, self._enter = folder, {}

    def start(self, command: list[str], host: str = "", **options: Any) -> Any:
        process = subprocess.Popen([*self._enter.get(host, ()), *command], cwd=self._folder, **options)
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def connect(self, delay_ms: float) -> str:
        for bridge in ("near", "far"):
            ip(f"link add {bridge} up type bridge")
        for host, address in ADDRESSES.items():
            pid = self.start(["unshare", "--net", "sleep", "infinity"]).pid
            wait_until(lambda pid=pid: os.readlink(f"/proc/{pid}/ns/net") != os.readlink("/proc/self/ns/net"))
            self._enter[host] = enter = ["nsenter", f"--target={pid}", "--net"]
            ip(f"link add to-{host} type veth peer name eth0 netns {pid}")
            ip(f"link set to-{host} up master {'near' if host == 'hub' else 'far'}")
            for command in (f"address add {address}/24 dev eth0", "link set eth0 up", "link set lo up"):
                ip(command, *enter)
        how = self._link(delay_ms)
        ip("link set end-a up master near")
        ip("link set end-b up master far")
        return how

    def _link(self, delay_ms: float) -> str:
        ip("link add end-a type veth peer name end-b")
        netem = [f"tc qdisc add dev end-{end} root netem delay {delay_ms}ms".split() for end in "ab"]
        if shutil.which("tc") and not any(subprocess.run(own, capture_output=True).returncode for own in netem):
            return f"{delay_ms:g} ms each way, by netem"
        if not (shutil.which("vde_switch") and shutil.which("wirefilter")):
            return "none, because the kernel has no netem and wirefilter is not installed"
        ip("link delete end-a")
        for end in "ab":
            ip(f"tuntap add dev end-{end} mode tap")
            ip(f"link set end-{end} up")
        switch, quiet = self._folder / "switch", {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL}
        self.start(["vde_switch", "--hub", "--tap", "end-a", "--sock", str(switch)], **quiet)
        wait_until((switch / "ctl").exists)
        self.start(["wirefilter", "-v", f"{switch}:tap://end-b", "-d", f"{delay_ms:g}"], **quiet)
        return f"{delay_ms:g} ms each way, by wirefilter"

    def opfdist(self, host: str, arguments: list[str]) -> Any:
        return self.start([*EXAMPLE["OPFDIST"], *arguments, "--json"], host, stdout=subprocess.PIPE)


def shown(label: str, process: Any) -> dict[str, Any]:
    result = json.loads(process.communicate(timeout=SECONDS)[0])
    trips, seconds = result["round_trips"], result["seconds"].get("solve")
    effort = f", {trips} round trips in {seconds:.1f} s" if trips else ""
    print(f"{label}: {result['status']}, cost {result['objective']}{effort}", flush=True)
    return result


def federation(hosts: Hosts, folder: Path) -> bool:
    EXAMPLE["lay_out"](folder)
    agreement = folder / "agreement.toml"
    agreement.write_text(agreement.read_text().replace("127.0.0.1", ADDRESSES["hub"]))
    processes = {host: hosts.opfdist(host, EXAMPLE["arguments"](host)) for host in ADDRESSES}
    return {shown(host, process)["status"] for host, process in processes.items()} == {"optimal"}


def cluster(hosts: Hosts) -> bool:
    dask, scheduler = [sys.executable, "-m", "dask"], f"tcp://{ADDRESSES['hub']}:8786"

    def start(host: str, *arguments: str) -> Any:
        own = ["--host", ADDRESSES[host], "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        return hosts.start([*dask, *arguments, *own], host, stderr=subprocess.PIPE, text=True)

    start("hub", "scheduler", "--port", "8786")
    for worker in [start(host, "worker", scheduler, "--nthreads", "1", "--no-nanny") for host in ("tso", "town")]:
        assert any("Registered to" in line for line in worker.stderr), "a worker did not start"
    result = shown("Dask", hosts.opfdist("hub", ["solve", "case30", "--regions", "2", "--cluster", scheduler]))
    return result["status"] == "optimal" and math.isclose(result["objective"], CASE30_COST, rel_tol=1e-5)


def main(arguments: list[str]) -> int:
    if arguments[:1] != ["--inside"]:
        return subprocess.run(["unshare", "--net", sys.executable, __file__, "--inside", *arguments]).returncode
    assert os.readlink("/proc/self/ns/net") != os.readlink(f"/proc/{os.getppid()}/ns/net"), "this is no new namespace"
    with tempfile.TemporaryDirectory() as folder, Hosts(Path(folder)) as hosts:
        print("Delay:", hosts.connect(float(arguments[1]) if arguments[1:] else 20.0), flush=True)
        return 0 if federation(hosts, Path(folder)) & cluster(hosts) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
