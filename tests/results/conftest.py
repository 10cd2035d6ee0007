from pathlib import Path

import pytest

import opfdist


@pytest.fixture(scope="session")
def inputs():
    return Path(__file__).parents[1] / "data/inputs"


@pytest.fixture(scope="session")
def solved():
    return opfdist.solve("case30", regions=3)


@pytest.fixture(scope="session")
def compared():
    return opfdist.compare("case9", ["aladin", "interior-point"], regions=2)


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of the time that saving does."""
    monkeypatch.setattr("opfdist.report.page.write_figures", lambda subject, folder: None)
