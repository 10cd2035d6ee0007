"""Workers on a Dask cluster: one actor on each Dask worker holds that worker's agents."""

import asyncio
import logging
import os
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing, contextmanager, nullcontext, suppress
from importlib import metadata
from typing import Any

from opfdist.errors import InputError, LinkLost, WorkerError, import_extra, suggest, warn
from opfdist.problem.separable import Part
from opfdist.runtime.placement import share_out
from opfdist.runtime.remote import Connection

PATIENCE = 10.0  # seconds, unless Dask's own connection timeout is set
_DASK_TIMEOUT = "30s"
_POLL = 0.1


def _version() -> str:
    return metadata.version("opfdist")


def _actor_class() -> type:
    """A local class travels by value, so the scheduler needs no opfdist."""

    class OpfdistHost:
        def __init__(self, version: str) -> None:
            from opfdist.runtime.server import Server

            if (installed := metadata.version("opfdist")) != version:
                raise ImportError(f"it has version {installed}, not {version}")
            self._server = Server()

        def answer(self, data: bytes) -> bytes:
            with self._server.turn:
                return self._server.answer(bytes(data))

    return OpfdistHost


def _keep_busy(client: Any, address: str | None = None) -> Any:
    """Submit a task that does nothing until it is cancelled, or its client is gone.

    Dask counts actor calls as idle. This task keeps `idle_timeout` from closing the scheduler, and an adaptive cluster
    from retiring its worker. While there is no worker, it makes such a cluster start one.
    """
    pause = _POLL

    def opfdist_running() -> None:  # local, so that it travels by value
        import time

        from distributed import get_worker, secede

        worker = get_worker()
        task = worker.state.tasks[worker.get_current_task()]
        secede()  # frees the worker's thread for other tasks
        while task.state in ("executing", "long-running") and worker.status.name in ("running", "paused"):
            time.sleep(pause)

    return client.submit(opfdist_running, workers=address, pure=False)


def _cancel(client: Any, futures: list[Any]) -> None:
    if client.status == "running":
        with suppress(OSError):
            client.cancel(futures)


class ActorConnection:
    def __init__(self, client: Any, name: str, address: str, pinned: bool) -> None:
        self.name, self.address, self.pinned = name, address, pinned
        self._client, self._class = client, _actor_class()
        self._busy = _keep_busy(client, address)
        self._future = client.submit(self._class, _version(), actor=True, workers=[address], pure=False)
        self._actor: Any = None
        self._reply: Any = None

    def send(self, data: bytes) -> None:
        self._reply = None
        if self._future.status == "finished":
            with suppress(RuntimeError):  # lost just now; `receive` reports it
                self._reply = self._handle().answer(data)

    def start(self) -> None:
        """Wait until the actor is up, or its worker is gone."""
        while self._future.status == "pending" and self.address in addresses(self._client).values():
            time.sleep(_POLL / 4)
        if self._future.status == "error" and isinstance(error := self._future.exception(), ImportError):
            raise InputError(f"The Dask worker {self.name} needs opfdist {_version()}, but: {error}.")

    def receive(self) -> bytes:
        """Dask may never resolve a call to a dead actor, so the scheduler's word on it is watched as well."""
        while self._reply is not None and self._future.status == "finished":
            was_done = self._reply.done()  # then even a TimeoutError is the call's own, not the end of this poll
            try:
                return bytes(self._reply.result(timeout=None if was_done else _POLL))
            except OSError:
                if was_done:
                    break
        raise LinkLost(f"was lost with the Dask worker {self.name}")

    def _handle(self) -> Any:
        if self._actor is None:
            from distributed import Actor

            with self._client.as_current():  # a fetched handle would bind to the default client, which may be another
                self._actor = Actor(self._class, self.address, self._future.key)
        return self._actor

    def close(self) -> None:
        self._actor = None
        _cancel(self._client, [self._future, self._busy])


class ClusterPool:
    def __init__(self, cluster: Any, pin: Mapping[Any, Any], central: bool) -> None:
        distributed = import_extra("distributed", "cluster", "--cluster")
        self._pin = {str(part): str(worker) for part, worker in pin.items()}
        self._central, self._patience = central, _patience()
        self._borrowed = isinstance(cluster, distributed.Client)
        self._client = cluster if self._borrowed else _connect(distributed, cluster, self._patience)
        self._links: list[ActorConnection] = []
        if self._client.asynchronous or self._client.status != "running":
            raise InputError("cluster must be a Dask Client that is open, and not asynchronous.")
        self._busy = _keep_busy(self._client)

    def place(self, parts: Sequence[Part], kept: Mapping[int, Connection], pins_apply: bool) -> list[Connection]:
        if len(kept) == len(parts):
            return [kept[number] for number in range(len(parts))]
        is_first = not self._links
        uncut = self._central and len(parts) == 1  # then the regions that are pinned do not exist
        if uncut and self._pin and pins_apply and is_first:
            warn("pin has no effect on central, which solves the whole problem.")
        pins = _match_pins(self._pin, parts, is_first) if pins_apply and not uncut else {}
        pins = {number: name for number, name in pins.items() if number not in kept}
        workers = self._wait_for(set(pins.values()))
        if not workers:
            raise InputError(
                f"The Dask scheduler at {self._client.scheduler.address} has no workers. "
                f"Start some with `dask worker {self._client.scheduler.address}`. To wait more than "
                f"{self._patience:g} s for them, set DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT=5min."
            )
        if absent := sorted(set(pins.values()) - workers.keys()):
            raise InputError(f"pin: no Dask worker is named {absent[0]!r}. The workers are {', '.join(workers)}.")
        links: dict[int, ActorConnection] = dict(enumerate(self._links))  # by their places among the names
        names = [link.name for link in self._links]
        names += [name for name in workers if name not in names]
        places: dict[Connection, int] = {link: place for place, link in links.items()}
        fixed = {number: names.index(name) for number, name in pins.items()}
        fixed |= {number: places[link] for number, link in kept.items()}
        homes: dict[int, Connection] = {}
        for place, share in enumerate(share_out([part.size for part in parts], len(names), fixed)):
            if share and place not in links:
                links[place] = ActorConnection(self._client, names[place], workers[names[place]], pinned=False)
                self._links.append(links[place])
            for number in share:
                homes[number] = links[place]
                links[place].pinned |= number in pins
        for link in self._links[len(places) :]:
            link.start()
        return [homes[number] for number in range(len(parts))]

    def replace(self, link: Connection) -> Connection:
        """Pinned parts wait for a worker of the same name. Others move to the worker with the fewest actors."""
        assert isinstance(link, ActorConnection)
        self._links.remove(link)
        link.close()
        workers = self._wait_for({link.name} if link.pinned else set())
        if not workers or (link.pinned and link.name not in workers):
            wanted = "did not come back" if link.pinned else "was the last, and no other joined"
            raise WorkerError(f"The Dask worker {link.name} is lost. It {wanted} within {self._patience:g} s.")
        busy = Counter(other.name for other in self._links)
        name = link.name if link.pinned else min(workers, key=lambda name: (workers[name] == link.address, busy[name]))
        self._links.append(ActorConnection(self._client, name, workers[name], link.pinned))
        self._links[-1].start()
        return self._links[-1]

    def close(self) -> None:
        self.release()
        _cancel(self._client, [self._busy])
        if not self._borrowed:
            _disconnect(self._client)

    def release(self) -> None:
        while self._links:
            self._links.pop().close()

    def _wait_for(self, names: set[str]) -> dict[str, str]:
        """Return the workers once there is one, and all of `names` are there, or else when patience runs out."""
        deadline = time.monotonic() + self._patience
        while True:
            workers = addresses(self._client)
            if (workers and names <= workers.keys()) or time.monotonic() > deadline:
                return workers
            time.sleep(_POLL)


def addresses(client: Any) -> dict[str, str]:
    """Return the address of each Dask worker by its name, in order of name."""

    def listing(dask_scheduler: Any) -> dict[str, str]:  # local, so that it travels by value
        return {str(worker.name): worker.address for worker in dask_scheduler.running}

    with suppress(OSError):
        if client.status == "running":
            return dict(sorted(client.run_on_scheduler(listing).items()))
    raise WorkerError(
        "The connection to the Dask scheduler is lost. Its log may say why. With a checkpoint, a run can be resumed."
    )


@contextmanager
def cluster_executor(cluster: Any) -> Iterator[tuple[Executor, int]]:
    """Yield an executor for jobs that need no agents of this process, and how many it can do at once."""
    distributed = import_extra("distributed", "cluster", "--cluster")
    is_borrowed = isinstance(cluster, distributed.Client)
    with nullcontext(cluster) if is_borrowed else closing(_connect(distributed, cluster, _patience())) as client:
        yield client.get_executor(pure=False), max(len(client.nthreads()), 1)


def _patience() -> float:
    import dask

    timeout = dask.config.get("distributed.comm.timeouts.connect")
    return PATIENCE if timeout == _DASK_TIMEOUT else float(dask.utils.parse_timedelta(timeout))


def _connect(distributed: Any, cluster: Any, patience: float) -> Any:
    """Connect to an address, a scheduler file or a cluster object. TLS comes from Dask's own configuration."""
    where = os.fspath(cluster) if isinstance(cluster, os.PathLike) else cluster
    if not (where.strip() if isinstance(where, str) else hasattr(where, "scheduler_address")):
        raise InputError(f"cluster must be a scheduler's address or file, or a Dask Client, not {cluster!r}.")
    is_file = isinstance(where, str) and where.endswith(".json")
    if is_file and not os.path.isfile(where):
        raise InputError(f"{where}: there is no such scheduler file.")
    try:
        target = {"scheduler_file" if is_file else "address": where}
        return distributed.Client(**target, timeout=patience, set_as_default=False, name="opfdist")
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"The Dask scheduler at {where} cannot be reached: {str(error.__cause__ or error).rstrip('.')}. "
            "Check the address, and for tls:// the certificates in Dask's configuration."
        ) from None


def _disconnect(client: Any) -> None:
    """Closing cancels a client's attempt to find a lost scheduler again, which Dask would log with a traceback."""

    def is_news(record: logging.LogRecord) -> bool:
        return not (record.exc_info and isinstance(record.exc_info[1], asyncio.CancelledError))

    log = logging.getLogger("distributed.client")
    log.addFilter(is_news)
    try:
        client.close()
    finally:
        log.removeFilter(is_news)


def _match_pins(pin: Mapping[str, str], parts: Sequence[Part], all_must_match: bool = True) -> dict[int, str]:
    """Return the worker's name for each pinned part. A key is a part's name, or a region with all its time blocks."""
    labels = [str(getattr(part, "label", part.name)) for part in parts]
    pinned: dict[int, str] = {}
    for key, worker in pin.items():
        found = [n for n, part in enumerate(parts) if key in (part.name, labels[n], f"region {labels[n]}")]
        if not found and all_must_match:
            known = list(dict.fromkeys(labels))
            shown = ", ".join(known[:10]) + (", ..." if len(known) > 10 else "")
            raise InputError(f"pin: there is no region {key!r}.{suggest(key, known)} The regions are {shown}.")
        pinned |= dict.fromkeys(found, worker)
    return pinned
