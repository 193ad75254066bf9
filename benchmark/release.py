"""A checkout of the released commit, to measure against in the same run."""

from __future__ import annotations

import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmark.measure import Unfinished

ROOT = Path(__file__).resolve().parents[1]
RELEASED_COMMIT = "9f6e7802891e7f7035ec26978b14454307c95f13"


@contextmanager
def released_checkout() -> Iterator[Path]:
    """The folder that `RCD_RELEASE` names, or else a temporary one from this clone's history."""
    if named := os.environ.get("RCD_RELEASE"):
        yield Path(named)
        return
    command = ["git", "-C", str(ROOT), "archive", RELEASED_COMMIT, "rcd_ros"]
    archive = subprocess.run(command, capture_output=True)
    if archive.returncode:
        raise Unfinished(
            f"this clone lacks the commit {RELEASED_COMMIT}; set RCD_RELEASE to a checkout of it"
        )
    with TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder)
