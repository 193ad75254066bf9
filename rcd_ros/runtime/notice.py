"""Tells the user that a wait is for the compiler."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

from numba.core import event

COMPILE_NOTICE = "Compiling the solver for this machine. This happens once, in under a minute."


def on_compile(notify: Callable[[str], object]) -> None:
    """Have `notify(text)` called once, if a kernel turns out not to be in the cache."""
    _listener().tell = notify


class _CompileListener(event.Listener):
    tell: Callable[[str], object] | None = None

    def on_start(self, started: Any) -> None:
        is_ours = started.data["dispatcher"].py_func.__module__.startswith("rcd_ros.")
        if is_ours and self.tell is not None:
            tell = self.tell
            self.tell = None
            tell(COMPILE_NOTICE)

    def on_end(self, ended: Any) -> None:
        pass


@cache
def _listener() -> _CompileListener:
    listener = _CompileListener()
    event.register("numba:compile", listener)
    return listener
