"""A model in numbers: first with all that it states, and then with only what is left to solve.

A programme that states several independent ones side by side can be taken apart into them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from opfdist.arrays import Array
from opfdist.problem.functions import Functions
from opfdist.problem.nlp import NOWHERE, OBJECTIVE, Nlp, Terms
from opfdist.problem.units import Units

UNKNOWN = -1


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


def apart(whole: Programme, of_entries: Array, of_rows: Array, count: int) -> list[Programme] | None:
    """Return each owner's programme, in the whole one's order, given the owners of some entries and rows.

    The rest belongs to whoever owns something in the same terms. Return None unless that gives all a single owner.
    """
    owners = _spread(whole, np.append(of_entries, of_rows))
    if owners is None or any(map(_has_ownerless_cost, whole.terms)):
        return None
    entries, rows = _Shares(owners[: len(of_entries)], count), _Shares(owners[len(of_entries) :], count)
    coupling = _Shares(entries.owners[whole.coupled], count)
    terms = zip(*(_share_terms(group, entries, rows) for group in whole.terms), strict=True)
    columns: list[list[Any]] = [
        [tuple(group for group in own if group.rows.size) for own in terms],
        entries.split(whole.entries),
        rows.split(whole.rows),
        entries.spans(whole.variables),
        rows.spans(whole.constraints),
        [whole.sense] * count,
        coupling.split(whole.coupling_rows),
        coupling.split(entries.places[whole.coupled]),
        coupling.split(whole.coefficients),
    ]
    return [Programme(*own) for own in zip(*columns, strict=True)]


def _spread(whole: Programme, known: Array) -> Array | None:
    """The nodes of the graph are the entries and then the rows. Each term joins all that it touches."""
    first_row, ends = whole.entries.shape[1], []
    for group in whole.terms:
        nodes = np.vstack([group.variables, np.where(group.rows >= 0, first_row + group.rows, UNKNOWN)])
        ends.append(np.array(np.broadcast_arrays(nodes, nodes.max(axis=0)))[:, nodes >= 0])
    edges = np.hstack(ends)
    graph = sparse.coo_array((np.ones(edges.shape[1], bool), tuple(edges)), (len(known),) * 2)
    count, labels = csgraph.connected_components(graph, directed=False)
    by_label, is_known = np.full(count, UNKNOWN), known != UNKNOWN
    by_label[labels[is_known]] = known[is_known]
    owners: Array = by_label[labels]
    return owners if (by_label != UNKNOWN).all() and (owners == known)[is_known].all() else None


def _has_ownerless_cost(group: Terms) -> bool:
    """A constant in the objective has the shape factor·number."""
    return not len(group.variables) and bool(((group.rows == OBJECTIVE) & group.constants.all(axis=0)).any())


class _Shares:
    """Deals out items among their owners, and keeps their order."""

    def __init__(self, owners: Array, count: int) -> None:
        self.owners, self.count = owners, count
        self._order = np.argsort(owners, kind="stable")
        self._firsts = np.searchsorted(owners[self._order], np.arange(count + 1))
        self._slices = [slice(*pair) for pair in pairwise(self._firsts.tolist())]
        self.places = np.argsort(self._order) - self._firsts[owners]  # of each among its owner's

    def split(self, columns: Array) -> list[Array]:
        ordered = columns[..., self._order]
        return [ordered[..., span].copy() for span in self._slices]

    def spans(self, whole: dict[str, Span]) -> list[dict[str, Span]]:
        found, starts = [dict.fromkeys(whole, Span([], 0)) for _ in range(self.count)], [0] * self.count
        for name, span in (pair for pair in whole.items() if pair[1].keys):
            shares = _Shares(self.owners[span.positions], self.count)
            keys = [span.keys[position] for position in shares._order.tolist()]
            for owner, owner_slice in enumerate(shares._slices):
                found[owner][name] = Span(keys[owner_slice], starts[owner])
                starts[owner] += owner_slice.stop - owner_slice.start
        return found


def _share_terms(group: Terms, entries: _Shares, rows: _Shares) -> Iterator[Terms]:
    """A term that touches no entry and no row is zero, or counts nowhere, so nobody gets it."""
    row_owners, row_places = np.append(rows.owners, [UNKNOWN] * 2), np.append(rows.places, [NOWHERE, OBJECTIVE])
    owners = np.vstack([entries.owners[group.variables], row_owners[group.rows]]).max(axis=0)
    columns = entries.places[group.variables], group.constants, row_places[group.rows]
    for owner_columns in zip(*map(_Shares(owners, rows.count).split, columns), strict=True):
        yield Terms(group.signature, *owner_columns)
