"""The methods by name. Each is a module with a `METHOD`, imported when it is first used."""

from collections.abc import Callable, Collection
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeAlias

from opfdist.options import option, require_choice

if TYPE_CHECKING:
    from opfdist.methods.base import Method

MethodChoice: TypeAlias = "str | Callable[[Any], None] | Method"
DEFAULT = "aladin"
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


def find_method(name: MethodChoice) -> "Method":
    """Return one of ours by its name, or a user's: a function of the decomposed problem, or a defined method."""
    from opfdist.methods.base import Method

    if isinstance(name, Method):
        return name
    if callable(name):
        from opfdist.methods.decomposed.define import define_method

        return define_method(name)
    require_choice("method", name, METHODS)
    method: Method = import_module(f"opfdist.methods.{name.replace('-', '_')}").METHOD
    return replace(method, name=name)


def method_option(names: Collection[str] = METHODS) -> Any:
    """Declare the option `method`."""
    return option(str, "M", f"One of {', '.join(names)}.", DEFAULT)
