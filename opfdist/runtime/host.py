"""The agents that live in one process."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any

from opfdist.collector import collector_paused
from opfdist.errors import InputError
from opfdist.problem.local import LocalProblem
from opfdist.problem.separable import Part, Subproblem


class Agent:
    """A part, the problem built from it, and the agent's side of whichever method is running."""

    def __init__(self, part: Part, subproblem: Subproblem | None = None) -> None:
        self.part = part
        self.side: Any = None
        with self._named():
            self.subproblem = subproblem or part.build()

    @cached_property
    def local(self) -> LocalProblem:
        """The model in numbers. It is made on demand, so that replaying many changes makes it once."""
        with self._named():
            return LocalProblem(self.part.name, self.subproblem)

    def change(self, message: Any, change: Callable[[Any, Any], Any]) -> None:
        self.subproblem = change(self.subproblem, message) or self.subproblem
        vars(self).pop("local", None)

    @contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.part.name}: {error}") from None


class Effect(Enum):
    """What a call changes, which tells how long it must be kept for a replay."""

    NONE = auto()  # reads only the model
    SIDE = auto()  # reads or changes the side
    NEW_SIDE = auto()  # replaces the side
    NEXT_SIDE = auto()  # replaces the side with one that starts where the last one ended
    MODEL = auto()
    WHOLE_MODEL = auto()  # overwrites all earlier changes to the model


@dataclass(frozen=True)
class Call:
    """One request to several agents: `handler(agent.side, *message)`, or `handler(agent, message)` if not `to_side`."""

    handler: Callable[..., Any]
    messages: Mapping[int, Any]  # by the agent's number
    to_side: bool
    effect: Effect = Effect.SIDE


class Housemates:
    """A message outside the rounds, which the handler receives as these agents of the same process."""

    def __init__(self, numbers: list[int]) -> None:
        self.numbers = numbers


class Host:
    def __init__(self, parts: Mapping[int, Part]) -> None:
        self.numbers = list(parts)
        with collector_paused():
            built = _built_together(parts)
            self._agents = {number: Agent(part, built.get(number)) for number, part in parts.items()}

    def deliver(self, call: Call) -> dict[int, Any]:
        handler, agents = call.handler, self._agents
        if call.to_side:
            return {number: handler(agents[number].side, *message) for number, message in call.messages.items()}
        with collector_paused():
            return {number: handler(agents[number], self._opened(own)) for number, own in call.messages.items()}

    def _opened(self, message: Any) -> Any:
        return [self._agents[number] for number in message.numbers] if isinstance(message, Housemates) else message


def _built_together(parts: Mapping[int, Part]) -> dict[int, Subproblem]:
    built: dict[int, Subproblem] = {}
    for kind in dict.fromkeys(map(type, parts.values())):
        if build := getattr(kind, "build_together", None):
            built |= build({number: part for number, part in parts.items() if type(part) is kind})
    return built
