"""The options that ask about the global optimum."""

from dataclasses import dataclass

from opfdist.options import Options, option


@dataclass(frozen=True, kw_only=True)
class Optimality(Options):
    section = "The global optimum"
    bound: bool = option(bool, "", "Add a proven lower bound and the gap, from the SOC relaxation.", False)
    starts: int | None = option(int, "N", "Try this many further starts, and keep the best optimum.")
