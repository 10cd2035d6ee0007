"""The equations on which outages are tested: the form's own Pyomo power flow, with a switch on each branch.

    in_service·(the form's flows) + its shunts = injection + share·response + j·q_change

`in_service`, `injection` and `share` are numbers. So an outage keeps the pattern of the intact grid, and with it the
derivative plan and the symbolic factor. Taps, DC lines and loads stay as they are in the intact state.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel

from opfdist.arrays import Array
from opfdist.cells.cell import Cell
from opfdist.cells.renewal import same
from opfdist.grid.network import Branches, Network
from opfdist.models.blocks import add_sets, add_variables
from opfdist.models.component import State
from opfdist.models.components.outage import Lost
from opfdist.models.forms.base import LOADING, Form
from opfdist.problem.evaluation import Plan
from opfdist.problem.extract import extract
from opfdist.problem.functions import Functions
from opfdist.problem.nlp import NOWHERE
from opfdist.problem.rows import Term, pick

_VOLTAGE_UNITS = {"va": 0.2, "vm": 0.02}  # a power counts in the size of its place
_KEPT = 6  # models. Most outages share one, but one that cuts off a bus, or takes a shunt or a circuit, has its own


class _SlopesOnly(Plan):
    """A plan with no second derivatives. A test looks for any point within the limits, so it needs no curvature."""

    @cached_property
    def second(self) -> Any:
        none = np.empty(0, int)
        return self.first._replace(pattern=(none, none), size=0, slots=[], extra=none)

    def both_derivatives(self) -> tuple[Array, Array]:
        return self.first_derivatives(), np.empty(0)


class OutageModel:
    """One network's power flow in numbers. Its variables have no bounds: each test sets its own."""

    def __init__(self, form: Form, network: Network, has_common_response: bool, has_ratings: bool) -> None:
        self._extraction = found = extract(_stated(form, network, has_common_response, has_ratings))
        sizes, gen_sizes = network.buses.size, network.sizes("gen")
        units = _VOLTAGE_UNITS | {"q_change": gen_sizes, "response": sizes.max() if has_common_response else gen_sizes}
        row_units = self.by_row({"p_balance": sizes, "q_balance": sizes}, 1.0)
        self.nlp = found.nlp.in_units(self._spread(units, 1.0)[: found.nlp.size], row_units)
        self.plan: Plan = _SlopesOnly(self.nlp)

    def _spread(self, by_name: Mapping[str, Any], default: float) -> Array:
        """Return the free variables, and then the fixed ones backwards, as `Extraction.columns` counts them."""
        found = self._extraction
        spread = np.full(len(found.columns), default)
        for name, span in found.variables.items():
            if name in by_name:
                spread[found.columns[span.positions]] = by_name[name]
        return spread

    def by_column(self, by_name: Mapping[str, Any], default: float = 0.0) -> Array:
        """Return the vector over the variables that has these values, in the solver's units."""
        return self._spread(by_name, default)[: self.nlp.size] / self.nlp.units

    def by_row(self, by_name: Mapping[str, Any], default: float = 0.0) -> Array:
        """Return the vector over the constraints that has these values."""
        found = self._extraction
        spread = np.full(found.nlp.row_count + 2, default)
        for name, span in found.constraints.items():
            if name in by_name:
                spread[found.rows[span.positions]] = by_name[name]
        return spread[:NOWHERE]

    def variables(self, x: Array, functions: Functions) -> dict[str, Array]:
        """Return a point's variables by name, in per unit and radians."""
        found, point = self._extraction, np.append(x * self.nlp.units, functions.nlp.fixed[::-1])
        return {name: point[found.columns[span.positions]] for name, span in found.variables.items()}

    def rows(self, name: str, values: Array) -> Array:
        """Return one constraint's entries of a vector over all constraints, in per unit."""
        found = self._extraction
        return np.append(values * self.nlp.row_units, [0.0, 0.0])[found.rows[found.constraints[name].positions]]

    def functions(self, numbers: Mapping[str, Array], **changes: Array) -> Functions:
        """Return the equations with these fixed variables, and with any other bounds or start."""
        fixed = self._spread(numbers, 0.0)[self.nlp.size :][::-1]
        return Functions(replace(self.nlp, fixed=fixed, **changes), self.plan)  # type: ignore[arg-type]


def _stated(form: Form, network: Network, has_common_response: bool, has_ratings: bool) -> Any:
    network = _unlimited(network, has_ratings)
    block, buses, branches, gens = ConcreteModel(), network.buses, network.branches, network.gens
    add_sets(block, network)

    def added(name: str, count: int, bound: float = 0.0) -> Any:
        add_variables(block, name, range(count), np.ones(count), -bound, bound)
        return block.component(name)

    owners = np.arange(len(gens)) * (not has_common_response)
    response = pick(added("response", 1 if has_common_response else len(gens), np.inf), owners)
    withdrawals = {"p": [Term(-pick(added("share", len(gens))) * response, gens.bus)]}
    if "q" in form.powers:
        withdrawals["q"] = [Term(-pick(added("q_change", len(gens), np.inf)), gens.bus)]
    for power in form.powers:
        withdrawals[power].append(Term(-pick(added(f"{power}_injection", len(buses))), np.arange(len(buses))))
        withdrawals[power] += form.add_powers(block, network, power)
    form.add_power_flow(block, network, withdrawals)

    in_service = pick(added("in_service", len(branches)))
    for rows in (block.component(f"{power}_balance") for power in form.powers):
        rows.terms = [
            Term(in_service * term.expression, term.rows)
            if term.rows is branches.from_bus or term.rows is branches.to_bus
            else term
            for term in rows.terms
        ]
    for quantity in form.quantities:
        if quantity.unit == LOADING and (rows := block.component(quantity.name)) is not None:
            rows.terms = [Term(in_service * term.expression, term.rows) for term in rows.terms]
    return block


def _unlimited(network: Network, has_ratings: bool) -> Network:
    """Free all voltages. With buses of no finite size no branch counts as a coupler, so that any of them can open."""
    wide, branches = np.full(len(network.buses), np.inf), network.branches
    buses = replace(network.buses, vm_min=-wide, vm_max=wide, va_reference=wide * np.nan, size=wide)
    if not has_ratings:
        unrated = np.full(len(branches), np.inf)
        branches = replace(branches, rate_from=unrated, rate_to=unrated)
    return replace(network, buses=buses, branches=branches)


@dataclass(frozen=True)
class _Kind:
    """All that a model depends on."""

    form: Form
    has_common_response: bool
    has_ratings: bool
    shunts: Array
    gen_buses: Array
    branches: Branches


class OutageModels:
    """Keeps a tester's last few models. They serve every pass, period and step in which the branches are the same."""

    def __init__(self) -> None:
        self._recent: list[tuple[_Kind, OutageModel]] = []

    def of(self, form: Form, network: Network, has_common_response: bool, has_ratings: bool) -> OutageModel:
        """`network` has the lost branches closed again."""
        kind = _Kind(form, has_common_response, has_ratings, network.buses.shunt, network.gens.bus, network.branches)
        found = next((entry for entry in self._recent if same(entry[0], kind)), None)
        if found is None:
            model = OutageModel(form, network, has_common_response, has_ratings)
            model.plan = next((other.plan for _, other in self._recent if other.plan.fits(model.nlp)), model.plan)
            found = kind, model
        self._recent = [found, *(entry for entry in self._recent if entry is not found)][:_KEPT]
        return found[1]


class AfterOutage:
    """The grid after one outage, before anything has responded."""

    def __init__(self, cell: Cell, intact: State, intact_branches: Branches, models: OutageModels) -> None:
        """`intact_branches` have their emergency ratings, and their taps where the intact state has them."""
        self.cell, self.has_q, self._models = cell, "q" in cell.form.powers, models
        self.start = start = _without_purchases(cell, intact)
        self.lost_power = float((intact.pg - start.pg).sum())
        self.network = network = cell.settled(start)
        gens, lost = network.gens, cell.component(Lost)
        self.can_regulate = (gens.q_min < gens.q_max) & np.isnan(gens.q_per_p) & self.has_q

        injection = np.zeros(len(network.buses), complex)
        for buses, power in (pair for part in cell.components for pair in part.injections(network, start)):
            np.add.at(injection, buses, power)
        is_open, is_lost = np.zeros((2, len(network.branches)), bool)
        is_open[network.find("branch", lost.open_branches)] = is_lost[network.find("branch", lost.branches)] = True
        self.numbers = {"va": start.va, "vm": start.vm, "in_service": ~is_open}
        self.numbers |= {"p_injection": injection.real, "q_injection": injection.imag}
        self._closed = replace(network, branches=_closed_again(network.branches, intact_branches, is_open, is_lost))

    def model(self, has_common_response: bool, has_ratings: bool) -> OutageModel:
        return self._models.of(self.cell.form, self._closed, has_common_response, has_ratings)

    def state(self, variables: Mapping[str, Array]) -> State:
        """Return the state that the variables of a model stand for."""
        start = self.start
        moved = {"va": variables["va"], "pg": start.pg + variables["share"] * variables["response"]}
        if self.has_q:
            moved |= {"vm": variables["vm"], "qg": start.qg + variables["q_change"]}
        return State(**vars(start) | moved)


def _closed_again(after: Branches, intact: Branches, is_open: Array, is_lost: Array) -> Branches:
    """A lost branch that stays closed carries nothing, so it may keep its rating, and the model its pattern."""
    columns = {column.name: getattr(after, column.name) for column in fields(Branches)}
    for name in ("z_from", "z_to", "shunt_from", "shunt_to", "rate_from", "rate_to"):
        columns[name] = np.where(is_lost if name.startswith("rate") else is_open, getattr(intact, name), columns[name])
    unlimited = np.full(len(after), np.inf)
    return Branches(**columns | {"angle_min": -unlimited, "angle_max": unlimited})


def _without_purchases(cell: Cell, intact: State) -> State:
    """Return a copy of the intact state that passes no soft limit, and in which lost equipment gives nothing."""
    state, gens = State(**{name: values.copy() for name, values in vars(intact).items()}), cell.actual.gens
    for quantity in (q for part in cell.components if part.is_soft for q in part.quantities if q.is_variable):
        getattr(state, quantity.name)[:] = 0.0
    is_blocked = np.isin(cell.network.dclines.id, cell.component(Lost).dclines)
    for quantity in (q for q in cell.quantities.values() if q.element == "dcline" and q.is_variable):
        getattr(state, quantity.name)[is_blocked] = 0.0
    state.pg, state.qg = np.clip(state.pg, gens.p_min, gens.p_max), np.clip(state.qg, gens.q_min, gens.q_max)
    return state
