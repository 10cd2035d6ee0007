"""Operations: everything that an agent can be asked, by name.

An operation is declared where its function is written, and its types are that function's annotations:

    @operation("newton.predict")
    def predict(self, price_step: Array) -> Predicted: ...

A caller names the function, as in `agents.ask_each(NewtonSide.predict, steps)`. Only the name and the arguments travel.
A function that is not declared, such as one of a user's own method, travels as `Code`.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from importlib import import_module
from types import FunctionType, MethodType
from typing import Any, NamedTuple, TypeVar, get_type_hints

Function = TypeVar("Function", bound=Callable[..., Any])

# A name is "family.verb". This table gives the module that declares each family, and no other is imported for a call.
FAMILIES = {
    "agent": "runtime.agents",
    "answer": "region_agent.answers",
    "edit": "region_agent.edits",
    "owner": "federation.agent",
    "party": "federation.parties.party",
    "fingerprint": "region_agent.fingerprint",
    "identity": "applications.checkpoints.identity",
    "version_1": "applications.checkpoints.version_1",
    "outage": "dimensions.outages.tester",
    "team": "runtime.teams",
    "peer": "runtime.peers",
    "method": "methods.base",
    "scale": "methods.rescaling",
    "central": "methods.central",
    "newton": "methods.newton.side",
    "local_step": "methods.newton.local_step",
    "aladin": "methods.aladin.side",
    "bfgs": "methods.aladin_bfgs",
    "bilevel": "methods.aladin_bilevel",
    "active_set": "methods.aladin_active_set",
    "qp": "methods.aladin_qp",
    "exact": "methods.variants.exact_side",
    "local": "methods.decomposed.agent",
    "peer_method": "methods.decomposed.peer",
    "penalty": "methods.first_order.side",
    "quadratic": "methods.first_order.quadratic",
    "decomposition": "methods.first_order.decomposition",
    "admm": "methods.admm",
    "atc": "methods.atc",
    "app": "methods.app",
    "dsqp": "methods.dsqp",
    "textbook_admm": "methods.textbook.admm",
    "textbook_aladin": "methods.textbook.aladin",
    "sharing": "methods.sharing.members",
    "sharing_admm": "methods.sharing.admm",
    "sharing_aladin": "methods.sharing.aladin",
    "sharing_proximal": "methods.sharing.aladin",
    "sharing_central": "methods.sharing.central",
}


class Refused(Exception):
    """A host was asked for something that does not exist, or that it has been told not to run."""


class On(Enum):
    """What an operation's function gets as its first argument."""

    SIDE = auto()  # the agent's side of the running method. These calls make up the rounds
    AGENT = auto()  # the Agent
    LOCAL = auto()  # the agent's LocalProblem. The function returns the agent's new side
    SUBPROBLEM = auto()  # the agent's subproblem. The function changes it, or returns another
    HOST = auto()  # the Host, with all agents of that process
    PEER = auto()  # no call can run it: it is a routine that an agent runs for itself, without a coordinator


class Effect(Enum):
    """What a call changes, which tells how long it must be kept for a replay."""

    NONE = auto()  # reads only the model
    SIDE = auto()  # reads or changes the side
    NEW_SIDE = auto()  # replaces the side
    NEXT_SIDE = auto()  # replaces the side with one that starts where the last one ended
    MODEL = auto()  # changes the model
    WHOLE_MODEL = auto()  # overwrites all earlier changes to the model


@dataclass(frozen=True)
class Operation:
    name: str
    function: Callable[..., Any]
    on: On
    effect: Effect

    @cached_property
    def parameters(self) -> list[inspect.Parameter]:
        """Those that a call fills, by position, each with its type as its annotation."""
        types = get_type_hints(self.function)
        _, *parameters = inspect.signature(self.function).parameters.values()
        return [parameter.replace(annotation=types[parameter.name]) for parameter in parameters]

    @cached_property
    def reply_type(self) -> Any:
        """A new side or subproblem stays with the agent, so such a call has no reply."""
        return type(None) if self.on in (On.LOCAL, On.SUBPROBLEM) else get_type_hints(self.function)["return"]


@dataclass(frozen=True)
class Code:
    """A function that travels itself, in place of an operation's name. Only the user's own workers run it."""

    function: Callable[..., Any]
    on: On
    effect: Effect


class Call(NamedTuple):
    """One request to several agents."""

    operation: str | Code
    messages: Mapping[int, tuple[Any, ...]]  # the arguments, by the agent's number

    @classmethod
    def of(
        cls, function: Callable[..., Any], messages: Mapping[int, tuple[Any, ...]], on: On, effect: Effect = Effect.SIDE
    ) -> "Call":
        """Call a declared function by its name, and any other as code with this effect."""
        known = declared(function)
        if known is None:
            return cls(Code(function, on, effect), messages)
        if known.on is not on:
            raise TypeError(f"{known.name} is declared with {known.on}, but called with {on}.")
        return cls(known.name, messages)

    @property
    def action(self) -> Operation | Code:
        return find(self.operation) if isinstance(self.operation, str) else self.operation


_BY_NAME: dict[str, Operation] = {}
_BY_FUNCTION: dict[Callable[..., Any], Operation] = {}


def operation(name: str, on: On = On.SIDE, effect: Effect = Effect.SIDE) -> Callable[[Function], Function]:
    """Declare a function as an operation. It stays an ordinary function, and an override of it is not called."""

    def declare(function: Function) -> Function:
        if name.partition(".")[0] not in FAMILIES:
            raise TypeError(f"The family of {name} must be listed in operations.FAMILIES.")
        if name in _BY_NAME and _BY_NAME[name].function.__qualname__ != function.__qualname__:
            raise TypeError(f"The operation {name} is declared twice.")
        if on is On.SUBPROBLEM and effect not in (Effect.MODEL, Effect.WHOLE_MODEL):
            raise TypeError(f"{name} changes a subproblem, so its effect must be MODEL or WHOLE_MODEL.")
        _BY_NAME[name] = _BY_FUNCTION[function] = Operation(name, function, on, effect)
        return function

    return declare


def declared(function: Callable[..., Any]) -> Operation | None:
    return _BY_FUNCTION.get(function) if isinstance(function, FunctionType | MethodType) else None


def find(name: str) -> Operation:
    """Return the operation of this name. Its family's module is imported when it is first needed."""
    if name not in _BY_NAME and (module := FAMILIES.get(name.partition(".")[0])):
        import_module(f"opfdist.{module}")
    if name not in _BY_NAME:
        raise Refused(f"There is no operation {name[:80]!r}.")
    return _BY_NAME[name]


def all_operations() -> dict[str, Operation]:
    for module in FAMILIES.values():
        import_module(f"opfdist.{module}")
    return dict(_BY_NAME)
