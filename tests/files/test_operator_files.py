"""What pypowsybl drops or widens in CGMES and UCTE files, against the files' own figures."""

import re
import zipfile
from pathlib import Path

import numpy as np
import pytest

import opfdist
from opfdist import InputError, InputWarning
from opfdist.formats.exchange import read_content
from opfdist.formats.powsybl.reader import read_case
from tests.files.exchange_cases import BELGIUM, STATIONS, TIES, cgmes, zipped

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:pypowsybl")
FAULTS = Path(__file__).parents[1] / "data" / "faults"
MVA_PER_AMPERE = np.sqrt(3) * 0.4  # at 400 kV


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def unzipped(name):
    with zipfile.ZipFile(FAULTS / name) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def model(files, limit_set=None, **changes):
    """Read a CGMES model. A profile's change is a pattern and its replacement, or XML to add."""
    files = dict(files)
    for profile, change in changes.items():
        (name,) = [name for name in files if name.endswith(f"_{profile}.xml")]
        pattern, text = ("</rdf:RDF>", change + "</rdf:RDF>") if isinstance(change, str) else change
        changed, count = re.subn(pattern, text, files[name].decode(), flags=re.DOTALL)
        assert count
        files[name] = changed.encode()
    Path("case.zip").write_bytes(zipped(files))
    return read_case(read_content(Path("case.zip")), "case", "case.zip", limit_set)


def xml(kind, id, **values):
    """A value that starts with # is a reference. In a name, _ stands for a dot."""
    tags = {f"cim:{name.replace('_', '.')}": str(value) for name, value in values.items()}
    body = "".join(f'<{tag} rdf:resource="{v}"/>' if "#" in v else f"<{tag}>{v}</{tag}>" for tag, v in tags.items())
    return f'<cim:{kind} rdf:{"about" if "#" in id else "ID"}="{id}">{body}</cim:{kind}>'


def limits(terminal, permanent, *temporary):
    text = xml("OperationalLimitSet", "_set", IdentifiedObject_name="own", OperationalLimitSet_Terminal=f"#_{terminal}")
    for at, value in enumerate((permanent, *temporary)):
        duration = {"OperationalLimitType_acceptableDuration": 1200 // at} if at else {}
        text += xml("OperationalLimitType", f"_type{at}", IdentifiedObject_name="TATL" if at else "PATL", **duration)
        links = {
            "OperationalLimit_OperationalLimitSet": "#_set",
            "OperationalLimit_OperationalLimitType": f"#_type{at}",
        }
        text += xml("CurrentLimit", f"_limit{at}", CurrentLimit_value=value, **links)
    return text


def edited(name, before, after):
    text = (FAULTS / name).read_text()
    assert before in text
    Path("case.uct").write_text(text.replace(before, after))
    return "case.uct"


def test_the_lowest_set_of_ratings_holds_unless_one_is_named():
    result = opfdist.solve(FAULTS / "two_limit_sets.zip", costs=FAULTS / "costs_two.csv")
    assert result.status == "optimal" and result.objective == pytest.approx(20868, abs=1)
    files = unzipped("two_limit_sets.zip")
    assert model(files, "Winter").branch["rate_to_mva"].tolist() == pytest.approx([350 * MVA_PER_AMPERE])
    with pytest.raises(InputError, match="case.zip: .* called 'spring'. Its sets are: summer, winter"):
        model(files, "spring")


def test_the_temporary_rating_that_lasts_longest_holds_after_an_outage():
    (line,) = model(unzipped("shared_unit.zip"), EQ=limits("L_ACLS_T_2", 300, 400, 500)).branch.itertuples()
    assert (line.rate_from_mva, line.rate_emergency_mva, line.file_id) == (np.inf, np.inf, "L")
    assert np.array([line.rate_to_mva, line.rate_emergency_to_mva]) / MVA_PER_AMPERE == pytest.approx([300, 400])


@pytest.mark.parametrize(("name", "first", "both"), [("not_in_service.zip", 0, 200), ("shared_unit.zip", 100, 200)])
def test_machines_make_no_more_than_the_file_allows(name, first, both):
    result = opfdist.solve(FAULTS / name, costs=FAULTS / "costs_three.csv")
    output = result.gen.set_index("name")["p_mw"].reindex(["G1", "G2"]).fillna(0)
    assert result.status == "optimal" and [output["G1"], output.sum()] == pytest.approx([first, both], abs=0.01)


def test_a_line_or_a_whole_unit_may_be_out_of_service():
    files = unzipped("shared_unit.zip")
    assert not model(files, SSH=xml("Equipment", "#_L", Equipment_inService="false")).branch["in_service"].any()
    gen = model(files, SSH=xml("Equipment", "#_G1_GU", Equipment_inService="false")).gen
    assert gen["file_id"][gen["in_service"]].tolist() == ["G3"]


def test_a_breaker_with_a_rating_or_out_of_service_parts_its_buses():
    files, breaker = cgmes(STATIONS), "S1VL2_COUPLER"
    whole = model(files)
    rated = model(files, EQ=limits(f"{breaker}_SW_T_1", 500))
    assert rated.branch.iloc[-1][["table", "file_id"]].tolist() == ["switch", breaker]
    assert rated.branch["rate_from_mva"].iat[-1] == pytest.approx(500 * MVA_PER_AMPERE)
    with pytest.warns(InputWarning, match="No generator reaches 160 MW"):
        parted = model(files, SSH=xml("Equipment", f"#_{breaker}", Equipment_inService="false"))
    assert len(rated.fused) == len(parted.fused) == len(whole.fused) - 1 and len(parted.branch) == len(whole.branch)


def test_a_dc_line_follows_the_converter_that_controls_its_power():
    """The converter that holds the DC voltage claims to draw 50 MW, but the other one is set to draw 8."""

    def converter(name, control, target):
        kind = f"http://iec.ch/TC57/CIM100#VsPpccControlKind.{control}"
        return xml("VsConverter", f"#_{name}", VsConverter_pPccControl=kind, ACDCConverter_targetPpcc=target)

    files = cgmes(STATIONS)
    before = model(files).dcline.set_index("file_id").loc["HVDC1"]
    both = r"<cim:VsConverter .*</cim:VsConverter>", converter("VSC1", "udc", 50) + converter("VSC2", "pPcc", 8)
    after = model(files, SSH=both).dcline.set_index("file_id").loc["HVDC1"]
    assert (after["from_bus"], after["p_min_mw"], after["p_max_mw"]) == (before["to_bus"], 8, 8)


def test_a_dc_line_with_only_topological_nodes_is_kept():
    files, columns = cgmes(STATIONS), ["from_bus", "to_bus", "p_max_mw", "loss_mw"]
    expected = model(files).dcline.set_index("file_id")[columns]
    found = model(files, EQ=(r"<cim:DCBaseTerminal.DCNode [^>]*>", "")).dcline.set_index("file_id")[columns]
    assert found.loc[expected.index].to_numpy() == pytest.approx(expected.to_numpy(), abs=0.01)


def test_the_sv_file_has_its_own_taps_and_shows_where_the_magnetising_admittance_lies():
    files = cgmes(BELGIUM, with_state=True)
    grid, moved = model(files), model(files, SSH=(r"(?<=<cim:TapChanger.step>)\d+", "12"))
    assert (grid.branch["tap"] != moved.branch["tap"]).any()
    assert moved.stored_mismatch.mva == pytest.approx(grid.stored_mismatch.mva)
    trafo = grid.branch.query("table == 'trafo' and b_from_pu != 0")
    assert len(trafo) and (trafo["b_from_pu"] == trafo["b_to_pu"]).all()


def test_cgmes_lines_meet_at_their_boundary_point():
    """Nodes that no operator's own files declare are boundary points."""
    grid = model(cgmes(TIES), TP=(r"<cim:TopologicalNode [^>]*>\s*<[^>]*>[^<]*XNODE.*?</cim:TopologicalNode>", ""))
    points = grid.bus.index[grid.bus["is_internal"] & (grid.bus["file_id"] != "")]
    assert grid.branch["to_bus"].value_counts()[points].tolist() == [2, 2]
    assert grid.load["p_mw"][grid.load["in_service"]].sum() == 600


def solved(v2=398.0, mw_too_many=0.0):
    """Return SV objects for the model of two buses, from Ohm's law."""
    files = unzipped("two_limit_sets.zip")
    text = files["file_EQ.xml"].decode()
    ohms = complex(*(float(re.search(rf"ACLineSegment.{part}>([^<]+)", text)[1]) for part in "rx"))
    volts = np.array([401.123456, v2 * np.exp(-0.02j)])
    sent = volts * ((volts - volts[::-1]) / ohms).conj()
    nodes = re.findall(r'TopologicalNode rdf:ID="([^"]+)', files["file_TP.xml"].decode())
    (load,) = re.findall(r'Terminal rdf:ID="([^"]+_EC_T_1)', text)
    flows = {"_G1_SM_T_1": -sent[0], "_G2_SM_T_1": -sent[1] - 77, load: 77 + mw_too_many + 0j}
    objects = [
        xml("SvVoltage", f"_v{node}", SvVoltage_TopologicalNode=f"#{node}", SvVoltage_v=abs(v), SvVoltage_angle=angle)
        for node, v, angle in zip(nodes, volts, np.angle(volts, deg=True), strict=True)
    ] + [
        xml("SvPowerFlow", f"_f{end}", SvPowerFlow_Terminal=f"#{end}", SvPowerFlow_p=s.real, SvPowerFlow_q=s.imag)
        for end, s in flows.items()
    ]
    return model(files, SV=(r"(?<=</md:FullModel>).*(?=</rdf:RDF>)", "".join(objects)))


def test_the_grid_is_checked_against_the_sv_file():
    assert solved().stored_mismatch.mva < 1e-3
    assert solved(mw_too_many=30).stored_mismatch == (pytest.approx(30, abs=1e-3), 2, True)
    assert model(unzipped("shared_unit.zip")).stored_mismatch is None


def test_shunts_and_windings_keep_their_ids():
    grid = model(cgmes(BELGIUM))
    for bus in grid.bus.dropna(subset="shunts").itertuples():
        assert sum(shunt.bs_mvar for shunt in bus.shunts) == pytest.approx(bus.bs_mvar)
    assert sorted(shunt.name for shunts in grid.bus["shunts"].dropna() for shunt in shunts) == ["BE_S1", "BE_S2"]
    assert grid.branch.query("table == 'trafo3w'")[["index", "file_id"]].value_counts().tolist() == [3]


def test_ucte_limits_hold_as_stated():
    gen = opfdist.load(FAULTS / "fixed_unit.uct").gen.set_index("file_id")
    limits = gen[["p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar"]]
    assert limits.loc[["FBBBB 11", "XOUT  11"]].to_numpy().tolist() == [[100, 100, 0, 0], [10, 10, -10, 10]]
    beyond = opfdist.load(edited("fixed_unit.uct", "0.0  -400.0", "0.0  -950.0")).gen.set_index("file_id")
    assert beyond.at["FAAAA 11", "p_max_mw"] == 900


def test_a_ucte_coupler_keeps_its_rating():
    result = opfdist.solve(FAULTS / "rated_coupler.uct", costs=FAULTS / "costs_two.csv")
    assert result.status == "optimal"
    assert result.gen["p_mw"].iat[0] == pytest.approx(np.sqrt(3) * 380 * 1.1 * 0.2, abs=0.5)
    assert len(opfdist.load(edited("rated_coupler.uct", "    200", "")).fused) == 1


def test_the_load_at_an_x_node_counts_once():
    load = opfdist.load(FAULTS / "load_at_x_node.uct").load
    assert load["p_mw"][load["in_service"]].sum() == 650


def test_a_symmetrical_shifter_moves():
    options = {"model": "dc", "objective": "redispatch"}
    assert opfdist.solve(FAULTS / "symmetrical_shifter.uct", **options).objective > 300
    result = opfdist.solve(FAULTS / "symmetrical_shifter.uct", control="shifts", **options)
    assert result.status == "optimal" and result.objective == pytest.approx(0, abs=0.5)


def test_two_operators_files_are_joined():
    files = {path.name: path.read_bytes() for path in (FAULTS / "two_tsos").iterdir()}
    Path("both.zip").write_bytes(zipped(files))
    for case in (FAULTS / "two_tsos", "both.zip"):
        result = opfdist.solve(case, objective="losses")
        assert result.status == "optimal" and result.objective == pytest.approx(2.9147, abs=1e-3)
    for case in (FAULTS / "two_tsos", *(FAULTS / "two_tsos").iterdir()):
        bus = opfdist.load(case).bus
        assert bus["file_id"][bus["is_internal"]].tolist() == ["XPASS 11"]
    Path("unequal.zip").write_bytes(zipped(files | {"at.uct": files["at.uct"].replace(b" 200.0", b" 230.0")}))
    grid = opfdist.load("unequal.zip")
    assert grid.load["p_mw"].sum() == 700 and any("XPASS 11 by 30 MW" in note for note in grid.notes)
    Path("twice.zip").write_bytes(zipped(files | {"later.uct": files["at.uct"]}))
    with pytest.raises(InputError, match="later.uct: line 5: 'OALPE 11' is already in .*at.uct: line 5"):
        opfdist.load("twice.zip")


def test_a_ucte_file_that_is_cut_short_is_refused():
    """The format has no closing mark, so a cut between records shows only while some node lacks its branches."""
    text = (FAULTS / "symmetrical_shifter.uct").read_text()
    in_last_records = range(text.index("##T") + 5, text.index("##R") - 1), range(text.index("##R") + 5, len(text) - 1)
    for end in (*range(text.index("OALPE 12 LMEER") + 50, 0, -3), *in_last_records[0], *in_last_records[1]):
        Path("cut.uct").write_text(text[:end])
        with pytest.raises(InputError, match="cut.uct"):
            opfdist.load("cut.uct")


def test_ucte_blocks_that_are_left_out_are_named():
    with pytest.warns(InputWarning, match="##TT are left out.*OALPE 11 OALPE 12 1"):
        grid = opfdist.load(
            edited("symmetrical_shifter.uct", "SYMM\n", "SYMM\n##TT\nOALPE 11 OALPE 12 1\n##E\nAT SI 9\n")
        )
    assert any("##E" in note for note in grid.notes)
