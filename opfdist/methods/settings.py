"""The options of the methods."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from opfdist.errors import InputError
from opfdist.options import Options, choice, option, require_positive

STOPPING = ("tol", "max_iter", "time_limit")  # every method takes these
IPOPT = ("nlp_solver", "ipopt_options")
ALADIN = (*IPOPT, "rho", "mu", "sigma", "step_size")
DECOMPOSITION = (*IPOPT, "rho", "step_size", "plain")


@dataclass(frozen=True, kw_only=True)
class QpSettings(Options):
    """The settings that also apply where the agents solve QPs. None means that the method chooses."""

    section = "Stopping and tuning"
    tol: float | None = option(float, "X", "Tolerance on consensus and stationarity: 1e-6, or 1e-4 if first-order.")
    max_iter: int | None = option(int, "N", "Stop after this many rounds.")
    time_limit: float | None = option(float, "S", "Stop when the rounds have taken this many seconds.")
    rho: float | None = option(float, "X", "The proximal penalty ρ.")
    plain: bool = option(bool, "", "Run ADMM or a decomposition with a fixed penalty and no acceleration.", False)


@dataclass(frozen=True, kw_only=True)
class Settings(QpSettings):
    """Each `Method` names those that it uses. Penalties apply to the scaled problem."""

    nlp_solver: str = choice(("casadi", "cyipopt"), "The bundled Ipopt, or your own through cyipopt.", "casadi")
    ipopt_options: Mapping[str, Any] | None = option(dict, "NAME=VALUE", "Options for Ipopt.", flag="ipopt-option")
    mu: float | None = option(float, "X", "The penalty μ on the slack of ALADIN's coupled step.")
    sigma: Mapping[str, float] | None = option(dict, "VAR=X", "The entry of ALADIN's Σ for the variables of one name.")
    step_size: float | None = option(float, "X", "The longest step of a Newton-type method, or a decomposition's step.")
    inner_solver: str = choice(("cg", "admm"), "The inner solver of aladin-bilevel.", "cg")

    def check_together(self) -> None:
        for name, given in (("ipopt_options", self.ipopt_options), ("sigma", self.sigma)):
            if not isinstance(given, Mapping | None):
                raise InputError(f"{name} must be a dict by name, not {type(given).__name__}.")
            if strays := [key for key in given or () if not isinstance(key, str)]:
                raise InputError(f"{name} must be a dict by name, but has the key {strays[0]!r}.")
        for name, weight in (self.sigma or {}).items():
            require_positive(f"sigma[{name!r}]", weight)
