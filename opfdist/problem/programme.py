"""A model in numbers: first with all that it states, and then with only what is left to solve."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.problem.functions import Functions
from opfdist.problem.nlp import NOWHERE, OBJECTIVE, Nlp, Terms
from opfdist.problem.units import Units


@dataclass(frozen=True)
class Span:
    """The entries of one Pyomo component, and the first of their consecutive positions."""

    keys: list[Any]
    start: int

    @property
    def positions(self) -> slice:
        return slice(self.start, self.start + len(self.keys))


@dataclass(frozen=True)
class Extraction:
    """An Nlp, and where the model's components went. Fixed variables and constant rows are not in the Nlp."""

    nlp: Nlp
    variables: dict[str, Span]  # by component name, into `columns`
    constraints: dict[str, Span]  # by component name, into `rows`
    columns: Array  # each variable's position in x, or -1 - j for nlp.fixed[j]
    rows: Array  # each constraint's row in the Nlp, or NOWHERE
    sense: int  # -1 where the model maximises: the Nlp always minimises
    contradictions: tuple[str, ...]  # bounds and constraints that no point can meet
    declared: Units  # of x, with NaN where the model does not say
    declared_rows: Units


@dataclass(frozen=True)
class Programme:
    """Its entries are the model's variables, fixed or free, and then the parameters that its terms read."""

    terms: tuple[Terms, ...]  # whose variables are positions among the entries
    entries: Array  # a column each: lower, upper, start, and the three numbers of `Units`
    rows: Array  # a column each: lower, upper, and those three
    variables: dict[str, Span]
    constraints: dict[str, Span]
    sense: int
    coupling_rows: Array  # in rising order. In each, the model's term is one free entry times a coefficient
    coupled: Array
    coefficients: Array

    def reduced(self) -> Extraction:
        """A variable that nothing uses stays at its start, and a row with no free variable is only checked."""
        (lower, upper, start), (row_lower, row_upper) = self.entries[:3], self.rows[:2]
        contradictions = _named(self.variables, lower > upper) + _named(self.constraints, row_lower > row_upper)
        start = np.clip(start, lower, upper)
        used = np.zeros(len(lower), bool)
        for group in self.terms:
            used[group.variables] = True
        used[self.coupled] = True
        free = used & (lower < upper)
        columns = np.where(free, np.cumsum(free) - 1, -np.cumsum(~free))
        terms = tuple(Terms(own.signature, columns[own.variables], own.constants, own.rows) for own in self.terms)
        nlp = Nlp(terms, start[~free], lower[free], upper[free], start[free], row_lower, row_upper)

        varies = np.zeros(len(row_lower) + 2, bool)
        for group in terms:
            varies[group.rows[:, (group.variables >= 0).any(axis=0)]] = True
        keep = varies[:NOWHERE] & ((row_lower > -np.inf) | (row_upper < np.inf))
        rows = np.append(np.where(keep, np.cumsum(keep) - 1, NOWHERE), [NOWHERE, OBJECTIVE])
        if not keep.all():
            values = Functions(nlp).values(nlp.start)[1]
            is_broken = np.maximum(row_lower - values, values - row_upper) > 1e-9
            contradictions += _named(self.constraints, ~keep & is_broken)
            terms = tuple(replace(group, rows=rows[group.rows]) for group in terms)
            nlp = replace(nlp, terms=terms, row_lower=row_lower[keep], row_upper=row_upper[keep])
        declared = Units(*self.entries[3:].compress(free, axis=1)), Units(*self.rows[2:].compress(keep, axis=1))
        spans = self.variables, self.constraints
        return Extraction(nlp, *spans, columns, rows[:NOWHERE], self.sense, contradictions, *declared)


def entry_name(component: str, key: Any) -> str:
    return component if key is None else f"{component}[{', '.join(map(str, key)) if isinstance(key, tuple) else key}]"


def _named(spans: dict[str, Span], chosen: Array) -> tuple[str, ...]:
    if not chosen.any():
        return ()
    return tuple(
        entry_name(name, span.keys[k]) for name, span in spans.items() for k in np.flatnonzero(chosen[span.positions])
    )
