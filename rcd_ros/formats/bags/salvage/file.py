"""One salvaged file, behind the interface of rosbags' readers."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from rcd_ros.formats.bags.file_bytes import mapped
from rcd_ros.formats.bags.salvage.mcap import McapScanner
from rcd_ros.formats.bags.salvage.ros1 import Ros1Scanner
from rcd_ros.formats.bags.salvage.scanner import ContainerScanner, SalvagedConnection
from rcd_ros.formats.bags.salvage.sqlite import SqliteScanner
from rcd_ros.formats.text import counted

_MOST_PLACES_NAMED = 5
_ZSTD_BLOCK_SIZE = 2**17  # A fault that shows anywhere in a block may have begun at its start.


class SalvagedFile:
    """The sound messages of a file, whose suffix must be that of its content.

    If it `was_packed`, a fault means that zstd has gone wrong, and zstd copies wrong bytes into all
    that follows. From there on, or throughout if it `fails_checksum`, only a CRC is trusted.

    Attributes:
        is_cut: The file ends early.
        damage: Phrases that say what else is wrong, where, and how much is lost.
    """

    def __init__(self, path: Path, was_packed: bool, fails_checksum: bool) -> None:
        self._scanner = _scanner_for(path)
        counts = self._count()
        first_fault = 0 if fails_checksum else self._scanner.findings.first_fault
        if was_packed and first_fault is not None:
            self._scanner.distrusted_from = max(0, first_fault - _ZSTD_BLOCK_SIZE)
            counts = self._count()
        self._findings = self._scanner.findings
        for number, connection in self._findings.connections.items():
            connection.msgcount = counts[number]
        self.connections = list(self._findings.connections.values())
        self.is_cut = self._findings.is_cut
        self.damage = self._damage(found=counts.total())

    def messages(
        self, chosen: list[SalvagedConnection]
    ) -> Iterator[tuple[SalvagedConnection, int, bytes]]:
        for number, time_ns, data in self._scanner.scan():
            connection = self._findings.connections.get(number)
            if connection is not None and connection in chosen:
                yield connection, time_ns, bytes(data)

    def _count(self) -> Counter[int]:
        return Counter(number for number, _, _ in self._scanner.scan())

    def _damage(self, found: int) -> list[str]:
        findings = self._findings
        phrases = findings.damage[:_MOST_PLACES_NAMED]
        if unnamed := findings.damage[_MOST_PLACES_NAMED:]:
            phrases.append(f"it has faults in {counted(len(unnamed), 'more place')}")
        start = self._scanner.distrusted_from
        if start is not None:
            phrases.append(f"from byte {start:,} of its content on, what has no CRC is left out")
        usable = sum(connection.msgcount for connection in self.connections)
        if usable < found:
            phrases.append(f"the topic of {counted(found - usable, 'message')} is unknown")
        listed = findings.listed_messages
        if usable < listed:
            phrases.append(f"it has lost {listed - usable:,} of the {listed:,} messages it lists")
        if phrases and usable and findings.has_unchecked_messages:
            phrases.append("no CRC vouches for the values in the other messages")
        return phrases


def _scanner_for(path: Path) -> ContainerScanner:
    if path.suffix == ".db3":
        return SqliteScanner(path)
    if path.suffix == ".mcap":
        return McapScanner(mapped(path))
    return Ros1Scanner(mapped(path))
