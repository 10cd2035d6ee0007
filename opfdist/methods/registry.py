"""The methods by name. Each is a module with a `METHOD`, imported when it is first used."""

from collections.abc import Collection
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

from opfdist.options import option, require_choice

if TYPE_CHECKING:
    from opfdist.methods.base import Method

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
)


def find_method(name: str) -> "Method":
    require_choice("method", name, METHODS)
    method: Method = import_module(f"opfdist.methods.{name.replace('-', '_')}").METHOD
    return replace(method, name=name)


def method_option(names: Collection[str] = METHODS) -> Any:
    """Declare the option `method`."""
    return option(str, "M", f"One of {', '.join(names)}.", DEFAULT)
