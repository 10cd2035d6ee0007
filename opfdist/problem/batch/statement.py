"""The sharing problem: minimise Σ fᵢ(xᵢ) + (μ/2)‖s‖² subject to Σ Aᵢxᵢ − s = b, over many members of one shape."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from opfdist.arrays import Array
from opfdist.problem.separable import SeparableProblem, Subproblem


@dataclass(frozen=True)
class SharingProblem(SeparableProblem):
    """Each part builds a Batch. The slack s and its cost belong to the coordinator."""

    is_scaled = False  # the members have one shape, and their solver scales each row
    penalty: float  # μ
    members: int
    curvature: float  # the typical size of a member's Hessian


@dataclass(frozen=True, kw_only=True)
class Batch(Subproblem):
    """One Pyomo model that stands for many members, which differ in the values of some of its scalar variables.

    With those given, it must be a strictly convex QP whose cost and coupling terms vanish at zero. Its indexed
    components run over the same time steps as the coupling rows.
    """

    shape: Hashable  # models of equal shape are compiled once in a process
    parameters: dict[str, Array]  # by the name of a scalar Var, a value for each member
    counts: Array  # how many identical members each one stands for
    memory: dict[str, Any] = field(default_factory=dict)  # what an agent keeps from one solve as a guess for the next
