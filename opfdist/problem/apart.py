"""Takes a programme apart into the independent ones that it states side by side."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from opfdist.arrays import Array
from opfdist.problem.nlp import NOWHERE, OBJECTIVE, Terms
from opfdist.problem.programme import Programme, Span

UNKNOWN = -1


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
