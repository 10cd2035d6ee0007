"""The form soc: its value, its cut and its refusals."""

from dataclasses import replace

import numpy as np
import pytest

import opfdist
from opfdist.grid.per_unit import to_network
from opfdist.models.forms import soc_pairs
from tests.bound.grids import rough_grid
from tests.core.random_grids import random_partition

DAY = {"profile": "grids/day.csv", "step": "6h", "ramp": "8%"}


def relaxed(case, method="aladin", **options):
    result = opfdist.solve(case, method, model="soc", workers=1, **options)
    assert result.status == "optimal", result.message
    return result


@pytest.mark.parametrize("method, error", [("aladin", 1e-5), ("interior-point", 1e-5), ("admm", 1e-3)])
def test_each_method_reaches_the_published_relaxation(method, error):
    result = relaxed("pglib_opf_case118_ieee", method, regions=4)
    assert result.objective == pytest.approx(96335.86, rel=error)
    assert "SOC model, 4 regions" in str(result)


@pytest.mark.parametrize("seed", range(5))
def test_the_cut_is_exact_with_taps_and_parallel_ties_both_ways(seed):
    grid = rough_grid(seed)
    whole, cut = relaxed(grid, "central"), relaxed(grid, partition=random_partition(grid, seed))
    assert cut.objective == pytest.approx(whole.objective, rel=1e-6)
    assert cut.violation < 1e-5


@pytest.mark.parametrize("seed", range(5))
def test_no_voltages_within_the_limits_are_cut_off(seed):
    random, network = np.random.default_rng(seed), to_network(rough_grid(seed))
    count, size = len(network.branches), len(network.buses)
    low, first = random.uniform(0, 1, size), random.uniform(-4, 4, count)
    buses = replace(network.buses, vm_min=low, vm_max=low + random.uniform(0, 0.5, size))
    branches = replace(network.branches, angle_min=first, angle_max=first + random.uniform(0, 4, count))
    network = replace(network, buses=buses, branches=branches)

    def between(lower, upper):
        return lower + (upper - lower) * random.uniform(-0.5, 1.5, (500, len(lower))).clip(0, 1)

    vm, sectors = between(buses.vm_min, buses.vm_max), soc_pairs.sectors_of(network)
    near, far = vm[:, branches.from_bus], vm[:, branches.to_bus]
    product = near * far * np.exp(1j * between(branches.angle_min, branches.angle_max))
    for axis, values in ((0, product.real), (np.pi / 2, product.imag)):
        lower, upper = soc_pairs.box(network, axis)
        assert (values >= lower - 1e-12).all() and (values <= upper + 1e-12).all()
    for a, b, c in soc_pairs.lifted_cuts(network):
        room = ((product * np.exp(-1j * sectors.middle)).real - a * near**2 - b * far**2 - c)[:, sectors.is_convex]
        assert room.min(axis=0) == pytest.approx(0, abs=1e-12)  # valid, and touched


@pytest.mark.parametrize(
    "case, options",
    [
        ("case30", DAY),
        ("grids/three_feeders.toml", {}),
        ("case14", {"objective": "losses"}),
        ("pglib_opf_case30_ieee", {"overload_cost": 5, "shed_cost": 1000}),
    ],
)
def test_it_combines_with_other_options_and_equals_the_bound(case, options):
    cut = relaxed(case, **options, **({} if "toml" in case else {"regions": 3}))
    bound = opfdist.solve(case, "central", bound=True, **options).extras["lower_bound"]
    assert cut.objective == pytest.approx(bound, rel=1e-5)


def test_an_exact_relaxation_has_the_ac_tables():
    ac, soc = opfdist.solve("case33bw", "central"), relaxed("case33bw", regions=3)
    for column in ("vm_pu", "va_degree", "lam_p"):
        assert soc.bus[column].to_numpy() == pytest.approx(ac.bus[column].to_numpy(), abs=1e-3)


def test_a_voltage_limit_is_priced_in_per_unit():
    grid = opfdist.load("case9")
    before = relaxed(grid, "central")
    limit = before.limits.query("limit == 'vm_max'").nlargest(1, "price").iloc[0]
    grid.bus.loc[limit["id"], "vm_max_pu"] += 1e-4
    assert limit["bound"] == pytest.approx(1.1)
    assert before.objective - relaxed(grid, "central").objective == pytest.approx(1e-4 * limit["price"], rel=0.1)


def test_a_warm_start_crosses_the_cut():
    cold = relaxed("case30", regions=3)
    assert relaxed("case30", regions=3, warm_start=relaxed("case30", "central")).iterations < cold.iterations


def test_build_model_returns_it():
    model = opfdist.build_model("case9", model="soc")
    assert len(model.w) == len(model.cone) == 9 and model.component("vm") is None


@pytest.mark.parametrize("options", [{"voltage_cost": 10}, {"control": "taps"}])
def test_what_needs_the_voltages_is_refused(options):
    with pytest.raises(opfdist.InputError, match=f"cannot carry {next(iter(options))}"):
        opfdist.solve("case14", model="soc", **options)
