"""The decorators that turn a function into a kernel: machine code, compiled by numba.

Two environment variables help to debug one:

    NUMBA_DISABLE_JIT=1   Kernels run as plain Python, so `print` and `pdb` work inside them.
    RCD_CHECK_KERNELS=1   A `frequent` kernel refuses other types than those of its first call.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import cache, partial, update_wrapper, wraps
from typing import Any, NoReturn, TypeVar, cast

import numba
import numpy as np
from numba.core import types
from numba.core.typing import templates
from numpy.typing import NDArray

from rcd_ros.runtime.cache import KernelCache
from rcd_ros.runtime.pipeline import HelperPipeline, KernelPipeline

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
    "no_cfunc_wrapper": True,  # Nothing calls a kernel from C.
    "forceinline": False,  # Stated, or a function would take this over from its first caller.
}

dispatchers: dict[tuple[str, str], Any] = {}  # Of the kernels imported, by module and name.


def kernel(function: Function) -> Function:
    """Compile `function` on first use, cached and with the GIL released.

    Kernels allocate nothing and validate nothing: their callers do both.
    """
    if RUNS_AS_PYTHON:
        return _as_python(function)
    return cast(Function, _cached_dispatcher(function))


def frequent(function: Function) -> Function:
    """A `kernel` for calls of microseconds, which is what finding the arguments' types takes.

    It finds them once. So every call must pass the types and layouts of the first, or memory is
    misread. Other kernels may call it too, with any types.
    """
    if RUNS_AS_PYTHON:
        return _as_python(function)
    call = _FrequentCall(function)
    _let_kernels_call(call, lambda: call.dispatcher)
    return cast(Function, call)


def inlined(function: Function) -> Function:
    """Make a plain function callable from kernels too."""
    _let_kernels_call(function, lambda: _helper_dispatcher(function, forceinline=True))
    return function


def inlined_unfused(function: Function) -> Function:
    """As `inlined`, for a function that must round as it does in Python, on every machine."""
    _let_kernels_call(function, lambda: _helper_dispatcher(function, fastmath=False))
    return function


def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    """numba's object for a function, which holds its machine code for each signature."""
    return numba.njit(**_OPTIONS | options)(function)


def _cached_dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    dispatcher = _dispatcher(function, nogil=True, pipeline_class=KernelPipeline, **options)
    dispatcher._cache = KernelCache(function)
    dispatchers[function.__module__, function.__name__] = dispatcher
    return dispatcher


@cache
def _helper_dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    """For code that only kernels call, and that is cached as a part of each."""
    return _dispatcher(function, no_cpython_wrapper=True, pipeline_class=HelperPipeline, **options)


def _let_kernels_call(callee: Callable[..., Any], dispatcher: Callable[[], Any]) -> None:
    """Where a kernel calls `callee`, have it call the code of `dispatcher()`.

    numba's `register_jitable` does that too, but compiles the code anew for each set of options
    that a caller has. Those of a kernel and of a helper differ, so most would be compiled twice.
    """

    class Call(templates.AbstractTemplate):
        key = staticmethod(callee)

        def generic(self, argument_types: tuple, keyword_types: dict) -> Any:
            callee_type: Any = numba.typeof(dispatcher())
            return callee_type.get_call_type(self.context, argument_types, keyword_types)

        def get_impl_key(self, sig: Any) -> Any:
            return dispatcher().get_overload(sig)

    templates.infer_global(callee, types.Function(Call))


class _FrequentCall(partial):
    """Passes its calls on: the first to `_first_call`, and the others to the machine code.

    It is a `partial` because that passes a call on in C. A `__call__` in Python would take as long
    as many of the kernels do.
    """

    def __new__(cls, function: Callable[..., Any]) -> _FrequentCall:
        return super().__new__(cls, function)

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self.dispatcher = _cached_dispatcher(function, forceinline=True)
        self._first_target = self._first_call  # It is replaced while it runs, and must live on.
        self._pass_calls_to(self._first_target)

    def _first_call(self, *arguments: Any) -> Any:
        first_types = types_of(arguments)
        machine_code = self.dispatcher.compile(first_types)
        self._pass_calls_to(self._checker(first_types) if _CHECKS_TYPES else machine_code)
        return self(*arguments)

    def _checker(self, first_types: tuple) -> Any:
        """A dispatcher with the code for these types alone, which refuses to compile for others."""
        checker = _dispatcher(self.dispatcher.py_func)
        checker.add_overload(self.dispatcher.overloads[first_types])
        checker._compile_for_args = partial(self._refuse, first_types)
        return checker

    def _pass_calls_to(self, target: Callable[..., Any]) -> None:
        """Unpickling is the only way to change the function of a `partial`."""
        unpickle: Any = partial.__setstate__  # type: ignore[attr-defined]
        unpickle(self, (target, (), None, vars(self)))

    def _refuse(self, first_types: tuple, *arguments: Any) -> NoReturn:
        function = self.dispatcher.py_func
        names = function.__code__.co_varnames
        differences = [
            f"`{name}` is {found}, and was {first}"
            for name, first, found in zip(names, first_types, types_of(arguments), strict=False)
            if found != first
        ]
        raise TypeError(
            f"the frequent kernel {function.__module__}.{function.__name__} must always get the "
            f"types and layouts of its first call, but {'; '.join(differences)}"
        )


def types_of(arguments: tuple) -> tuple:
    return tuple(map(numba.typeof, arguments))


def run_as_python(function: Callable[..., Any], arguments: tuple) -> Any:
    """Under NUMBA_DISABLE_JIT every call of a kernel passes here, so a planner can listen in."""
    return function(*arguments)


def _as_python(function: Function) -> Function:
    """`function`, with the manners of a compiled kernel.

    Its integers wrap round without a warning, as the hashes need, and it returns Python's numbers.
    """

    @wraps(function)
    def call(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return _with_python_numbers(run_as_python(function, arguments))

    return cast(Function, call)


def _with_python_numbers(result: Any) -> Any:
    if type(result) is tuple:
        return tuple(map(_with_python_numbers, result))
    return result.item() if isinstance(result, np.generic) else result
