"""Values and derivatives of expression shapes: derived once with CasADi, evaluated over arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import casadi
import numpy as np

from opfdist.arrays import Array
from opfdist.problem.compiled.terms import Instruction, compile_sum, instructions_of
from opfdist.problem.shapes import Shape, fill

# From this many terms on, one NumPy call for each operation beats CasADi's interpreter, which takes a term at a time.
_NUMPY_FROM = 250
_LONGEST_COMPILED = 10_000  # operations. A longer kernel would take many seconds to compile

_UFUNCS: dict[int, Callable[..., Any]] = {
    casadi.OP_ADD: np.add,
    casadi.OP_SUB: np.subtract,
    casadi.OP_MUL: np.multiply,
    casadi.OP_DIV: np.divide,
    casadi.OP_NEG: np.negative,
    casadi.OP_SQ: np.square,
    casadi.OP_TWICE: lambda x, out: np.add(x, x, out),
    casadi.OP_INV: np.reciprocal,
    casadi.OP_SQRT: np.sqrt,
    casadi.OP_SIN: np.sin,
    casadi.OP_COS: np.cos,
    casadi.OP_EXP: np.exp,
    casadi.OP_LOG: np.log,
}


@dataclass(frozen=True)
class Signature:
    """Shapes over the same slots, evaluated together so that they share their common parts."""

    shapes: tuple[Shape, ...]
    variables: int
    constants: int

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:  # the shapes of the AC flows have thousands of nodes
        return hash(self.shapes)

    def __getstate__(self) -> dict[str, Any]:
        """Another process hashes text differently."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


class Kernel:
    """A scalar CasADi function, applied to each column of an array."""

    def __init__(self, inputs: Any, outputs: Any, signature: Signature | None = None) -> None:
        self._signature = signature
        self._function = casadi.Function("kernel", [inputs], [casadi.densify(outputs)], {"cse": True})
        self._mapped: dict[int, Any] = {}  # by the number of terms, for all agents that have so many

    def bind(self, inputs: Array, outputs: Array) -> Callable[[], None]:
        """Return a call that fills `outputs` from whatever `inputs` then holds."""
        if outputs.size == 0:
            return lambda: None
        if inputs.shape[1] >= _NUMPY_FROM and self._instructions is not None:
            return self._bind_numpy(inputs, outputs)
        return self._bind_casadi(inputs, outputs)

    @cached_property
    def compiled_sum(self) -> Callable[..., None] | None:
        """The kernel as machine code, or None if it cannot be compiled; see `compile_sum`."""
        signature = self._signature
        if signature is None or self._function.n_instructions() > _LONGEST_COMPILED:
            return None
        counts = signature.variables, signature.constants, len(signature.shapes)
        return compile_sum(self._function, *counts)

    def _bind_casadi(self, inputs: Array, outputs: Array) -> Callable[[], None]:
        if (count := inputs.shape[1]) not in self._mapped:
            self._mapped[count] = self._function.map(count)
        mapped = self._mapped[count]
        buffer, evaluate = mapped.buffer()
        argument, result = np.empty(inputs.shape[::-1]), np.empty(outputs.shape[::-1])
        buffer.set_arg(0, argument.reshape(-1).data)
        buffer.set_res(0, result.reshape(-1).data)

        def run(keep_alive: Any = (mapped, buffer)) -> None:
            argument[:] = inputs.T
            evaluate()
            outputs[:] = result.T

        return run

    @cached_property
    def _instructions(self) -> list[Instruction] | None:
        """The function's operations in order, or None if NumPy lacks one of them."""
        found = instructions_of(self._function)
        known = {*_UFUNCS, casadi.OP_CONST, casadi.OP_INPUT, casadi.OP_OUTPUT}
        return found if all(instruction.operation in known for instruction in found) else None

    def _bind_numpy(self, inputs: Array, outputs: Array) -> Callable[[], None]:
        work = list(np.empty((self._function.sz_w(), inputs.shape[1])))
        registers: list[Any] = list(work)
        calls: list[tuple[Callable[..., Any], tuple[Any, ...]]] = []
        for operation, sources, targets, constant in self._instructions or ():
            if operation == casadi.OP_CONST:
                registers[targets[0]] = np.array(constant)
            elif operation == casadi.OP_INPUT:
                registers[targets[0]] = inputs[sources[1]]
            elif operation == casadi.OP_OUTPUT:
                calls.append((np.copyto, (outputs[targets[1]], registers[sources[0]])))
            else:
                calls.append((_UFUNCS[operation], (*(registers[source] for source in sources), work[targets[0]])))
                registers[targets[0]] = work[targets[0]]

        def run() -> None:
            with np.errstate(all="ignore"):  # a trial point may leave a function's domain; solvers look for NaN
                for function, arguments in calls:
                    function(*arguments)

        return run


class Derivatives:
    """The kernels of one signature. Each takes the variables, the constants, then a multiplier for each shape."""

    def __init__(self, signature: Signature) -> None:
        x = casadi.SX.sym("x", signature.variables)
        constants = casadi.SX.sym("c", signature.constants)
        weights = casadi.SX.sym("w", len(signature.shapes))
        self._signature, self._inputs = signature, casadi.vertcat(x, constants, weights)
        self._values = casadi.cse(
            casadi.vertcat(*(casadi.SX(fill(shape, x, constants, casadi)) for shape in signature.shapes))
        )
        jacobian = casadi.jacobian(self._values, x)
        hessian = casadi.tril(casadi.hessian(casadi.dot(weights, self._values), x)[0])
        self.jacobian_shapes, self.jacobian_slots = (np.array(a, int) for a in jacobian.sparsity().get_triplet())
        self.hessian_slots = tuple(np.array(a, int) for a in hessian.sparsity().get_triplet())
        self._first, self._second = (casadi.vertcat(casadi.SX(), *m.nonzeros()) for m in (jacobian, hessian))

    @cached_property
    def values(self) -> Kernel:
        return Kernel(self._inputs, self._values, self._signature)

    @cached_property
    def first(self) -> Kernel:
        return Kernel(self._inputs, self._first, self._signature)

    @cached_property
    def both(self) -> Kernel:
        """The Jacobian's entries, then those of the lower triangle of the weighted sum's Hessian."""
        return Kernel(self._inputs, casadi.vertcat(self._first, self._second), self._signature)


@cache
def derive(signature: Signature) -> Derivatives:
    return Derivatives(signature)
