"""The readers, the options and the command."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import opfdist
from opfdist.cli import main
from opfdist.formats.homes.batteries import read_batteries
from opfdist.formats.homes.net_load import read_net_load
from tests.households.reference import net_load

GRIDS = Path(__file__).parents[2] / "grids"
ENDS = [f"{minutes // 60 % 24}:{minutes % 60:02}" for minutes in range(30, 1441, 30)]


def ausgrid(tmp_path, rows, ends=ENDS):
    """Each row is (customer, category, date, kWh in the first half hour), and the later ones rise by 1 Wh each."""
    lines = [
        "Made-up half-hour data - for a test" + "," * 53,
        ",".join(["Customer", "Generator Capacity", "Postcode", "Consumption Category", "date", *ends, "Row Quality"]),
    ]
    for customer, category, date, first in rows:
        lines.append(
            f"{customer},1.5,2000,{category},{date},{','.join(f'{first + k / 1000:g}' for k in range(len(ends)))},"
        )
    path = tmp_path / "solar.csv"
    path.write_text("\r\n".join(lines))
    return path


@pytest.mark.parametrize("days", [("1/07/2011", "2/07/2011"), ("1-Jul-11", "2-Jul-11"), ("1/07/2011",)])
def test_ausgrid_layout(tmp_path, days):
    kinds = [(12, "GC", 0.5), (12, "CL", 0.2), (12, "GG", 0.1), (3, "GG", 0.4), (3.0, "GC", 0.3)]
    load = read_net_load(ausgrid(tmp_path, [(c, kind, day, kwh) for c, kind, kwh in kinds for day in days]))
    assert (load.homes, load.step_hours, len(load.times)) == (["12", "3"], 0.5, 48 * len(days))
    assert load.times[0] == pd.Timestamp("2011-07-01 00:00")
    assert load.kw[[0, 47]] == pytest.approx(np.array([[1.2, -0.2], [1.294, -0.2]]))


def test_a_missing_ausgrid_day_matters_only_where_it_is_used(tmp_path):
    rows = [(c, kind, f"{day}/07/2011", 0.3 * c) for c in (1, 2) for kind in ("GC", "CL") for day in (1, 2, 3)]
    path = ausgrid(tmp_path, [row for row in rows if row[:3] not in [(2, "GC", "3/07/2011"), (1, "CL", "2/07/2011")]])
    result = opfdist.households(path, steps=2, batteries=pd.DataFrame({"customer": [2.0]}))
    assert result.status == "optimal" and "a CL row is absent" in result.notes[0]
    with pytest.raises(opfdist.InputError, match="customer 2 are missing on 2011-07-03"):
        opfdist.households(path, start="2011-07-02 20:00", steps=1)


@pytest.mark.parametrize(
    ("rows", "ends", "cause"),
    [
        ([(1, "XX", "1/07/2011", 1)], ENDS, "row 3: the category 'XX'"),
        ([(1, "GC", "1/07/2011", 1)] * 2, ENDS, "row 4: customer 1 already has a GC row"),
        ([(1, "GC", "1/07/2011", 1)], ENDS[:47], "47 times of day"),
        ([(1, "GC", "1/07/2011", 1)], ["0:00", *ENDS[:47]], "half hour 1 is labelled 0:00"),
        ([(1, "GC", "41/07/2011", 1)], ENDS, "row 3: .* is not a date"),
    ],
)
def test_faults_in_ausgrid_layout(tmp_path, rows, ends, cause):
    with pytest.raises(opfdist.InputError, match=cause):
        read_net_load(ausgrid(tmp_path, rows, ends))


def test_a_spreadsheet_s_file(tmp_path):
    path = tmp_path / "net.csv"
    path.write_text("Street 4\n\nTime;Müller;=B\n13.01.2026 00:00;1,5;-0,25\n13.01.2026 01:00;2;0\n", "utf-16")
    load = read_net_load(path)
    assert (load.homes, load.step_hours, load.kw.tolist()) == (["Müller", "=B"], 1, [[1.5, -0.25], [2, 0]])


def test_battery_defaults_and_shorthands():
    table = pd.DataFrame({"House": ["C", "a"], "Capacity (kWh)": [0, 6], "power": [None, 3], "efficiency": [None, 0.9]})
    batteries = read_batteries(table, ["A", "B", "C"])
    assert batteries.capacity_kwh.tolist() == [6, 0, 0]
    assert [values[0] for values in vars(batteries).values()] == [6, 3, 3, 3, 0.99, 0.9, 0.9]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("home,capacity_kwh\nh0,2\nh1,-2", "row 3: capacity_kwh -2 of home h1 is negative"),
        ("home,charge_efficiency\nh0,1.2", "row 2: charge_efficiency 1.2 of home h0 is above 1"),
        ("home,efficiency\nh0,95", "efficiency 95 of home h0 is above 1"),
        ("home,retention\nh0,0", "retention 0 of home h0 is not above 0"),
        ("home,discharge_kw\nh0,-0.5", "discharge_kw -0.5 of home h0 is negative"),
        ("home,power_kw\nh0,0", "give capacity 0"),
        ("home,initial_kwh\nh0,3", "initial_kwh 3 of home h0 is above the capacity"),
        ("home,capacity_kwh,power_kw\nh0,2,", "row 2: the value of power_kw is missing"),
        ("home,capacity_kwh\nh0,", "row 2: capacity_kwh is empty"),
        ("home,power_kw,charge_kw\nh0,1,1", "give power_kw or charge_kw, not both"),
        ("home,capacity_kwh\nh9,2", "no home 'h9'"),
        ("home,capacity_kwh\nh0,2\nH0,3", "row 3: home H0 has a row already"),
        ("home,capacty_kwh\nh0,2", "Did you mean capacity_kwh"),
        ("home,capacity_kwh\nh0,0", "none of these homes has a battery"),
    ],
)
def test_faults_in_the_battery_table(tmp_path, text, cause):
    (path := tmp_path / "batteries.csv").write_text(text)
    with pytest.raises(opfdist.InputError, match=re.escape(cause)):
        opfdist.households(net_load(2, 47), batteries=path)


NET = net_load(2, 50)


@pytest.mark.parametrize(
    ("net", "options", "cause"),
    [
        (NET[:46], {}, "too short for 1 step with a horizon of 24. It has 46 times, and needs 47"),
        (NET, {"steps": 5}, "too short for 5 steps"),
        (NET[:9], {"forecast": NET}, "too short"),
        (NET.mask(NET.iloc[3, 1] == NET), {}, "row 4: the value of h1 is missing"),
        (NET.drop(NET.index[7]), {}, "leaves a gap"),
        (NET * 1e30, {}, "too large"),
        (NET.assign(Total=NET.sum(axis=1)), {}, "Total would count as a home"),
        (NET[[]], {}, "no column for a home"),
        (NET, {"forecast": NET[:40]}, "The forecast: the series is too short"),
        (NET, {"forecast": NET[30:]}, "no row for the first step"),
        (NET, {"forecast": NET[::2]}, "steps of 1 h"),
        (NET, {"forecast": NET[["h0"]]}, "has no home 'h1'"),
        (NET, {"forecast": NET.tz_localize("UTC")}, "UTC offsets"),
        (NET, {"start": "2026-03-01 02:00"}, "needs 23 earlier steps, and there are 4"),
        (NET, {"start": "2027-03-01"}, "no step at the start"),
        (NET, {"start": "soon"}, "is not a date"),
        (NET, {"homes": 3}, "has 2 homes"),
        (NET, {"batches": 3}, "batches must be at most"),
        (NET, {"seed": 1}, "seed is for the synthetic example"),
        (NET, {"horizon": 0}, "horizon must be a positive"),
        (NET, {"method": "interior-point"}, "Choose from aladin, admm, central"),
        (NET, {"mu": 1}, "mu has no effect"),
        (None, {"homes": 10**7}, "more than"),
    ],
)
def test_bad_input_names_its_cause(net, options, cause):
    with pytest.raises(opfdist.InputError, match=re.escape(cause)):
        opfdist.households(net, **options)


def test_start_and_homes_choose_a_part_of_the_data():
    net = net_load(4, 30).tz_localize("Etc/GMT-2")
    chosen = opfdist.households(net, horizon=4, steps=2, homes=3, start="2026-03-01 05:00")
    pd.testing.assert_frame_equal(chosen.homes, opfdist.households(net.iloc[7:, :3], horizon=4, steps=2).homes)


def test_the_command_writes_tables_and_plots(tmp_path, capsys):
    files = [str(GRIDS / "homes.csv"), "--batteries", str(GRIDS / "home_batteries.csv")]
    assert main(["households", *files, "--horizon", "6", "--steps", "3", "--json", "--out", str(tmp_path)]) == 0
    printed, saved = json.loads(capsys.readouterr().out), opfdist.load_result(tmp_path)
    assert (printed["status"], printed["homes"], printed["objective"]) == ("optimal", 6, saved.objective)
    assert printed["controlled"]["peak_kw"] == saved.fleet.demand_kw.max()
    assert len(pd.read_csv(tmp_path / "homes.csv")) == 18
    assert {"demand", "flattening", "charge", "moves", "rounds_by_step"} <= set(saved.plots())
    assert main(["households", "--homes", "3", "--steps", "2", "--max-iter", "1"]) == 1
    assert main(["households", *files, "--horizon", "60"]) == 2
    assert "too short" in capsys.readouterr().err


def test_compare_draws_the_convergence_of_both_methods(tmp_path):
    comparison = opfdist.compare(net_load(5, 15), horizon=8, operator_weight=2e3)
    assert {result.status for result in comparison.values()} == {"optimal"}
    figure = comparison.plot(save=tmp_path / "convergence.png")
    assert {"admm", "aladin"} <= {line.get_label() for ax in figure.axes for line in ax.lines}


def test_charging_and_discharging_at_once_gets_a_note_with_the_loss():
    """The batteries are full, so they can only fill the valley by wasting energy. All that they draw is lost."""
    net = pd.DataFrame({"a": [3, 3, 3, -3, -3, -3, -3]}, pd.date_range("2026", periods=7, freq="30min"))
    full = pd.DataFrame({"home": ["a"], "initial_kwh": 2, "retention": 1, "efficiency": 0.8})
    result = opfdist.households(net, "central", batteries=full, horizon=2, start="2026-01-01 01:30", steps=1)
    move = result.homes.iloc[0]
    assert move.stored_kwh == pytest.approx(2, abs=1e-6)
    assert f"in 1 of 1 step, in 1 home, which loses {(move.demand_kw - move.net_kw) / 2:.3g} kWh" in result.notes[-1]
    calm = opfdist.households(net * 0 + 1, "central", horizon=2, steps=1)
    assert not any("at once" in note for note in calm.notes)
