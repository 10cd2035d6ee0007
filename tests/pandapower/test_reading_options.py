"""hold_angles and limit_set, through each function that reads a case."""

import inspect

import pandapower as pp
import pytest

import opfdist


def two_sources(pv_mw, degrees=0.0):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    for source, km, angle in (0, 10, 0.0), (2, 60, degrees):
        pp.create_ext_grid(net, source, va_degree=angle)
        pp.create_line(net, source, 1, km, "149-AL1/24-ST1A 110.0", max_loading_percent=100)
    pp.create_sgen(net, 1, pv_mw, controllable=False)
    return net


def test_a_source_that_leaves_its_angle_is_warned_of():
    net = two_sources(140)
    with pytest.warns(opfdist.InputWarning, match="external grid at bus 2 has left its angle"):
        assert opfdist.solve(net, "central").status == "optimal"
    assert opfdist.solve(net, "central", hold_angles=True).status == "infeasible"


def test_held_angles_give_the_flows_of_a_power_flow(tmp_path):
    net = two_sources(60, degrees=-2.0)
    pp.runpp(net, numba=False)
    expected = pytest.approx(net.res_ext_grid["p_mw"].tolist(), abs=1e-3)
    opfdist.split(net, tmp_path, regions=2, hold_angles=True)
    assert opfdist.solve(tmp_path).gen["p_mw"].tolist() == expected
    with pytest.raises(opfdist.InputError, match="hold_angles is for reading a case"):
        opfdist.solve(tmp_path, hold_angles=True)
    with pytest.warns(opfdist.InputWarning, match="has left its angle"):
        runs = opfdist.sweep(net, {"hold_angles": [False, True]}, "central")
    assert runs["hold_angles=True"].gen["p_mw"].tolist() == expected
    opfdist.runopp(net, hold_angles=True)
    assert net.res_ext_grid["p_mw"].tolist() == expected


@pytest.mark.parametrize(
    "name",
    [
        "load",
        "solve",
        "build_model",
        "split",
        "compare",
        "sweep",
        "coordination_value",
        "feasible_region",
        "runopp",
        "rundcopp",
    ],
)
def test_each_function_takes_them_by_keyword_only(name):
    parameters = inspect.signature(getattr(opfdist, name)).parameters
    assert parameters["limit_set"].kind == parameters["hold_angles"].kind == inspect.Parameter.KEYWORD_ONLY


def test_a_limit_set_for_another_format_gets_one_warning():
    with pytest.warns(opfdist.InputWarning, match="limit_set has no effect on case9. It is for CGMES") as caught:
        runs = opfdist.compare("case9", "central", model="dc", limit_set="winter")
    assert (len(caught), runs["central"].options["limit_set"]) == (1, "winter")
    with pytest.raises(opfdist.InputError, match="limit_set must be a name"):
        opfdist.load("case9", limit_set=3)
