"""The factorisations against NumPy's dense answers."""

import numpy as np
import pytest
from scipy import sparse

from opfdist.methods.newton.schur import Schur, lower_entries, split_rows
from opfdist.problem.compiled import machine
from opfdist.problem.kkt import Kkt


def quasi_definite(rng, size, parts):
    blocks = [
        sparse.random_array((size, size), density=1.5 / size, rng=rng) + sparse.eye_array(size, k=-1)
        for _ in range(parts)
    ]
    lower = sparse.coo_array(sparse.tril(sparse.block_diag(blocks), -1))
    return lower, np.where(np.arange(size * parts) < 0.6 * size * parts, 6.0, -6.0)


@pytest.mark.parametrize(
    ("size", "parts", "count"), [(30, 1, 0), (30, 1, 5), (400, 1, 60), (400, 1, 250), (10, 30, 40), (90, 3, 70)]
)
@pytest.mark.parametrize("compiled_from", [1, 10**9])
def test_inertia_solves_and_inverse_entries(size, parts, count, compiled_from, monkeypatch):
    monkeypatch.setattr(machine, "COMPILED_FROM", compiled_from)
    rng = np.random.default_rng(count)
    lower, diagonal = quasi_definite(rng, size, parts)
    whole = (lower + lower.T).toarray() + np.diag(diagonal)
    chosen = rng.integers(len(whole), size=count)
    kkt = Kkt([(lower.row.astype(int), lower.col.astype(int))], len(whole), int((diagonal > 0).sum()), chosen)
    kkt.factorise([2 * lower.data], diagonal)
    assert kkt.factorise([lower.data], diagonal) == (np.linalg.eigvalsh(whole) > 0).sum()
    rhs, inverse = rng.normal(size=len(whole)), np.linalg.inv(whole)
    assert kkt.solve(rhs) == pytest.approx(inverse @ rhs, abs=1e-7)
    assert kkt.times(rhs) == pytest.approx(whole @ rhs, abs=1e-12)
    sides, forces = rng.normal(size=(3, len(whole))), rng.normal(size=count)
    for side, half in zip(sides, kkt.factor.forward(*sides), strict=True):
        assert kkt.border.read(half) == pytest.approx((inverse @ side)[chosen], abs=1e-7)
        pushed = kkt.factor.backward(kkt.border.added(half, forces))
        assert pushed == pytest.approx(inverse @ side + inverse[:, chosen] @ forces, abs=1e-7)
    rows, columns = lower_entries(split_rows(np.arange(count), kkt.blocks))
    block = np.zeros((count, count))
    block[rows, columns] = block[columns, rows] = kkt.border.inverse_entries(rows, columns)
    assert np.abs(block - inverse[np.ix_(chosen, chosen)]).max(initial=0) < 1e-7


@pytest.mark.parametrize(("agents", "size"), [(3, 20), (12, 300), (40, 400)])
@pytest.mark.parametrize("seed", range(3))
def test_the_coordinators_matrix(agents, size, seed):
    rng = np.random.default_rng(seed)
    first = rng.integers(agents, size=size)
    holders = np.array([first, (first + rng.integers(3, size=size)) % agents, (first + 1) % agents])
    blocks = [[np.flatnonzero((holders == agent).any(axis=0))] for agent in range(agents)]
    whole, packed = 0.5 * np.eye(size), []
    for (rows,) in blocks:
        matrix = rng.normal(size=(len(rows), len(rows)))
        whole[np.ix_(rows, rows)] += matrix + matrix.T
        packed.append((matrix + matrix.T)[np.tril_indices(len(rows))])
    schur, rhs = Schur(blocks, size), rng.normal(size=size)
    assert schur.factorise(packed, 0.5) == (np.linalg.eigvalsh(whole) < 0).sum()
    assert whole @ schur.solve(rhs) == pytest.approx(rhs, abs=1e-6)
