"""Each fault in a study gets a message that names its place and its cause."""

import shutil
from contextlib import nullcontext

import pytest

import opfdist
from opfdist import InputError, InputWarning
from tests.studies.studies import INPUTS, small

HEAD = 'transmission = "case9"\n'
NORTH = '[[feeder]]\nname = "north"\ncase = "case33bw"\nat = 5\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + NORTH.replace("5", "99"), "feeder 'north': at: case9 has no bus 99. Its buses are 1 to 9."),
        (HEAD + NORTH + "pv = [{bus = 34, p_mw = 1}]", "feeder 'north': pv 1: case33bw has no bus 34"),
        (HEAD + NORTH + "load_scal = 2", "feeder 'north': there is no key 'load_scal'. Did you mean load_scale"),
        (HEAD + NORTH + "[[feeder.batery]]", "no key 'batery'. Did you mean battery?"),
        (HEAD + NORTH + "pv = [{bus = 3, pmw = 1}]", "feeder 'north', pv 1: there is no key 'pmw'. Did you mean p_mw"),
        (HEAD + NORTH + "transformer = {sn = 1}", "feeder 'north', transformer: there is no key 'sn'"),
        (HEAD + NORTH.replace("[feeder]", "[feeders]"), "no key 'feeders'. Did you mean feeder?"),
        (HEAD + NORTH + NORTH, "feeder 2: the name 'north' is a duplicate: feeder 1 has it already."),
        (HEAD + NORTH + "copies = 2\n" + NORTH.replace("north", "North-2"), "the name 'North-2' is a duplicate"),
        (HEAD + NORTH.replace("north", "transmission"), "duplicate: the transmission operator has it"),
        (HEAD + NORTH + "pv = [{bus=3, p_mw=1, name='a'}, {bus=4, p_mw=1, name='a'}]", "'a' is used twice"),
        (HEAD + NORTH.replace("at = 5", ""), "the key at is missing"),
        (HEAD + NORTH.replace("5", '"5"'), "at must be a transmission bus"),
        (HEAD + NORTH.replace("5", "[5, [6]]"), "at must be a transmission bus"),
        (HEAD + NORTH.replace("5", "[5, 6]") + "copies = 1", "at lists 2 buses, but copies is only 1"),
        (HEAD + NORTH.replace("5", "{2 = 5}"), "at names the substations 2, but those of case33bw are 1"),
        (HEAD + NORTH + "load_scale = nan", "load_scale must be a number of 0 or more, not nan"),
        (HEAD + NORTH + "copies = true", "copies must be a whole number"),
        (HEAD + NORTH + "pv = 0", "pv 1: this must be a table"),
        (HEAD + NORTH + "vm_min_pu = 1.2", "vm_min_pu (1.2) is above vm_max_pu (1.1)"),
        (HEAD + NORTH + "transformer = {vkr_percent = 12}", "vkr_percent (12) must be below its vk_percent (10)"),
        (HEAD + NORTH + "battery = [{bus=3, p_mw=1, e_mwh=1, e_final_mwh=2}]", "e_final_mwh is above e_mwh"),
        (HEAD + NORTH + "battery = [{bus=3, p_mw=1, e_mwh=1, cost=1, cost_quadratic=1}]", "not both"),
        (HEAD + NORTH.replace("case33bw", "case33bww"), "Did you mean case33bw"),
        (HEAD + NORTH.replace("case33bw", "study.toml"), "is a study that contains itself"),
        (HEAD + NORTH + "at = 6", "not valid TOML"),
        (HEAD + "version = 2\n" + NORTH, "has version 2, but this opfdist reads version 1"),
        (HEAD, "the study has no feeder"),
        (NORTH, "the key transmission is missing"),
    ],
)
def test_a_fault_is_named(tmp_path, text, message):
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(InputError) as error:
        opfdist.load(tmp_path / "study.toml")
    assert str(error.value).startswith(str(tmp_path / "study.toml"))
    assert message in str(error.value)


def test_python_gets_the_same_checks_at_once():
    study, north = small()
    with pytest.raises(InputError, match="Did you mean copies"):
        study.add_feeder("south", "case69", 7, copys=2)
    with pytest.raises(InputError, match="p_mw must be a number above 0, not -1"):
        north.add_pv(3, -1)
    with pytest.raises(InputError, match="duplicate"):
        study.add_feeder("north", "case69", 7)
    assert opfdist.load(study).operators == ["transmission", "north"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_are_found_beside_the_study_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "cases").mkdir()
    shutil.copy(INPUTS / "plain.m", tmp_path / "cases/own.m")
    text = "transmission = 'cases\\own.m'\n" + NORTH.replace("north", "Süd")
    text = text.replace("5", str(opfdist.load(INPUTS / "plain.m").bus.index[1]))
    (tmp_path / "study.toml").write_text(text, encoding, newline="\r\n")
    with pytest.warns(InputWarning, match="Windows-1252") if encoding == "cp1252" else nullcontext():
        assert opfdist.load(tmp_path / "study.toml").operators == ["transmission", "Süd"]
