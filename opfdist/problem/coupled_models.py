"""Reads a user's Pyomo models and the linear relations between them into a separable problem."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Block, ComponentUID, Constraint, Objective, Suffix, Var, quicksum, value
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr.relational_expr import RelationalExpression
from pyomo.core.expr.visitor import identify_variables
from pyomo.repn import generate_standard_repn

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.problem.components import active_constraints, evaluate, own_variables, require_known, simplify
from opfdist.problem.extract import naming
from opfdist.problem.local import Entries, Solution
from opfdist.problem.separable import SeparableProblem, Subproblem

_ROUNDING = 1e-9


@dataclass(frozen=True)
class ModelPart:
    """One user's model as an agent. It holds the slack of each coupling inequality in which it comes first."""

    name: str
    size: int
    model: Any
    terms: Mapping[int, Sequence[tuple[float, Any]]]  # by row: coefficients, and the ComponentUIDs of their variables
    slack_bounds: Mapping[int, tuple[float, float]]  # by row

    def build(self) -> Subproblem:
        """A sum of several terms gets a named variable, so that a warm start finds its value and multiplier."""
        summed = [row for row, terms in self.terms.items() if len(terms) > 1 or row in self.slack_bounds]
        model = self.model.clone() if summed else self.model  # the user's own model gains no component
        coupling = {
            row: quicksum(coefficient * uid.find_component_on(model) for coefficient, uid in terms)
            for row, terms in self.terms.items()
        }
        if summed:
            model.opfdist_coupling = added = Block()
            added.slack = Var(list(self.slack_bounds), bounds=dict(self.slack_bounds))
            added.share, added.definition = Var(summed), Constraint(summed)
            for row in summed:
                added.share[row] = value(coupling[row], exception=False) or 0.0
                slack = added.slack[row] if row in self.slack_bounds else 0
                added.definition[row] = added.share[row] == coupling[row] + slack
                coupling[row] = added.share[row]
        return Subproblem(model, coupling)


@dataclass(frozen=True)
class CouplingConstraint:
    """The coupling constraint lower ≤ constant + Σ coefficient·variable ≤ upper, over free variables."""

    label: Any
    body: Any
    lower: float
    upper: float
    constant: float
    terms: Sequence[tuple[float, Any]]

    def value(self) -> float:
        return evaluate(self.body)

    def is_impossible(self) -> bool:
        """Whether the variables' bounds alone rule it out."""
        ends = [sorted(coefficient * bound for bound in _bounds(variable)) for coefficient, variable in self.terms]
        least, most = (self.constant + sum(end[side] for end in ends) for side in (0, 1))
        return max(least, self.lower) > min(most, self.upper) + _ROUNDING


class UserModel:
    """One of the user's models. Its `unknowns` are the free variables that a constraint or the objective uses."""

    def __init__(self, label: Any, model: Any) -> None:
        self.label, self.model, self.name = label, model, f"model {label}"
        if not isinstance(model, BlockData):
            raise InputError(f"{self.name} must be a Pyomo ConcreteModel, not {type(model).__name__}.")
        if model.parent_block() is not None:
            raise InputError(f"{self.name} is the block {model.name} of another model. Build it as a model of its own.")
        if not model.is_constructed():
            raise InputError(f"{self.name} is abstract. Pass what its create_instance() returns.")
        with naming(self):
            require_known(model)
        self.variables = [variable for component in own_variables(model) for variable in component.values()]
        self.constraints = list(model.component_data_objects(Constraint, active=True))
        self.objectives = list(model.component_data_objects(Objective, active=True))
        self._unknowns: dict[int, Any] = {}
        self._rows: list[tuple[float, Any, float]] = []  # lower, body, upper; one for each constraint
        for objective in self.objectives:
            self._use_all(objective, simplify(objective.expr))
        for constraint in self.constraints:
            with naming(self), naming(constraint):
                (lower, upper), body = _bounds(constraint), simplify(constraint.body)
            self._use_all(constraint, body)
            self._rows.append((lower, body, upper))

    def _use_all(self, owner: Any, expression: Any) -> None:
        for variable in identify_variables(expression, include_fixed=False):
            if variable.model() is not self.model:
                raise InputError(
                    f"{self.name}: {owner.name} uses {variable.name}, which is not a variable of this model. "
                    "Give the model its own copy, and join the two by a coupling constraint."
                )
            self.use(variable)

    def use(self, variable: Any) -> None:
        if variable.ctype is not Var or not variable.is_continuous():
            raise InputError(f"{self.name}: {variable.name} is discrete; only continuous variables can be solved for.")
        self._unknowns[id(variable)] = variable

    @property
    def unknowns(self) -> Iterable[Any]:
        return self._unknowns.values()

    def load_values(self, solution: Solution) -> None:
        for component in own_variables(self.model):
            entries = solution.variables[component.name]
            for key, number in zip(entries.keys, entries.values.tolist(), strict=True):
                if id(component[key]) in self._unknowns:
                    component[key].set_value(number, skip_validation=True)

    def load_duals(self, solution: Solution, sense: int) -> None:
        """Fill the model's `dual` Suffix, if it has one for import, as a Pyomo solver would."""
        suffix = self.model.component("dual")
        if isinstance(suffix, Suffix) and suffix.import_enabled():
            for component, _ in active_constraints(self.model):
                entries = solution.duals[component.name]
                for key, dual in zip(entries.keys, entries.values.tolist(), strict=True):
                    suffix[component[key]] = -sense * dual

    def ranges(self, sizes: Mapping[str, Entries]) -> Iterator[tuple[float, float, float, float]]:
        """Yield (lower, value, upper, size) for each variable and constraint."""
        known = {
            id(component[key]): size
            for component, _ in active_constraints(self.model)
            if (entries := sizes.get(component.name))
            for key, size in zip(entries.keys, entries.values.tolist(), strict=True)
        }
        for variable in self.unknowns:
            lower, upper = _bounds(variable)
            yield lower, evaluate(variable), upper, abs(evaluate(variable)) or 1.0
        for constraint, (lower, body, upper) in zip(self.constraints, self._rows, strict=True):
            yield lower, evaluate(body), upper, known.get(id(constraint), 1.0)


class CoupledModels:
    """The checked statement. `binding` holds the positions of the links that become rows: those that can bind."""

    def __init__(self, models: Any, coupling: Any) -> None:
        self.members = [UserModel(label, model) for label, model in _labelled_models(models)]
        self._numbers: dict[int, int] = {}  # by id() of a model
        for number, member in enumerate(self.members):
            first = self._numbers.setdefault(id(member.model), number)
            if first != number:
                raise InputError(f"{self.members[first].name} and {member.name} are one object. Use clone() to copy.")
        self.sense = self._common_sense()
        self.links = [self._read_link(label, relation) for label, relation in _labelled_relations(coupling)]
        self.binding = [
            position
            for position, link in enumerate(self.links)
            if link.terms and (link.lower > -math.inf or link.upper < math.inf)
        ]

    def _common_sense(self) -> int:
        senses = {int(objective.sense): member.name for member in self.members for objective in member.objectives}
        if len(senses) > 1:
            raise InputError(
                f"The objectives are summed, so they need one sense, but {senses[1]} minimises and {senses[-1]} "
                "maximises. Negate one of them."
            )
        return next(iter(senses), 1)

    def _read_link(self, label: Any, relation: Any) -> CouplingConstraint:
        with naming(f"Coupling constraint {label}"):
            constraint = _as_constraint(relation)
            body = simplify(constraint.body)
            form = generate_standard_repn(body, quadratic=False)
            lower, upper = _bounds(constraint)
        if not form.is_linear():
            raise InputError(
                f"Coupling constraint {label} is not linear, because of {form.nonlinear_expr}. Define a variable for "
                "each non-linear term inside one model, and couple that."
            )
        if not np.isfinite([form.constant, *form.linear_coefs]).all() or math.isnan(lower) or math.isnan(upper):
            raise InputError(f"Coupling constraint {label} holds a number that is not finite.")
        terms = [term for term in zip(form.linear_coefs, form.linear_vars, strict=True) if term[0]]
        for _, variable in terms:
            if id(variable.model()) not in self._numbers:
                raise InputError(f"Coupling constraint {label} uses {variable.name}, which is in none of the models.")
            self.members[self._owner(variable)].use(variable)
        return CouplingConstraint(label, body, lower, upper, form.constant, terms)

    def _owner(self, variable: Any) -> int:
        return self._numbers[id(variable.model())]

    def problem(self) -> SeparableProblem:
        """An inequality becomes Σ terms + slack = b, with b at one of its bounds and the slack between them."""
        terms: list[dict[int, list[tuple[float, Any]]]] = [{} for _ in self.members]
        slacks: list[dict[int, tuple[float, float]]] = [{} for _ in self.members]
        rhs, weights, known = [], [], dict[Any, Any]()
        for row, link in enumerate(self.links[position] for position in self.binding):
            for coefficient, variable in link.terms:
                uid = ComponentUID(variable, cuid_buffer=known)
                terms[self._owner(variable)].setdefault(row, []).append((coefficient, uid))
            bound = link.upper if link.upper < math.inf else link.lower
            if link.lower < link.upper:
                slacks[self._owner(link.terms[0][1])][row] = (bound - link.upper, bound - link.lower)
            rhs.append(bound - link.constant)
            weights.append(1 / max(abs(coefficient) for coefficient, _ in link.terms))
        parts = [
            ModelPart(member.name, len(member.variables) + len(member.constraints), member.model, member_terms, bounds)
            for member, member_terms, bounds in zip(self.members, terms, slacks, strict=True)
        ]
        return SeparableProblem(parts, np.array(rhs, float), np.array(weights, float))

    def impossible_link(self) -> CouplingConstraint | None:
        return next((link for link in self.links if link.is_impossible()), None)

    def require_same_variables(self, solutions: Sequence[Solution]) -> None:
        for member, solution in zip(self.members, solutions, strict=True):
            names = {component.name for component in own_variables(member.model)}
            if names and names.isdisjoint(solution.variables):
                raise InputError(f"warm_start is the result of another problem: it has no variable of {member.name}.")

    def load_values(self, solutions: Sequence[Solution]) -> None:
        for member, solution in zip(self.members, solutions, strict=True):
            member.load_values(solution)

    def load_duals(self, solutions: Sequence[Solution]) -> None:
        for member, solution in zip(self.members, solutions, strict=True):
            member.load_duals(solution, self.sense)

    def excesses(self, sizes: Sequence[Mapping[str, Entries]], least: Array) -> tuple[Array, Array]:
        """Return the excess over each bound and constraint, as Pyomo evaluates it, and the size of each.

        A coupling row's size is its largest term, but no less than its entry in `least`.
        """
        ranges = [
            entry
            for member, member_sizes in zip(self.members, sizes, strict=True)
            for entry in member.ranges(member_sizes)
        ]
        floors = dict(zip(self.binding, least.tolist(), strict=True))
        for position, link in enumerate(self.links):
            terms = [abs(coefficient * evaluate(variable)) for coefficient, variable in link.terms]
            ranges.append((link.lower, link.value(), link.upper, max([floors.get(position, 1.0), *terms])))
        lower, values, upper, size = np.array(ranges, float).reshape(-1, 4).T
        excess = np.where(np.isfinite(values), np.maximum(lower - values, values - upper), np.inf)
        return excess, np.nan_to_num(size, nan=1.0)


def _labelled_models(models: Any) -> list[tuple[Any, Any]]:
    if isinstance(models, BlockData | str) or not isinstance(models, Iterable):
        raise InputError(f"models must be a list of Pyomo models or a dict of them, not {type(models).__name__}.")
    labelled = list(models.items() if isinstance(models, Mapping) else enumerate(models))
    if not labelled:
        raise InputError("models is empty.")
    return labelled


def _labelled_relations(coupling: Any) -> Iterator[tuple[Any, Any]]:
    """Yield each relation under its key or position. The entries of a Pyomo Constraint keep their own names."""
    is_named = isinstance(coupling, Mapping)
    is_one = isinstance(coupling, Constraint | str) or hasattr(coupling, "is_expression_type")
    relations = [coupling] if is_one or not isinstance(coupling, Iterable) else coupling
    for label, relation in coupling.items() if is_named else enumerate(relations):
        if not isinstance(relation, Constraint | ConstraintData):
            yield label, relation
        elif relation.is_indexed():
            if not relation.is_constructed():
                raise InputError(f"Coupling constraint {label} is not constructed. Add it to a ConcreteModel first.")
            yield from ((entry.name, entry) for entry in relation.values() if entry.active)
        elif relation.active:
            yield label if is_named or relation.parent_block() is None else relation.name, relation


def _as_constraint(relation: Any) -> Any:
    if isinstance(relation, RelationalExpression):
        relation = Constraint(expr=relation)
    if not isinstance(relation, ConstraintData):
        raise ValueError(f"it must be a relation over variables, such as a.x == b.x, not {type(relation).__name__}.")
    relation.parent_component().construct()
    return relation


def _bounds(component: Any) -> tuple[float, float]:
    lower, upper = component.lb, component.ub
    return -math.inf if lower is None else lower, math.inf if upper is None else upper
