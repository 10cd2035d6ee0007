"""The textbook forms against the printed steps, stated here in NumPy with whole KKT systems."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import opfdist
from tests.first_order.cases import matpower_cost
from tests.lab.qps import SIZE, as_pyomo, random_qp

ROUNDS = 6


def equality_qp(hessian, gradient, rows, rhs):
    kkt = np.block([[hessian, rows.T], [rows, np.zeros((len(rows),) * 2)]])
    return np.split(np.linalg.lstsq(kkt, np.append(-gradient, rhs), rcond=None)[0], [len(gradient)])


def local_qp(qp, hessian, gradient):
    """Return the solution and its active rows."""
    rows = np.array([np.ones(SIZE), np.eye(SIZE)[3]])
    y = equality_qp(hessian, gradient, rows[:1], [1])[0]
    return (y, rows[:1]) if y[3] >= qp.lower else (equality_qp(hessian, gradient, rows, [1, qp.lower])[0], rows)


def printed_admm(qp, rho, rho_growth=1):
    x, prices = qp.start, np.zeros((3, len(qp.b)))
    while True:
        agents = list(zip(qp.H, qp.g, qp.A, x, prices, strict=True))
        y = np.array([local_qp(qp, H + rho * A.T @ A, g + A.T @ (p - rho * A @ z))[0] for H, g, A, z, p in agents])
        yield y, None
        prices = prices + rho * np.einsum("irj,ij->ir", qp.A, y - x)
        apart = block_diag(*qp.A)
        gradient = -apart.T @ (rho * apart @ y.ravel() + prices.ravel())
        x = equality_qp(rho * apart.T @ apart, gradient, np.hstack(qp.A), qp.b)[0].reshape(y.shape)
        rho *= rho_growth


def printed_aladin(qp, rho, mu, rho_growth=1, mu_growth=1, mu_max=np.inf, step_sizes=(1, 1, 1), sigma=None):
    x, prices, count, weight = qp.start, np.zeros(len(qp.b)), len(qp.b), sigma["x"] if sigma else 1
    while True:
        agents = zip(qp.H, qp.g, qp.A, x, strict=True)
        pull = rho * weight
        solved = [local_qp(qp, H + pull * np.eye(SIZE), g + A.T @ prices - pull * z) for H, g, A, z in agents]
        y, active = np.array([own[0] for own in solved]), block_diag(*(own[1] for own in solved))
        yield y, prices
        gradient = np.append(np.einsum("ijk,ik->ij", qp.H, y) + qp.g, prices)
        rows = np.block([[np.hstack(qp.A), -np.eye(count)], [active, np.zeros((len(active), count))]])
        rhs = np.append(qp.b - np.hstack(qp.A) @ y.ravel(), np.zeros(len(active)))
        step, multipliers = equality_qp(block_diag(*qp.H, mu * np.eye(count)), gradient, rows, rhs)
        x = x + step_sizes[0] * (y - x) + step_sizes[1] * step[:-count].reshape(y.shape)
        prices = prices + step_sizes[2] * (multipliers[:count] - prices)
        rho, mu = rho * rho_growth, min(mu * mu_growth, mu_max)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("admm", {"rho": 2.0}),
        ("admm", {"rho": 0.5, "rho_growth": 1.5}),
        ("aladin", {"rho": 3.0, "mu": 2.0}),
        ("aladin", {"rho": 1.0, "mu": 1.0, "rho_growth": 1.1, "mu_growth": 2, "mu_max": 5}),
        ("aladin", {"rho": 2.0, "mu": 50.0, "step_sizes": (0.9, 0.5, 0.7), "sigma": {"x": 3.0}}),
    ],
)
def test_the_iterates_are_the_printed_ones(seed, method, options):
    qp, seen = random_qp(seed), []

    def watch(row):
        seen.append((np.array([list(own["x"].values()) for own in row.iterates.values()]), row.prices))

    result = opfdist.solve_separable(
        *as_pyomo(qp), method, textbook=True, max_iter=ROUNDS, tol=1e-9, callback=watch, workers=1, **options
    )
    printed = (printed_admm if method == "admm" else printed_aladin)(qp, **options)
    assert len(seen) == ROUNDS and set(result.scaling.values()) == {1.0}
    for (y, prices), row, (true_y, true_prices) in zip(seen, result.history.itertuples(), printed, strict=False):
        assert y == pytest.approx(true_y, abs=1e-6)
        assert true_prices is None or prices == pytest.approx(true_prices, abs=1e-5)
        assert row.consensus == pytest.approx(np.abs(np.hstack(qp.A) @ true_y.ravel() - qp.b).max(), abs=1e-6)


@pytest.mark.parametrize("method", ["admm", "aladin"])
def test_agents_that_a_huge_penalty_holds_still_are_not_optimal(method):
    options = {"rho": 1e9} | ({"step_sizes": "1/0/0"} if method == "aladin" else {})
    result = opfdist.solve_separable(*as_pyomo(random_qp(0)), method, textbook=True, max_iter=60, **options)
    assert result.status == "iteration_limit" and result.phase_shares() == {method: 1.0}


def test_aladin_copes_with_regions_that_are_flat_along_their_angles():
    result = opfdist.solve("case9", model="dc", regions=2, textbook=True)
    assert (result.status, result.objective) == ("optimal", pytest.approx(matpower_cost("case9", "dc"), rel=1e-6))


@pytest.mark.parametrize("sizes", ["1/1", "1/2/1", "a/b/c", 1, (1, 1, float("nan"))])
def test_bad_step_sizes_are_refused(sizes):
    with pytest.raises(opfdist.InputError, match="step_sizes must be three numbers"):
        opfdist.solve("case9", textbook=True, step_sizes=sizes)
