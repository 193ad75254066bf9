"""What the scanners of all containers share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

from rosbags.interfaces import MessageDefinition, MessageDefinitionFormat

# For each message: its connection's number, its time in nanoseconds, and its data.
Messages = Iterator[tuple[int, int, bytes | memoryview]]

_DEFINITION_FORMATS = {
    "ros2msg": MessageDefinitionFormat.MSG,
    "ros2idl": MessageDefinitionFormat.IDL,
}


@dataclass
class SalvagedConnection:
    """As much of rosbags' connection as we use, under its names."""

    topic: str
    msgtype: str
    msgdef: MessageDefinition
    ext: Any
    msgcount: int = 0


@dataclass
class Findings:
    """What one scan has learnt about a file, besides its messages.

    Attributes:
        connections: By their number in the file.
        listed_messages: How many messages the file's index counts, if that has survived.
        damage: One phrase for each place where something is wrong.
        first_fault: The byte at which the earliest of those places is.
        is_cut: The file ends before its format says that it should.
        has_unchecked_messages: Some were taken that no checksum vouches for.
    """

    connections: dict[int, SalvagedConnection] = field(default_factory=dict)
    listed_messages: int = 0
    damage: list[str] = field(default_factory=list)
    first_fault: int | None = None
    is_cut: bool = False
    has_unchecked_messages: bool = False

    def note(self, position: int, phrase: str) -> None:
        self.damage.append(phrase)
        if self.first_fault is None or position < self.first_fault:
            self.first_fault = position


class ContainerScanner(ABC):
    """Walks through one file. `findings` are complete once a scan has ended.

    From the byte `distrusted_from` on, a message is taken only if a CRC vouches for it.
    """

    findings: Findings
    distrusted_from: int | None = None

    def trusts(self, position: int) -> bool:
        return self.distrusted_from is None or position < self.distrusted_from

    @abstractmethod
    def scan(self) -> Messages:
        """The sound messages, from the start."""


def ros2_connection(topic: str, type_name: str, encoding: str, text: str) -> SalvagedConnection:
    """`text` is the type's definition. Under an unknown `encoding` there is none."""
    layout = _DEFINITION_FORMATS.get(encoding, MessageDefinitionFormat.NONE)
    extension = SimpleNamespace(serialization_format="cdr")  # what `storage.is_ros1` looks for
    return SalvagedConnection(topic, type_name, MessageDefinition(layout, text), extension)
