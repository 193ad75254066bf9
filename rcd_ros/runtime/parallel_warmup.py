"""The warm-up on all cores, with the urgent stages first and the others behind them.

With every kernel in the cache, it only loads them. At the first one that is missing, it starts
the processes of children.py. Then:

1. The caller's thread runs the urgent stages, and compiles what it misses, from the first kernel
   on. The compilers work through the same kernels from the last one back, until they meet it.
2. The caller goes about its work. The compilers, and one more in its place, do the other stages at
   low priority. A thread loads each stage once its kernels are in the cache.

A thread that calls a kernel before its turn compiles it at once, or waits for whoever is at it.
"""

from __future__ import annotations

import gc
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress

from rcd_ros.runtime import cache, warmup
from rcd_ros.runtime.children import Child, Job, compile_jobs, jobs_of, room_for_compilers
from rcd_ros.runtime.notice import on_compile
from rcd_ros.runtime.warmup import Stage

_POLL_PERIOD = 0.2  # Seconds between looks at the cache. Each takes the GIL from the updates.

Plan = dict[Stage, list[Job]]


def stages_for_first_estimate(robust: bool) -> list[Stage]:
    """Until INCREMENTAL is ready too, call `Engine.restart_descent` after each change.

    With `robust`, no loop closure counts before the gate has judged it, and the gate makes changes
    of its own.
    """
    stages = [Stage.LOOPS, Stage.KEYFRAMES]
    if robust:
        stages += [Stage.INCREMENTAL, Stage.WITHDRAWALS, Stage.ADOPTION, Stage.ROBUST]
    return stages


class ParallelWarmUp:
    """Make it before the first call of any kernel, and then call `run`.

    Args:
        urgent: The stages that `run` waits for.
        notify: Gets a sentence for the user, once, if anything has to be compiled.
        progress: Then gets the kernels done and their total, from another thread.
    """

    def __init__(
        self,
        urgent: Iterable[Stage],
        notify: Callable[[str], object],
        progress: Callable[[int, int], object] | None = None,
    ) -> None:
        self._urgent = list(urgent)
        self._later = [stage for stage in Stage if stage not in self._urgent]
        self._notify = notify
        self._progress = progress
        self._compilers: _Compilers | None = None  # Made at the first miss.
        self._has_ended = False
        on_compile(self._on_first_miss)

    @property
    def has_compiled(self) -> bool:
        return self._compilers is not None

    @property
    def is_compiling(self) -> bool:
        """Then a thread may be inside LLVM, and only `os._exit` ends the process safely."""
        return self.has_compiled and not self._has_ended

    def is_ready(self, stage: Stage) -> bool:
        """Whether work that needs this stage should start. If loading has failed, it may try."""
        return self._has_ended or warmup.is_loaded(stage)

    def run(self, on_end: Callable[[], object] = lambda: None) -> None:
        """Returns once the urgent stages are loaded. `on_end` is called once all stages are.

        The others are loaded here too for as long as none has needed the compiler.
        """
        later = list(self._later)
        try:
            warmup.load(*self._urgent)
            while later and not self.has_compiled:
                warmup.load(later.pop(0))
        except BaseException:
            self._stop()
            raise
        gc.collect()  # Loading makes a full collection due, which would take an update 40 ms.
        if later:
            threading.Thread(target=self._load_behind, args=(later, on_end), daemon=True).start()
        else:
            self._stop()
            on_end()

    def _on_first_miss(self, text: str) -> None:
        self._notify(text)
        self._compilers = _Compilers(self._urgent, self._later, self._progress)

    def _load_behind(self, stages: list[Stage], on_end: Callable[[], object]) -> None:
        assert self._compilers is not None
        try:
            self._compilers.add_one_for_later_stages()
            for stage in stages:
                self._compilers.wait_for(stage)
                warmup.load(stage)
        finally:
            self._stop()
            on_end()

    def _stop(self) -> None:
        on_compile(None)
        if self._compilers is not None:
            self._compilers.stop()
        self._has_ended = True


class _Compilers:
    """The child processes, and a thread that hands them their jobs and follows their progress."""

    def __init__(
        self,
        urgent: list[Stage],
        later: list[Stage],
        progress: Callable[[int, int], object] | None,
    ) -> None:
        self._urgent = urgent
        self._later = later
        self._progress = progress
        self._plan: Plan = {}
        self._missing: set[str] = set()  # The plan's entries that are not in the cache yet.
        self._planned = threading.Event()  # Also set if planning has failed.
        self._stopped = threading.Event()
        self._planners = _start(1, _plan, as_python=True)  # One, or none.
        self._compilers = _start(room_for_compilers(busy_cores=1), compile_jobs)
        self._thread = threading.Thread(target=self._direct, name="compilers", daemon=True)
        self._thread.start()

    def add_one_for_later_stages(self) -> None:
        self._planned.wait()
        for compiler in _start(min(1, room_for_compilers(busy_cores=0)), compile_jobs):
            self._compilers.append(compiler)
            compiler.send(([], self._jobs(self._later)))

    def wait_for(self, stage: Stage) -> None:
        """Until the stage's kernels are in the cache, or no compiler is left to put them there."""
        entries = {job.entry for job in self._jobs([stage])}
        while entries & self._missing and any(child.is_running for child in self._compilers):
            time.sleep(_POLL_PERIOD)

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join()
        for child in (*self._planners, *self._compilers):
            child.stop()

    def _direct(self) -> None:
        try:
            self._hand_out_jobs()
        finally:
            self._planned.set()
        total = len(self._missing)
        while self._missing and not self._stopped.wait(_POLL_PERIOD):
            self._missing = {entry for entry in self._missing if not cache.holds(entry)}
            if self._progress is not None:
                self._progress(total - len(self._missing), total)

    def _hand_out_jobs(self) -> None:
        for planner in self._planners:
            planner.send([*self._urgent, *self._later])
            self._plan = planner.result() or {}
        self._missing = {job.entry for job in self._jobs(self._plan)}
        last_first = self._jobs(self._urgent)[::-1]
        for compiler in self._compilers:
            compiler.send((last_first, self._jobs(self._later)))

    def _jobs(self, stages: Iterable[Stage]) -> list[Job]:
        return [job for stage in stages for job in self._plan.get(stage, [])]


def _start(count: int, function: Callable, as_python: bool = False) -> list[Child]:
    """As many of these children as can be had. Without a cache to write to, they are of no use."""
    children: list[Child] = []
    if cache.folders().writable is not None:
        with suppress(OSError):
            for _ in range(count):
                children.append(Child(function, as_python))
    return children


def _plan(stages: list[Stage]) -> Plan:
    """In the planner: for each stage, the jobs that no earlier one has."""
    plan: Plan = {}
    planned: set[str] = set()
    for stage in stages:
        plan[stage] = [job for job in jobs_of(warmup.WORK[stage]) if job.entry not in planned]
        planned.update(job.entry for job in plan[stage])
    return plan
