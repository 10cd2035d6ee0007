"""runopp in a loop on one net: it notices every edit, repeats little work, and leaves nothing behind."""

import copy
import gc
import pickle
import warnings
import weakref

import numpy as np
import pandapower as pp
import pandas as pd
import psutil
import pytest
from pandapower.auxiliary import OPFNotConverged
from pandapower.control import Characteristic

from opfdist import InputError, rundcopp, runopp
from opfdist.applications.dropin import memory
from opfdist.cells.model import CellModel
from opfdist.formats.pandapower.conversion import NetOptions
from opfdist.formats.pandapower.schema import SCHEMA
from opfdist.grid.grid import COLUMNS
from tests.pandapower import nets


def converted(kept, net):
    """Return all that a conversion gives: its tables, notes and warnings, or its error."""
    with warnings.catch_warnings(record=True, action="always") as given:
        try:
            grid = kept.assemble(net, NetOptions()).grid
        except InputError as error:
            return str(error)
    tables = [repr(getattr(grid, table).to_dict("list")) for table in COLUMNS]
    return tables, grid.notes, [str(warning.message) for warning in given]


@pytest.mark.parametrize("build", [nets.flexible, nets.dc_line, nets.fixed_gens])
def test_an_edit_of_any_cell_gives_the_grid_of_a_fresh_reading(build):
    net, kept, random = build(), memory.NetMemory(), np.random.default_rng(0)
    cells = [(table, name) for table in SCHEMA if len(net.get(table, ())) for name in SCHEMA[table]]
    cells = [(table, name) for table, name in cells if name in net[table] and net[table][name].dtype.kind in "bf"]
    operating = [(table, name) for table, name in cells if name in memory.OPERATING_COLUMNS.get(table, ())]
    converted(kept, net)
    for table, name in [*random.permutation(operating)[:7], *random.permutation(cells)[:3]]:
        row = random.choice(net[table].index)
        old = net[table].at[row, name]
        net[table].at[row, name] = (
            not old if isinstance(old, np.bool_) else random.choice([1.1 * old + 0.1, -5, np.nan])
        )
        found = converted(kept, net)
        assert found == converted(memory.NetMemory(), net), (table, name)
        if isinstance(found, str):
            net[table].at[row, name] = old


def test_an_edit_inside_a_characteristic_is_noticed():
    net, kept = nets.transformers(), memory.NetMemory()
    curve = Characteristic(net, [-10, 10], [11.0, 13.0])
    net.trafo = net.trafo.drop(columns="tap_dependency_table")
    net.trafo = net.trafo.assign(tap_dependent_impedance=True, vk_percent_characteristic=curve.index)
    before = converted(kept, net)
    curve.y_vals[1] = 15.0
    assert before != converted(kept, net) == converted(memory.NetMemory(), net)


def scale(table, column, factor):
    def edit(net):
        net[table][column] *= factor

    return edit


def raise_a_slope_in_place(net):
    net.pwl_cost.points.iloc[0][-1][2] += 7


def change_a_line_type(net):
    pp.create_std_type(net, {"r_ohm_per_km": 0.2, "x_ohm_per_km": 0.3, "c_nf_per_km": 9, "max_i_ka": 1}, "other")
    pp.change_std_type(net, net.line.index[0], "other")


EDITS = [
    scale("load", "p_mw", 1.03),
    scale("load", "scaling", 0.7),
    scale("gen", "max_p_mw", 0.95),
    scale("line", "length_km", 1.1),
    raise_a_slope_in_place,
    change_a_line_type,
    lambda net: pp.create_load(net, net.bus.index[1], 2.0, controllable=False),
    lambda net: net.load.drop(net.load.index[0], inplace=True),
    lambda net: net.update(f_hz=60.0),
]


def cost(run, net, **options):
    try:
        return run(net, **options).objective
    except OPFNotConverged as error:
        return error.result.status


@pytest.mark.parametrize(("seed", "run"), [(0, runopp), (1, rundcopp)])
def test_after_any_edits_it_fills_in_the_results_of_a_fresh_solve(seed, run):
    net, random = nets.piecewise_costs(), np.random.default_rng(seed)
    run(net)
    for number in random.permutation(len(EDITS)):
        EDITS[number](net)
        options, fresh = {"objective": "losses"} if number == 1 and run is runopp else {}, copy.deepcopy(net)
        assert cost(run, net, **options) == pytest.approx(cost(run, fresh, **options), rel=1e-5), number
        for table in ("res_load", "res_gen", "res_ext_grid"):
            pd.testing.assert_series_equal(net[table].p_mw, fresh[table].p_mw, atol=0.05)


def test_a_step_builds_no_model_and_the_memory_dies_with_the_net(monkeypatch):
    net = nets.flexible()
    keys, first = list(net), runopp(net)
    monkeypatch.setattr(CellModel, "__init__", None)
    monkeypatch.setattr(memory, "assemble", None)
    net.load["p_mw"] *= 1.01
    second = runopp(net)
    assert second.iterations < first.iterations
    assert list(pickle.loads(pickle.dumps(net))) == [*keys, "res_cost"]
    kept = weakref.ref(memory._memories[id(net)][1])
    del net
    gc.collect()
    assert kept() is None


def test_few_nets_are_kept_and_no_worker():
    before, every = psutil.Process().children(), [nets.ring() for _ in range(memory.NETS_KEPT + 1)]
    for net in every:
        rundcopp(net)
    assert list(memory._memories) == list(map(id, every[1:]))
    for _ in range(2):
        rundcopp(every[0], regions=2, workers=2)
        assert psutil.Process().children() == before
