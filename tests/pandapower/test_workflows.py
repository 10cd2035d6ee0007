"""Nets as pandapower's own functions leave them, and runopp inside pandapower's loops."""

from functools import partial

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.contingency import run_contingency
from pandapower.control import Characteristic, ConstControl, DiscreteTapControl, SplineCharacteristic, run_control
from pandapower.converter.matpower import to_mpc
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import opfdist
from opfdist import InputError, InputWarning
from tests.pandapower import nets

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
central = partial(opfdist.runopp, method="central")


def substation():
    net = pp.create_empty_network()
    for vn_kv in 110, 20, 20:
        nets.bus(net, vn_kv)
    pp.create_ext_grid(net, 0, min_p_mw=-99, max_p_mw=99, min_q_mvar=-99, max_q_mvar=99)
    taps = {"side": "hv", "neutral": 0, "min": -9, "max": 9, "pos": 0, "step_percent": 1.5, "changer_type": "Ratio"}
    taps = {f"tap_{name}": value for name, value in taps.items()}
    pp.create_transformer_from_parameters(net, 0, 1, 25, 110, 20, 0.3, 12, 40, 0.2, **taps)
    pp.create_line_from_parameters(net, 1, 2, 1, 0.2, 0.1, 0, 0.8, max_loading_percent=100)
    pp.create_load(net, 2, 12, 5)
    pp.create_sgen(net, 2, 0, **nets.limits(0, 5, 0))
    pp.create_poly_cost(net, 0, "sgen", 20)
    pp.create_poly_cost(net, 0, "ext_grid", 30)
    return net


def time_series(net, run):
    ConstControl(net, "load", "p_mw", [0], data_source=DFData(pd.DataFrame({"a": [8.0, 14.0]})), profile_name=["a"])
    writer = OutputWriter(net, output_path=None, log_variables=[("res_ext_grid", "p_mw")])
    run_timeseries(net, range(2), run=run, verbose=False, progress_function=lambda *args, **kwargs: None)
    return writer.output["res_ext_grid.p_mw"][0].tolist()


def control_loop(net, run):
    DiscreteTapControl(net, 0, 1.0, 1.02)
    run_control(net, run=run, continue_on_divergence=True, check_each_level=False)
    return net.trafo.tap_pos[0], net.res_cost


def contingency(net, run):
    net.trafo["max_loading_percent"] = 100.0
    pp.create_line_from_parameters(net, 1, 2, 2, 0.2, 0.1, 0, 0.8, max_loading_percent=100)
    found = run_contingency(net, {"line": {"index": [0]}}, contingency_evaluation_function=run, raise_errors=True)
    return found["bus"]["min_vm_pu"].tolist()


def added_sgen(net, run):
    net.sgen["reactive_capability_curve"] = np.nan
    pp.create_poly_cost(net, pp.create_sgen(net, 1, 0, **nets.limits(0, 1, 0)), "sgen", 10)
    run(net)
    return net.res_cost


def false_for_none(net, run):
    net.trafo["tap_side"], net.trafo["tap_pos"] = pd.Series([False], dtype=object), 2
    run(net)
    return net.res_cost, net.res_bus.vm_pu[2]


@pytest.mark.parametrize("job", [time_series, control_loop, contingency, added_sgen, false_for_none])
@pytest.mark.filterwarnings("error::opfdist.InputWarning")
def test_the_outcome_is_that_of_pandapowers_runopp(job):
    assert job(substation(), central) == pytest.approx(job(substation(), pp.runopp), rel=1e-5)


def test_a_file_from_to_mpc_keeps_iron_losses_and_asymmetric_branches(tmp_path):
    net = substation()
    pp.create_line_from_parameters(net, 1, 2, 1, 0.2, 0.1, 0, 0.8, g_us_per_km=900, in_service=False)
    ends = {"rtf_pu": 0.03, "xtf_pu": 0.05, "gf_pu": 0.002, "gt_pu": 0.005, "bf_pu": 0.01, "bt_pu": 0.04}
    pp.create_impedance(net, 1, 2, 0.02, 0.04, 10, **ends)
    case = to_mpc(net, str(tmp_path / "net.mat"), init="flat", mode="opf")["mpc"]
    pp.runopp(net, **nets.TIGHT)
    for given in tmp_path / "net.mat", case:
        result = opfdist.solve(given, "central")
        assert (result.objective, result.notes) == (pytest.approx(net.res_cost, rel=1e-6), ())
        np.testing.assert_allclose(result.bus.vm_pu, net.res_bus.vm_pu, atol=1e-6)


@pytest.mark.filterwarnings("error::opfdist.InputWarning")
def test_units_that_create_sgen_made_controllable_get_a_warning():
    net = substation()
    pp.create_sgen(net, 1, 2.0)
    net.sgen["controllable"] = [True, np.nan]
    assert len(opfdist.load(net).gen) == 2
    pp.create_sgen(net, 2, 0, **nets.limits(0, 1, 0))
    with pytest.warns(InputWarning, match="sgen 1: controllable with no limit on P.*create_sgen"):
        assert "create_sgen" in opfdist.load(net).notes[0]


@pytest.mark.parametrize(("table", "index"), [("line", 0), ("bus", 2)])
def test_an_outage_that_cuts_off_load_gets_a_warning_with_its_mw(table, index):
    net = substation()
    pp.create_load(net, 1, 3)
    pp.create_load(net, 2, 7, in_service=False)
    pp.create_load(net, 2, 1.5, **nets.limits(0, 2, 0))
    net.load.loc[0, "scaling"] = 0.5
    net[table].loc[index, "in_service"] = False
    with pytest.warns(InputWarning, match="load 0, 3: cut off from every slack, so 7.5 MW is not served"):
        central(net)
    assert net.res_load.p_mw.tolist() == [0, 3, 0, 0]


def with_curve(build, table, voltage, curve):
    """Return a net whose first transformer has a tap-dependent impedance in pandapower 2's form."""
    net = build()
    rows = net[table] = net[table].drop(columns="tap_dependency_table", errors="ignore")
    index = curve(net, np.array([-9, 0, 1, 9]), rows[voltage][0] * pd.Series([0.7, 1, 1.2, 1.4])).index
    rows["tap_dependent_impedance"] = rows.index == 0
    rows.loc[0, ["tap_pos", f"{voltage}_characteristic"]] = 2, index
    return net


@pytest.mark.parametrize(
    "arguments",
    [
        (substation, "trafo", "vk_percent", Characteristic),
        (substation, "trafo", "vkr_percent", partial(SplineCharacteristic, interpolator_kind="Pchip")),
        (substation, "trafo", "vk_percent", partial(SplineCharacteristic, kind="cubic", fill_value=(1, 2))),
        (nets.three_winding, "trafo3w", "vk_hv_percent", SplineCharacteristic),
    ],
)
def test_a_tap_dependent_impedance_is_that_of_runpp(tmp_path, arguments):
    net = with_curve(*arguments)
    pp.to_json(net, str(tmp_path / "net.json"))
    pd.testing.assert_frame_equal(opfdist.load(tmp_path / "net.json").branch, opfdist.load(net).branch)
    central(net)
    assert nets.voltage_gap(net, nets.power_flow_at_set_points(net)) < 1e-6


@pytest.mark.parametrize(("curve", "message"), [(5, "names no curve"), (np.nan, "needs a curve")])
def test_a_missing_curve_is_named(curve, message):
    net = with_curve(substation, "trafo", "vk_percent", Characteristic)
    net.trafo["vk_percent_characteristic"] = curve
    with pytest.raises(InputError, match=f"trafo 0: .*{message}"):
        opfdist.load(net)
