"""CGMES and UCTE files that pypowsybl writes, and a power flow of them by pypowsybl and by opfdist."""

import io
import re
import zipfile
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pypowsybl
from pypowsybl import loadflow

import opfdist

BELGIUM = "micro_grid_be_network"  # with a three-winding transformer, a phase shifter and a remote voltage set-point
STATIONS = "four_substations_node_breaker_network"  # with switches, both kinds of DC line and a compensator
TIES = "eurostag_tutorial_example1_with_tie_lines_and_areas"


def shipped(name):
    return getattr(pypowsybl.network, f"create_{name}")()


def written(network, format, parameters=None):
    """Return the files by name."""
    with zipfile.ZipFile(network.save_to_binary_buffer(format, parameters)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


@cache
def cgmes(name, with_state=False):
    """Without what a shipped network remembers of its own files, the new ones need no boundary files."""
    remembered = r"(?s)<iidm:(?:property [^>]*/>|alias\b.*?</iidm:alias>|extension\b.*?</iidm:extension>)"
    original = shipped(name)
    network = pypowsybl.network.load_from_string("case.xiidm", re.sub(remembered, "", original.save_to_string("XIIDM")))
    border = network.get_boundary_lines().index  # pypowsybl's power flow has all of their shunts at the inner end
    if len(border):
        network.update_boundary_lines(id=list(border), g=[0.0] * len(border), b=[0.0] * len(border))
    units = original.get_generators()
    for slack in units.index[units["bus_id"].isin(original.get_extensions("slackTerminal")["bus_id"])]:
        network.create_extensions("referencePriorities", id=slack, priority=1)
    return {name: data for name, data in written(network, "CGMES").items() if with_state or "_SV" not in name}


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


@cache
def ucte():
    """Two countries with a tie, an exchange at the border, a coupler, a tap changer and a phase shifter."""

    def node(code, p=0, kind=0, kv=0, generated=0, limits=()):
        figures = (p, p / 4, -generated, 0, *limits)
        return f"{code} {'':12} 0 {kind} {f'{kv:.2f}' if kv else '':>6} " + " ".join(f"{x:7.1f}" for x in figures)

    def line(near, far, status=0, r=2, x=20, b=100):
        b = 0 if far.startswith("X") else b  # pypowsybl's power flow has all of it at the inner end
        return f"{near} {far} 1 {status} {r:6.2f} {x:6.2f} {b:8.2f} {9999 if status == 2 else 1500:6}"

    limits = (-50, -900, 500, -500)
    rows = ["##C 2007.05.01", "##N", "##ZFR", node("FNORD 11", 0, 3, 400, 400, limits), node("FNORD 21")]
    rows += [node("FSUD  11"), node("FSUD  12", 300), node("FEST  21", 150), "##ZBE"]
    rows += [node("BWEST 11", 0, 2, 395, 250, limits), node("BWEST 21", 120), "##ZXX"]
    rows += [node("XTIE  11"), node("XOUT  21", 60), "##L", line("FSUD  11", "FSUD  12", 2, 0, 0, 0)]
    pairs = (
        "FNORD 11,FSUD  11;FNORD 21,FEST  21;FSUD  11,XTIE  11;BWEST 11,XTIE  11;FEST  21,XOUT  21;BWEST 21,FEST  21"
    )
    rows += [line(*pair.split(",")) for pair in pairs.split(";")]
    rows += [
        "##T",
        *(f"{at}11 {at}21 1 0 400.0 225.0 500.0 0.5000 30.000 -4.00000 1.0000   1000" for at in ("FNORD ", "BWEST ")),
    ]
    rows += [
        "##R",
        "FNORD 11 FNORD 21 1 1.250  8   2",
        "BWEST 11 BWEST 21 1" + " " * 20 + "1.500 90.00 10  -3       ASYM",
    ]
    (text,) = written(pypowsybl.network.load_from_string("case.uct", "\n".join(rows) + "\n"), "UCTE").values()
    return text.decode()


def power_flow(network, slacks=()):
    """Return pypowsybl's complex voltages in per unit, with every tap, shunt and P at its set-point."""
    chosen = {"slackBusSelectionMode": "NAME", "slackBusesIds": ",".join(slacks), "newtonRaphsonConvEpsPerEq": "1e-10"}
    options = loadflow.Parameters(
        distributed_slack=False,
        use_reactive_limits=False,
        read_slack_bus=False,
        hvdc_ac_emulation=False,
        component_mode=loadflow.ComponentMode.ALL_CONNECTED,
        voltage_init_mode=loadflow.VoltageInitMode.DC_VALUES,
        provider_parameters=chosen,
    )
    assert all(part.status.name == "CONVERGED" for part in loadflow.run_ac(network, options))
    bus = network.get_buses()
    kv = bus["voltage_level_id"].map(network.get_voltage_levels()["nominal_v"])
    return bus["v_mag"] / kv * np.exp(1j * np.radians(bus["v_angle"]))


def voltage_error(grid, network, **options):
    """Return the largest difference between the complex voltages of the two power flows, in per unit."""
    rows = _rows(grid, network)
    expected = power_flow(network, rows.index[grid.bus["is_reference"][rows]])[rows.index].to_numpy()
    grid = replace(grid, notes=(), branch=grid.branch.assign(rate_from_mva=np.inf, rate_to_mva=np.inf))
    result = opfdist.solve(_at_set_points(grid, network, rows), "central", tol=1e-9, **options)
    assert result.status == "optimal", result.message
    ours = result.bus.set_index("bus").loc[rows]
    return np.abs(ours["vm_pu"].to_numpy() * np.exp(1j * np.radians(ours["va_degree"].to_numpy())) - expected).max()


def _at_set_points(grid, network, rows):
    """Leave the OPF no choice. The network says which units hold a voltage; their set-points are the Grid's own."""
    units = [network.get_generators, network.get_static_var_compensators, network.get_vsc_converter_stations]
    units = pd.concat([own for get in units if len(own := get(all_attributes=True).query("connected"))])
    holding = units[units["regulating"] & (units["regulation_mode"] == "VOLTAGE")]
    bus = grid.bus.assign(vm_min_pu=0.5, vm_max_pu=1.5, va_degree=0.0)
    held = rows[holding["regulated_bus_id"]].unique()
    bus.loc[held, "vm_min_pu"] = bus.loc[held, "vm_max_pu"] = bus.loc[held, "vm_pu"]
    gen, is_first = grid.gen.assign(pc1_mw=0.0, pc2_mw=0.0), ~grid.gen["bus"].duplicated()
    for limits, value, is_free in (
        (["p_min_mw", "p_max_mw"], "p_mw", bus["is_reference"][gen["bus"]].to_numpy()),
        (["q_min_mvar", "q_max_mvar"], "q_mvar", gen["bus"].isin(rows[holding["bus_id"]])),
    ):
        gen[limits] = np.where((is_first & is_free).to_numpy()[:, None], [-np.inf, np.inf], gen[[value, value]])
    dcline, converters = grid.dcline.copy(), network.get_vsc_converter_stations(all_attributes=True)
    names = network.get_hvdc_lines()["name"]
    for station in converters.itertuples():  # a generator beside one holds the voltage for it
        (line,) = dcline.index[dcline["name"] == names[station.hvdc_line_id]]
        end = "from" if dcline.at[line, "from_bus"] == rows[station.bus_id] else "to"
        dcline.loc[line, [f"q_{end}_min_mvar", f"q_{end}_max_mvar"]] = station.local_target_q
    return replace(grid, bus=bus, gen=gen, dcline=dcline)


def _rows(grid, network):
    """Return the Grid's bus for each of pypowsybl's, from the ends of the elements that have the same name."""
    found = {}
    branches = (network.get_lines(), network.get_2_windings_transformers(), network.get_3_windings_transformers())
    for table, given in zip(("line", "trafo", "trafo3w"), branches, strict=True):
        own = grid.branch[grid.branch["table"] == table]
        sides, ends = ("123", own["from_bus"]) if table == "trafo3w" else ("12", [*own["from_bus"], *own["to_bus"]])
        found |= dict(zip((node for side in sides for node in given[f"bus{side}_id"]), ends, strict=True))
    own = grid.branch[grid.branch["table"] == "border_line"]
    found |= dict(zip(network.get_boundary_lines()["bus_id"], own["from_bus"], strict=True))
    found.pop("", None)
    assert len(set(found.values())) == len(found) == len(network.get_buses())
    return pd.Series(found)
