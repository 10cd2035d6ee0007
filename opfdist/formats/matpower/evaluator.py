"""Run the statements of a case file in order, without running any of its code."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from opfdist.errors import InputError, suggest
from opfdist.formats.matpower import arrays, functions
from opfdist.formats.matpower.arrays import Value
from opfdist.formats.matpower.columns import CHANGES, INDEX_FUNCTIONS
from opfdist.formats.matpower.limits import Budget, Refusal
from opfdist.formats.matpower.scanner import Scanner
from opfdist.formats.matpower.syntax import (
    Assignment,
    Chain,
    Conditional,
    Expression,
    Matrix,
    Parser,
    Reference,
    Statement,
    Subscript,
    Unary,
)

# Gives the struct of the case that a file names, or None if there is no such case.
CaseLoader = Callable[[str], dict[str, Any] | None]


def evaluate(
    text: str, source: str, load_case: CaseLoader = lambda name: None, budget: Budget | None = None
) -> dict[str, Any]:
    """Return a function's outputs, or all variables of a script, by name."""
    budget = budget or Budget()
    scanner = Scanner(text, budget)
    try:
        outputs, body = Parser(scanner).program()
        evaluator = _Evaluator(scanner, budget, load_case)
        with np.errstate(all="ignore"):  # as in MATLAB, 1/0 is Inf
            evaluator.run(body)
    except Refusal as refusal:
        cause = str(refusal) if str(refusal).endswith(("?", ".")) else f"{refusal}."
        raise InputError(f"{source}, line {scanner.line(scanner.position)}: {cause}") from None
    variables = evaluator.variables
    if outputs and outputs[0] not in variables:
        raise InputError(f"{source}: the function returns `{outputs[0]}`, but never sets it.")
    return {name: variables[name] for name in outputs or variables if name in variables}


class _Evaluator:
    def __init__(self, scanner: Scanner, budget: Budget, load_case: CaseLoader) -> None:
        self.variables: dict[str, Any] = {}
        self._load_case = load_case
        self._scanner = scanner  # its position is kept at the statement or matrix row in hand
        self._budget = budget
        self._ends: list[int] = []  # what `end` means in each open subscript

    def run(self, statements: list[Statement]) -> bool:
        """Run a block, and say whether it met `return`."""
        for statement in statements:
            match statement:
                case Conditional(branches):
                    if self.run(self._chosen(branches)):
                        return True
                case Assignment(_, [], Reference("return", [])):
                    return True
                case Assignment(position, targets, value):
                    self._scanner.position = position
                    self._execute(targets, value)
        return False

    def _chosen(self, branches: list[tuple[int, Expression, list[Statement]]]) -> list[Statement]:
        for position, condition, body in branches:
            self._scanner.position = position
            if functions.is_true(self._value(condition), self._budget):
                return body
        return []

    def _execute(self, targets: list[Reference], expression: Expression) -> None:
        match targets, expression:
            case [], Reference("define_constants", [] | [Subscript([])]):
                for outputs in (*INDEX_FUNCTIONS.values(), CHANGES):
                    self._budget.spend(200 * len(outputs))
                    self.variables |= {name: arrays.scalar(number) for name, number in outputs.items()}
            case [], Reference(name) if name not in self.variables and name not in functions.NAMES:
                raise self._unknown(name)  # a script would set variables here, which loading it as a case does not
            case [], _:
                self._value(expression)
            case _, Reference(name, [] | [Subscript([])]) if name in INDEX_FUNCTIONS:
                numbers = INDEX_FUNCTIONS[name].values()
                if len(targets) > len(numbers):
                    raise Refusal(f"`{name}` has only {len(numbers)} outputs")
                for target, number in zip(targets, numbers, strict=False):
                    self._store(target, arrays.scalar(number))
            case [target], Matrix([], False):
                self._store(target, None)
            case [target], Matrix():
                self._store(target, self._value(expression))
            case [target], _:
                self._store(target, arrays.copy(self._value(expression), self._budget, len(target.steps)))
            case _:
                self._value(expression)
                raise Refusal("only idx_bus, idx_gen, idx_brch and idx_cost may have several outputs")

    def _store(self, target: Reference, value: Value | None) -> None:
        """Assign to a variable, a field, or some of their entries. None stands for a literal [], which deletes."""
        if target.name in ("Inf", "inf", "NaN", "nan", "end"):
            raise Refusal(f"`{target.name}` cannot be assigned to")
        steps = [target.name, *target.steps]
        subscript = steps.pop() if isinstance(steps[-1], Subscript) else None
        fields = [step for step in steps if isinstance(step, str)]
        if len(fields) < len(steps):
            raise Refusal("arrays of structs are not evaluated")
        holder = self.variables
        for field in fields[:-1]:
            holder = holder.setdefault(field, {})
            if not isinstance(holder, dict):
                raise Refusal(f"`{field}` is not a struct, so it has no fields")
        if isinstance(subscript, Subscript):
            value = self._changed(holder.get(fields[-1], np.empty((0, 0))), subscript, value)
        holder[fields[-1]] = np.empty((0, 0)) if value is None else value

    def _changed(self, array: Value, subscript: Subscript, value: Value | None) -> np.ndarray:
        if not isinstance(array, np.ndarray):
            raise Refusal("only matrices and cell arrays take subscripts")
        subscripts = self._subscripts(array, subscript)
        if subscript.braces:
            value = arrays.cell("" if value is None else value, self._budget)
        if value is None:
            return arrays.delete(array, subscripts, self._budget)
        if not isinstance(value, np.ndarray):
            raise Refusal("a text or a struct cannot be an entry of a matrix")
        return arrays.assign(array, subscripts, value, self._budget)

    def _value(self, expression: Expression) -> Value:
        match expression:
            case float():
                return arrays.scalar(expression)
            case Reference():
                return self._look_up(expression)
            case Unary(operator, operand):
                return functions.unary(operator, self._value(operand), self._budget)
            case Chain(first, rest) if rest[0][0] == ":":
                return functions.span([self._value(first), *(self._value(bound) for _, bound in rest)], self._budget)
            case Chain(first, rest):
                value = self._value(first)
                for operator, operand in rest:
                    value = self._apply(operator, value, operand)
                return value
            case Matrix():
                return self._matrix(expression)
            case _:
                return expression

    def _apply(self, operator: str, left: Value, right: Expression) -> Value:
        if operator == "'":
            return left.T if isinstance(left, np.ndarray) else arrays.numeric(left)
        if operator in ("&&", "||"):
            decided = bool(arrays.number(left)) == (operator == "||")
            return np.array([[bool(arrays.number(left if decided else self._value(right)))]])
        return functions.binary(operator, left, self._value(right), self._budget)

    def _matrix(self, matrix: Matrix) -> Value:
        outer, rows = self._scanner.position, []
        for position, entries in matrix.rows:
            self._scanner.position = position
            parts = [self._value(entry) for entry in entries]
            if matrix.is_cell and not isinstance(entries[0], np.ndarray):  # names taken in bulk are cells already
                parts = [arrays.cell(part, self._budget) for part in parts]
            rows.append((position, parts[0] if len(parts) == 1 else arrays.join(parts, 1, self._budget)))
        self._check_widths([(position, row) for position, row in rows if isinstance(row, np.ndarray) and row.size])
        self._scanner.position = outer
        if matrix.is_cell and not rows:
            return np.empty((0, 0), dtype=object)
        return arrays.join([row for _, row in rows], 0, self._budget)

    def _check_widths(self, rows: list[tuple[int, np.ndarray]]) -> None:
        heights: Counter[int] = Counter()
        for _, row in rows:
            heights[row.shape[1]] += row.shape[0]
        if len(heights) > 1:
            usual = heights.most_common(1)[0][0]
            self._scanner.position, odd = next((position, row) for position, row in rows if row.shape[1] != usual)
            raise Refusal(f"this row has {odd.shape[1]} entries, where other rows of the matrix have {usual}")

    def _look_up(self, reference: Reference) -> Value:
        name, steps = reference.name, reference.steps
        if name == "end" and self._ends and not steps:
            return arrays.scalar(self._ends[-1])
        if name not in self.variables:
            return self._call(name, steps)
        value = self.variables[name]
        for step in steps:
            if isinstance(step, Subscript):
                value = self._selected(value, step)
            elif isinstance(value, dict) and step in value:
                name, value = f"{name}.{step}", value[step]
            else:
                raise Refusal(f"`{name[:80]}` has no field `{step[:40]}`")
        return value

    def _call(self, name: str, steps: list[str | Subscript]) -> Value:
        if name not in functions.NAMES:
            return self._case(name, steps)
        match steps:
            case []:
                return functions.call(name, [], self._budget)
            case [Subscript(arguments, False)] if all(argument is not None for argument in arguments):
                values = [self._value(argument) for argument in arguments if argument is not None]
                return functions.call(name, values, self._budget)
        raise Refusal(f"`{name}` is not evaluated with these arguments")

    def _case(self, name: str, steps: list[str | Subscript]) -> Value:
        """Evaluate `loadcase('case9')`, `loadcase(mpc)`, or a case called as a function: `case9` or `case9()`."""
        match steps:
            case [Subscript([argument], False)] if name == "loadcase" and argument is not None:
                given = self._value(argument)
                if isinstance(given, np.ndarray):
                    raise Refusal("`loadcase` takes the name of a case, or a struct")
                if (case := self._load_case(given) if isinstance(given, str) else given) is None:
                    raise Refusal(f"there is no case {str(given)[:80]!r}, beside this file or among the standard cases")
                return case
            case [] | [Subscript([], False)] if (case := self._load_case(name)) is not None:
                return case
        raise self._unknown(name)

    def _unknown(self, name: str) -> Refusal:
        if name == "loadcase":
            return Refusal("`loadcase` is evaluated only as in `mpc = loadcase('case9')`")
        near = suggest(name[:40], [known[:40] for known in self.variables][:1000])
        return Refusal(
            f"`{name[:40]}` is neither a variable nor one of the functions that are evaluated."
            + (near or " Run the file in MATLAB or Octave, and store its result with `savecase`.")
        )

    def _selected(self, array: Value, subscript: Subscript) -> Value:
        if not isinstance(array, np.ndarray):
            raise Refusal("only matrices and cell arrays take subscripts")
        selected = arrays.select(array, self._subscripts(array, subscript), self._budget)
        if not subscript.braces:
            return selected
        if not arrays.is_cell(selected) or selected.size != 1:
            raise Refusal("braces must pick one entry of a cell array")
        content = selected.item()
        return arrays.scalar(content) if isinstance(content, float) else content

    def _subscripts(self, array: np.ndarray, subscript: Subscript) -> list[Value | None]:
        values = []
        for axis, argument in enumerate(subscript.arguments):
            self._ends.append(array.size if len(subscript.arguments) == 1 else array.shape[min(axis, 1)])
            values.append(None if argument is None else self._value(argument))
            self._ends.pop()
        return values
