"""How the solver thread waits between its steps, so that a quiet node uses next to nothing.

A message or a finished job wakes the thread at once. It must also poll for new subscribers, because
Humble has no event for them. The longer nothing happens, the less often it polls.
"""

from __future__ import annotations

import time

from rcd_ros.ros.inputs.inbox import Inbox
from rcd_ros.runtime.process import return_free_memory

# Seconds between polls. A new subscriber waits up to this long for its first estimate, but each
# poll finds the processor's caches cold, and so is not free.
_ACTIVE_POLL_PERIOD = 0.1
_IDLE_POLL_PERIOD = 0.5
_IDLE_AFTER = 1.0  # seconds without a message or a finished job


class Idler:
    """For the solver thread. Any thread may call `busy_seconds`."""

    def __init__(self, inbox: Inbox) -> None:
        self._inbox = inbox
        self._busy_since: float | None = None  # None while the thread starts or waits.
        self._woken_at = 0.0
        self._memory_returned = False

    def busy_seconds(self) -> float:
        """How long the current step has taken so far; 0 between steps."""
        since = self._busy_since
        return 0.0 if since is None else time.monotonic() - since

    def poll_period(self) -> float:
        is_idle = time.monotonic() > self._woken_at + _IDLE_AFTER
        return _IDLE_POLL_PERIOD if is_idle else _ACTIVE_POLL_PERIOD

    def wait(self, seconds: float) -> None:
        """Sleep until woken, for at most `seconds`. The first quiet period also frees memory."""
        self._busy_since = None
        woken = self._inbox.wait(seconds)
        self._busy_since = time.monotonic()
        if woken:
            self._woken_at = self._busy_since
            self._memory_returned = False
        elif seconds >= _ACTIVE_POLL_PERIOD and not self._memory_returned:
            return_free_memory()  # The results of the background jobs are gone by now.
            self._memory_returned = True
