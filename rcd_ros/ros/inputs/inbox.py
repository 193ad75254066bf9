"""The queue from the executor thread to the solver thread."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

from rcd_ros import limits
from rcd_ros.graph.records import GraphChange


class Received(NamedTuple):
    """A message, still serialised: small, and no work for the executor thread."""

    topic: str
    read: Callable[[list[Received], bool], Iterator[tuple[GraphChange, Received]]]
    data: bytes
    arrival: float  # time.monotonic()


class Command(NamedTuple):
    """A service call. It takes its turn after the messages that came before it."""

    action: Callable[[], str]
    reply: Callable[[bool, str], None]


class Inbox:
    """For one thread that puts and one that takes. Anyone may `wake` the taker."""

    def __init__(self) -> None:
        self._items: deque[Received | Command] = deque()
        self._bytes_in = self._bytes_out = 0  # Each has one writer, so they need no lock.
        self._event = threading.Event()

    def __len__(self) -> int:
        return len(self._items)

    def has_room(self, size: int) -> bool:
        return (
            len(self._items) < limits.MAX_QUEUED_MESSAGES
            and self._bytes_in - self._bytes_out + size <= limits.MAX_QUEUED_BYTES
        )

    def put(self, item: Received | Command) -> None:
        if isinstance(item, Received):
            self._bytes_in += len(item.data)
        self._items.append(item)
        self.wake()

    def take(self) -> Received | Command:
        item = self._items.popleft()
        if isinstance(item, Received):
            self._bytes_out += len(item.data)
        return item

    def take_run(self, first: Received, most: int) -> list[Received]:
        """`first`, which was just taken, and the messages from its source that follow at once."""
        run = [first]
        while self._items and len(run) < most:
            item = self._items[0]
            if not isinstance(item, Received) or item.read != first.read:
                break
            run.append(item)
            self.take()
        return run

    def wake(self) -> None:
        self._event.set()

    def wait(self, seconds: float) -> bool:
        """False if the time ran out with no item and no `wake`."""
        woken = bool(self._items) or self._event.wait(seconds)
        self._event.clear()
        return woken
