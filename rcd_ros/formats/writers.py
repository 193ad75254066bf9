"""Writes a solved graph as g2o, or its trajectory as TUM."""

from __future__ import annotations

import json
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import lru_cache
from pathlib import Path

from rcd_ros.formats import noise
from rcd_ros.formats.builder import information_of, is_flat
from rcd_ros.formats.graph_file import ID_COMMENT
from rcd_ros.formats.keys import substitute_keys
from rcd_ros.formats.text import replace_file
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.records import Edge, Pose, Quaternion, Vector

_TIE_BREAK = 1e-6  # seconds; doubles still tell this apart at today's Unix times


def write_result(
    path: str | Path,
    poses: Mapping[NodeId, Pose],
    edges: Iterable[Edge],
    rejected: Collection[Edge] = (),
    stamps: Mapping[NodeId, float] | None = None,
) -> None:
    """Replace `path` with a TUM trajectory if it ends in .tum, else with a g2o file.

    `poses` has every node, in order of age. The `rejected` among the edges are left out.
    """
    path = Path(path)
    if path.suffix.lower() == ".tum":
        lines = _tum_lines(poses, stamps or {})
    else:
        left_out = set(rejected)
        lines = _g2o_lines(poses, [edge for edge in edges if edge not in left_out])
    replace_file(path, (f"{line}\n".encode() for line in lines))


def _g2o_lines(poses: Mapping[NodeId, Pose], edges: list[Edge]) -> Iterator[str]:
    keys = substitute_keys(poses)
    for node, key in keys.items():
        yield f"{ID_COMMENT} {key} {_on_one_line(node)}"
    planar = all(edge.planar for edge in edges) and all(map(is_flat, poses.values()))
    group, pose_text = ("SE2", _planar_text) if planar else ("SE3:QUAT", _spatial_text)
    for node, pose in poses.items():
        yield f"VERTEX_{group} {keys.get(node, node)} {pose_text(*pose)}"
    for edge in edges:
        yield (
            f"EDGE_{group} {keys.get(edge.source, edge.source)} "
            f"{keys.get(edge.target, edge.target)} "
            f"{pose_text(edge.translation, edge.quaternion_xyzw)} "
            f"{_information_text(information_of(edge), planar)}"
        )


def _tum_lines(poses: Mapping[NodeId, Pose], stamps: Mapping[NodeId, float]) -> Iterator[str]:
    yield "# timestamp tx ty tz qx qy qz qw"
    previous = -math.inf
    timed = zip(_times(poses, stamps), poses.values(), strict=True)
    for time, pose in sorted(timed, key=lambda pair: pair[0]):
        previous = max(time, previous + _TIE_BREAK)  # Readers want strictly rising times.
        yield f"{previous:.6f} {_spatial_text(*pose)}"


def _times(nodes: Collection[NodeId], stamps: Mapping[NodeId, float]) -> list[float]:
    """The nodes' stamps where they tell nodes apart, else small integer ids, else the order."""
    times = [stamps[node] for node in nodes if node in stamps]
    if len(times) == len(nodes) and 2 * len(set(times)) >= len(times):
        return times
    numbers = [float(node) for node in nodes if isinstance(node, int) and abs(node) < 2**53]
    return numbers if len(numbers) == len(nodes) else [float(k) for k in range(len(nodes))]


def _on_one_line(node: NodeId) -> str:
    """JSON in which other scripts stay legible, and all that could break a line is escaped."""
    text = json.dumps(node, ensure_ascii=False)
    return "".join(c if c.isprintable() else json.dumps(c)[1:-1] for c in text)


@lru_cache(maxsize=256)  # Most edges share a few matrices, and printing floats is slow.
def _information_text(information: noise.Triangle, planar: bool) -> str:
    return _text(noise.planar_block(information) if planar else information)


def _spatial_text(translation: Vector, quaternion_xyzw: Quaternion) -> str:
    return _text((*translation, *quaternion_xyzw))


def _planar_text(translation: Vector, quaternion_xyzw: Quaternion) -> str:
    yaw = math.remainder(2 * math.atan2(quaternion_xyzw[2], quaternion_xyzw[3]), math.tau)
    # 15 digits drop the rounding of the way through a quaternion, and give the input's back.
    return f"{_text(translation[:2])} {yaw:.15g}"


def _text(values: Iterable[float]) -> str:
    return " ".join([repr(float(value)).removesuffix(".0") for value in values])
