import psutil
import pytest

import opfdist


@pytest.fixture(scope="session")
def grid():
    return opfdist.load("case30")


@pytest.fixture(scope="session")
def solve(grid):
    def solve(method="interior-point", **options):
        return opfdist.solve(grid, method, **{"regions": 3} | options)

    return solve


@pytest.fixture(scope="session")
def reference(solve):
    result = solve(workers=1)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(576.8923, rel=1e-5)  # MATPOWER's cost
    return result


@pytest.fixture
def workers():
    """Return a function that lists the processes that the test has started. None may be left at its end."""
    before = set(psutil.Process().children())

    def workers():
        return [child for child in psutil.Process().children() if child not in before]

    yield workers
    assert workers() == []
