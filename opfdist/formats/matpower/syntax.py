"""Parse the subset of MATLAB that case files use. Anything else is refused."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from opfdist.formats.matpower.limits import Refusal, check_depth
from opfdist.formats.matpower.scanner import Scanner, Token


@dataclass(slots=True)
class Reference:
    """A variable or a function, followed by field names and subscripts."""

    name: str
    steps: list[str | Subscript]


@dataclass(slots=True)
class Subscript:
    arguments: list[Expression | None]  # None is a lone colon
    braces: bool


@dataclass(slots=True)
class Unary:
    operator: str
    operand: Expression


@dataclass(slots=True)
class Chain:
    """Operators of one precedence, applied from left to right. Being flat, a long sum needs no recursion."""

    first: Expression
    rest: list[tuple[str, Expression]]


@dataclass(slots=True)
class Matrix:
    rows: list[tuple[int, list[Expression]]]  # each with its position in the text
    is_cell: bool


@dataclass(slots=True)
class Assignment:
    position: int
    targets: list[Reference]  # empty for a bare command
    value: Expression


@dataclass(slots=True)
class Conditional:
    branches: list[tuple[int, Expression, list[Statement]]]  # position, condition, body


Expression = float | str | np.ndarray | Reference | Unary | Chain | Matrix
Statement = Assignment | Conditional

_LEVELS = ("||", "&&", "|", "&", "< <= > >= == ~=", ":", "+ -", "* / .* ./")
_PRECEDENCE = {operator: level for level, operators in enumerate(_LEVELS) for operator in operators.split()}
_SEPARATORS = (";", ",", "newline")
_BLOCK_ENDS = ("end", "endif", "endfunction", "else", "elseif")
_UNSUPPORTED = ("for", "parfor", "while", "do", "switch", "try", "function", "global", "persistent", "classdef")


class Parser:
    """Recursive descent, with MATLAB's precedence and its rules for blanks inside brackets."""

    def __init__(self, scanner: Scanner) -> None:
        self._scanner = scanner
        self._depth = 0
        self._in_matrix = False

    def program(self) -> tuple[list[str], list[Statement]]:
        """Parse a file with one function, or a script, which has no outputs. Return the outputs and the body."""
        self._scanner.start()
        self._skip(*_SEPARATORS)
        is_function = self._take_word("function")
        outputs, body = self._outputs() if is_function else [], self._block()
        if is_function and self._take_word("end", "endfunction"):
            self._skip(*_SEPARATORS)
        self._expect("eof")
        return outputs, body

    @property
    def _token(self) -> Token:
        return self._scanner.token

    def _take(self, *kinds: str) -> bool:
        if found := self._token.kind in kinds:
            self._scanner.advance()
        return found

    def _at_word(self, *words: str) -> bool:
        return self._token.kind == "name" and self._token.text in words

    def _take_word(self, *words: str) -> bool:
        return self._at_word(*words) and self._take("name")

    def _skip(self, *kinds: str) -> None:
        while self._take(*kinds):
            pass

    def _expect(self, kind: str) -> Token:
        if self._token.kind != kind:
            raise self._unexpected()
        return self._scanner.advance()

    def _unexpected(self) -> Refusal:
        found = {"eof": "the end of the file", "newline": "the end of the line"}.get(self._token.kind)
        hint = "; is a closing bracket missing above?" if self._in_matrix and self._token.kind == "=" else ""
        return Refusal(f"{found or repr(self._token.text[:40])} is not expected here{hint}")

    @contextmanager
    def _nested(self, in_matrix: bool) -> Iterator[None]:
        outer, self._in_matrix = self._in_matrix, in_matrix
        self._depth += 1
        check_depth(self._depth)
        yield
        self._depth -= 1
        self._in_matrix = outer

    def _outputs(self) -> list[str]:
        outputs = []
        if self._take("["):
            while not self._take("]"):
                outputs.append(self._expect("name").text)
                self._take(",")
        else:
            outputs.append(self._expect("name").text)
        if not outputs or not self._take("="):
            raise Refusal("the function returns nothing; a case file starts with `function mpc = NAME`")
        # MATLAB goes by the file's name, so tools write names here that are no identifiers, such as `my-case.v2`.
        self._skip("name", "number", "-", ".")
        if self._take("("):
            self._skip("name", ",")
            self._expect(")")
        return outputs

    def _block(self) -> list[Statement]:
        statements: list[Statement] = []
        while True:
            self._skip(*_SEPARATORS)
            if self._token.kind == "eof" or self._at_word(*_BLOCK_ENDS):
                return statements
            if self._at_word(*_UNSUPPORTED):
                raise Refusal(f"`{self._token.text}` is not part of the MATLAB that is evaluated")
            statements.append(self._conditional() if self._at_word("if") else self._assignment())
            if self._token.kind not in (*_SEPARATORS, "eof") and not self._at_word(*_BLOCK_ENDS):
                raise self._unexpected()

    def _conditional(self) -> Conditional:
        branches: list[tuple[int, Expression, list[Statement]]] = []
        with self._nested(in_matrix=False):
            while self._at_word("elseif" if branches else "if"):
                branches.append((self._scanner.advance().start, self._expression(), self._block()))
            if self._at_word("else"):
                branches.append((self._scanner.advance().start, 1.0, self._block()))
        if not self._take_word("end", "endif"):
            self._scanner.position = branches[0][0]
            raise Refusal("this `if` has no matching `end`")
        return Conditional(branches)

    def _assignment(self) -> Assignment:
        position = self._token.start
        if self._take("["):
            targets = []
            while not self._take("]"):
                targets.append(Reference("~", []) if self._take("~") else self._reference())
                self._take(",")
            self._expect("=")
            return Assignment(position, targets, self._expression())
        target = self._reference()
        if self._take("="):
            return Assignment(position, [target], self._expression())
        if self._token.kind in ("name", "string") and not self._at_word(*_BLOCK_ENDS):
            raise Refusal(f"the command `{target.name[:40]}` is not part of the MATLAB that is evaluated")
        return Assignment(position, [], target)

    def _expression(self, lowest: int = 0) -> Expression:
        left = self._signed(with_power=True)
        while (level := self._operator_level()) >= lowest:
            rest = []
            while self._operator_level() == level:
                rest.append((self._scanner.advance().kind, self._expression(level + 1)))
            left = Chain(left, rest)
        return left

    def _operator_level(self) -> int:
        token = self._token
        # Inside brackets `1 -2` is two entries, while `1 - 2` and `1-2` are one.
        is_sign = token.kind in ("+", "-") and token.spaced and not self._scanner.text[token.end].isspace()
        return -1 if self._in_matrix and is_sign else _PRECEDENCE.get(token.kind, -1)

    def _signed(self, with_power: bool) -> Expression:
        if self._token.kind not in ("+", "-", "~"):
            return self._power() if with_power else self._primary()
        operator = self._scanner.advance().kind
        with self._nested(self._in_matrix):
            operand = self._signed(with_power)
        return -operand if operator == "-" and isinstance(operand, float) else Unary(operator, operand)

    def _power(self) -> Expression:
        base = self._primary()
        rest: list[tuple[str, Expression]] = []
        while self._token.kind in ("^", ".^", "'", ".'"):
            operator = self._scanner.advance().kind
            rest.append(("'", 0.0) if operator.endswith("'") else (operator, self._signed(with_power=False)))
        return Chain(base, rest) if rest else base

    def _primary(self) -> Expression:
        kind = self._token.kind
        if kind == "number":
            return float(self._scanner.advance().text.lower().replace("d", "e"))
        if kind == "string":
            return self._scanner.advance().text
        if kind in ("[", "{"):
            return self._matrix()
        if self._take("("):
            with self._nested(in_matrix=False):
                inner = self._expression()
            self._expect(")")
            return inner
        return self._reference()

    def _reference(self) -> Reference:
        reference = Reference(self._expect("name").text, [])
        while self._token.kind in (".", "(", "{") and not (self._in_matrix and self._token.spaced):
            opening = self._scanner.advance().kind
            reference.steps.append(self._expect("name").text if opening == "." else self._subscript(opening == "{"))
            check_depth(len(reference.steps))
        return reference

    def _subscript(self, braces: bool) -> Subscript:
        arguments: list[Expression | None] = []
        with self._nested(in_matrix=False):
            while not self._take("}" if braces else ")"):
                if arguments:
                    self._expect(",")
                arguments.append(None if self._take(":") else self._expression())
        return Subscript(arguments, braces)

    def _matrix(self) -> Matrix:
        opening = self._scanner.advance()
        matrix = Matrix([], is_cell=opening.kind == "{")
        closing = "}" if matrix.is_cell else "]"
        with self._nested(in_matrix=True):
            while True:
                self._skip(";", "newline")
                if self._take(closing):
                    return matrix
                if self._token.kind == "eof":
                    self._scanner.position = opening.start
                    raise Refusal(f"this {opening.text} is never closed; the file may be cut short")
                position = self._token.start
                bulk = self._scanner.bulk_rows(matrix.is_cell)
                matrix.rows.append((position, self._row(matrix.is_cell) if bulk is None else [bulk]))

    def _row(self, is_cell: bool) -> list[Expression]:
        start, entries = self._token.start, []
        ends = (";", "newline", "eof", "}" if is_cell else "]")
        while self._token.kind not in ends:
            entries.append(self._expression())
            if not (self._take(",") or self._token.spaced or self._token.kind in ends):
                raise self._unexpected()
        if not is_cell and all(isinstance(entry, float) for entry in entries):
            self._scanner.check_commas(start)
        return entries
