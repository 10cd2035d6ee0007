"""The options of the methods."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from opfdist.errors import InputError
from opfdist.options import option, require_choice, require_positive, require_switch

NLP_SOLVERS = ("casadi", "cyipopt")
INNER_SOLVERS = ("cg", "admm")


@dataclass(frozen=True)
class Settings:
    """None means that the method chooses. Penalties apply to the scaled problem."""

    tol: float | None = option(float, "X", "Tolerance on consensus and stationarity: 1e-6, or 1e-4 if first-order.")
    max_iter: int | None = option(int, "N", "Stop after this many rounds.")
    time_limit: float | None = option(float, "S", "Stop when the rounds have taken this many seconds.")
    nlp_solver: str = option(str, "casadi|cyipopt", "The bundled Ipopt, or your own through cyipopt.", "casadi")
    ipopt_options: Mapping[str, Any] | None = option(dict, "NAME=VALUE", "An Ipopt option.", flag="ipopt-option")
    rho: float | None = option(float, "X", "The proximal penalty ρ.")
    mu: float | None = option(float, "X", "The penalty μ on the slack of ALADIN's coupled step.")
    sigma: Mapping[str, float] | None = option(dict, "VAR=X", "The entry of ALADIN's Σ for the variables of one name.")
    step_size: float | None = option(float, "X", "The longest step of a Newton-type method, or a decomposition's step.")
    plain: bool = option(bool, "", "Run ADMM or a decomposition with a fixed penalty and no acceleration.", False)
    inner_solver: str = option(str, "cg|admm", "The inner solver of aladin-bilevel.", "cg")

    def __post_init__(self) -> None:
        for name in ("tol", "time_limit", "rho", "mu", "step_size"):
            require_positive(name, getattr(self, name))
        require_positive("max_iter", self.max_iter, whole=True)
        require_choice("nlp_solver", self.nlp_solver, NLP_SOLVERS)
        require_choice("inner_solver", self.inner_solver, INNER_SOLVERS)
        require_switch("plain", self.plain)
        for name in ("ipopt_options", "sigma"):
            given = getattr(self, name)
            if not isinstance(given, Mapping | None):
                raise InputError(f"{name} must be a dict by name, not {type(given).__name__}.")
            if strays := [key for key in given or () if not isinstance(key, str)]:
                raise InputError(f"{name} must be a dict by name, but has the key {strays[0]!r}.")
        for name, weight in (self.sigma or {}).items():
            require_positive(f"sigma[{name!r}]", weight)
