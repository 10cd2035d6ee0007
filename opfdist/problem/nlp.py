"""A nonlinear programme as plain arrays, and the ways to make one from others.

minimise f(x) subject to row_lower ≤ c(x) ≤ row_upper and lower ≤ x ≤ upper
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from opfdist.arrays import Array
from opfdist.problem.kernels import Signature

# Row numbers beside those of the constraints.
OBJECTIVE = -1
NOWHERE = -2


@dataclass(frozen=True)
class Terms:
    """All terms of one signature. Each array has a row for each slot or shape, and a column for each term."""

    signature: Signature
    variables: Array  # positions in x; -1 - j stands for Nlp.fixed[j]
    constants: Array
    rows: Array  # where each shape's value is added


@dataclass(frozen=True)
class Nlp:
    terms: tuple[Terms, ...]
    fixed: Array
    lower: Array
    upper: Array
    start: Array
    row_lower: Array
    row_upper: Array
    # What 1 stands for in each variable and row. Only the terms count in the model's own units.
    units: Array = field(default_factory=lambda: np.ones(0))
    row_units: Array = field(default_factory=lambda: np.ones(0))

    def __post_init__(self) -> None:
        for name, count in (("units", self.size), ("row_units", self.row_count)):
            if len(given := getattr(self, name)) != count:  # what is new counts in the model's own units
                object.__setattr__(self, name, np.append(given, np.ones(count))[:count])

    def in_units(self, units: Array, row_units: Array) -> "Nlp":
        """Return the same programme, counted in other units."""
        ratio, row_ratio = self.units / units, self.row_units / row_units
        box = ratio * self.lower, ratio * self.upper, ratio * self.start
        return Nlp(
            self.terms, self.fixed, *box, row_ratio * self.row_lower, row_ratio * self.row_upper, units, row_units
        )

    @property
    def size(self) -> int:
        return len(self.lower)

    @property
    def row_count(self) -> int:
        return len(self.row_lower)


_COLUMNS = ("variables", "constants", "rows")
_LINEAR = Signature((("product", ("constant", 0), ("variable", 0)),), variables=1, constants=1)


def linear_terms(rows: Array, columns: Array, coefficients: Array) -> Terms:
    """Return the terms that add coefficients[k]·x[columns[k]] to row rows[k]."""
    return Terms(_LINEAR, np.array([columns], int), np.array([coefficients], float), np.array([rows], int))


def gather(terms: Iterable[Terms]) -> tuple[Terms, ...]:
    """Join the terms of each signature."""
    groups: dict[Signature, list[Terms]] = {}
    for group in terms:
        if group.rows.size:
            groups.setdefault(group.signature, []).append(group)
    return tuple(
        Terms(signature, *(np.concatenate([getattr(g, part) for g in alike], axis=1) for part in _COLUMNS))
        for signature, alike in groups.items()
    )


def stack(parts: Sequence[Nlp]) -> Nlp:
    """Return the sum of independent programmes, with their variables and rows one after another."""
    terms = []
    size = rows = fixed = 0
    for part in parts:
        for group in part.terms:
            variables = np.where(group.variables >= 0, group.variables + size, group.variables - fixed)
            terms.append(replace(group, variables=variables, rows=group.rows + rows * (group.rows >= 0)))
        size, rows, fixed = size + part.size, rows + part.row_count, fixed + len(part.fixed)
    names = ("fixed", "lower", "upper", "start", "row_lower", "row_upper", "units", "row_units")
    return Nlp(gather(terms), *(np.concatenate([getattr(part, name) for part in parts]) for name in names))


def extend(
    nlp: Nlp, terms: Terms, *, lower: Array | None = None, upper: Array | None = None, rhs: Array | None = None
) -> Nlp:
    """Return a programme with more variables (within lower and upper), more equations (equal to rhs) and more terms."""
    lower, upper, rhs = (np.empty(0) if part is None else part for part in (lower, upper, rhs))
    return Nlp(
        gather([*nlp.terms, terms]),
        nlp.fixed,
        np.append(nlp.lower, lower),
        np.append(nlp.upper, upper),
        np.append(nlp.start, np.clip(0.0, lower, upper)),
        np.append(nlp.row_lower, rhs),
        np.append(nlp.row_upper, rhs),
        nlp.units,
        nlp.row_units,
    )
