"""The child processes that help to compile: one planner, and any number of compilers.

Compiling holds the GIL, so only other processes can do it on other cores. They pass their code on
through the cache. They are a help and no more: whatever they fail to do, their parent does itself.

The *planner* runs some work with the kernels as plain Python, which takes a second, and notes each
kernel that is called with the types of its arguments. A *compiler* goes through such a list of
jobs, and skips those that are done or that another process has claimed.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from importlib import import_module
from typing import Any, NamedTuple

from numba.core.registry import cpu_target

from rcd_ros.runtime import cache, jit
from rcd_ros.runtime.machine import free_bytes, usable_cores
from rcd_ros.runtime.process import configure_for_command, lower_thread_priority

_BYTES_FOR_A_COMPILER = 400 * 2**20  # Its peak of memory is about 300 MB.
_MOST_COMPILERS = 7  # Each takes 2 s to start, and the largest kernel takes as long again.


class Job(NamedTuple):
    """One kernel to compile, for one signature."""

    entry: str  # Its name in the cache.
    module: str
    kernel: str
    pickled_types: bytes  # Only a compiler unpickles them, as that imports the kernel's module.


def room_for_compilers(busy_cores: int) -> int:
    """How many more can be started, by the idle cores and the free memory."""
    idle_cores = usable_cores() - busy_cores
    return min(idle_cores, free_bytes() // _BYTES_FOR_A_COMPILER, _MOST_COMPILERS)


class Child:
    """A process that runs `function(request)`. It ends when its parent does, however that ends.

    It is started before its request is known, because loading numba takes a while.
    """

    def __init__(self, function: Callable[[Any], Any], as_python: bool = False) -> None:
        code = (
            f"import sys; sys.path[:] = {list(map(str, sys.path))!r}\n"
            f"from {__name__} import _serve\n"
            f"from {function.__module__} import {function.__name__} as function\n"
            "_serve(function)"
        )
        variables = {"NUMBA_DISABLE_JIT": str(int(as_python)), "OPENBLAS_NUM_THREADS": "1"}
        self._process: Any = subprocess.Popen(
            [sys.executable, "-c", code],
            env=os.environ | variables,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,  # Its parent will meet the same errors, and the same Ctrl-C.
        )

    @property
    def is_running(self) -> bool:
        return self._process.poll() is None

    def send(self, request: object) -> None:
        with suppress(OSError):
            pickle.dump(request, self._process.stdin)
            self._process.stdin.flush()

    def result(self) -> Any:
        """Wait for what the function returns. None if the process has failed."""
        try:
            return pickle.load(self._process.stdout)
        except (EOFError, pickle.UnpicklingError):
            return None

    def stop(self) -> None:
        self._process.kill()
        self._process.wait()
        self._process.stdout.close()
        with suppress(OSError):
            self._process.stdin.close()


def _serve(function: Callable[[Any], Any]) -> None:
    """The main function of a `Child`."""
    configure_for_command()
    reply, sys.stdout = sys.stdout.buffer, sys.stderr
    if not jit.RUNS_AS_PYTHON:
        cpu_target.target_context.refresh()  # numba's own start, while there is no request yet.
    request = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    pickle.dump(function(request), reply)
    reply.flush()
    os._exit(0)  # Freeing numba's objects one by one would take a second.


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)  # Nothing more is sent, so this returns when the pipe closes.
    os._exit(0)


def jobs_of(work: Callable[[], object]) -> list[Job]:
    """In a planner: the kernels that `work` calls from Python, each for its first call's types."""
    jobs: dict[Callable[..., Any], Job] = {}
    inside_kernel = False

    def run_and_note(function: Callable[..., Any], arguments: tuple) -> Any:
        nonlocal inside_kernel
        if inside_kernel:  # It is compiled with its caller, for types that only numba knows.
            return function(*arguments)
        if function not in jobs:
            types = jit.types_of(arguments)
            entry = cache.entry_name(function, types)
            jobs[function] = Job(entry, function.__module__, function.__name__, pickle.dumps(types))
        inside_kernel = True
        try:
            return function(*arguments)
        finally:
            inside_kernel = False

    jit.run_as_python = run_and_note
    work()
    return list(jobs.values())


def compile_jobs(request: tuple[list[Job], list[Job]]) -> None:
    """In a compiler: first the jobs that its parent waits for, then the others at low priority."""
    urgent, later = request
    _compile_unclaimed(urgent)
    lower_thread_priority()
    _compile_unclaimed(later)


def _compile_unclaimed(jobs: Iterable[Job]) -> None:
    for job in jobs:
        if cache.unsaved:  # The disk is full, so the parent would get nothing.
            return
        if not cache.holds(job.entry) and cache.claims().take(job.entry):
            import_module(job.module)
            jit.dispatchers[job.module, job.kernel].compile(pickle.loads(job.pickled_types))
            cache.claims().release(job.entry)
