"""A split folder over several periods, and its diagnosis, against the same case read whole."""

import pandas as pd
import pytest

import opfdist
from opfdist import InputError
from opfdist.formats.tables.output import read_written
from tests.grid.cases import edited
from tests.multistage.samples import GRIDS, morning, profile
from tests.studies.studies import INPUTS, small
from tests.studies.test_split import assert_same_tables, edit


def study():
    whole, north = small("case15da")
    north.add_pv(7, 1.0, curtailment_cost=5.0).add_battery(9, 0.5, 1.0).add_flexible_load(12, 0.2, 40.0)
    return whole


def assert_same_result(result, expected):
    assert (result.status, result.objective) == ("optimal", pytest.approx(expected.objective, rel=1e-6))
    assert result.extras == pytest.approx(expected.extras, rel=1e-4, abs=1e-6)
    for each in (result, expected):
        each.tables.pop("step", None)
    assert_same_tables(result, expected, within=1e-2)


@pytest.mark.parametrize("horizon", [None, 2])
def test_each_owner_gets_its_own_columns(tmp_path, horizon):
    day = profile([0.8, 1.0, 0.9], pv=[0.1, 0.9, 0.5], north_load_7=[1, 2, 1], gen_2=[1, 0.4, 1], price=[20, 30, 15])
    opfdist.split(study(), tmp_path, profile=day, ramp="40%")
    own = {name: pd.read_csv(tmp_path / f"region-{name}.csv") for name in ("transmission", "north")}
    assert own["north"]["pv_1_mw"].tolist() == [0.1, 0.9, 0.5] and "pv_1_mw" not in own["transmission"]
    assert list(pd.read_csv(tmp_path / "times.csv")) == ["time"]
    expected = opfdist.solve(study(), profile=day, ramp="40%", decompose="regions", horizon=horizon)
    assert_same_result(opfdist.solve(tmp_path, horizon=horizon), expected)


@pytest.mark.parametrize("model", ["ac", "dc"])
def test_storage_and_a_ramp_table_go_to_their_owners(tmp_path, model):
    tables = {"profile": morning(3), "ramp": GRIDS / "ramps.csv", "storage": GRIDS / "storage.csv", "partition": "area"}
    opfdist.split("case30", tmp_path, **tables)
    options = {"model": model, "ramp_penalty": 0.1}
    expected = opfdist.solve("case30", decompose="regions", **tables, **options)
    assert_same_result(opfdist.solve(tmp_path, **options), expected)


def test_a_shared_profile_and_an_owners_own_file_combine(tmp_path):
    grid = INPUTS / "dc_line.m"
    opfdist.split(grid, tmp_path, partition="area")
    profile(gen_3_mw=[20, 40]).to_csv(tmp_path / "region-2.csv", index=False)
    day = profile([0.8, 0.9], price=[20, 10])
    expected = opfdist.solve(grid, profile=day.assign(gen_3_mw=[20, 40]), partition="area", decompose="regions")
    assert_same_result(opfdist.solve(tmp_path, profile=day), expected)
    with pytest.raises(InputError, match="region-2.csv: its times are 2 from .* but those of The profile are 3 from"):
        opfdist.solve(tmp_path, profile=profile([1, 1, 1]))


def test_an_owners_profile_may_not_go_missing_and_a_new_split_leaves_none_stale(tmp_path):
    opfdist.split(study(), tmp_path, profile=profile([0.8, 1.0]))
    (tmp_path / "region-north.csv").unlink()
    with pytest.raises(InputError, match="region-north.csv is missing"):
        opfdist.solve(tmp_path)
    with pytest.warns(opfdist.InputWarning, match=".bak"):
        opfdist.split(study(), tmp_path)
    assert not list(tmp_path.glob("*.csv"))


def test_kept_results_stay_at_home_over_periods(tmp_path):
    opfdist.split(study(), tmp_path, profile=profile([0.8, 1.0]))
    edit(tmp_path / "region-north.json", lambda content: content.update(keep_results=True))
    result = opfdist.solve(tmp_path)
    assert (
        result.status == "optimal" and "period" not in result.tables and set(result.bus["operator"]) == {"transmission"}
    )
    assert len(read_written(tmp_path / "region-north-results/storage.csv")) == 2
    with pytest.raises(InputError, match="keep_results set, but a horizon"):
        opfdist.solve(tmp_path, horizon=1)


@pytest.mark.parametrize("periods", [None, profile([0.5, 1.0])], ids=["one period", "two periods"])
@pytest.mark.parametrize(
    ("model", "change"),
    [
        ("ac", "mpc.branch(7, RATE_A) = 30;"),
        ("dc", "mpc.branch(7, RATE_A) = 30;"),
        ("ac", "mpc.bus(6, VMAX) = 2; mpc.bus(6, VMIN) = 1.3;"),
        ("ac", "mpc.branch(7, ANGMAX) = 1;"),
    ],
)
def test_the_agents_find_the_limit_that_the_uncut_grid_breaks(tmp_path, model, change, periods):
    """Branch 7 is the tie."""
    grid = edited(tmp_path, change)
    opfdist.split(grid, tmp_path / "parts", partition={bus: int(bus == 6) for bus in range(1, 7)})
    result, expected = (opfdist.solve(each, model=model, profile=periods) for each in (tmp_path / "parts", grid))
    assert (result.status, result.message) == ("infeasible", expected.message)
    pd.testing.assert_frame_equal(result.relaxed, expected.relaxed, rtol=1e-3)


def test_a_region_that_keeps_its_results_keeps_its_limits(tmp_path):
    grid = edited(tmp_path, "mpc.bus(6, VMAX) = 2; mpc.bus(6, VMIN) = 1.3;")
    opfdist.split(grid, tmp_path / "parts", partition="area", keep_results=True)
    result = opfdist.solve(tmp_path / "parts")
    assert "a limit on voltage in region 2, which lists it beside its own file" in result.message
    assert result.relaxed["limit"].isna().all()
    assert read_written(tmp_path / "parts/region-2-results/relaxed.csv")["limit"].tolist() == [1.3]
