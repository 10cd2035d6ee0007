"""Decides what is compiled, compiles it with LLVM, keeps the machine code in the user's cache folder, and calls it.

The decision depends on a problem's size alone, and never on what the cache holds. So a run gives the same bits whether
it is the first or not, and a worker that replays a lost one's messages arrives at the same state.
"""

import ctypes
import hashlib
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeAlias, TypeVar

import numpy as np

from opfdist.arrays import Array

COMPILED_FROM = 3000  # variables and rows together, or about 350 buses in AC. Below, loading costs more than it saves

# The kinds of array that a loop takes. All are contiguous.
Floats: TypeAlias = Array
Ints: TypeAlias = Array  # of 32 bits
Longs: TypeAlias = Array  # of 64 bits
wide = range  # marks a loop that is long and regular enough for vector lanes

_ARRAYS = {"Floats": np.dtype(float), "Ints": np.dtype(np.int32), "Longs": np.dtype(np.int64)}
_SCALARS: dict[str, Any] = {"int": ctypes.c_int64, "float": ctypes.c_double, "None": None}
_LOCK = threading.Lock()
_DIGEST = hashlib.sha256().digest_size

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def is_compiled(size: int) -> bool:
    """Return whether a problem of so many variables and rows runs as machine code."""
    return size >= COMPILED_FROM and os.environ.get("OPFDIST_COMPILE") != "0" and _llvm() is not None


def ints(values: Array) -> Ints:
    return np.ascontiguousarray(values, np.int32)


def floats(values: Array | float) -> Floats:
    return np.ascontiguousarray(values, float)


@cache
def _llvm() -> Any:
    """Return None where llvmlite is not installed, or the system forbids a process to make machine code."""
    try:
        from llvmlite import binding

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        binding.check_jit_execution()
    except (ImportError, OSError):
        return None
    return binding


@cache
def _processor() -> tuple[str, str, str]:
    llvm, features = _llvm(), ""
    with suppress(RuntimeError):  # not every system tells
        features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _target() -> Any:
    triple, name, features = _processor()
    return _llvm().Target.from_triple(triple).create_target_machine(name, features, opt=2, jit=True)


def cache_folder() -> Path:
    if folder := os.environ.get("OPFDIST_CACHE"):
        return Path(folder)
    if folder := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(folder, "opfdist")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "opfdist"


def _compile(code: str) -> bytes:
    llvm, target = _llvm(), _target()
    module = llvm.parse_assembly(code)
    module.triple, module.data_layout = target.triple, str(target.target_data)
    module.verify()
    passes = llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options(speed_level=2))
    passes.getModulePassManager().run(module, passes)
    return bytes(target.emit_object(module))


def _stored(path: Path) -> bytes | None:
    """A file begins with the digest of its rest, since damaged machine code would end the process."""
    with suppress(OSError):
        content = path.read_bytes()
        if content[:_DIGEST] == hashlib.sha256(content[_DIGEST:]).digest():
            return content[_DIGEST:]
    return None


@contextmanager
def _turn(folder: Path) -> Iterator[None]:
    """Let one process compile at a time, so that the others find its result. Without locks, each compiles."""
    with ExitStack() as stack:
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if sys.platform != "win32":
                import fcntl

                fcntl.flock(stack.enter_context((folder / "lock").open("a")), fcntl.LOCK_EX)
        yield


def _machine_code(key: str, write: Callable[[], str]) -> bytes:
    name = hashlib.sha256(repr((key, _processor(), _llvm().llvm_version_info)).encode()).hexdigest()[:32]
    try:
        path = cache_folder() / f"{name}.bin"
    except RuntimeError:  # the user has no home folder
        return _compile(write())
    if code := _stored(path):
        return code
    with _turn(path.parent):
        if not (code := _stored(path)):
            code = _compile(write())
            with suppress(OSError):
                path.write_bytes(hashlib.sha256(code).digest() + code)
    return code


class Library:
    """The machine code of some functions. `write` gives their LLVM code, and `key` must change whenever that does."""

    def __init__(self, key: str, write: Callable[[], str]) -> None:
        llvm = _llvm()
        with _LOCK:
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(_machine_code(key, write)))
            self._engine.finalize_object()

    def function(self, name: str, kinds: Sequence[str], result: str = "None") -> Callable[..., Any]:
        """Return a call that checks each array's type and layout. The lengths are the caller's to get right."""
        prototype = ctypes.CFUNCTYPE(_SCALARS[result], *(_SCALARS.get(kind, ctypes.c_void_p) for kind in kinds))
        with _LOCK:
            run = prototype(self._engine.get_function_address(name))
        arrays = [(place, _ARRAYS[kind]) for place, kind in enumerate(kinds) if kind in _ARRAYS]

        def call(*arguments: Any, keep_alive: Any = self) -> Any:
            passed = list(arguments)
            for place, dtype in arrays:
                passed[place] = _address(passed[place], dtype)
            return run(*passed)

        return call


def _address(array: Any, dtype: np.dtype) -> int:
    if array.dtype is dtype:
        try:
            return ctypes.addressof(ctypes.c_char.from_buffer(array))  # thrice as quick as the general way
        except (TypeError, ValueError):  # it is read-only, empty or not contiguous
            pass
    if array.dtype != dtype or not array.flags.c_contiguous:
        raise TypeError(f"a compiled loop needs a contiguous array of {dtype} here")
    return array.ctypes.data


@cache
def _library_of(path: str) -> Library:
    def write() -> str:
        from opfdist.problem.compiled.translate import translate

        return translate(source)

    source = Path(path).read_text(encoding="utf-8")
    return Library(source + Path(__file__).with_name("translate.py").read_text(encoding="utf-8"), write)


class Loop(Generic[Arguments, Returned]):
    """A function that runs as machine code; `translate` says what it may hold. The first call compiles its file."""

    def __init__(self, python: Callable[Arguments, Returned]) -> None:
        self.python = python

    @cached_property
    def _call(self) -> Callable[..., Any]:
        *kinds, result = self.python.__annotations__.values()  # as text, by `from __future__ import annotations`
        path = sys.modules[self.python.__module__].__file__
        return _library_of(path).function(self.python.__name__, kinds, result)

    def __call__(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        return self._call(*arguments, **keywords)


loop = Loop
