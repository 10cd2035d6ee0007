"""A simulated network, on a virtual clock. Only messages take time on it, so it reads the same on any machine."""

import math
from dataclasses import dataclass

import numpy as np

from opfdist.arrays import Array
from opfdist.runtime.links import Links, as_bandwidth, as_delay, as_loss

_BITS_A_NUMBER = 64


@dataclass(frozen=True)
class Line:
    """What every link is like. The default is perfect."""

    delay: float = 0.0  # seconds, one way
    bandwidth: float = math.inf  # bits a second
    loss: float = 0.0
    seed: int = 0

    @classmethod
    def of(cls, links: Links) -> "Line | None":
        delay, bandwidth, loss = links.link_delay, links.link_bandwidth, links.link_loss
        if delay is None and bandwidth is None and loss is None:
            return None
        rate = as_bandwidth("link_bandwidth", bandwidth or math.inf)
        return cls(as_delay("link_delay", delay or 0), rate, as_loss("link_loss", loss or 0), links.seed or 0)

    def transfer(self, numbers: float) -> float:
        return _BITS_A_NUMBER * float(numbers) / self.bandwidth


class Star:
    """The links between the coordinator and its agents. They share the coordinator's bandwidth."""

    def __init__(self, line: Line) -> None:
        self.line, self.random = line, np.random.default_rng(line.seed)

    def arrivals(self, count: int) -> Array:
        """Draw which of some messages arrive."""
        return self.random.random(count) >= self.line.loss

    def attempt(self, numbers: float) -> float:
        """Return the time of a round trip, after which the coordinator knows which replies are missing."""
        return 2 * self.line.delay + self.line.transfer(numbers)

    def until_answered(self, sent: Array, received: Array) -> float:
        """Return the time until every reply is in, given each agent's numbers. An agent that is asked again resends."""
        seconds = 0.0
        while len(sent):
            is_asked = self.arrivals(len(sent))
            seconds += self.attempt(sent.sum() + received[is_asked].sum())
            is_open = ~(is_asked & self.arrivals(len(sent)))
            sent, received = sent[is_open], received[is_open]
        return seconds
