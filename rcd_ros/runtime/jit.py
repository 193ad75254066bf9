"""How kernels are compiled, and where the compiled code is kept."""

from __future__ import annotations

import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from functools import cache, partial, update_wrapper
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import overload, register_jitable
from numpy.typing import NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-adds only. The rest of `fastmath` would break NaN checks and rounding bounds.
# Without numba's runtime a kernel cannot allocate, and need not count references to its arrays.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "_nrt": False, "error_model": "numpy"}

COMPILE_NOTICE = "Compiling the solver for this machine. This happens once, in under a minute."


@cache
def _sources(module: str) -> frozenset[bytes]:
    """The text of `module` if it has compiled code, and that of all such modules that it uses."""
    path = Path(__file__).parents[1].joinpath(*module.split(".")).with_suffix(".py")
    text = path.read_bytes() if path.is_file() else b""
    if not re.search(rb"^@(kernel|frequent|inlined)", text, re.MULTILINE):
        return frozenset()
    used = re.findall(r"^from (rcd_ros[\w.]*) import", text.decode(), re.MULTILINE)
    return frozenset([text]).union(*map(_sources, used))


@cache
def cache_folder(module: str) -> str | None:
    """A writable folder for the compiled code of `module`, or None if there is none.

    numba checks only the file of the function it loads, not those of the functions it calls, so
    the folder is named after all their sources. It is never inside the installation.
    """
    digest = hashlib.sha256(b"".join([Path(__file__).read_bytes(), *sorted(_sources(module))]))
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    uid = os.getuid() if hasattr(os, "getuid") else 0
    bases = [Path(base, "rcd_ros") for base in (os.environ.get("NUMBA_CACHE_DIR"), user) if base]
    for base in [*bases, Path(tempfile.gettempdir(), f"rcd_ros-{uid}")]:
        folder = base / digest.hexdigest()[:16]
        try:
            base.mkdir(mode=0o700, parents=True, exist_ok=True)
            if base.stat().st_uid != uid:
                continue  # Cached code is executed, so it must be the user's own.
            folder.mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return str(folder)
    return None


def kernel(function: Function) -> Function:
    """Compile `function` on first use, cached and with the GIL released.

    Kernels allocate nothing and validate nothing: their callers do both.
    """
    folder = cache_folder(function.__module__)
    config: Any = numba.config
    previous, config.CACHE_DIR = config.CACHE_DIR, folder or ""
    try:
        options = {"cache": folder is not None, "nogil": True, "no_cfunc_wrapper": True, **_OPTIONS}
        compiled: Any = numba.njit(**options)(function)
    finally:
        config.CACHE_DIR = previous
    return cast(Function, compiled)


def frequent(function: Function) -> Function:
    """A `kernel` for calls of microseconds, which is what checking the arguments' types takes.

    So every call must pass the types and layouts of the first. Other kernels may call it too.
    """
    compiled: Any = kernel(function)

    def first_call(*arguments: Any) -> Any:
        entry = compiled.compile(tuple(map(numba.typeof, arguments)))
        call.__setstate__((entry, (), None, vars(call)))  # Later calls pass through no Python.
        return entry(*arguments)

    call: Any = update_wrapper(partial(first_call), function)
    call.first_call = first_call  # It must outlive being replaced, as it is running then.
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


class _Notice(event.Listener):
    tell: Callable[[str], object] | None = None

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith("rcd_ros.")
        if ours and self.tell is not None:
            tell, self.tell = self.tell, None
            tell(COMPILE_NOTICE)

    def on_end(self, ended: Any) -> None:
        pass


@cache
def _notice() -> _Notice:
    listener = _Notice()
    event.register("numba:compile", listener)
    return listener


def on_compile(notify: Callable[[str], object]) -> None:
    """Have `notify(text)` called once, if a kernel turns out not to be in the cache."""
    _notice().tell = notify
