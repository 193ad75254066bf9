"""TUM trajectories: a time and a pose a line, and no ids.

So each node is given a time, by one rule for writing and for reading, and that time is its name.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.formats.decimals import table_text
from rcd_ros.formats.text import Warn, as_text, numbers, starts_as_number, words_of
from rcd_ros.graph.edge_builder import normalise_poses
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.records import Poses
from rcd_ros.runtime.jit import Array

_TIE_BREAK = 1e-6  # seconds; doubles still tell this apart at today's Unix times
_SAME_TIME = 1e-3  # seconds; other tools print fewer digits
_VALUES_A_LINE = 8
_EXACT_INTEGERS = 2**53  # A double holds an id exactly below this.


def tum_chunks(poses: Poses, stamps: Mapping[NodeId, float]) -> Iterator[bytes]:
    """The file, piece by piece, in order of time."""
    yield b"# timestamp tx ty tz qx qy qz qw\n"
    order, times = _timeline(poses.ids, stamps)
    no_keys = np.empty((len(order), 0), np.uint64)
    pose_texts = table_text("", no_keys, poses.rows[order]).splitlines(keepends=True)
    yield b"".join(b"%.6f%b" % line for line in zip(times.tolist(), pose_texts, strict=True))


def is_tum(block: bytes) -> bool:
    """Whether the first line that is no comment starts with a number."""
    for line in block.decode(errors="replace").split("\n"):
        if words := _words_before_comment(line):
            return starts_as_number(words[0])
    return False


def read_tum(
    path: Path,
    blocks: Iterable[bytes],
    nodes: list[NodeId],
    stamps: Mapping[NodeId, float],
    warn: Warn,
) -> Poses:
    """Match the lines to `nodes` by the times that `tum_chunks` gives them, or else by order."""
    line_times, poses = _times_and_poses(path, blocks)
    order, node_times = _timeline(nodes, stamps)
    midpoints = (line_times[1:] + line_times[:-1]) / 2
    nearest_line = midpoints.searchsorted(node_times)
    found = abs(line_times[nearest_line] - node_times) <= _SAME_TIME
    if len(poses) == len(nodes):
        if not found.all():
            warn("its times are not the nodes' stamps or ids, so they are paired in order")
        return Poses([nodes[k] for k in order], poses)
    return Poses([nodes[k] for k in order[found]], poses[nearest_line[found]])


def _times_and_poses(path: Path, blocks: Iterable[bytes]) -> tuple[Array, Array]:
    """The file's (k,) times, ascending, and their (k, 7) poses with unit quaternions."""
    line_numbers = []
    rows = []
    lines = (line for block in blocks for line in block.splitlines())
    for number, line in enumerate(lines, start=1):
        try:
            if words := _words_before_comment(as_text(line)):
                rows.append(_values(words))
                line_numbers.append(number)
        except InputError as error:
            raise type(error)(f"{path}:{number}: {error}") from None
    table = np.array(rows)
    times, poses = table[:, 0], table[:, 1:].copy()
    if refused := normalise_poses(poses):
        row = min(refused)
        raise InputError(f"{path}:{line_numbers[row]}: {refused[row]}")
    order = np.argsort(times, kind="stable")
    return times[order], poses[order]


def _words_before_comment(line: str) -> list[str]:
    return words_of(line.partition("#")[0])


def _values(words: list[str]) -> list[float]:
    if len(words) != _VALUES_A_LINE:
        raise InputError(
            f"a TUM line has {_VALUES_A_LINE} values apart by spaces (time x y z qx qy qz qw), "
            f"but this has {len(words)}"
        )
    values = numbers(words)
    if not math.isfinite(values[0]):
        raise InputError(f"the time {values[0]} is not finite")
    return values


def _timeline(nodes: list[NodeId], stamps: Mapping[NodeId, float]) -> tuple[Array, Array]:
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
