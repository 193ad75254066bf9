"""What is wrong with the node, for the log and the diagnostics. Any thread may report."""

from __future__ import annotations

import math
import threading
import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

_LOG_PERIOD = 5.0  # seconds between log lines of one kind
_EVENT_LIFETIME = 10.0  # seconds that a passing event shows in the diagnostics


@dataclass
class _Problem:
    text: str = ""
    is_error: bool = False
    until: float = 0.0
    logged_at: float = -math.inf
    unlogged: int = 0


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
            self._note(kind, text, False, time.monotonic() + _EVENT_LIFETIME)

    def condition(self, kind: str, text: str, is_error: bool = False) -> None:
        """Report something that lasts until `clear`."""
        with self._lock:
            known = self._problems.get(kind)
            if known is None or known.text != text or known.until != math.inf:
                self._note(kind, text, is_error, math.inf)

    def clear(self, kind: str) -> None:
        with self._lock:
            if problem := self._problems.get(kind):
                problem.until, problem.unlogged = 0.0, 0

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
            standing = [problem for problem in self._problems.values() if problem.until > now]
            errors = [problem.text for problem in standing if problem.is_error]
            return errors, [problem.text for problem in standing if not problem.is_error]

    def _note(self, kind: str, text: str, is_error: bool, until: float) -> None:
        problem = self._problems.setdefault(kind, _Problem())
        problem.text, problem.is_error, problem.until = text, is_error, until
        problem.unlogged += 1
        self._log(problem)

    def _log(self, problem: _Problem) -> None:
        now = time.monotonic()
        if not problem.unlogged or now < problem.logged_at + _LOG_PERIOD:
            return
        text = problem.text
        if problem.unlogged > 1 and problem.until != math.inf:
            text += f" (and {problem.unlogged - 1} more of this kind)"
        # rclpy ties a severity to each call site, so the two calls cannot be one.
        if problem.is_error:
            self.logger.error(text)
        else:
            self.logger.warning(text)
        problem.logged_at, problem.unlogged = now, 0
