"""Problems that are too large for the memory."""

import pandas as pd
import pytest

import opfdist
from opfdist.errors import InputError
from opfdist.opf import memory


def test_too_many_scenarios_are_refused_before_their_profiles_are_made(monkeypatch):
    monkeypatch.setattr(memory, "machine_bytes", lambda: 1e8)
    monkeypatch.delattr("opfdist.dimensions.scenarios.reader.read_scenarios")
    with pytest.raises(InputError, match="2,000 scenarios at once need"):
        opfdist.solve("case9", scenarios=pd.DataFrame({"scenario": range(2000), "probability": 1 / 2000, "load": 1}))


@pytest.mark.parametrize(
    ("message", "kind"),
    [("SUPERLU_MALLOC fails for buf", MemoryError), ("std::bad_alloc", MemoryError), ("singular", RuntimeError)],
)
def test_a_library_that_gets_no_memory_gives_a_memory_error(monkeypatch, message, kind):
    def fail(*_):
        raise RuntimeError(message)

    monkeypatch.setattr("opfdist.dimensions.read.CaseReader.read", fail)
    with pytest.raises(kind, match=message):
        opfdist.solve("case9")
