"""KITTI's trajectories: a line is a pose's 3x4 matrix `[R | p]`, row by row.

There are no times and no comments. The lines are in the order of a TUM file of the same poses.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.formats.decimals import table_text
from rcd_ros.formats.text import counted
from rcd_ros.formats.trajectories import read_lines, timeline, values_in_first_line
from rcd_ros.geometry.quaternions import matrices, nearest_rotations
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.records import QUATERNION_COLUMNS, TRANSLATION_COLUMNS, Poses

_VALUES_A_LINE = 12
_RULE = f"a KITTI line has {_VALUES_A_LINE} values apart by spaces (a 3x4 matrix, row by row)"
_ROUNDING = 1e-2  # by which an entry may differ from a rotation's, if printed to three digits


def kitti_chunks(poses: Poses, stamps: Mapping[NodeId, float]) -> Iterator[bytes]:
    """The file, piece by piece, in order of time."""
    order, _ = timeline(poses.ids, stamps)
    rows = poses.rows[order]
    table = np.dstack([matrices(rows[:, QUATERNION_COLUMNS]), rows[:, TRANSLATION_COLUMNS]])
    no_keys = np.empty((len(order), 0), np.uint64)
    text = table_text("", no_keys, table.reshape(-1, _VALUES_A_LINE))
    yield b"".join(line.lstrip() for line in text.splitlines(keepends=True))


def is_kitti(block: bytes) -> bool:
    return values_in_first_line(block) == _VALUES_A_LINE


def read_kitti(
    path: Path, blocks: Iterable[bytes], nodes: list[NodeId], stamps: Mapping[NodeId, float]
) -> Poses:
    """Match the lines to `nodes` in order of time."""
    table, line_numbers = read_lines(path, blocks, _VALUES_A_LINE, _RULE)
    if len(table) != len(nodes):
        raise InputError(
            f"{path}: it has {counted(len(table), 'pose')} for {counted(len(nodes), 'node')}. "
            "A KITTI file has no times, so it needs one line for each node"
        )
    is_finite = np.isfinite(table).all(axis=1, keepdims=True)
    transforms = np.where(is_finite, table, 0.0).reshape(-1, 3, 4)
    rotations, positions = transforms[:, :, :3], transforms[:, :, 3]
    quaternions = nearest_rotations(rotations)
    is_pose = abs(matrices(quaternions) - rotations).max(axis=(1, 2)) <= _ROUNDING
    if not is_pose.all():
        number = line_numbers[is_pose.argmin()]
        raise InputError(f"{path}:{number}: this is no rotation matrix beside a finite position")
    order, _ = timeline(nodes, stamps)
    return Poses([nodes[k] for k in order], np.hstack([positions, quaternions]))
