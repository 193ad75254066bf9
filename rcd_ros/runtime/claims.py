"""Lets processes that share a cache divide the compiling among them.

A process claims an entry before it compiles it. A claim is a lock on one byte of an empty file,
at a place that the entry's name gives. The system drops it when the process ends, however that
happens. Claims only save time: the cache is safe without them, so any failure counts as a claim.
"""

from __future__ import annotations

import errno
import fcntl
import os
import time
import zlib
from contextlib import suppress
from pathlib import Path

# Seconds to wait for another process, which may have been suspended. With less, a slow machine
# would compile its largest kernels twice.
_PATIENCE = 60.0
_POLL_PERIOD = 0.02  # seconds
_TAKEN = (errno.EACCES, errno.EAGAIN)


class Claims:
    """Make one for each process: closing any descriptor of the file would drop all its locks."""

    def __init__(self, folder: Path | None) -> None:
        self._file: int | None = None
        if folder is not None:
            with suppress(OSError):
                self._file = os.open(folder / "claims.lock", os.O_RDWR | os.O_CREAT, 0o600)

    def take(self, entry: str) -> bool:
        """False if another process has the claim."""
        try:
            self._set_lock(entry, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _TAKEN
        return True

    def wait_and_take(self, entry: str) -> None:
        deadline = time.monotonic() + _PATIENCE
        while not self.take(entry) and time.monotonic() < deadline:
            time.sleep(_POLL_PERIOD)

    def release(self, entry: str) -> None:
        with suppress(OSError):
            self._set_lock(entry, fcntl.LOCK_UN)

    def _set_lock(self, entry: str, operation: int) -> None:
        if self._file is not None:
            place = zlib.crc32(entry.encode())
            fcntl.lockf(self._file, operation, 1, place)
