"""TUM trajectories: a time and a pose a line, and no ids."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.formats.decimals import table_text
from rcd_ros.formats.text import Warn, as_text, numbers, words_of
from rcd_ros.graph.edge_builder import normalise_poses
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.records import Poses
from rcd_ros.runtime.jit import Array

_TIE_BREAK = 1e-6  # seconds; doubles still tell this apart at today's Unix times
_SAME_TIME = 1e-3  # seconds; other tools print fewer digits


def tum_chunks(poses: Poses, stamps: Mapping[NodeId, float]) -> Iterator[bytes]:
    yield b"# timestamp tx ty tz qx qy qz qw\n"
    order, times = _timeline(poses.ids, stamps)
    text = table_text("", np.empty((len(order), 0), np.uint64), poses.rows[order])
    lines = zip(times.tolist(), text.splitlines(keepends=True), strict=True)
    yield b"".join(b"%.6f%b" % line for line in lines)


def is_tum(block: bytes) -> bool:
    """Whether the first line that is no comment starts with a number."""
    lines = (line.partition("#")[0] for line in block.decode(errors="replace").split("\n"))
    first = next(filter(None, map(words_of, lines)), [""])[0]
    return first.lstrip("+-.")[:1].isdigit()


def read_tum(
    path: Path,
    blocks: Iterable[bytes],
    nodes: list[NodeId],
    stamps: Mapping[NodeId, float],
    warn: Warn,
) -> Poses:
    """Match the lines to `nodes` by the times that `tum_chunks` gives them, or else by order."""
    rows = _rows(path, blocks)
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    order, times = _timeline(nodes, stamps)
    nearest = ((rows[1:, 0] + rows[:-1, 0]) / 2).searchsorted(times)
    found = abs(rows[nearest, 0] - times) <= _SAME_TIME
    if len(rows) == len(nodes):
        if not found.all():
            warn("its times are not the nodes' stamps or ids, so they are paired in order")
        return Poses([nodes[k] for k in order], rows[:, 1:])
    return Poses([nodes[k] for k in order[found]], rows[nearest[found], 1:])


def _rows(path: Path, blocks: Iterable[bytes]) -> Array:
    rows = {}
    for number, line in enumerate((k for block in blocks for k in block.splitlines()), start=1):
        try:
            if words := words_of(as_text(line).partition("#")[0]):
                if len(words) != 8:
                    raise InputError(
                        "a TUM line has 8 values apart by spaces (time x y z qx qy qz qw), "
                        f"but this has {len(words)}"
                    )
                time, *_ = rows[number] = numbers(words)
                if not math.isfinite(time):
                    raise InputError(f"the time {time} is not finite")
        except InputError as error:
            raise type(error)(f"{path}:{number}: {error}") from None
    table = np.array(list(rows.values()))
    poses = table[:, 1:].copy()
    for row, cause in normalise_poses(poses).items():
        raise InputError(f"{path}:{list(rows)[row]}: {cause}")
    return np.hstack([table[:, :1], poses])


def _timeline(nodes: list[NodeId], stamps: Mapping[NodeId, float]) -> tuple[Array, Array]:
    """The places of the nodes in order of time, and their times, which readers want to rise."""
    times = np.array(_times(nodes, stamps))
    order, rising, previous = np.argsort(times, kind="stable"), [], -math.inf
    for time in times[order].tolist():
        rising.append(previous := max(time, previous + _TIE_BREAK))
    return order, np.array(rising)


def _times(nodes: list[NodeId], stamps: Mapping[NodeId, float]) -> list[float]:
    """The nodes' stamps where they tell nodes apart, else small integer ids, else the order."""
    times = [stamps[node] for node in nodes if node in stamps]
    if len(times) == len(nodes) and 2 * len(set(times)) >= len(times):
        return times
    small = [float(node) for node in nodes if isinstance(node, int) and abs(node) < 2**53]
    return small if len(small) == len(nodes) else [float(k) for k in range(len(nodes))]
