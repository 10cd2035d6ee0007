"""Writing MATPOWER cases."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from opfdist.errors import InputError
from opfdist.formats.load import load
from opfdist.formats.matpower.writer import write_case
from opfdist.grid.grid import make_table
from tests.grid.cases import INPUTS, READABLE, assert_same_grid, edited


def rewritten(grid, folder):
    warnings = write_case(grid, folder / "out.m")
    return load(folder / "out.m"), " ".join(warnings)


def admittances(grid):
    """Return the bus admittance matrix of a grid whose buses are 1, 2, …"""
    matrix = np.diag((grid.bus.gs_mw + 1j * grid.bus.bs_mvar) / grid.base_mva)
    for row in grid.branch.itertuples():
        series, ratio = 1 / complex(row.r_pu, row.x_pu), row.tap * np.exp(1j * np.radians(row.shift_degree))
        ends = [row.from_bus - 1, row.to_bus - 1]
        matrix[np.ix_(ends, ends)] += [
            [(series + complex(row.g_from_pu, row.b_from_pu)) / row.tap**2, -series / ratio.conjugate()],
            [-series / ratio, series + complex(row.g_to_pu, row.b_to_pu)],
        ]
    return matrix


@pytest.mark.parametrize(
    "case", [*READABLE, "case33bw", "case_RTS_GMLC", "case533mt_hi"], ids=lambda case: getattr(case, "stem", case)
)
def test_read_write_read_gives_the_same_grid(tmp_path, case):
    grid = load(case)
    again, warnings = rewritten(grid, tmp_path)
    assert_same_grid(grid, again)
    expected = "toggle_dcline" if len(grid.dcline) else "phase shift" if grid.name == "shift_150" else ""
    assert expected in warnings if expected else not warnings


def test_a_two_way_dc_line_keeps_its_limits_and_cost(tmp_path):
    grid = edited(tmp_path, "mpc.dcline = [1 5 1 0 0 0 0 1 1 -41 45 -1 1 -2 2 1 0.2]; mpc.dclinecost = [2 0 0 2 3 0];")
    pd.testing.assert_frame_equal(rewritten(grid, tmp_path)[0].dcline, grid.dcline, rtol=1e-14)


def test_end_shunts_fold_into_the_buses_exactly(tmp_path):
    grid = load(INPUTS / "tap_and_shifter.m")
    shunts = ["g_from_pu", "b_from_pu", "g_to_pu", "b_to_pu"]
    grid.branch[shunts] = np.random.default_rng(0).uniform(0, 0.1, (len(grid.branch), 4))
    again, warnings = rewritten(grid, tmp_path)
    np.testing.assert_allclose(admittances(again), admittances(grid), atol=1e-13)
    assert "move to the buses' shunts" in warnings


def test_bus_0_is_renumbered(tmp_path):
    grid = load(INPUTS / "plain.m")
    grid.bus.index -= 1
    grid.branch[["from_bus", "to_bus"]] -= 1
    grid.gen["bus"] -= 1
    grid.load["bus"] -= 1
    again, warnings = rewritten(grid, tmp_path)
    assert (again.bus.index.tolist(), again.gen.bus.tolist()) == ([6, 1, 2, 3, 4, 5], [6, 1, 3])
    assert "bus 0 is 6" in warnings


def test_what_the_format_cannot_hold_is_named(tmp_path):
    grid = load(INPUTS / "plain.m")
    grid.branch.loc[1, "limits_current"] = True
    grid.branch.loc[2, "rate_to_mva"] = 50
    grid.branch.loc[3, "x_asym_pu"] = 0.01
    grid.gen.loc[2, "q_per_p"] = 0.3
    grid.gen.loc[3, ["p_min_mw", "p_max_mw"]] = -10, 0
    again, warnings = rewritten(replace(grid, storage=make_table("storage", [1], gen=1), fused={9: 1}), tmp_path)
    for place in ("branch row 1", "branch row 2", "branch row 3", "gen row 1", "gen row 2", "gen row 3", "9 into 1"):
        assert place in warnings
    assert again.branch.rate_from_mva[2] == 50
    assert again.gen.q_per_p.isna().all()


def test_names_stay_text(tmp_path):
    grid = load(INPUTS / "plain.m")
    grid.bus["name"] = ["O'Neill", "'}; mpc.baseMVA = 1; {'", "a\nmpc.baseMVA = 1;", "007", "", "Süd %"]
    again, _ = rewritten(replace(grid, name="x\nunknown();"), tmp_path)
    assert again.bus.name.tolist() == [name.replace("\n", " ") for name in grid.bus.name]
    assert again.base_mva == 100


def test_the_file_name_must_suit_matlab(tmp_path):
    grid = load("case9")
    assert "Rename it to case_9_bus.m" in write_case(grid, tmp_path / "9-bus.m")[0]
    with pytest.raises(InputError, match="must end in .m"):
        write_case(grid, tmp_path / "case.json")
