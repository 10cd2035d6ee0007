"""Carries letters between agents: within a process, or from one Dask worker straight to another."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any

from opfdist.errors import WorkerError
from opfdist.runtime.server import Server, pack_data


@dataclass(frozen=True)
class Letter:
    sender: int
    receiver: int
    content: Any  # None if it was lost, and the receiver is to go on without it
    arrival: float  # on the virtual clock
    hops: int  # the longest chain of letters that ends with this one


# By run, sender and receiver. None tells the receiver that the run is over.
BOXES: dict[tuple[str, int, int], SimpleQueue[Letter | None]] = {}


@contextmanager
def out_of_turn() -> Iterator[None]:
    """Let the other agents of this process work, while this one waits."""
    Server.turn.release()
    try:
        yield
    finally:
        Server.turn.acquire()


class Post:
    """For agents that all live in this process."""

    def __init__(self, run: str) -> None:
        self.run = run

    def send(self, letter: Letter) -> None:
        _drop_off(self.run, letter)

    @contextmanager
    def idle(self) -> Iterator[None]:
        """Wrap the time in which a call from the launcher waits for an agent."""
        yield


class DaskPost(Post):
    """Letters use the workers' own connections, and so their TLS. They pass neither the scheduler nor the client."""

    def __init__(self, run: str, addresses: dict[int, str]) -> None:
        from distributed import get_worker

        super().__init__(run)
        self._worker, self._addresses = get_worker(), addresses
        self._worker.handlers["opfdist_letter"] = _receive

    def send(self, letter: Letter) -> None:
        worker, address = self._worker, self._addresses[letter.receiver]
        if address == worker.address:
            return super().send(letter)

        import asyncio  # which takes 15 ms that only a cluster should pay

        async def carry() -> None:
            await worker.rpc(address).opfdist_letter(run=self.run, data=pack_data(letter))

        try:
            with out_of_turn():
                return asyncio.run_coroutine_threadsafe(carry(), worker.loop.asyncio_loop).result()
        except (OSError, RuntimeError) as error:
            raise WorkerError(f"The Dask worker at {worker.address} cannot reach that at {address}: {error}") from None

    @contextmanager
    def idle(self) -> Iterator[None]:
        with out_of_turn():  # a worker holds the turn while it answers a call
            yield


def _receive(run: str, data: bytes) -> None:
    _drop_off(run, pickle.loads(data))


def _drop_off(run: str, letter: Letter) -> None:
    if (box := BOXES.get((run, letter.sender, letter.receiver))) is not None:
        box.put(letter)
