"""Finds the options that a method has no use for, so that none is ignored in silence."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from opfdist.errors import InputError, InputWarning, suggest
from opfdist.methods.settings import Settings
from opfdist.runtime.agents import Agents
from opfdist.runtime.host import Agent

IPOPT = ("nlp_solver", "ipopt_options")
_BY_METHOD = {
    "aladin": ("plain", "inner_solver"),
    "admm": ("mu", "sigma", "step_size", "inner_solver"),
    "central": ("rho", "mu", "sigma", "step_size", "plain", "inner_solver", "decompose", "time_blocks"),
    "interior-point": (*IPOPT, "rho", "sigma", "plain", "inner_solver"),
    "aladin-active-set": ("plain", "inner_solver"),
    "aladin-qp": ("plain", "inner_solver"),
    "aladin-bfgs": ("plain", "inner_solver"),
    "aladin-bilevel": ("plain",),
    "dual-decomposition": ("mu", "sigma", "inner_solver"),
    "primal-decomposition": ("mu", "sigma", "inner_solver"),
}
_OWN_LOCAL_STEPS = ("aladin", "aladin-bfgs", "aladin-bilevel")  # they call Ipopt only if it is the user's
_DECOMPOSITIONS = ("dual-decomposition", "primal-decomposition")


def unused_options(method: str, options: Mapping[str, Any], is_fleet: bool = False) -> dict[str, str]:
    """Return the valid options that differ from their defaults to no effect, each with any reason that is needed."""
    unused = dict.fromkeys(_BY_METHOD.get(method, ()), "")
    if method in _OWN_LOCAL_STEPS and options.get("nlp_solver") != "cyipopt":
        unused["ipopt_options"] = " The local steps call Ipopt only with nlp_solver cyipopt."
    if method not in _DECOMPOSITIONS and (options.get("step_size") or 0) > 1:
        unused.setdefault("step_size", " A Newton step is never longer than 1.")
    if is_fleet and method == "central":
        unused |= dict.fromkeys(("max_iter", "warm_start"), "")
    return {name: why for name, why in unused.items() if _is_given(name, options.get(name))}


def _is_given(name: str, value: Any) -> bool:
    default = vars(Settings()).get(name)
    return value is not None and (default is None or value != default)


def warn_unused(unused: Mapping[str, str], methods: Iterable[str], stacklevel: int = 3) -> None:
    for name, why in unused.items():
        warnings.warn(f"{name} has no effect on {' or '.join(methods)}.{why}", InputWarning, stacklevel=stacklevel)


def require_sigma_names(agents: Agents, method: str, sigma: Mapping[str, float] | None) -> None:
    """Refuse an entry of Σ for a variable that no agent has."""
    if not sigma or "sigma" in _BY_METHOD.get(method, ()):
        return
    known = sorted(set().union(*agents.manage(_variable_names, [None] * len(agents))))
    for name in sigma:
        if name not in known:
            raise InputError(
                f"sigma names {name!r}, which is not a variable.{suggest(str(name), known)} "
                f"The variables are {', '.join(known)}."
            )


def _variable_names(agent: Agent, _: None) -> set[str]:
    return {name.rpartition(".")[2] for name, span in agent.local.extraction.variables.items() if span.keys}
