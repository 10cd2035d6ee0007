"""How to solve, whatever the problem."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from opfdist.engine.controls import Controls
from opfdist.errors import InputError, warn
from opfdist.methods.base import Method
from opfdist.methods.registry import MethodChoice, default_method, find_method
from opfdist.methods.settings import Settings
from opfdist.options import Arguments, Options
from opfdist.runtime.links import LINKS, Seeded
from opfdist.runtime.placement import Placement


@dataclass(frozen=True)
class Request:
    method: Method
    settings: Settings
    placement: Placement
    controls: Controls
    recorded: dict[str, Any]  # all options, for the Result
    unused: dict[str, str]  # those that were given to no effect, each with a reason where one is needed
    stated: dict[str, Any]  # the options that shape the problem and differ from their defaults, as they were given
    for_method: "Callable[[str], Request] | None"  # if the user named no method: makes the request for another one

    @classmethod
    def of(cls, choice: MethodChoice, arguments: Arguments, *problem: Options) -> "Request":
        """`problem` holds the groups of options that shape the problem."""
        settings, placement, controls = arguments.group(Settings), arguments.group(Placement), arguments.group(Controls)
        method = find_method(default_method(settings) if choice is None else choice)
        is_open = choice is None and controls.resume is not None  # the checkpoint will name the method
        method = method if is_open else method.in_form(settings)
        groups = (*problem, settings, placement, controls)
        recorded = {name: value for group in groups for name, value in group.recorded().items()}
        idle = [*LINKS, *(name for group in problem for name in group.unused_if_central)] if method.is_central else []
        unused = method.unused(settings) | {name: "" for name in idle if name in arguments.changed()}
        is_drawn = placement.link_loss is not None or any(isinstance(group, Seeded) for group in problem)
        if placement.seed is not None and not is_drawn and "starts" not in arguments.changed():
            unused["seed"] = " Only link_loss and starts are drawn at random."
        if settings.peer_to_peer and not method.is_central and placement.cluster is None:
            placement = _in_one_process(placement)
        stated = {name: value for group in problem for name, value in group.changed().items()}
        for_method = (lambda name: cls.of(name, arguments, *problem)) if choice is None else None
        return cls(method, settings, placement, controls, recorded, unused, stated, for_method)


def _in_one_process(placement: Placement) -> Placement:
    if (placement.workers or 1) > 1:
        raise InputError("peer_to_peer needs one process or a cluster: local workers can reach only their launcher.")
    return replace(placement, workers=1)


def warn_unused(unused: Mapping[str, str], methods: Iterable[str]) -> None:
    for name, why in unused.items():
        warn(f"{name} has no effect on {' or '.join(methods)}.{why}")
