"""The DC power flow: flow = (va_from − va_to − shift) / (x·tap), with no losses and shunt conductance as load."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.grid.network import Branches, Network
from opfdist.models.blocks import angle_limited, limit
from opfdist.models.component import State, constraint
from opfdist.models.couplers import Couplers
from opfdist.models.forms.base import LOADING, RATING, Form, Middles, RatedEnd, bought_share
from opfdist.models.regulation import take_regulation
from opfdist.problem.rows import Rows, Sums, Term, numbers, pick
from opfdist.problem.units import declare_units
from opfdist.words import listed

_FLOW_LIMITS = (
    "flow_limit",
    "flow_limit_back",
)  # the second exists only with an `overload`, which makes each one-sided


class Dc(Form):
    name, powers, tie_rows = "dc", ("p",), ("va", "p_tie")
    is_linear = has_tap_in_impedance = is_by_element = True
    bytes_an_element = 2_200
    quantities = (
        *Form.quantities,
        *(constraint(name, "branch", LOADING, "flow", limits=RATING) for name in _FLOW_LIMITS),
    )

    def require(self, network: Network, source: object) -> None:
        if (flat := network.branches.z_from.imag == 0).any():
            raise InputError(f"{source}: the DC model needs a reactance in branch {listed(network.branches.id[flat])}.")

    def add_power_flow(self, block: Any, network: Network, withdrawals: Mapping[str, list[Term]]) -> None:
        branches, every = network.branches, np.arange(len(network.branches))
        difference = pick(block.va, branches.from_bus) - pick(block.va, branches.to_bus)
        regulation = take_regulation(block)
        shift = numbers(branches.shift) + regulation.turn()
        angle = Couplers(network, regulation.is_regulated()).across(block, "va", difference - shift)
        flow = angle * numbers(1 / (branches.z_from.imag * branches.tap))
        if stretches := regulation.stretches():
            flow = flow / stretches[1]
        block.p_from = Sums(block.branches, Term(flow, every))
        block.p_to = Sums(block.branches, Term(-flow, every))
        block.p_balance = Rows(
            block.nodes,
            Term(flow, branches.from_bus),
            Term(-flow, branches.to_bus),
            Term(numbers(network.buses.shunt.real), np.arange(len(network.buses))),
            *withdrawals["p"],
        )
        declare_units(block.p_balance, network.buses.size)
        rate = np.minimum(branches.rate_from, branches.rate_to)
        rated, per_rate = np.isfinite(rate), numbers(1 / rate)
        if block.component("overload") is None:
            block.flow_limit = limit(network, rated, flow * per_rate, -1.0, 1.0)
        else:
            for name, way in zip(_FLOW_LIMITS, (flow, -flow), strict=True):
                block.add_component(name, limit(network, rated, (way - pick(block.overload)) * per_rate, -np.inf, 1.0))

        whole, half = angle_limited(network)
        block.angle_limit = limit(network, whole, difference, branches.angle_min, branches.angle_max)
        across_tie = 2 * difference - shift
        block.tie_angle_limit = limit(network, half, across_tie, branches.angle_min, branches.angle_max)

    def branch_flows(self, network: Network, state: State) -> Array:
        branches = network.branches
        angle = state.va[branches.from_bus] - state.va[branches.to_bus] - branches.shift
        return np.outer([1 + 0j, -1], angle / (branches.z_from.imag * branches.tap))

    def past_added_impedance(self, terminals: Array, added: Array, own_half: Array, export: Array, tap: Array) -> Array:
        return np.column_stack([terminals[:, 0], terminals[:, 1] - added.imag * tap * export.real])

    def rated_end(self, network: Network, at: int, state: State, row: str, value: float) -> RatedEnd:
        rate = float(min(network.branches.rate_from[at], network.branches.rate_to[at]))
        return RatedEnd(int(network.branches.from_bus[at]), rate, abs(value) + bought_share(state, at, rate), 1.0)

    def middles(self, ties: Branches, state: State, duals: Mapping[str, Array]) -> Middles:
        """Each half has the susceptance 2/(x·tap), and takes half of the flow limit's multiplier."""
        near, far = state.va[ties.from_bus] - ties.shift, state.va[ties.to_bus]
        susceptance = 2 / (ties.z_from.imag * ties.tap)
        congestion = (duals["flow_limit"] - duals["flow_limit_back"]) / np.minimum(ties.rate_from, ties.rate_to) / 2
        end_prices = state.lam_p[[ties.from_bus, ties.to_bus]]
        price = end_prices.mean(axis=0) + duals["angle_limit"] / susceptance
        va_price = susceptance * (end_prices[0] + congestion - price) + 2 * duals["angle_limit"]
        export = susceptance * (near - far) / 2 + 0j
        return Middles({"va": (near + far) / 2}, export, price + 0j, {"va": va_price}, halved=_FLOW_LIMITS)


FORM = Dc()
