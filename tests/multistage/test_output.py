import pandas as pd
import pytest
from matplotlib.figure import Figure

import opfdist
from tests.multistage.samples import GRIDS, morning

PLOTS = {"dispatch", "ramps", "charge", "prices_by_time", "rounds_by_step"}


@pytest.fixture(scope="module")
def result():
    storage = pd.read_csv(GRIDS / "storage.csv").assign(name=["$a^$", ""])
    return opfdist.solve("case30", profile=morning(5), ramp=GRIDS / "ramps.csv", storage=storage, horizon=4, regions=2)


def test_tables_keep_their_first_columns_and_gain_time(result):
    assert list(result.gen)[:4] == ["gen", "bus", "p_mw", "q_mvar"]
    for name, rows in {"bus": 30, "gen": 8, "branch": 41, "storage": 2, "period": 1}.items():
        assert result.tables[name].groupby("time").size().tolist() == [rows] * 5
    assert result.ties["time"].nunique() == 5


def test_a_saved_result_draws_every_plot(result, tmp_path):
    result.save(tmp_path / "out")
    loaded = opfdist.load_result(tmp_path / "out")
    assert loaded.plots().keys() >= PLOTS
    for name in sorted(PLOTS):
        ax = Figure().subplots()
        loaded.plot(name, ax)
        ax.figure.draw_without_rendering()
        if name == "charge":
            assert ax.lines[0].get_ydata()[1:] == pytest.approx(result.storage["soc_percent"][::2].to_numpy())


def test_a_single_period_has_none_of_these_plots():
    assert not PLOTS & opfdist.solve("case9", "central").plots().keys()
