"""Tells the program when a kernel is not in the cache, so that it can explain the wait."""

from __future__ import annotations

from collections.abc import Callable

COMPILE_NOTICE = "Compiling the solver for this machine. This happens once, in under a minute."
_NOTICE_WITHOUT_CACHE = (
    "Compiling the solver for this machine. This happens at every start, because no folder for "
    "compiled code is writable; set NUMBA_CACHE_DIR to your own."
)

_notify: Callable[[str], object] | None = None


def on_compile(notify: Callable[[str], object] | None) -> None:
    """Have `notify(text)` called once, before the first wait for the compiler. None cancels it."""
    global _notify
    _notify = notify


def report_miss(can_save: bool) -> None:
    """The cache calls this for each kernel that it lacks."""
    notify = _notify
    if notify is not None:
        on_compile(None)
        notify(COMPILE_NOTICE if can_save else _NOTICE_WITHOUT_CACHE)
