"""The queue from the executor thread to the solver thread.

Messages and service calls share it, so they keep their order. The solver thread takes consecutive
messages of one topic as a batch, because decoding them together is far quicker than one by one.
"""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from rcd_ros import limits
from rcd_ros.formats.odometry.continuity import Placed
from rcd_ros.graph.records import GraphChange

# These trade the throughput of a burst against the wait for an estimate during it.
_LONGEST_DRAIN = 0.5  # seconds
_LARGEST_BATCH = 2000  # messages
_BURST_SIZE = 100  # A batch of so many messages is likely to be followed by more,
_BURST_WAIT = 0.02  # which are worth these seconds of waiting before an update.


@dataclass(slots=True)
class Received:
    """A message, still serialised: small, and no work for the executor thread."""

    topic: str
    # `Source.read` of the source that it came from.
    read: Callable[[list[Received], bool], Iterator[tuple[GraphChange, Received]]]
    data: bytes
    arrival: float  # time.monotonic()
    placed: Placed | None = None  # For plain odometry, which the executor thread has to read.
    is_overtaken: bool = False  # A newer complete graph makes up for it.


class Command(NamedTuple):
    """A service call. It takes its turn after the messages that came before it."""

    action: Callable[[], str]  # Returns the text of the reply.
    reply: Callable[[bool, str], None]  # Takes the success and the text.


class Inbox:
    """For one thread that puts and one that takes. Anyone may `wake` the taker."""

    def __init__(self) -> None:
        self._items: deque[Received | Command] = deque()
        # Each total has one writer, so they need no lock.
        self._bytes_in = 0
        self._bytes_out = 0
        self._event = threading.Event()
        # By topic, the newest complete graph since the last command. For the thread that puts.
        self._newest_graphs: dict[str, Received] = {}

    def __len__(self) -> int:
        return len(self._items)

    def has_items(self) -> bool:
        return bool(self._items)

    def has_room(self, size: int) -> bool:
        """Whether a message of `size` bytes stays within the limits."""
        return (
            len(self._items) < limits.MAX_QUEUED_MESSAGES
            and self._bytes_in - self._bytes_out + size <= limits.MAX_QUEUED_BYTES
        )

    def put(self, item: Received | Command) -> None:
        if isinstance(item, Received):
            self._bytes_in += len(item.data)
        else:
            self._newest_graphs.clear()
        self._items.append(item)
        self.wake()

    def put_complete_graph(self, received: Received) -> None:
        """It overtakes its topic's last one, unless a command between the two has to see that."""
        if older := self._newest_graphs.get(received.topic):
            older.is_overtaken = True
        self._newest_graphs[received.topic] = received
        self.put(received)

    def drain(self) -> Iterator[Command | list[Received]]:
        """Take commands and batches in order, until the inbox is empty or an estimate is due."""
        deadline = time.monotonic() + _LONGEST_DRAIN
        while self._items and time.monotonic() < deadline:
            item = self._take()
            if isinstance(item, Command):
                yield item
                continue
            batch = self._take_batch(item)
            yield batch
            if len(batch) >= _BURST_SIZE and not self._items:
                time.sleep(_BURST_WAIT)

    def wake(self) -> None:
        self._event.set()

    def wait(self, seconds: float) -> bool:
        """False if the time ran out with no item and no `wake`."""
        woken = bool(self._items) or self._event.wait(seconds)
        self._event.clear()
        return woken

    def _take(self) -> Received | Command:
        item = self._items.popleft()
        if isinstance(item, Received):
            self._bytes_out += len(item.data)
        return item

    def _take_batch(self, first: Received) -> list[Received]:
        """`first`, which was just taken, and the messages from its source that follow at once."""
        batch = [first]
        while self._items and len(batch) < _LARGEST_BATCH:
            item = self._items[0]
            if not isinstance(item, Received) or item.read != first.read:
                break
            batch.append(item)
            self._take()
        return batch
