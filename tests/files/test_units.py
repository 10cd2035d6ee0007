"""Units in headers and cells are converted or refused, in every table."""

import re

import numpy as np
import pandas as pd
import pytest

import opfdist
from opfdist.formats.homes.batteries import read_batteries
from opfdist.formats.homes.net_load import read_net_load
from opfdist.formats.periods.profile import read_profile
from opfdist.formats.periods.ramps import read_ramps
from opfdist.formats.periods.storage import add_storage
from opfdist.formats.tables.units import split_unit

CASE = opfdist.load("case9")


def homes(path):
    load = read_net_load(path)
    return load.homes, load.kw


def storage(path):
    grid = add_storage(CASE, path)
    return grid.storage.to_numpy(float), grid.gen[["p_min_mw", "p_max_mw", "q_max_mvar"]].to_numpy()


def profile(path):
    found = read_profile(path, CASE)
    return found.hours, found.load, found.p_max, found.price


def batteries(path):
    return vars(read_batteries(path, ["a", "b_kw"]))


def ramps(path):
    return vars(read_ramps(path, CASE))


def partition(path):
    return opfdist.solve(CASE, partition=path)


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "in.csv").write_text(text.replace("|", "\n"), "utf-8")
        return tmp_path / "in.csv"

    return write


@pytest.mark.parametrize(
    ("header", "name", "kind", "size"),
    [
        ("home 1 (W)", "home 1", "power", 1),
        ("home1_kWh", "home1", "energy", 1e3),
        ("Capacity in MWh", "Capacity", "energy", 1e6),
        ("Capacity / kWh", "Capacity", "energy", 1e3),
        ("a （kW）", "a", "power", 1e3),
        ("a [avg. W]", "a", "power", 1),
        ("a (kWh/30 min)", "a", "power", 2e3),
        ("Up (MW) per min", "Up", "power/time", 6e7),
        ("Loss per h (%)", "Loss", "share/time", 0.01),
        ("Loss (1/h)", "Loss", "/time", 1),
        ("price_ct_per_kwh", "price", "money/energy", 1e-5),
        ("kWh home 1", "kWh home 1", "energy", 1e3),
        ("a (0.1 kW)", "a", "unknown", 1),
        ("a (kWh/day)", "a", "unknown", 1),
    ],
)
def test_a_header_s_unit(header, name, kind, size):
    found, unit = split_unit(header)
    assert (found, unit.kind, unit.size) == (name, kind, pytest.approx(size))


@pytest.mark.parametrize("header", ["Smith (north)", "p_min", "Shaw", "Flat A", "h", "load (7)", "bus (-)", "Cooper H"])
def test_names_without_a_unit(header):
    assert split_unit(header) == (header, None)


HOMES = "time,a,b|00:00,0.47,-2|00:30,0.7,1"
PROFILE = "time,load|00:00,0.68|01:00,0.7"
STORAGE = "bus,capacity_mwh,power_mw"


@pytest.mark.parametrize(
    ("read", "text", "plain"),
    [
        (homes, "time,a (W),b [W]|00:00,470,-2000|00:30,700,1000", HOMES),
        (homes, "time,a_w,b_w|00:00,470,-2000|00:30,700,1000", HOMES),
        (homes, "time,a (kWh),b|00:00,0.235,-2|00:30,0.35,1", HOMES),
        (homes, "time,a,b|00:00,470 W,-2 kW|00:30,0.7,1", HOMES),
        (homes, "No,time,a,Remarks,b,Comment|0,00:00,0.47,away,-2,|1,00:30,0.7,,1,", HOMES),
        (homes, "Load in kW of homes with 5 kWh|,time,a,b|4,00:00,0.47,-2|7,00:30,0.7,1", HOMES),
        (batteries, "home,Capacity (Wh),initial %,power_w,Efficiency (%),Remarks|a,4000,25,700,90,new",
         "home,capacity_kwh,initial_kwh,power_kw,efficiency|a,4,1,0.7,0.9"),
        (batteries, "No,home,retention|1,b,98%", "home,retention|b_kw,0.98"),
        (storage, f"{STORAGE},Self discharge per h (%)|8,40,10,0.5", f"{STORAGE},self_discharge_per_h|8,40,10,0.005"),
        (storage, f"{STORAGE},Self discharge (%)|8,40,10,0.5", f"{STORAGE},self_discharge_per_h|8,40,10,0.005"),
        (storage, "bus,Capacity (kWh),power_kw,final (%),q_max_kvar,charge_efficiency (%)|8,700,200,100,50,95",
         f"{STORAGE},final_mwh,q_max_mvar,charge_efficiency|8,0.7,0.2,0.7,0.05,0.95"),
        (storage, f"{STORAGE},final_mwh,charge_efficiency,round_trip_efficiency|8,4,1,n/a,n/a,0.81",
         f"{STORAGE},round_trip_efficiency|8,4,1,0.81"),
        (ramps, "gen,up (MW/min),down (%),initial (kvar),initial (kW)|1,0.5,10,2000,30000",
         "gen,up,down,initial_mvar,initial_mw|1,30,25,2,30"),
        (ramps, "gen;up (%/h)|1;2,5|2;none|3;5 MW", "gen,up|1,6.25|2,inf|3,5"),
        (profile, "time,load|00:00,68%|01:00,70 %", PROFILE),
        (profile, "time,Load (%)|00:00,68|01:00,70%", PROFILE),
        (profile, "Load in %|time,load|1,68%|2,70%", PROFILE),
        (homes, f"Load in kW and batteries in kWh|{HOMES}", HOMES),
        (profile, "time,load|1,0.68|2,0.7", PROFILE),
        (profile, "Period,load|0,0.68|1,0.7", PROFILE),
        (profile, "period,time,load|1,00:00,0.68|2,01:00,0.7", PROFILE),
        (profile, "time (min),load|0,1|15,2", "time,load|00:00,1|00:15,2"),
        (profile, "hour,load|0,1|0.5,2", "time,load|00:00,1|00:30,2"),
        (profile, "time,load_7 (kW),gen_2 (%),load 5 %,price (ct/kWh),price_gen_3 ($)|1,500,50,90,4,7|2,0,1,80,5,8",
         "time,load_7_mw,gen_2,load_5,price,price_gen_3|00:00,0.5,0.5,0.9,40,7|01:00,0,0.01,0.8,50,8"),
    ],
)  # fmt: skip
def test_a_table_reads_as_its_plain_form(file, read, text, plain):
    np.testing.assert_equal(read(file(text)), read(file(plain)))


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (homes, "time,a (kVA)|00:00,1|00:30,1", "'a (kVA)' has the unit kVA, which does not fit: it takes kW"),
        (homes, "time,a (A),b (A)|00:00,1,1|00:30,1,1", "has the unit A"),
        (homes, "time,a (mW)|00:00,1|00:30,1", "has the unit mW"),
        (homes, "time,a|00:00,1|00:30,5%", "row 3: a '5%' has the unit %"),
        (homes, "Net load in W|time,a|00:00,1|00:30,1", "the unit W stands above the header"),
        (homes, ",kWh,kWh|time,a,b|00:00,1,1|00:30,1,1", "the unit kWh stands above the header"),
        (homes, "time,a (W),a (kWh)|00:00,1,1|00:30,1,1", "the home a has 2 columns"),
        (homes, "time,a,Total (W)|00:00,1,1|00:30,1,1", "would count as a home"),
        (homes, "time,hour,a|00:00,0,1|00:30,0,1", "would count as a home"),
        (batteries, "home,capacity (Ah)|a,100", "has the unit Ah"),
        (batteries, "home,retention (%/h)|a,99", "has the unit %/h"),
        (storage, "bus,capacity (MW),power_mw|8,4,1", "it takes MWh"),
        (storage, f"{STORAGE},self_discharge (%/day)|8,4,1,1", "has the unit %/day"),
        (storage, f"{STORAGE},charge_efficiency|8,4,1,n/a", "row 2: the value of charge_efficiency is missing"),
        (storage, f"{STORAGE},round_trip_efficiency|8,4,1,-", "the value of round_trip_efficiency is missing"),
        (storage, f"{STORAGE},self_discharge|8,4,1,#N/A", "'#N/A' is not a number"),
        (storage, f"{STORAGE},charge_mw|8,4,1,n/a", "row 2: the value of charge_mw is missing"),
        (ramps, "gen,up|1,5|2,n/a", "row 3: the value of up_mw_per_h is missing"),
        (ramps, "gen,up,down|1,5,-", "row 2: the value of down_mw_per_h is missing"),
        (ramps, "gen,up,initial_mw|1,5,#N/A", "row 2: the value of initial_mw is missing"),
        (ramps, "gen,initial_mvar|1,NaN", "row 2: the value of initial_mvar is missing"),
        (ramps, "gen,up,down (MWh)|1,5,5", "has the unit MWh"),
        (ramps, "gen,up,down (steps)|1,5,5", "Did you mean down_mw_per_h"),
        (profile, "Load in %|time,load|1,68|2,70", "the unit % stands above the header"),
        (profile, "time,price (%)|1,5|2,5", "has the unit %"),
        (profile, "time,load_7 (MWh)|1,5|2,5", "has the unit MWh"),
        (profile, "time,load|1,1|2,1|4,1", "row 4: period 4 follows 2"),
        (profile, "time (h),load|1,1|2,1|4,1|5,1", "row 4: time '4' leaves a gap"),
        (partition, "bus (%),region|1,1", "it takes no unit"),
    ],
)
def test_what_does_not_fit_is_refused(file, read, text, message):
    with pytest.raises(opfdist.InputError, match=re.escape(message)):
        read(file(text))


def test_an_empty_ramp_cell_keeps_the_case_s_limit(file):
    case = opfdist.load("case9")
    case.gen["ramp_mw_per_h"] = 7.0
    frame = pd.DataFrame({"gen": [1, 2], "up": [5, np.nan], "initial_mw": [np.nan, 30]})
    for source in (file("gen,up,initial_mw|1,5,|2,,30"), frame):
        limits = read_ramps(source, case)
        np.testing.assert_equal([limits.up_mw_per_h, limits.initial_mw], [[5, 7, 7], [np.nan, 30, np.nan]])


def test_what_is_assumed_gets_a_note(file):
    load = read_net_load(file("time,Flat N,Flat W,Smith (A)|00:00,1,2,3|00:30,1,2,3"))
    assert (load.homes, load.kw[0].tolist()) == (["Flat N", "Flat W", "Smith (A)"], [1, 2, 3])
    assert "Flat W is read as a name" in load.notes[0]
    load = read_net_load(pd.DataFrame({"Zeile": range(12), "a": 0.5}, pd.date_range("2026", periods=12, freq="h")))
    assert load.homes == ["a"] and "Zeile only counts the rows" in load.notes[0]
    assert "one hour" in read_profile(file("time,load|1,1|2,1"), CASE).notes[0]
    assert "counts as 1" in add_storage(CASE, file(f"{STORAGE},charge_efficiency|8,4,1,")).notes[-1]


def test_a_generator_s_name_may_end_in_a_unit(file):
    case = opfdist.load("case9")
    case.gen["name"] = ["Wind 250 MW", "Block W", ""]
    found = read_profile(file("time,Wind 250 MW,Block W (kW)|1,0.5,20000|2,1,30000"), case)
    assert found.p_max[0].tolist() == [125, 20, 270]
