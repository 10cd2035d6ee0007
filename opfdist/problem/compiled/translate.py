"""Turns loops that are written in a small part of Python into LLVM's intermediate language.

A loop is a function whose arguments are annotated `int`, `float`, `Floats`, `Ints` or `Longs`. It may use assignment,
`if`, `while`, `for` over `range` or `wide`, arithmetic, single comparisons, `and`, `or`, `not`, `min`, `max`, `abs`,
indexing, and the other loops of its file. Anything else is a SyntaxError. It then does what Python would, except that

- no index is checked, and none may be negative;
- an array that it writes must not overlap another argument;
- a variable keeps the type of its first value, and a division by zero gives inf or NaN.

No operation is reordered or fused, so every processor gives the same bits. numba would do all this too, but it takes
ten times as long to load in each process, which is more than it saves on a grid of 3,000 buses.
"""

import ast
from itertools import count
from typing import NamedTuple

_INT, _FLOAT, _BOOL = "i64", "double", "i1"
_SCALARS = {"int": _INT, "float": _FLOAT}
_ELEMENTS = {"Floats": _FLOAT, "Ints": "i32", "Longs": _INT}
# For integers, and for floats.
_ARITHMETIC = {ast.Add: ("add nsw", "fadd"), ast.Sub: ("sub nsw", "fsub"), ast.Mult: ("mul nsw", "fmul")}
_COMPARISONS = {
    ast.Lt: ("icmp slt", "fcmp olt"),
    ast.LtE: ("icmp sle", "fcmp ole"),
    ast.Gt: ("icmp sgt", "fcmp ogt"),
    ast.GtE: ("icmp sge", "fcmp oge"),
    ast.Eq: ("icmp eq", "fcmp oeq"),
    ast.NotEq: ("icmp ne", "fcmp une"),
}
_FOOTER = """
declare double @llvm.fabs.f64(double)
!0 = !{!"llvm.loop.unroll.disable"}
!1 = !{!"llvm.loop.vectorize.width", i32 1}
!2 = !{!"llvm.loop.interleave.count", i32 1}
!3 = distinct !{!3, !0, !1, !2}
!4 = distinct !{!4, !0, !2}
"""
_HINTS = {"range": "!3", "wide": "!4"}  # most loops are so short that vector lanes and unrolling only cost time


class _Value(NamedTuple):
    type: str
    name: str

    def __str__(self) -> str:
        return f"{self.type} {self.name}"


def translate(source: str) -> str:
    """Return the code of all functions in a file's text that are marked `@loop`."""
    functions = [node for node in ast.parse(source).body if isinstance(node, ast.FunctionDef)]
    loops = {node.name: node for node in functions if "loop" in map(ast.unparse, node.decorator_list)}
    return "\n".join(_Function(node, loops).text for node in loops.values()) + _FOOTER


def _result_type(node: ast.FunctionDef) -> str:
    return _SCALARS.get(ast.unparse(node.returns), "void") if node.returns else "void"


def _parameters(node: ast.FunctionDef) -> dict[str, str]:
    return {argument.arg: ast.unparse(argument.annotation or argument) for argument in node.args.args}


def _unsupported(node: ast.stmt | ast.expr) -> SyntaxError:
    return SyntaxError(f"line {node.lineno}: a compiled loop cannot hold `{ast.unparse(node).splitlines()[0]}`")


class _Function:
    """Every variable lives in memory here. LLVM moves them into registers."""

    def __init__(self, node: ast.FunctionDef, loops: dict[str, ast.FunctionDef]) -> None:
        self._loops, self._numbers, self._result = loops, count(), _result_type(node)
        self._lines: list[str] = []
        self._variables: dict[str, str] = {}  # their types
        self._arrays: dict[str, str] = {}  # their elements' types
        heads = []
        for name, kind in _parameters(node).items():
            if kind in _ELEMENTS:
                self._arrays[name] = _ELEMENTS[kind]
                heads.append(f"ptr noalias %{name}.given")
            else:
                heads.append(f"{_SCALARS[kind]} %{name}.given")
                self._assign(ast.Name(name), _Value(_SCALARS[kind], f"%{name}.given"))
        self._block(node.body[1:] if ast.get_docstring(node) else node.body)
        memory = [f"%{name}.variable = alloca {kind}" for name, kind in self._variables.items()]
        head = f"define {self._result} @{node.name}({', '.join(heads)}) alwaysinline nounwind {{"
        self.text = "\n".join(
            [head, *memory, *self._lines, "ret void" if self._result == "void" else "unreachable", "}"]
        )

    def _emit(self, kind: str, instruction: str) -> _Value:
        name = f"%v{next(self._numbers)}"
        self._lines.append(f"{name} = {instruction}")
        return _Value(kind, name)

    def _labels(self, number: int) -> list[str]:
        return [f"b{next(self._numbers)}" for _ in range(number)]

    def _block(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            self._statement(statement)

    def _statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(sources)):
                for target, value in zip(targets, list(map(self._value, sources)), strict=True):
                    self._assign(target, value)
            case ast.Assign(targets, source):
                value = self._value(source)
                for target in targets:
                    self._assign(target, value)
            case ast.AugAssign(target, operator, source):
                self._assign(target, self._value(ast.copy_location(ast.BinOp(target, operator, source), node)))
            case ast.If(test, body, otherwise):
                yes, no, end = self._labels(3)
                self._lines.append(f"br {self._value(test)}, label %{yes}, label %{no}\n{yes}:")
                self._block(body)
                self._lines.append(f"br label %{end}\n{no}:")
                self._block(otherwise)
                self._lines.append(f"br label %{end}\n{end}:")
            case ast.While(test, body, []):
                self._repeat(test, body, _HINTS["range"])
            case ast.For(ast.Name() as target, ast.Call(ast.Name("range" | "wide" as kind), limits), body, []):
                self._for(target, limits, body, _HINTS[kind])
            case ast.Return(result):
                returned = self._as(self._result, self._value(result)) if result else "void"
                self._lines.append(f"ret {returned}\n{self._labels(1)[0]}:")
            case ast.Expr(ast.Call() as call):
                self._value(call)
            case _:
                raise _unsupported(node)

    def _for(self, target: ast.Name, limits: list[ast.expr], body: list[ast.stmt], hint: str) -> None:
        """Write it as a while loop on a hidden counter. The step must be a literal."""
        first, last = (ast.Constant(0), limits[0]) if len(limits) == 1 else limits[:2]
        step = ast.literal_eval(limits[2]) if len(limits) == 3 else 1
        counter, end = (ast.Name(f"{label}.count") for label in self._labels(2))
        self._assign(counter, self._value(first))
        self._assign(end, self._value(last))
        test = ast.Compare(counter, [ast.Lt() if step > 0 else ast.Gt()], [end])
        advance = ast.Assign([counter], ast.BinOp(counter, ast.Add(), ast.Constant(step)))
        self._repeat(test, [ast.Assign([target], counter), *body, advance], hint)

    def _repeat(self, test: ast.expr, body: list[ast.stmt], hint: str) -> None:
        head, inside, end = self._labels(3)
        self._lines.append(f"br label %{head}\n{head}:")
        self._lines.append(f"br {self._value(test)}, label %{inside}, label %{end}\n{inside}:")
        self._block(body)
        self._lines.append(f"br label %{head}, !llvm.loop {hint}\n{end}:")

    def _place(self, node: ast.expr) -> _Value:
        """Return the address of a variable or an element, with the type of what is there."""
        match node:
            case ast.Name(name) if name in self._variables:
                return _Value(self._variables[name], f"%{name}.variable")
            case ast.Subscript(ast.Name(name), index) if name in self._arrays:
                kind, offset = self._arrays[name], self._as(_INT, self._value(index))
                return self._emit(kind, f"getelementptr inbounds {kind}, ptr %{name}.given, {offset}")
        raise _unsupported(node)

    def _assign(self, target: ast.expr, value: _Value) -> None:
        if isinstance(target, ast.Name):
            self._variables.setdefault(target.id, value.type)
        place = self._place(target)
        self._lines.append(f"store {self._as(place.type, value)}, ptr {place.name}")

    def _as(self, kind: str, value: _Value) -> _Value:
        if value.type == kind:
            return value
        casts = {(_INT, _FLOAT): "sitofp", (_INT, "i32"): "trunc", ("i32", _INT): "sext", (_BOOL, _INT): "zext"}
        if (value.type, kind) not in casts:
            raise SyntaxError(f"a compiled loop cannot use a {value.type} as a {kind}")
        return self._emit(kind, f"{casts[value.type, kind]} {value} to {kind}")

    def _binary(self, instructions: tuple[str, str], left: _Value, right: _Value) -> _Value:
        kind = _FLOAT if _FLOAT in (left.type, right.type) else _INT
        return self._emit(kind, f"{instructions[kind == _FLOAT]} {self._as(kind, left)}, {self._as(kind, right).name}")

    def _value(self, node: ast.expr) -> _Value:
        match node:
            case ast.Constant(int(number)):
                return _Value(_INT, str(int(number)))
            case ast.Constant(float(number)):
                return _Value(_FLOAT, f"{number:.17e}")
            case ast.Name(name) if name in self._arrays:
                return _Value("ptr", f"%{name}.given")
            case ast.Name() | ast.Subscript():
                place = self._place(node)
                loaded = self._emit(place.type, f"load {place.type}, ptr {place.name}")
                return self._as(_INT, loaded) if place.type == "i32" else loaded
            case ast.BinOp(left, ast.Div(), right):
                return self._binary(("", "fdiv"), self._as(_FLOAT, self._value(left)), self._value(right))
            case ast.BinOp(left, operator, right) if type(operator) in _ARITHMETIC:
                return self._binary(_ARITHMETIC[type(operator)], self._value(left), self._value(right))
            case ast.UnaryOp(ast.USub(), operand):
                return self._binary(_ARITHMETIC[ast.Mult], _Value(_INT, "-1"), self._value(operand))
            case ast.UnaryOp(ast.Not(), operand):
                return self._emit(_BOOL, f"xor {self._value(operand)}, true")
            case ast.Compare(left, [relation], [right]) if type(relation) in _COMPARISONS:
                compared = self._binary(_COMPARISONS[type(relation)], self._value(left), self._value(right))
                return _Value(_BOOL, compared.name)
            case ast.BoolOp(operator, [left, right]):
                answer = ast.Name(f"{self._labels(1)[0]}.answer")
                self._assign(answer, self._value(left))
                is_open = answer if isinstance(operator, ast.And) else ast.UnaryOp(ast.Not(), answer)
                self._statement(ast.If(is_open, [ast.Assign([answer], right)], []))
                return self._value(answer)
            case ast.Call(ast.Name("abs"), [operand], []):
                return self._emit(_FLOAT, f"call double @llvm.fabs.f64({self._value(operand)})")
            case ast.Call(ast.Name("min" | "max" as name), [left, right], []):
                first, second = self._value(left), self._value(right)
                wins = self._binary(_COMPARISONS[ast.Lt if name == "min" else ast.Gt], second, first)
                choices = f"{self._as(wins.type, second)}, {self._as(wins.type, first)}"
                return self._emit(wins.type, f"select i1 {wins.name}, {choices}")
            case ast.Call(ast.Name(name), arguments, []) if name in self._loops:
                return self._call(self._loops[name], arguments)
        raise _unsupported(node)

    def _call(self, callee: ast.FunctionDef, arguments: list[ast.expr]) -> _Value:
        values = []
        for kind, argument in zip(_parameters(callee).values(), arguments, strict=True):
            if _ELEMENTS.get(kind) != self._arrays.get(ast.unparse(argument)):
                raise _unsupported(argument)
            values.append(str(self._as(_SCALARS.get(kind, "ptr"), self._value(argument))))
        result = _result_type(callee)
        call = f"call {result} @{callee.name}({', '.join(values)})"
        if result != "void":
            return self._emit(result, call)
        self._lines.append(call)
        return _Value(result, "")
