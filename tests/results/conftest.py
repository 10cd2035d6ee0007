from pathlib import Path

import pandas as pd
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


@pytest.fixture(scope="session")
def two_days():
    times = pd.date_range("2026-01-12 12:00", periods=5, freq="6h")
    return opfdist.solve("case9", "central", profile=pd.DataFrame({"time": times, "load": [0.9, 1.1, 0.6, 0.7, 1.0]}))


@pytest.fixture(scope="session")
def uncertain():
    loads = pd.DataFrame({"scenario": ["low", "usual"], "probability": [0.3, 0.7], "load": [0.9, 1.0]})
    return opfdist.solve("case9", "central", model="dc", scenarios=loads)


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of the time that saving does."""
    monkeypatch.setattr("opfdist.report.page.write_figures", lambda subject, folder: None)
