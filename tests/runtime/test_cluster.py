import logging
import os
import shutil
import socket
import subprocess
import time

import pytest

import opfdist
from opfdist.runtime import cluster as cluster_module
from opfdist.runtime.launch import open_runtime
from opfdist.runtime.placement import Placement
from tests.multistage.samples import profile
from tests.problems import problem_of
from tests.runtime.cluster import running_cluster
from tests.runtime.helpers import assert_same_run, at_round
from tests.runtime.test_restate import Constant, Notebook, cost, problem

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")


def test_a_cluster_from_start_to_its_last_worker(solve, reference, tmp_path, monkeypatch):
    """One test, because a cluster takes seconds to start and each step leaves it with fewer workers."""
    with running_cluster(tmp_path, ["a", "b"]) as cluster:
        assert_same_run(solve(cluster=cluster.address), reference)
        assert_same_run(solve("aladin", cluster=cluster.scheduler_file), solve("aladin"))
        check_pins(solve, cluster, tmp_path, monkeypatch)
        check_restate(cluster)
        check_peers(solve, cluster)
        check_chunks(cluster, monkeypatch)
        check_a_users_client(solve, reference, cluster)

        result = solve(cluster=cluster.address, callback=at_round(4, lambda: cluster.kill("a")))
        assert_same_run(result, reference)
        assert "lost with the Dask worker a" in result.notes[-1]

        restart = at_round(4, lambda: (cluster.kill("b"), cluster.start_workers(["b"])))
        assert_same_run(solve(cluster=cluster.address, pin={1: "b"}, callback=restart), reference)

        monkeypatch.setattr(cluster_module, "PATIENCE", 1.0)
        result = solve(cluster=cluster.address, pin={1: "b"}, callback=at_round(4, lambda: cluster.kill("b")))
        assert (result.status, result.iterations) == ("failed", 4)
        assert "b is lost. It did not come back" in result.message
        with pytest.raises(opfdist.InputError, match="has no workers"):
            solve(cluster=cluster.address)


def check_chunks(cluster, monkeypatch):
    """Whole chunks of a long run go to the workers, and a bad period among them costs only itself."""
    monkeypatch.setattr("opfdist.drivers.record._LONGEST_CHUNK", 8)
    monkeypatch.setattr("opfdist.drivers.chunks.LONG", 12)
    given = {"model": "dc", "profile": profile([1 + hour / 100 for hour in range(15)] + [9.0])}
    there, here = opfdist.solve("case9", cluster=cluster.address, **given), opfdist.solve("case9", workers=1, **given)
    assert (there.extras["periods_solved"], there.objective) == (15, pytest.approx(here.objective, rel=1e-9))


def check_peers(solve, cluster):
    """The launcher has no way to carry a letter, so these go from worker to worker."""
    options = {"peer_to_peer": True, "model": "dc", "link_delay": "5ms", "link_loss": "5%", "max_iter": 12}
    apart, together = solve("admm", cluster=cluster.address, pin={1: "a", 2: "b"}, **options), solve("admm", **options)
    assert apart.history.objective.tolist() == together.history.objective.tolist()
    assert apart.simulated_seconds == together.simulated_seconds > 0

    restart = at_round(4, lambda: (cluster.kill("b"), cluster.start_workers(["b"])))
    result = solve("admm", cluster=cluster.address, pin={1: "b"}, peer_to_peer=True, model="dc", callback=restart)
    assert result.status == "optimal" and "began again" in result.notes[-1]


def check_restate(cluster):
    def worker_name(_):
        from distributed import get_worker

        return get_worker().name

    with open_runtime(Placement(cluster=cluster.address, pin={"x": "b"})) as build:
        agents = build(problem(Constant("x", 1)))
        jobs = agents.beside([Notebook("x"), Notebook("y")])
        agents.restate(problem(Constant("y", 2), Constant("x", 3)))
        assert agents.manage(cost) == [2, 3] and agents.manage(worker_name) == ["a", "b"]
        assert sorted(jobs.manage(worker_name)) == ["a", "b"]
        jobs.close()
        agents.restate(problem(Constant("y", 4)))
        assert agents.manage(cost) == [4]


def check_pins(solve, cluster, folder, monkeypatch):
    def note_process(model):
        (folder / f"region{model.region}").write_text(str(os.getpid()))

    solve(cluster=cluster.address, pin={1: "b", "region 2": "b", "3": "a"}, customize=note_process, max_iter=1)
    built_by = [int((folder / f"region{region}").read_text()) for region in (1, 2, 3)]
    assert built_by == [cluster.workers[name].pid for name in "bba"]
    with pytest.warns(opfdist.InputWarning, match="pin has no effect"):
        assert solve("central", cluster=cluster.address, pin={3: "a"}).status == "optimal"
    with pytest.raises(opfdist.InputError, match="no region '7'.*1, 2, 3"):
        solve(cluster=cluster.address, pin={7: "a"})
    with monkeypatch.context() as patch, pytest.raises(opfdist.InputError, match="named 'c'. The workers are a, b"):
        patch.setattr(cluster_module, "PATIENCE", 1.0)
        solve(cluster=cluster.address, pin={1: "c"})
    with monkeypatch.context() as patch, pytest.raises(opfdist.InputError, match="needs opfdist 99"):
        patch.setattr("opfdist.runtime.cluster._version", lambda: "99")
        solve(cluster=cluster.address)


def check_a_users_client(solve, reference, cluster):
    def refuse(model):
        raise opfdist.InputError("bad limit")

    with distributed.Client(cluster.address) as client:
        assert_same_run(solve(cluster=client), reference)
        with pytest.raises(opfdist.InputError, match="region .: bad limit"):
            solve(cluster=client, customize=refuse)
        assert client.submit(abs, -1).result() == 1
        for _ in range(600):  # actors are released in the background
            if not any(actors := client.run(lambda dask_worker: len(dask_worker.state.actors)).values()):
                break
        assert not any(actors)
    with pytest.raises(opfdist.InputError, match="Client that is open"):
        solve(cluster=client)


def test_an_unreachable_scheduler(solve, monkeypatch):
    monkeypatch.setattr(cluster_module, "PATIENCE", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))  # and never listens
        with pytest.raises(opfdist.InputError, match="scheduler at .* cannot be reached"):
            solve(cluster=f"tcp://127.0.0.1:{reserved.getsockname()[1]}")


@pytest.mark.skipif(shutil.which("openssl") is None, reason="needs openssl to make a certificate")
def test_tls_and_the_loss_of_the_scheduler(solve, reference, tmp_path, monkeypatch):
    logged = []
    monkeypatch.setattr(logging.getLogger("distributed.client"), "callHandlers", logged.append)
    key, cert = str(tmp_path / "key.pem"), str(tmp_path / "cert.pem")
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "1", "-subj", "/CN=opfdist-test"]
    subprocess.run([*request, "-keyout", key, "-out", cert], check=True, capture_output=True)
    tls = {"ca-file": cert}
    for role in ("scheduler", "worker", "client"):
        tls |= {f"{role}.key": key, f"{role}.cert": cert}
    prefix = "DASK_DISTRIBUTED__COMM__TLS__"
    environment = {prefix + name.upper().replace(".", "__").replace("-", "_"): path for name, path in tls.items()}
    with running_cluster(tmp_path, ["a"], environment=environment, protocol="tls") as cluster:
        assert cluster.address.startswith("tls://127.0.0.1:")
        with pytest.raises(opfdist.InputError, match="cannot be reached.*certificates"):
            solve(cluster=cluster.address)
        with dask.config.set({f"distributed.comm.tls.{name}": path for name, path in tls.items()}):
            assert_same_run(solve(cluster=cluster.address), reference)
            with dask.config.set({"distributed.comm.timeouts.connect": "2s"}):
                result = solve(cluster=cluster.address, callback=at_round(3, cluster.scheduler.kill))
    assert (result.status, result.iterations) == ("failed", 3)
    assert "scheduler is lost" in result.message
    assert not any("replaced" in note for note in result.notes)
    assert not any(record.exc_info for record in logged)


def test_a_run_keeps_an_adaptive_cluster_awake_until_it_ends(solve, reference):
    """The cluster starts with no worker. The scheduler is asked what its idle timeout and its scaling would do."""

    def verdicts(dask_scheduler):
        dask_scheduler.check_idle()  # the first call only notes that tasks have moved
        return dask_scheduler.check_idle() is not None, dask_scheduler.workers_to_close(target=0)

    def watch(row):
        during.append(client.run_on_scheduler(verdicts))

    during = []
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", "processes": False}
    with distributed.LocalCluster(n_workers=0, threads_per_worker=1, **local) as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="100ms")
        with distributed.Client(cluster, set_as_default=False) as client:
            result = solve(cluster=client, callback=watch)
            assert_same_run(result, reference)
            assert result.notes == reference.notes
            assert during == [(False, [])] * result.iterations
            for _ in range(600):
                if not cluster.workers:
                    break
                time.sleep(0.1)
            assert not cluster.workers


@pytest.mark.parametrize("blocks", [2, 4])
def test_a_pinned_region_takes_all_its_blocks_of_time(grid, blocks):
    parts = problem_of(grid, model="dc", regions=2, profile=profile([1, 1, 1, 1]), time_blocks=blocks).members
    pinned = cluster_module._match_pins({"2": "b"}, parts)
    assert [parts[number].label for number in pinned] == [2] * blocks
