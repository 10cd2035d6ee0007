"""The agents that live in one process."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from opfdist.errors import InputError
from opfdist.problem.local import LocalProblem
from opfdist.problem.separable import Part


class Agent:
    """A part, the problem built from it, and the agent's side of whichever method is running."""

    def __init__(self, part: Part) -> None:
        self.part = part
        self.side: Any = None
        try:
            self.local = LocalProblem(part.name, part.build())
        except InputError as error:
            raise InputError(f"{part.name}: {error}") from None


@dataclass(frozen=True)
class Call:
    """One request to several agents: `handler(agent.side, message)`, or `handler(agent, message)` if not `to_side`."""

    handler: Callable[[Any, Any], Any]
    messages: Mapping[int, Any]  # by the agent's number
    to_side: bool


class Host:
    def __init__(self, parts: Mapping[int, Part]) -> None:
        self._agents = {number: Agent(part) for number, part in parts.items()}

    def deliver(self, call: Call) -> dict[int, Any]:
        replies = {}
        for number, message in call.messages.items():
            agent = self._agents[number]
            replies[number] = call.handler(agent.side if call.to_side else agent, message)
        return replies
