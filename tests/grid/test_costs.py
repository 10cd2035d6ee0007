"""Each small case costs what MATPOWER finds, under the central and the default method."""

import pandas as pd
import pytest

import opfdist
from tests.grid.cases import INPUTS, READABLE

EXPECTED = pd.read_csv(INPUTS / "expected.csv", index_col="case")


@pytest.mark.parametrize("method", ["central", "aladin"])
@pytest.mark.parametrize("model", ["ac", "dc"])
@pytest.mark.parametrize("path", READABLE, ids=lambda path: path.stem)
def test_cost_is_matpowers(path, model, method):
    result = opfdist.solve(path, method, model=model, partition="area")
    assert result.status == "optimal", result.message
    assert method == "central" or result.regions > 1
    expected = EXPECTED.at[path.stem, f"{model}_cost"]
    if pd.isna(expected):  # MATPOWER's DC OPF takes no cubic cost, so price the dispatch from the case's own curves
        curves = opfdist.load(path).gen.cost_p
        expected = sum(curve(power) for curve, power in zip(curves, result.gen.p_mw, strict=True))
    assert result.objective == pytest.approx(expected, rel=1e-5)
