"""What is wrong with the node, for the log and the diagnostics. Any thread may report.

A problem is an event, which happened once and shows for a while, or a condition, which lasts until
it is cleared. Each has a `kind`, under which a newer problem replaces an older one.
"""

from __future__ import annotations

import threading
import time
import traceback
from collections import Counter
from dataclasses import dataclass
from typing import Any

_LOG_PERIOD = 5.0  # seconds between log lines of one kind
_EVENT_LIFETIME = 10.0  # seconds that a passing event shows in the diagnostics


@dataclass
class _Problem:
    text: str = ""
    is_error: bool = False
    expires_at: float | None = 0.0  # time.monotonic(); None for a condition that stands
    next_log_at: float = 0.0
    unlogged: int = 0  # Reports since the last log line.

    @property
    def is_condition(self) -> bool:
        return self.expires_at is None

    def stands_at(self, now: float) -> bool:
        return self.expires_at is None or now < self.expires_at


class Health:
    """Holds the latest problem of each kind, and logs each kind at a throttled rate."""

    def __init__(self, logger: Any) -> None:
        self.logger = logger
        self._counts: Counter[str] = Counter()
        self._problems: dict[str, _Problem] = {}
        self._lock = threading.Lock()

    def count(self, name: str, amount: int = 1) -> None:
        with self._lock:
            self._counts[name] += amount

    def counts(self) -> Counter[str]:
        with self._lock:
            return self._counts.copy()

    def event(self, kind: str, text: str) -> None:
        """Warn of something that happened once."""
        with self._lock:
            self._note(kind, text, is_error=False, expires_at=time.monotonic() + _EVENT_LIFETIME)

    def condition(self, kind: str, text: str, is_error: bool = False) -> None:
        """Report something that lasts until `clear`."""
        with self._lock:
            known = self._problems.get(kind)
            is_repeat = known is not None and known.is_condition and known.text == text
            if not is_repeat:
                self._note(kind, text, is_error, expires_at=None)

    def failure(self, part: str, error: Exception, consequence: str) -> None:
        """Log the traceback of an unexpected error, and report a condition of the kind `part`."""
        self.logger.error("".join(traceback.format_exception(error)).rstrip())
        text = f"{part} failed ({type(error).__name__}: {error}); {consequence}"
        self.condition(part, text, is_error=True)

    def clear(self, kind: str) -> None:
        with self._lock:
            if problem := self._problems.get(kind):
                problem.expires_at = 0.0
                problem.unlogged = 0

    def reset(self) -> None:
        with self._lock:
            self._counts.clear()
            self._problems.clear()

    def current(self) -> tuple[list[str], list[str]]:
        """The errors and the warnings that stand. Also logs what the throttle has held back."""
        with self._lock:
            for problem in self._problems.values():
                self._log(problem)
            now = time.monotonic()
            standing = [problem for problem in self._problems.values() if problem.stands_at(now)]
            errors = [problem.text for problem in standing if problem.is_error]
            warnings = [problem.text for problem in standing if not problem.is_error]
            return errors, warnings

    def _note(self, kind: str, text: str, is_error: bool, expires_at: float | None) -> None:
        problem = self._problems.setdefault(kind, _Problem())
        problem.text = text
        problem.is_error = is_error
        problem.expires_at = expires_at
        problem.unlogged += 1
        self._log(problem)

    def _log(self, problem: _Problem) -> None:
        now = time.monotonic()
        if not problem.unlogged or now < problem.next_log_at:
            return
        text = problem.text
        if problem.unlogged > 1 and not problem.is_condition:
            text += f" (and {problem.unlogged - 1} more of this kind)"
        # rclpy ties a severity to each call site, so the two calls cannot be one.
        if problem.is_error:
            self.logger.error(text)
        else:
            self.logger.warning(text)
        problem.next_log_at = now + _LOG_PERIOD
        problem.unlogged = 0
