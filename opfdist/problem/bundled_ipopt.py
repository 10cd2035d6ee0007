"""The Ipopt library inside the casadi wheel, through its C interface, with the part of cyipopt's API that we use.

CasADi's own wrapper fixes the options when a solver is made, and barrier methods change them in every round.
"""

import ctypes
from collections.abc import Callable
from ctypes import CFUNCTYPE, POINTER, c_bool, c_char_p, c_double, c_int, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

import casadi
import numpy as np
from threadpoolctl import OpenBLASController, ThreadpoolController, register

from opfdist.arrays import Array

_Reals, _Integers = POINTER(c_double), POINTER(c_int)
_Objective = CFUNCTYPE(c_bool, c_int, _Reals, c_bool, _Reals, c_void_p)
_Constraints = CFUNCTYPE(c_bool, c_int, _Reals, c_bool, c_int, _Reals, c_void_p)
_Jacobian = CFUNCTYPE(c_bool, c_int, _Reals, c_bool, c_int, c_int, _Integers, _Integers, _Reals, c_void_p)
_Hessian = CFUNCTYPE(
    c_bool, c_int, _Reals, c_bool, c_double, c_int, _Reals, c_bool, c_int, _Integers, _Integers, _Reals, c_void_p
)
_Intermediate = CFUNCTYPE(c_bool, c_int, c_int, *[c_double] * 8, c_int, c_void_p)


class _CasadiBlas(OpenBLASController):
    """The casadi wheel holds its own OpenBLAS, under a name that threadpoolctl does not know."""

    filename_prefixes = ("libcasadi-tp-openblas",)


@cache
def _library() -> Any:
    casadi.load_nlpsol("ipopt")  # loads the libraries that Ipopt depends on
    register(_CasadiBlas)  # a further thread would only spin, and a solve's own limit comes before this library does
    ThreadpoolController().select(prefix=_CasadiBlas.filename_prefixes[0]).limit(limits=1)
    files = sorted(Path(casadi.__file__).parent.glob("libipopt[.-]*3*"), key=lambda path: len(path.name))
    library = ctypes.CDLL(str(files[0]))
    sizes_and_bounds = [c_int, _Reals, _Reals, c_int, _Reals, _Reals, c_int, c_int, c_int]
    for name, result, arguments in [
        (
            "CreateIpoptProblem",
            c_void_p,
            [*sizes_and_bounds, _Objective, _Constraints, _Objective, _Jacobian, _Hessian],
        ),
        ("FreeIpoptProblem", None, [c_void_p]),
        ("AddIpoptStrOption", c_bool, [c_void_p, c_char_p, c_char_p]),
        ("AddIpoptNumOption", c_bool, [c_void_p, c_char_p, c_double]),
        ("AddIpoptIntOption", c_bool, [c_void_p, c_char_p, c_int]),
        ("SetIntermediateCallback", c_bool, [c_void_p, _Intermediate]),
        ("IpoptSolve", c_int, [c_void_p, *[_Reals] * 6, c_void_p]),
    ]:
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library


def _view(pointer: Any, size: int) -> Array:
    kind = pointer._type_
    return np.frombuffer((kind * size).from_address(ctypes.addressof(pointer.contents)), kind) if size else np.empty(0)


def _pointer(array: Array) -> Any:
    return np.ascontiguousarray(array, float).ctypes.data_as(_Reals)


class BundledProblem:
    def __init__(self, n: int, m: int, problem: Any, lower: Array, upper: Array, low: Array, high: Array) -> None:
        self._problem = problem
        self._error: BaseException | None = None
        # Ipopt holds these for as long as the problem lives.
        self._callbacks = (
            _Objective(self._guard(self._objective)),
            _Constraints(self._guard(self._constraints)),
            _Objective(self._guard(self._gradient)),
            _Jacobian(self._guard(self._jacobian)),
            _Hessian(self._guard(self._hessian)),
            _Intermediate(self._guard(problem.intermediate)),
        )
        entries = len(problem.jacobianstructure()[0]), len(problem.hessianstructure()[0])
        self._handle = _library().CreateIpoptProblem(
            n, _pointer(lower), _pointer(upper), m, _pointer(low), _pointer(high), *entries, 0, *self._callbacks[:-1]
        )
        _library().SetIntermediateCallback(self._handle, self._callbacks[-1])

    def _guard(self, callback: Callable[..., bool | None]) -> Callable[..., bool]:
        """An exception cannot cross Ipopt: keep it, make Ipopt stop, and raise it afterwards."""

        def guarded(*arguments: Any) -> bool:
            try:
                return self._error is None and callback(*arguments[:-1]) is not False
            except BaseException as error:
                self._error = error
                return False

        return guarded

    def _objective(self, n: int, x: Any, _new: bool, out: Any) -> None:
        out[0] = self._problem.objective(_view(x, n))

    def _gradient(self, n: int, x: Any, _new: bool, out: Any) -> None:
        _view(out, n)[:] = self._problem.gradient(_view(x, n))

    def _constraints(self, n: int, x: Any, _new: bool, m: int, out: Any) -> None:
        _view(out, m)[:] = self._problem.constraints(_view(x, n))

    def _jacobian(self, n: int, x: Any, _new: bool, _m: int, count: int, rows: Any, columns: Any, out: Any) -> None:
        if out:
            _view(out, count)[:] = self._problem.jacobian(_view(x, n))
        else:
            _view(rows, count)[:], _view(columns, count)[:] = self._problem.jacobianstructure()

    def _hessian(self, n: int, x: Any, _new: bool, weight: float, m: int, y: Any, _new_y: bool, *matrix: Any) -> None:
        count, rows, columns, out = matrix
        if out:
            _view(out, count)[:] = self._problem.hessian(_view(x, n), _view(y, m), weight)
        else:
            _view(rows, count)[:], _view(columns, count)[:] = self._problem.hessianstructure()

    def add_option(self, name: str, setting: Any) -> None:
        library, key = _library(), name.encode()
        if isinstance(setting, str):
            accepted = library.AddIpoptStrOption(self._handle, key, setting.encode())
        elif isinstance(setting, int):
            accepted = library.AddIpoptIntOption(self._handle, key, setting)
        else:
            accepted = library.AddIpoptNumOption(self._handle, key, float(setting))
        if not accepted:
            raise TypeError(name)

    def solve(self, *start: Array) -> tuple[Array, dict[str, Any]]:
        x, y, z_lower, z_upper = (np.array(part, float) for part in start)
        status = _library().IpoptSolve(
            self._handle, _pointer(x), None, None, _pointer(y), _pointer(z_lower), _pointer(z_upper), None
        )
        if self._error is not None:
            raise self._error
        return x, {"status": status, "mult_g": y, "mult_x_L": z_lower, "mult_x_U": z_upper}

    def close(self) -> None:
        _library().FreeIpoptProblem(self._handle)
