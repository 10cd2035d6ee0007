"""The terminal and the report give the answer first, with units, and as totals over the run."""

import re
from dataclasses import replace
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import opfdist
from opfdist.report import panels
from opfdist.report.answer import breakdown, limits, set_points
from opfdist.report.answer.run import options_that_apply
from opfdist.report.page import write_figures
from opfdist.report.text import amounts, in_lines

GRIDS = Path(__file__).parents[2] / "grids"


def rows_of(listing):
    headings, rows, _ = listing.texts(len(listing))
    return [dict(zip(headings, row, strict=True)) for row in rows]


def number(text):
    return float(text.replace(",", ""))


def line_of(result, label):
    (line,) = (line for line in str(result).splitlines() if line.startswith(f"  {label}  "))
    return line.removeprefix(f"  {label}").strip()


def report_of(result, folder):
    write_figures(result, folder)
    return (folder / "report.html").read_text("utf-8")


@pytest.fixture(scope="module")
def study():
    half_hours = pd.DataFrame({"time": ["12:00", "12:30", "13:00"], "load": [0.8, 1.0, 0.9]})
    return opfdist.solve(GRIDS / "three_feeders.toml", "central", model="dc", profile=half_hours)


def test_a_report_opens_with_the_answer_and_ends_with_one_figure_of_convergence(solved, tmp_path):
    report = report_of(solved, tmp_path)
    sections = ["What to do: set-points", "What binds", "Map and plots", "Further tables", "The run", "Convergence"]
    assert re.findall("<h2>(.*?)</h2>", report) == sections
    assert re.findall('alt="(.*?)"', report) == ["map", "voltages", "prices", "loading", "convergence"]
    assert report.index("576.89") < report.index("<h2>")  # MATPOWER's cost


def test_the_set_points_and_prices_of_case30_are_matpowers(solved):
    units = {row["Unit"]: number(row["P (MW)"]) for row in rows_of(set_points.set_points(solved))}
    assert list(units.items())[:3] == [("gen 2", 55.40), ("gen 1", 41.54), ("gen 4", 39.91)]
    found = {
        (row["Element"], row["Limit"], row["per"]): number(row["Price"]) for row in rows_of(limits.binding(solved))
    }
    assert found == {
        ("branch 10 (6–8)", "rating 32 MVA", "MVA"): pytest.approx(2.387, abs=2e-3),
        ("bus 29", "max voltage 1.05 pu", "0.01 pu"): pytest.approx(0.298, abs=2e-3),
        ("branch 35 (25–27)", "rating 16 MVA", "MVA"): pytest.approx(0.024, abs=2e-3),
    }


def test_several_periods_are_summed(two_days, solved):
    assert line_of(solved, "cost").endswith(" per hour") and line_of(solved, "losses") == "2.860 MW"
    assert line_of(two_days, "cost").endswith(" over 30 h")
    assert line_of(two_days, "load") == f"{315 * 4.3 * 6:,.0f} MWh"
    energy = sum(number(row["Energy (MWh)"]) for row in rows_of(set_points.set_points(two_days)))
    assert energy == pytest.approx(315 * 4.3 * 6 + number(line_of(two_days, "losses").removesuffix(" MWh")), abs=2)


def test_one_period_has_no_energy(tmp_path):
    result = opfdist.solve("case14", "central", objective="losses", control="taps")
    assert "MWh" not in str(result) and "MWh" not in panels.answer(result, {})
    assert [row["Control"] for row in rows_of(set_points.positions(result))] == ["branch 8", "branch 9", "branch 10"]


def test_the_operators_totals_add_up_to_the_cost(study):
    stored = replace(study, tables={name: rows for name, rows in study.tables.items() if name != "settlement"})
    for result in (study, stored):
        rows = rows_of(breakdown.operators(result))
        assert sum(number(row["Total"]) for row in rows) == pytest.approx(study.objective, rel=1e-4)
        drawn = study.interfaces.query("operator == 'north'")["p_mw"].sum() / 2
        assert number(rows[1]["Import (MWh)"]) == pytest.approx(drawn, abs=5e-3)


def test_each_operator_sees_its_own_units(study):
    sections = dict(re.findall("<summary>(.*?)</summary>(.*?)</details>", panels.by_operator(study), re.S))
    assert list(sections) == study.settlement["operator"].tolist()
    top = study.settlement["operator"][0]
    assert f"import from {top}" in sections["north"] and "import from south" not in sections["north"]
    assert "import from south" in sections[top]


def test_the_gravest_outage_comes_first():
    result = opfdist.solve("pglib_opf_case5_pjm", "central", model="dc", outages="n-1", shed_cost=1000)
    rows, insecure = rows_of(breakdown.outages(result)), result.extras["insecure"]
    assert insecure and [row["Status"] == "insecure" for row in rows] == [at < insecure for at in range(11)]
    assert line_of(result, "secure after") == f"{11 - insecure} of 11 outages"
    assert any(row["When"].startswith("after ") for row in rows_of(limits.binding(result)))


def test_scenarios_open_with_the_plan(uncertain):
    html = panels.answer(uncertain, {})
    assert re.findall("<h2>(.*?)</h2>", html)[0] == "What to do: plan" and "most probable scenario, usual" in html
    assert [row["Scenario"] for row in rows_of(breakdown.scenarios(uncertain))] == ["usual", "low"]
    assert line_of(uncertain, "cost").endswith("per hour, expected")


def test_a_fleet_says_what_it_assumed_and_lost():
    result = opfdist.households(GRIDS / "homes.csv", horizon=4, steps=3)
    text, moves = " ".join(str(result).split()), result.homes
    assert "6 in 6 homes, assumed (see --batteries): 2 kWh, 0.5 kW, 50 % full" in text
    assert "2030-01-01 01:30 to 2030-01-01 03:00" in text and "not money" in line_of(result, "objective")
    before = np.append(np.ones(6), moves["stored_kwh"][:-6])
    lost = 0.01 * before.sum() + 0.5 * 0.05 * (moves["charge_kw"] - moves["discharge_kw"]).sum()
    assert result.extras["energy_lost_kwh"] == pytest.approx(lost, rel=1e-6)
    assert number(line_of(result, "energy lost").split()[0]) == pytest.approx(lost, rel=1e-3)


def test_only_what_applies_is_shown(two_days, solved):
    given = replace(two_days, options=two_days.options | {"rho": 3.0, "time_blocks": 2, "shed_cost": 10.0})
    assert dict(options_that_apply(given)).keys() == {"profile", "shed cost", "tol", "max iter"}
    tuned = replace(solved, method="aladin", options=solved.options | {"rho": 3.0})
    assert dict(options_that_apply(tuned))["rho"] == "3"
    assert "consensus" in str(solved) and "consensus" not in str(two_days) and "floats" not in str(two_days)


def test_a_long_diagnosis_is_broken_into_lines():
    items = [f"the voltage of bus {bus} is 0.9312 pu, below its limit of 0.95 pu" for bus in (4, 5)]
    message = f"No dispatch meets every limit. The nearest breaks 2 limits: {'; '.join(items)}. {'Say so ' * 20}"
    lines = in_lines("nine: infeasible.", message).splitlines()
    assert lines[:4] == [
        "nine: infeasible. No dispatch meets every limit.",
        "  The nearest breaks 2 limits:",
        f"    {items[0]};",
        f"    {items[1]}.",
    ]
    assert max(map(len, lines)) <= 100 and " ".join(lines).split()[2:] == message.split()


def test_a_column_keeps_small_units_and_drops_noise():
    assert amounts(np.array([163.0, 0.0213, 0.0302, -1e-8, np.nan])) == ["163.000", "0.021", "0.030", "0.000", ""]


def test_a_sweep_names_the_best_run(compared):
    runs = {"rho=1": replace(compared["aladin"], iterations=9), "rho=2": replace(compared["aladin"], iterations=4)}
    runs["rho=3"] = replace(compared["aladin"], iterations=2, status="failed")
    text = unescape(re.sub("<[^>]*>", " ", opfdist.Comparison(runs)._repr_html_()))
    assert re.search(r"Fewest rounds +4 +rho=2 ", text)


def test_a_years_report_stays_under_3_mb(two_days, tmp_path):
    """The year is five solved periods, repeated with noise."""
    random, times = np.random.default_rng(0), pd.date_range("2026-01-01", periods=8760, freq="h")

    def year(rows):
        each = len(rows) // 5
        rows = pd.concat([rows] * (8760 // 5), ignore_index=True).assign(time=times.repeat(each))
        noisy = rows.columns.intersection(["p_mw", "lam_p", "load_mw", "ramp_mw_per_h"])
        return rows.assign(**{name: rows[name] * random.uniform(0.7, 1.3, len(rows)) for name in noisy})

    tables = two_days.tables | {name: year(two_days.tables[name]) for name in ("bus", "gen", "branch", "period")}
    result = replace(two_days, tables=tables, extras=two_days.extras | {"periods": 8760, "step_hours": 1.0})
    report = report_of(result, tmp_path)
    assert "over 8,760 h" in report and 'alt="ramps"' in report and len(report.encode()) < 3e6


@pytest.mark.parametrize("name", ["result", "periods/result"])
def test_a_result_of_version_1_still_shows_what_binds(name):
    stored = opfdist.load_result(Path(__file__).parents[1] / "data/stored/v1" / name)
    assert "limits" not in stored.tables
    shown = panels.answer(stored, {})
    assert "What binds" in shown
    assert "Highest voltage" in shown
