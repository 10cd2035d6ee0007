"""The methods by name. Each is a module with a `METHOD`, imported when it is first used."""

from importlib import import_module
from typing import TYPE_CHECKING

from opfdist.options import require_choice

if TYPE_CHECKING:
    from opfdist.methods.base import Method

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
    return method
