"""The agents that live in one process: how they are built, given new parts, and called."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from opfdist.collector import collector_paused
from opfdist.errors import InputError
from opfdist.problem.local import LocalProblem
from opfdist.problem.separable import Part, Subproblem
from opfdist.runtime.operations import Call, Code, Effect, On, Operation, Refused

__all__ = ["Agent", "Assignment", "Effect", "Host", "PartKey", "assignment", "by_key"]

PartKey = tuple[str, int]  # a part's name, and the number of earlier parts that have the same name
Assignment = Mapping[int, tuple[PartKey, Part | None]]  # by the agent's number. None stands for the part that it has


def by_key(parts: Sequence[Part]) -> dict[PartKey, Part]:
    keyed, seen = {}, Counter[str]()
    for part in parts:
        keyed[part.name, seen[part.name]] = part
        seen[part.name] += 1
    return keyed


def assignment(parts: Mapping[PartKey, Part], before: Mapping[PartKey, Part]) -> Assignment:
    """Number the parts, and leave out each one that is the same object as before."""
    return {n: (key, None if before.get(key) is part else part) for n, (key, part) in enumerate(parts.items())}


class Agent:
    """A part, the problem built from it, and the agent's side of whichever method is running."""

    def __init__(self, part: Part, subproblem: Subproblem | None = None) -> None:
        self._local: LocalProblem | None = None
        self.take(part, subproblem)

    def take(self, part: Part, subproblem: Subproblem | None) -> None:
        """Go on with this part. Without a subproblem, build one."""
        self.part = part
        self.side: Any = None
        self.is_changed = False  # whether a call has changed the model, so that the part no longer describes it
        self._is_stale = True
        with _named(part):
            self.subproblem = subproblem or part.build()

    @property
    def local(self) -> LocalProblem:
        """The model in numbers. It is made on demand, so that replaying many changes makes it once."""
        if self._is_stale or self._local is None:
            with _named(self.part):
                self._local = LocalProblem(self.part.name, self.subproblem, earlier=self._local)
            self._is_stale = False
        return self._local

    def change(self, change: Any, *arguments: Any) -> None:
        """Let `change(subproblem, *arguments)` alter the subproblem, or return another."""
        self.subproblem = change(self.subproblem, *arguments) or self.subproblem
        self._is_stale = self.is_changed = True


class Host:
    """Given a list of `allowed` operations, it refuses all others, and all code."""

    def __init__(self, allowed: Collection[str] | None = None) -> None:
        self._allowed = None if allowed is None else frozenset(allowed)
        self.agents: dict[int, Agent] = {}
        self._by_key: dict[PartKey, Agent] = {}

    def assign(self, assigned: Assignment) -> None:
        """Hold exactly these parts, each as if it had just been built. No agent keeps its side.

        An agent whose key stays is asked to `renew` its subproblem. What cannot be renewed is built with the new parts.
        """
        kept = {key: self._by_key[key] for key, _ in assigned.values() if key in self._by_key}
        self.agents, self._by_key = {}, kept  # frees the models of the others first
        with collector_paused():
            unbuilt: dict[int, Part] = {}
            for number, (key, sent) in assigned.items():
                agent, part = kept.get(key), kept[key].part if sent is None else sent
                if agent is not None and sent is None and not agent.is_changed:
                    agent.side = None
                elif agent is not None and (renewed := _renewed(part, agent.subproblem)) is not None:
                    agent.take(part, renewed)
                else:
                    unbuilt[number] = part
            built = _built_together(unbuilt)
            for number, part in unbuilt.items():
                if (key := assigned[number][0]) in kept:
                    kept[key].take(part, built.get(number))
                else:
                    kept[key] = Agent(part, built.get(number))
        self.agents = {number: kept[key] for number, (key, _) in assigned.items()}

    def deliver(self, call: Call) -> dict[int, Any]:
        if self._allowed is not None:
            if not isinstance(call.operation, str):
                raise Refused("This agent runs no code that it is sent.")
            if call.operation not in self._allowed:
                raise Refused(f"This agent does not answer the operation {call.operation[:80]!r}.")
        action, agents = call.action, self.agents
        if action.on is On.SIDE:
            function = action.function
            return {number: function(agents[number].side, *message) for number, message in call.messages.items()}
        with collector_paused():
            return {number: self._run(action, agents[number], message) for number, message in call.messages.items()}

    def _run(self, action: Operation | Code, agent: Agent, arguments: tuple[Any, ...]) -> Any:
        agent.is_changed |= action.effect in (Effect.MODEL, Effect.WHOLE_MODEL)
        match action.on:
            case On.AGENT:
                return action.function(agent, *arguments)
            case On.HOST:
                return action.function(self, *arguments)
            case On.LOCAL:
                agent.side = action.function(agent.local, *arguments)
            case On.SUBPROBLEM:
                agent.change(action.function, *arguments)
            case _:
                raise Refused("That is a routine of a peer-to-peer method, which no call can run.")
        return None


def _renewed(part: Part, subproblem: Subproblem) -> Subproblem | None:
    renew = getattr(part, "renew", None)
    with _named(part):
        return None if renew is None else renew(subproblem)


def _built_together(parts: Mapping[int, Part]) -> dict[int, Subproblem]:
    built: dict[int, Subproblem] = {}
    for kind in dict.fromkeys(map(type, parts.values())):
        if build := getattr(kind, "build_together", None):
            built |= build({number: part for number, part in parts.items() if type(part) is kind})
    return built


@contextmanager
def _named(part: Part) -> Iterator[None]:
    """Put the part's name before the message of an InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{part.name}: {error}") from None
