"""TUM trajectories: a time and a pose a line. A node's time (trajectories.py) is its name."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.formats.decimals import table_text
from rcd_ros.formats.text import Warn, counted
from rcd_ros.formats.trajectories import read_lines, timeline, values_in_first_line
from rcd_ros.graph.edge_builder import normalise_poses
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.records import Poses
from rcd_ros.runtime.jit import Array

_SAME_TIME = 0.010001  # seconds: evo's 10 ms, and room for the rounding of a Unix time
_VALUES_A_LINE = 8
_RULE = f"a TUM line has {_VALUES_A_LINE} values apart by spaces (time x y z qx qy qz qw)"
_LATEST_UNIX_TIME = 1e11  # seconds. A time beyond it is in a smaller unit.


def tum_chunks(poses: Poses, stamps: Mapping[NodeId, float]) -> Iterator[bytes]:
    """The file, piece by piece, in order of time."""
    yield b"# timestamp tx ty tz qx qy qz qw\n"
    order, times = timeline(poses.ids, stamps)
    no_keys = np.empty((len(order), 0), np.uint64)
    pose_texts = table_text("", no_keys, poses.rows[order]).splitlines(keepends=True)
    yield b"".join(b"%.6f%b" % line for line in zip(times.tolist(), pose_texts, strict=True))


def is_tum(block: bytes) -> bool:
    """Whether the first line that is no comment starts with a number."""
    return values_in_first_line(block) > 0


def read_tum(
    path: Path,
    blocks: Iterable[bytes],
    nodes: list[NodeId],
    stamps: Mapping[NodeId, float],
    warn: Warn,
) -> Poses:
    """Match the lines to `nodes` by the times that `tum_chunks` gives them, or else by order."""
    line_times, poses = _times_and_poses(path, blocks)
    order, node_times = timeline(nodes, stamps)
    midpoints = (line_times[1:] + line_times[:-1]) / 2
    nearest_line = midpoints.searchsorted(node_times)
    found = abs(line_times[nearest_line] - node_times) <= _SAME_TIME
    ranges = _both_ranges(line_times, node_times)
    if len(poses) == len(nodes):
        if not found.all():
            warn(
                f"its times are not the nodes' stamps or ids, so they are paired in order: {ranges}"
            )
        return Poses([nodes[k] for k in order], poses)

    if not found.any():
        raise InputError(f"{path}: no line is within 10 ms of a node's time: {ranges}")
    if not found.all():
        warn(f"no line is within 10 ms of {counted(int((~found).sum()), 'node')}: {ranges}")
    lines = nearest_line[found]
    if sharing := int((np.diff(lines) == 0).sum()):
        warn(
            f"for {counted(sharing, 'node')} the nearest line is that of the node before, whose "
            "time is almost the same, so the two get one pose"
        )
    return Poses([nodes[k] for k in order[found]], poses[lines])


def _both_ranges(line_times: Array, node_times: Array) -> str:
    text = (
        f"the file's times run from {line_times[0]:.3f} to {line_times[-1]:.3f}, "
        f"and the nodes' from {node_times[0]:.3f} to {node_times[-1]:.3f}"
    )
    if line_times[0] > _LATEST_UNIX_TIME > node_times[-1]:
        text += (
            ". TUM's times are in seconds, and these look like nanoseconds or another small unit"
        )
    return text


def _times_and_poses(path: Path, blocks: Iterable[bytes]) -> tuple[Array, Array]:
    """The file's (k,) times, ascending, and their (k, 7) poses with unit quaternions."""
    table, line_numbers = read_lines(path, blocks, _VALUES_A_LINE, _RULE)
    times, poses = table[:, 0], table[:, 1:].copy()
    refused = normalise_poses(poses)
    for row in np.flatnonzero(~np.isfinite(times)).tolist():
        refused[row] = f"the time {times[row]} is not finite"
    if refused:
        row = min(refused)
        raise InputError(f"{path}:{line_numbers[row]}: {refused[row]}")
    order = np.argsort(times, kind="stable")
    return times[order], poses[order]
