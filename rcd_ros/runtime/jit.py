"""The decorators that turn a function into a kernel: machine code, compiled by numba.

Two environment variables help to debug one:

    NUMBA_DISABLE_JIT=1   Kernels run as plain Python, so `print` and `pdb` work inside them.
    RCD_CHECK_KERNELS=1   A `frequent` kernel refuses other types than those of its first call.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial, update_wrapper, wraps
from typing import Any, NoReturn, TypeVar, cast

import numba
import numpy as np
from numba.extending import overload, register_jitable
from numpy.typing import NDArray

from rcd_ros.runtime.cache import KernelCache

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

_config: Any = numba.config
RUNS_AS_PYTHON = bool(_config.DISABLE_JIT)
_CHECKS_TYPES = os.environ.get("RCD_CHECK_KERNELS", "") not in ("", "0")

_OPTIONS: dict[str, Any] = {
    # Fused multiply-adds only. The rest of `fastmath` would break NaN checks and rounding bounds.
    "fastmath": {"contract"},
    # Without numba's runtime a kernel cannot allocate, and need not count references to arrays.
    "_nrt": False,
    "error_model": "numpy",  # Dividing by zero gives infinity or NaN, and raises nothing.
}


def kernel(function: Function) -> Function:
    """Compile `function` on first use, cached and with the GIL released.

    Kernels allocate nothing and validate nothing: their callers do both.
    """
    if RUNS_AS_PYTHON:
        return _as_python(function)
    options: Any = {"nogil": True, "no_cfunc_wrapper": True, **_OPTIONS}
    dispatcher: Any = numba.njit(**options)(function)
    dispatcher._cache = KernelCache(function)
    return cast(Function, dispatcher)


def frequent(function: Function) -> Function:
    """A `kernel` for calls of microseconds, which is what finding the arguments' types takes.

    It finds them once. So every call must pass the types and layouts of the first, or memory is
    misread. Other kernels may call it too, with any types.
    """
    if RUNS_AS_PYTHON:
        return _as_python(function)
    call = _FrequentCall(function)
    options: Any = {"forceinline": True, **_OPTIONS}
    overload(call, jit_options=options, strict=False)(lambda *_: function)
    return cast(Function, call)


def inlined(function: Function) -> Function:
    """Make a plain function callable from kernels too."""
    register_jitable(forceinline=True, **_OPTIONS)(function)
    return function


def inlined_unfused(function: Function) -> Function:
    """As `inlined`, for a function that must round as it does in Python, on every machine."""
    register_jitable(**_OPTIONS | {"fastmath": False})(function)
    return function


class _FrequentCall(partial):
    """Passes its calls on: the first to `_first_call`, and the others to the machine code.

    It is a `partial` because that passes a call on in C. A `__call__` in Python would take as long
    as many of the kernels do.
    """

    def __new__(cls, function: Callable[..., Any]) -> _FrequentCall:
        return super().__new__(cls, function)

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self._dispatcher: Any = kernel(function)
        self._first_target = self._first_call  # It is replaced while it runs, and must live on.
        self._pass_calls_to(self._first_target)

    def __get__(self, instance: object, owner: type | None = None) -> _FrequentCall:
        """numba keeps this in a class, where Python 3.14 would make a method of a `partial`."""
        return self

    def _first_call(self, *arguments: Any) -> Any:
        machine_code = self._dispatcher.compile(_types_of(arguments))
        if _CHECKS_TYPES:
            # The dispatcher finds the types of each call, and would compile for any new ones.
            self._dispatcher._compile_for_args = self._refuse
            self._pass_calls_to(self._dispatcher)
        else:
            self._pass_calls_to(machine_code)
        return self(*arguments)

    def _pass_calls_to(self, target: Callable[..., Any]) -> None:
        """Unpickling is the only way to change the function of a `partial`."""
        unpickle: Any = partial.__setstate__  # type: ignore[attr-defined]
        unpickle(self, (target, (), None, vars(self)))

    def _refuse(self, *arguments: Any) -> NoReturn:
        function = self._dispatcher.py_func
        names = function.__code__.co_varnames
        first_types = self._dispatcher.signatures[0]
        differences = [
            f"`{name}` is {found}, and was {first}"
            for name, first, found in zip(names, first_types, _types_of(arguments), strict=False)
            if found != first
        ]
        raise TypeError(
            f"the frequent kernel {function.__module__}.{function.__name__} must always get the "
            f"types and layouts of its first call, but {'; '.join(differences)}"
        )


def _types_of(arguments: tuple) -> tuple:
    return tuple(map(numba.typeof, arguments))


def _as_python(function: Function) -> Function:
    """`function`, with the manners of a compiled kernel.

    Its integers wrap round without a warning, as the hashes need, and it returns Python's numbers.
    """

    @wraps(function)
    def call(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return _with_python_numbers(function(*arguments))

    return cast(Function, call)


def _with_python_numbers(result: Any) -> Any:
    if type(result) is tuple:
        return tuple(map(_with_python_numbers, result))
    return result.item() if isinstance(result, np.generic) else result
