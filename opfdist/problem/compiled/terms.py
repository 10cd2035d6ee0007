"""Machine code for a kernel: for each term it fetches the inputs, runs CasADi's operations, and adds up the outputs."""

import struct
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import casadi

from opfdist.problem.compiled.machine import Library


class Instruction(NamedTuple):
    """One operation of a CasADi function. An input or an output is numbered by the second of its sources or targets."""

    operation: int
    sources: list[int]
    targets: list[int]
    constant: float


_FUNCTIONS = {
    casadi.OP_SQRT: "sqrt",
    casadi.OP_SIN: "sin",
    casadi.OP_COS: "cos",
    casadi.OP_EXP: "exp",
    casadi.OP_LOG: "log",
}
_OPERATIONS = {
    casadi.OP_ADD: "fadd double {0}, {1}",
    casadi.OP_SUB: "fsub double {0}, {1}",
    casadi.OP_MUL: "fmul double {0}, {1}",
    casadi.OP_DIV: "fdiv double {0}, {1}",
    casadi.OP_NEG: "fneg double {0}",
    casadi.OP_SQ: "fmul double {0}, {0}",
    casadi.OP_TWICE: "fadd double {0}, {0}",
    casadi.OP_INV: "fdiv double 1.0, {0}",
} | {operation: f"call double @llvm.{name}.f64(double {{0}})" for operation, name in _FUNCTIONS.items()}
_DECLARATIONS = [f"declare double @llvm.{name}.f64(double)" for name in _FUNCTIONS.values()]
_ARRAYS = {
    "point": "Floats",
    "variables": "Ints",
    "constants": "Floats",
    "weights": "Floats",
    "rows": "Ints",
    "slots": "Ints",
    "sums": "Floats",
}


def instructions_of(function: Any) -> list[Instruction]:
    found = []
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        constant = function.instruction_constant(k) if operation == casadi.OP_CONST else 0.0
        found.append(Instruction(operation, function.instruction_input(k), function.instruction_output(k), constant))
    return found


def compile_sum(function: Any, variables: int, constants: int, shapes: int) -> Callable[..., None] | None:
    """Return a call on (count, point, variables, constants, weights, rows, slots, sums), for at least one term.

    Term t has the inputs point[variables[t]], constants[:, t] and weights[rows[t]], and adds to sums[slots[t]].
    Return None if the function has an operation that is not known here.
    """
    counts = variables, constants, shapes
    key = f"{counts} {casadi.__version__} {function.serialize()} {Path(__file__).read_text(encoding='utf-8')}"
    try:
        library = Library(key, lambda: _code(instructions_of(function), *counts))
    except NotImplementedError:
        return None
    return library.function("add_terms", ["int", *_ARRAYS.values()])


def _code(instructions: Sequence[Instruction], variables: int, constants: int, shapes: int) -> str:
    outputs = sum(instruction.operation == casadi.OP_OUTPUT for instruction in instructions)
    lines: list[str] = []
    registers: dict[int, str] = {}

    def emit(text: str) -> str:
        lines.append(f"%v{len(lines)} = {text}")
        return f"%v{len(lines) - 1}"

    def address(array: str, table: str, width: int, column: int) -> str:
        offset = emit(f"add nsw i64 {emit(f'mul nsw i64 %t, {width}')}, {column}")
        index = emit(f"load i32, ptr {emit(f'getelementptr inbounds i32, ptr %{table}, i64 {offset}')}")
        return emit(f"getelementptr inbounds double, ptr %{array}, i32 {index}")

    def input_address(number: int) -> str:
        if number < variables:
            return address("point", "variables", variables, number)
        if number >= variables + constants:
            return address("weights", "rows", shapes, number - variables - constants)
        offset = emit(f"add nsw i64 %t, {emit(f'mul nsw i64 %count, {number - variables}')}")
        return emit(f"getelementptr inbounds double, ptr %constants, i64 {offset}")

    for operation, sources, targets, constant in instructions:
        if operation == casadi.OP_CONST:
            registers[targets[0]] = "0x" + struct.pack(">d", constant).hex()
        elif operation == casadi.OP_INPUT:
            registers[targets[0]] = emit(f"load double, ptr {input_address(sources[1])}")
        elif operation == casadi.OP_OUTPUT:
            place = address("sums", "slots", outputs, targets[1])
            total = emit(f"fadd double {emit(f'load double, ptr {place}')}, {registers[sources[0]]}")
            lines.append(f"store double {total}, ptr {place}")
        elif operation not in _OPERATIONS:
            raise NotImplementedError
        else:
            registers[targets[0]] = emit(_OPERATIONS[operation].format(*(registers[source] for source in sources)))
    head = f"define void @add_terms(i64 %count, {', '.join(f'ptr noalias %{name}' for name in _ARRAYS)}) nounwind {{"
    before = "start:\nbr label %term\nterm:\n%t = phi i64 [0, %start], [%next, %term]"
    after = "%next = add nsw i64 %t, 1\n%more = icmp slt i64 %next, %count\nbr i1 %more, label %term, label %end"
    return "\n".join([*_DECLARATIONS, head, before, *lines, after, "end:\nret void\n}"])
