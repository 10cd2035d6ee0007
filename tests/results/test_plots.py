from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import opfdist
from opfdist import InputError, InputWarning
from opfdist.report.plots.graph_layout import layout, placed


def drawn(subject, name, **options):
    ax = Figure().subplots()
    assert subject.plot(name, ax, **options) is ax.figure
    return ax


@pytest.mark.parametrize(("against", "column"), [("rounds", "iteration"), ("seconds",) * 2, ("floats", "floats_sent")])
def test_convergence_shows_the_history(compared, against, column):
    left, right = axes = Figure().subplots(1, 2)
    compared.plot(ax=axes, against=against)
    history, optimum = compared["aladin"].history, compared["central"].objective
    for ax, values in ((left, history["consensus"]), (right, abs(history["objective"] / optimum - 1))):
        line = next(line for line in ax.lines if line.get_label() == "aladin")
        assert ax.get_yscale() == "log"
        np.testing.assert_allclose(line.get_xydata(), np.column_stack([history[column], values]), atol=1e-15)


def test_the_grid_plots_show_the_tables(solved):
    for name, column in (("voltages", "vm_pu"), ("prices", "lam_p")):
        assert sorted(drawn(solved, name).collections[0].get_offsets()[:, 1]) == sorted(solved.bus[column])
    *lines, dots = drawn(solved, "map").collections
    assert all(isinstance(group, LineCollection) for group in lines)
    light, heavy, ties = (len(group.get_segments()) for group in lines)
    assert (light + heavy, ties) == (len(solved.branch), len(solved.ties))
    assert heavy == (solved.branch["loading_percent"] >= 90).sum() > 0
    assert len(np.unique(dots.get_facecolors(), axis=0)) == 3


@pytest.mark.parametrize(("kind", "mark"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("PDF", b"%PDF")])
def test_a_plot_is_saved_in_each_format(solved, tmp_path, kind, mark):
    solved.plot("loading", save=tmp_path / f"plot.{kind}")
    assert (tmp_path / f"plot.{kind}").read_bytes().startswith(mark)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"name": "voltage"}, "Did you mean voltages"),
        ({"against": "time"}, "rounds, seconds, floats"),
        ({"save": "plot.bmp"}, "saved as .png"),
        ({"name": "map", "time": "18:00"}, "has no times"),
        ({"ax": "left"}, "must be matplotlib axes"),
    ],
)
def test_bad_arguments(solved, options, message):
    with pytest.raises(InputError, match=message):
        solved.plot(**options)


def test_a_regions_name_is_not_read_as_mathematics(solved, tmp_path):
    bus = solved.bus.assign(region=solved.bus["region"].map({1: r"$\broken{$", 2: "_hidden", 3: "north"}))
    figure = replace(solved, tables=solved.tables | {"bus": bus}).plot("prices", save=tmp_path / "prices.png")
    assert {text.get_text() for text in figure.axes[0].get_legend().get_texts()} == {
        r"\$\broken{\$",
        "_hidden",
        "north",
    }


@pytest.mark.parametrize("time", ["2026-01-13 06:00", "13.01.2026 11:59", pd.Timestamp("2026-01-13 06:00"), 3, "3"])
def test_a_plot_shows_the_period_of_its_time(two_days, time):
    ax, bus = drawn(two_days, "prices", time=time), two_days.bus
    assert sorted(ax.collections[0].get_offsets()[:, 1]) == sorted(bus["lam_p"][bus["time"] == "2026-01-13 06:00"])
    assert ax.get_xlabel().endswith("at 2026-01-13 06:00")


def test_a_plot_against_time_shows_the_day(two_days):
    ax = drawn(two_days, "dispatch", time="06:00")  # which only the second day has
    assert ax.patches[-1].get_data().values.tolist() == two_days.period["load_mw"][2:].tolist()
    assert "2026-01-13" in ax.get_xlabel()
    assert "the most stressed period (2026-01-12 18:00)" in drawn(two_days, "voltages").get_xlabel()
    with pytest.warns(InputWarning, match="time has no effect on the plot consensus"):
        drawn(two_days, "consensus", time=0)


@pytest.mark.parametrize(
    ("time", "message"),
    [
        ("12:00", "needs a date too"),
        ("2026-01-14 00:00", "from 2026-01-12 12:00 to 2026-01-13 12:00"),
        ("2026-01-13 06:00+01:00", "without a UTC offset"),
        (5, "from 0 to 4"),
        *((wrong, "such as 18:00") for wrong in ("noon", "25:00", 1.5, True, pd.NaT)),
    ],
)
def test_a_time_that_names_no_period_is_refused(two_days, time, message):
    with pytest.raises(InputError, match=message):
        two_days.plot("map", time=time)


def test_a_scenarios_plot_says_which_it_shows(uncertain):
    ax, bus = drawn(uncertain, "prices"), uncertain.bus
    assert ax.get_title("right") == "The most probable scenario: usual"
    assert sorted(ax.collections[0].get_offsets()[:, 1]) == sorted(bus["lam_p"][bus["scenario"] == "usual"])


@pytest.mark.parametrize("form", ["geo", "json", "bus_geodata"])
def test_the_map_uses_a_nets_positions(form, tmp_path):
    import pandapower

    net, places = pandapower.create_empty_network(), [(500.0, 0.0), (900.0, 100.0), (600.0, 700.0)]
    buses = [pandapower.create_bus(net, 20, index=7 - at, geodata=place) for at, place in enumerate(places)]
    pandapower.create_ext_grid(net, 7)
    pandapower.create_load(net, 5, 1.0)
    pandapower.create_lines(net, buses[:-1], buses[1:], 1.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    if form == "bus_geodata":
        net.bus["geo"], net["bus_geodata"] = "somewhere", pd.DataFrame(places, buses, ["x", "y"])
    if form == "json":
        pandapower.to_json(net, str(net := tmp_path / "net.json"))
    result = opfdist.solve(net, "central", model="dc")
    wanted = np.array([places[7 - bus] for bus in result.bus["bus"]])
    np.testing.assert_allclose(drawn(result, "map").collections[-1].get_offsets(), wanted - wanted.mean(axis=0))


def test_degrees_are_projected_and_a_bus_without_a_position_lies_between_its_neighbours():
    chain = np.arange(2), np.arange(1, 3)
    found = placed(np.array([10 + 60j, np.nan, 12 + 60j]), *chain)
    np.testing.assert_allclose(found, [-0.5, 0, 0.5], atol=1e-6)  # at 60°, a degree of longitude is half as long
    assert placed(np.array([1j, np.nan, np.nan]), *chain) is None and placed(np.zeros(3, complex), *chain) is None


@pytest.mark.parametrize("size", [1, 2, 3, 40, 700])
@pytest.mark.parametrize("shape", ["islands", "tree", "star", "ring", "mesh"])
def test_any_graph_is_laid_out_with_its_nodes_apart(size, shape):
    random, nodes = np.random.default_rng(size), np.arange(size)
    near, far = {
        "islands": (nodes[: size // 2], nodes[: size // 2] // 4 * 4),
        "tree": (nodes, (random.random(size) * nodes).astype(int)),
        "star": (nodes, 0 * nodes),
        "ring": (nodes, np.roll(nodes, 1)),
        "mesh": (np.tile(nodes, 2), np.maximum(np.append(nodes - 1, nodes - 25), 0)),
    }[shape]
    position = layout(size, near, far)
    assert np.isfinite(position).all()
    assert len(np.unique(position.round(4))) == size
    if size > 100 and shape in ("ring", "mesh"):
        assert (
            np.abs(position[near] - position[far]).mean() < 0.2 * np.abs(position - random.permutation(position)).mean()
        )
