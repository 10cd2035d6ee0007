"""How to solve, whatever the problem."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from opfdist.engine.controls import Controls
from opfdist.errors import warn
from opfdist.methods.base import Method
from opfdist.methods.registry import find_method
from opfdist.methods.settings import Settings
from opfdist.options import Arguments, Options
from opfdist.runtime.placement import Placement


@dataclass(frozen=True)
class Request:
    method: Method
    settings: Settings
    placement: Placement
    controls: Controls
    recorded: dict[str, Any]  # all options, for the Result
    unused: dict[str, str]  # those that were given to no effect, each with a reason where one is needed
    # Takes a solve's Result, Formulation, Agents, Request and Clock. It may solve again, and returns the Result.
    follow_up: Callable[..., Any] | None = None

    @classmethod
    def of(cls, method_name: str, arguments: Arguments, *problem: Options) -> "Request":
        """`problem` holds the groups of options that shape the problem."""
        method = find_method(method_name)
        own = arguments.group(Settings), arguments.group(Placement), arguments.group(Controls)
        recorded = {name: value for group in (*problem, *own) for name, value in group.recorded().items()}
        idle = [name for group in problem for name in group.unused_if_central if method.is_central]
        unused = method.unused(own[0]) | {name: "" for name in idle if name in arguments.changed()}
        return cls(method, *own, recorded, unused)


def warn_unused(unused: Mapping[str, str], methods: Iterable[str]) -> None:
    for name, why in unused.items():
        warn(f"{name} has no effect on {' or '.join(methods)}.{why}")
