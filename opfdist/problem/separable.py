"""The separable problem: minimise Σ fᵢ(xᵢ) subject to Σ Aᵢxᵢ = b and each agent's own constraints."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

from opfdist.arrays import Array
from opfdist.problem.extract import read
from opfdist.problem.programme import Programme


@dataclass(frozen=True)
class Subproblem:
    """One agent's statement: a Pyomo model, and its linear expression Aᵢxᵢ in each coupling row that it enters."""

    model: Any
    coupling: Mapping[int, Any]
    # The diagonal of Σᵢ in ALADIN's proximal term, by the local name of a Var. Others get 1.
    proximal_weights: Mapping[str, float] = field(default_factory=dict)

    def programme(self) -> Programme:
        """Return it in numbers, as it stands."""
        return read(self.model, self.coupling)


class Part(Protocol):
    """The recipe for one agent. It is sent to the process where the agent lives, and built there.

    Its class may offer `build_together(parts)`, which returns the subproblems of those among a process's parts that are
    quicker to build at once. Both mappings go by the agent's number.

    It may also offer `renew(subproblem)`, which gets that of an earlier part of the same name. That returns the problem
    that `build` would state, made from the earlier one, or else None.
    """

    @property
    def name(self) -> str: ...

    @property
    def size(self) -> int:
        """Any measure of the work, to balance workers."""

    def build(self) -> Subproblem: ...


@dataclass(frozen=True)
class SeparableProblem:
    is_scaled: ClassVar[bool] = True  # whether the methods work on it in units of its own size
    parts: Sequence[Part]
    rhs: Array  # b
    row_weights: Array  # how much a unit of mismatch in each row matters, relative to the other rows
