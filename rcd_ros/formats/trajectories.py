"""What TUM's and KITTI's trajectory files share: a pose a line, and no ids.

So each node is given a time, by one rule for writing and for reading, which orders the lines.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.formats.text import as_text, numbers, starts_as_number, words_of
from rcd_ros.graph.ids import NodeId
from rcd_ros.runtime.jit import Array

_TIE_BREAK = 1e-6  # seconds; doubles still tell this apart at today's Unix times
_EXACT_INTEGERS = 2**53  # A double holds an id exactly below this.


def values_in_first_line(block: bytes) -> int:
    """Of the first line that is no comment. Zero if that does not start with a number."""
    for line in block.decode(errors="replace").split("\n"):
        if words := _words_before_comment(line):
            return len(words) if starts_as_number(words[0]) else 0
    return 0


def read_lines(
    path: Path, blocks: Iterable[bytes], width: int, rule: str
) -> tuple[Array, list[int]]:
    """The file's (k, `width`) values, and their lines' numbers. An error quotes the `rule`."""
    line_numbers = []
    rows = []
    lines = (line for block in blocks for line in block.splitlines())
    for number, line in enumerate(lines, start=1):
        try:
            if words := _words_before_comment(as_text(line)):
                if len(words) != width:
                    raise InputError(f"{rule}, but this has {len(words)}")
                rows.append(numbers(words))
                line_numbers.append(number)
        except InputError as error:
            raise type(error)(f"{path}:{number}: {error}") from None
    return np.array(rows), line_numbers


def _words_before_comment(line: str) -> list[str]:
    return words_of(line.partition("#")[0])


def timeline(nodes: list[NodeId], stamps: Mapping[NodeId, float]) -> tuple[Array, Array]:
    """The places of the nodes in order of time, and their times, which readers want to rise."""
    times = np.array(_times(nodes, stamps))
    order = np.argsort(times, kind="stable")
    rising = []
    latest = -math.inf
    for time in times[order].tolist():
        latest = max(time, latest + _TIE_BREAK)
        rising.append(latest)
    return order, np.array(rising)


def _times(nodes: list[NodeId], stamps: Mapping[NodeId, float]) -> list[float]:
    """The nodes' stamps where they tell nodes apart, else small integer ids, else the order."""
    times = [stamps[node] for node in nodes if node in stamps]
    mostly_distinct = 2 * len(set(times)) >= len(times)
    if len(times) == len(nodes) and mostly_distinct:
        return times
    ids = [float(node) for node in nodes if isinstance(node, int) and abs(node) < _EXACT_INTEGERS]
    if len(ids) == len(nodes):
        return ids
    return [float(place) for place in range(len(nodes))]
