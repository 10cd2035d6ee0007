"""The options of the methods, and the growth of a penalty that some of them set."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from opfdist.errors import InputError
from opfdist.options import Options, choice, option, require_positive

STOPPING = ("tol", "max_iter", "time_limit")  # every method takes these
IPOPT = ("nlp_solver", "ipopt_options")
ALADIN = (*IPOPT, "rho", "mu", "sigma", "step_size")
DECOMPOSITION = ("rho", "step_size", "plain")
RHO_GROWTH = ("rho", "rho_growth", "rho_max")


def as_step_sizes(name: str, given: Any) -> tuple[float, float, float]:
    try:
        first, second, third = map(float, re.split("[,/]", given) if isinstance(given, str) else given)
    except (TypeError, ValueError):
        first = second = third = -1.0
    if not all(0 <= size <= 1 for size in (first, second, third)):
        raise InputError(f"{name} must be three numbers from 0 to 1, such as 1/0.5/0.5, not {given!r}.")
    return first, second, third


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
    """Each `Method` names those that it uses. Penalties apply to the scaled problem, except with `textbook`."""

    nlp_solver: str = choice(("casadi", "cyipopt"), "The bundled Ipopt, or your own through cyipopt.", "casadi")
    ipopt_options: Mapping[str, Any] | None = option(dict, "NAME=VALUE", "Options for Ipopt.", flag="ipopt-option")
    mu: float | None = option(float, "X", "The penalty μ on the slack of ALADIN's coupled step.")
    sigma: Mapping[str, float] | None = option(dict, "VAR=X", "The entry of ALADIN's Σ for the variables of one name.")
    step_size: float | None = option(float, "X", "The longest step of a Newton-type method, or a decomposition's step.")
    inner_solver: str = choice(("cg", "admm"), "The inner solver of aladin-bilevel.", "cg")
    textbook: bool = option(bool, "", "Run admm or aladin exactly as printed, in the problem's own units.", False)
    step_sizes: str | Sequence[float] | None = option(
        str, "A1/A2/A3", "The step sizes α₁, α₂ and α₃ of the textbook's ALADIN.", check=as_step_sizes
    )
    rho_growth: float | None = option(float, "X", "The factor on ρ after each round, with --textbook and in atc.")
    rho_max: float | None = option(float, "X", "The value at which ρ stops growing.")
    mu_growth: float | None = option(float, "X", "The factor on μ after each round of the textbook's ALADIN.")
    mu_max: float | None = option(float, "X", "The value at which μ stops growing.")
    peer_to_peer: bool = option(bool, "", "Run without a coordinator: agents write only to their neighbours.", False)

    def check_together(self) -> None:
        for name, given in (("ipopt_options", self.ipopt_options), ("sigma", self.sigma)):
            if not isinstance(given, Mapping | None):
                raise InputError(f"{name} must be a dict by name, not {type(given).__name__}.")
            if strays := [key for key in given or () if not isinstance(key, str)]:
                raise InputError(f"{name} must be a dict by name, but has the key {strays[0]!r}.")
        for name, weight in (self.sigma or {}).items():
            require_positive(f"sigma[{name!r}]", weight)


def growing(first: float, factor: float | None, largest: float) -> Iterator[float]:
    """Yield a penalty for each round. One that starts above its cap stays there."""
    penalty = first
    while True:
        yield penalty
        penalty = min(penalty * (factor or 1.0), max(largest, first))
