from dataclasses import replace

import numpy as np
import pytest
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import opfdist
from opfdist import InputError
from opfdist.report.plots.graph_layout import layout
from opfdist.results.binding import binding_limits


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


def test_binding_limits_of_case30(solved):
    found = binding_limits(solved).groupby("limit")["element"].agg(list)
    assert found.to_dict() == {"Branch loading": ["branch 10, 6–8", "branch 35, 25–27"], "Highest voltage": ["bus 29"]}


def test_a_binding_angle_limit_is_found(inputs):
    assert binding_limits(opfdist.solve(inputs / "angle_limits.m", "central"))["limit"].str.contains("angle").any()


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
