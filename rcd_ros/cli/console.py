"""What the user sees beside the result. All of it goes to stderr."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event, Thread
from typing import Any

from rcd_ros.formats.text import Progress

_QUIET_SECONDS = 0.5  # Work shorter than this shows no bar, and never imports tqdm.
_CLOCK_QUIET_SECONDS = 1.0  # The same for a clock.
_CLOCK_PERIOD = 0.5  # seconds between its redraws
_WIPE_LINE = "\r\x1b[K"  # A carriage return, and ANSI's "erase to the end of the line".
_BAR_FORMAT = "{desc} {percentage:3.0f}% |{bar}| {elapsed}<{remaining}"


def note(text: str) -> None:
    wipe = _WIPE_LINE if sys.stderr.isatty() else ""  # A progress bar may be on the line.
    print(f"{wipe}rcd: {text}", file=sys.stderr)


def warn(text: str) -> None:
    note(f"warning: {text}")


class Warnings(list[str]):
    """Shows each warning at once, and keeps it for the JSON report."""

    def __call__(self, text: str) -> None:
        warn(text)
        self.append(text)


@contextmanager
def progress_bar(label: str) -> Iterator[Progress | None]:
    """Gives `progress(done, total)`, or None where stderr is not a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    started = time.monotonic()
    bar: Any = None

    def progress(done: int, total: int) -> None:
        nonlocal bar
        if bar is not None:
            if total != bar.total:  # the next stage of the work
                bar.reset(total)
            bar.update(done - bar.n)
        elif time.monotonic() - started > _QUIET_SECONDS:
            bar = _tqdm(desc=label, initial=done, total=total, bar_format=_BAR_FORMAT)

    try:
        yield progress
    finally:
        if bar is not None:
            bar.close()


@contextmanager
def clock(label: str) -> Iterator[None]:
    """Shows the time so far, for work whose end cannot be foreseen."""
    finished = Event()

    def tick() -> None:
        if sys.stderr.isatty() and not finished.wait(_CLOCK_QUIET_SECONDS):
            with _tqdm(desc=label, bar_format="{desc} {elapsed}") as bar:
                while not finished.wait(_CLOCK_PERIOD):
                    bar.refresh()

    thread = Thread(target=tick, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()


def _tqdm(**options: Any) -> Any:
    from tqdm import tqdm  # type: ignore[import-untyped]

    return tqdm(leave=False, file=sys.stderr, **options)
