"""The methods by name. Each is a module with a `METHOD`, imported when it is first used."""

from collections.abc import Callable, Collection
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeAlias

from opfdist.options import Options, option, require_choice

if TYPE_CHECKING:
    from opfdist.methods.base import Method

MethodChoice: TypeAlias = "str | Callable[[Any], None] | Method | None"  # None: the user has named none
DEFAULT = "interior-point"
ALADIN = "aladin"  # the default for a fleet of homes, and wherever one of these options is given:
_ALADINS_OWN = (
    *("rho", "sigma", "nlp_solver", "ipopt_options"),
    *("textbook", "step_sizes", "rho_growth", "rho_max", "mu_growth", "mu_max"),
)
REFERENCE = "central"  # the method that a comparison runs first, and measures the others against
METHODS = (
    "aladin",
    "admm",
    "central",
    "interior-point",
    "aladin-active-set",
    "aladin-qp",
    "aladin-bfgs",
    "aladin-bilevel",
    "dual-decomposition",
    "primal-decomposition",
    "atc",
    "app",
    "dsqp",
)


def default_method(settings: Options) -> str:
    """Return the method that runs with these settings, if neither the user nor a checkpoint names one."""
    return DEFAULT if settings.changed().keys().isdisjoint(_ALADINS_OWN) else ALADIN


def find_method(name: MethodChoice) -> "Method":
    """Return one of ours by its name, or a user's: a function of the decomposed problem, or a defined method."""
    from opfdist.methods.base import Method

    if isinstance(name, Method):
        return name
    if callable(name):
        from opfdist.methods.decomposed.define import define_method

        return define_method(name)
    name = DEFAULT if name is None else name
    require_choice("method", name, METHODS)
    method: Method = import_module(f"opfdist.methods.{name.replace('-', '_')}").METHOD
    return replace(method, name=name)


def method_option(names: Collection[str] = METHODS) -> Any:
    """Declare the option `method`. Where our usual default is not among the names, ALADIN is the default."""
    listing = f"One of {', '.join(names)}."
    if DEFAULT not in names:
        return option(str, "M", listing, ALADIN)
    return option(str, "M", f"{listing} By default {DEFAULT}, or {ALADIN} if one of its own options is given.")
