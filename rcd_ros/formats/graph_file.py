"""Reads g2o and TORO files. The tags tell them apart, so one reader serves both."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from rcd_ros import limits
from rcd_ros.errors import InputError, LimitError
from rcd_ros.formats import noise
from rcd_ros.formats.builder import EdgeBuilder, checked_pose, planar_pose
from rcd_ros.formats.noise import Triangle
from rcd_ros.formats.text import Progress, numbered_lines
from rcd_ros.graph.ids import NodeId, checked_id
from rcd_ros.graph.records import Edge, GraphChange, Pose

ID_COMMENT = "# rcd_ros id"  # followed by a key, and the id it stands for as JSON

_TAG = re.compile(r"[A-Z][A-Z0-9_:]{0,39}")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
# Byte-order marks survive inside concatenated files, and DOS ends a file with Ctrl-Z.
_TYPOGRAPHY = str.maketrans({"\ufeff": " ", "\u200b": " ", "\x1a": " ", "\u2212": "-"})


def _quaternion_pose(values: list[float]) -> Pose:
    x, y, z, qx, qy, qz, qw = values
    return checked_pose((x, y, z), (qx, qy, qz, qw))


def _euler_pose(values: list[float]) -> Pose:
    from transforms3d.euler import euler2quat

    x, y, z, *angles = values
    if not all(map(math.isfinite, angles)):
        raise InputError(f"the angles {tuple(angles)} are not finite")
    qw, qx, qy, qz = map(float, euler2quat(*angles, axes="sxyz"))  # Rz Ry Rx
    return checked_pose((x, y, z), (qx, qy, qz, qw))


def _yaw_pose(values: list[float]) -> Pose:
    return planar_pose(*values)


def _g2o_plane(values: list[float]) -> Triangle:
    # Should the edge be written as SE3, z is as sure as x and y, and roll and pitch as yaw.
    return noise.from_plane(values, z=(values[0] + values[3]) / 2, tilt=values[5])


def _toro_plane(values: list[float]) -> Triangle:
    xx, xy, yy, tt, xt, yt = values
    return _g2o_plane([xx, xy, xt, yy, yt, tt])


class _Layout(NamedTuple):
    """The values that follow the ids of a line."""

    pose_size: int
    pose: Callable[[list[float]], Pose]
    information_size: int = 0  # 0 for a vertex
    information: Callable[[list[float]], Triangle] = tuple


_LAYOUTS = {
    "VERTEX_SE3:QUAT": _Layout(7, _quaternion_pose),
    "VERTEX_SE2": _Layout(3, _yaw_pose),
    "VERTEX3": _Layout(6, _euler_pose),
    "VERTEX2": _Layout(3, _yaw_pose),
    "VERTEX": _Layout(3, _yaw_pose),
    "EDGE_SE3:QUAT": _Layout(7, _quaternion_pose, 21),
    "EDGE_SE2": _Layout(3, _yaw_pose, 6, _g2o_plane),
    "EDGE3": _Layout(6, _euler_pose, 21),
    "EDGE2": _Layout(3, _yaw_pose, 6, _toro_plane),
    "EDGE": _Layout(3, _yaw_pose, 6, _toro_plane),
}


def read_graph_file(
    path: Path, builder: EdgeBuilder, progress: Progress | None = None
) -> GraphChange:
    """All that the file says. A broken line raises `InputError` with file, line and cause."""
    parser = _Parser(builder)
    for parser.line_number, line in numbered_lines(path, progress):
        try:
            parser.parse(line)
        except InputError as error:
            raise type(error)(f"{path}:{parser.line_number}: {error}") from None
    change = parser.change
    if change.edges or change.poses:
        return change
    if not change.skipped:
        raise InputError(f"{path}: the file is empty but for blank lines and comments")
    near = [tag for tag in change.skipped if "EDGE" in tag.upper() or "VERTEX" in tag]
    raise InputError(
        f"{path}: not a g2o or TORO pose graph: no line is an edge between two poses, or a vertex"
        + (f"; it has only {', '.join(near[:3])}" if near else "")
    )


class _Parser:
    def __init__(self, builder: EdgeBuilder) -> None:
        self._edges: list[Edge] = []
        self._poses: dict[NodeId, Pose] = {}
        self.change = GraphChange(self._edges, self._poses)
        self.line_number = 0
        self._builder = builder
        self._ids: dict[str, NodeId] = {}  # by their text, the recorded substitutes included

    def parse(self, line: str) -> None:
        if "#" in line:
            if line.lstrip("\ufeff \t").startswith(ID_COMMENT + " "):
                self._record_id(line.partition(ID_COMMENT)[2])
            line = line.partition("#")[0]
        if not line.isascii() or "\x1a" in line:
            line = line.translate(_TYPOGRAPHY)
        words = line.split()
        if not words:
            return
        tag = words[0].upper()
        layout = _LAYOUTS.get(tag)
        if layout is None:
            self._skip(tag)
        elif layout.information_size:
            self._edge(tag, layout, words)
        else:
            self._vertex(tag, layout, words)

    def _skip(self, tag: str) -> None:
        if tag.lstrip("+-.")[:1].isdigit():
            raise InputError(
                f"the line starts with {tag[:20]!r} where g2o and TORO have a tag such as "
                "EDGE_SE3:QUAT; a trajectory or a table of numbers is not a pose graph"
            )
        if (prefix := re.split("[,;]", tag)[0]) in _LAYOUTS:
            raise InputError(f"{tag[len(prefix)]!r} separates the values; use spaces or tabs")
        if "\0" in tag:
            raise InputError("the line holds zero bytes: the file is damaged, or mixes encodings")
        self.change.skipped[tag if _TAG.fullmatch(tag) else "other text"] += 1

    def _vertex(self, tag: str, layout: _Layout, words: list[str]) -> None:
        if len(words) != 2 + layout.pose_size:
            raise InputError(
                f"{tag} takes an id and {layout.pose_size} values, "
                f"but the line has {len(words) - 1} fields after the tag"
            )
        node, pose = self._id(words[1]), layout.pose(_numbers(words[2:]))
        if self._poses.setdefault(node, pose) != pose:
            self._warn(f"vertex {node!r} is given again with another pose; the first is kept")

    def _edge(self, tag: str, layout: _Layout, words: list[str]) -> None:
        size = layout.pose_size
        if len(words) - 3 not in (size, size + layout.information_size):
            raise InputError(
                f"{tag} takes 2 ids, {size} values and then {layout.information_size} information "
                f"values or none, but the line has {len(words) - 1} fields after the tag"
            )
        source, target, values = self._id(words[1]), self._id(words[2]), _numbers(words[3:])
        if source == target:
            self.change.skipped["self-edge"] += 1
            return
        edge = self._builder.edge(
            source,
            target,
            layout.pose(values[:size]),
            self._warn,
            information=layout.information(values[size:]) if len(values) > size else None,
            planar=size == 3,
        )
        self._edges.append(edge)
        if len(self._edges) > limits.MAX_EDGES:
            raise LimitError(f"the file has more edges than the limit of {limits.MAX_EDGES:,}")

    def _id(self, word: str) -> NodeId:
        node = self._ids.get(word)
        if node is None:
            try:
                number = int(word)
            except ValueError:
                raise InputError(f"the id {word[:30]!r} is not an integer") from None
            node = self._ids[word] = checked_id(number)
            if len(self._ids) > limits.MAX_NODES:
                raise LimitError(f"the file has more nodes than the limit of {limits.MAX_NODES:,}")
        return node

    def _record_id(self, text: str) -> None:
        try:
            key, name = text.split(maxsplit=1)
            node = json.loads(name)
        except (ValueError, RecursionError):
            raise InputError(f"'{ID_COMMENT}' takes a key and then an id in JSON") from None
        self._ids[key] = checked_id(node)

    def _warn(self, text: str) -> None:
        self.change.problems.append(f"line {self.line_number}: {text}")


def _numbers(words: list[str]) -> list[float]:
    try:
        return list(map(float, words))
    except ValueError:
        has_points = any("." in word for word in words)
        return [_number_with_comma(word, has_points) for word in words]


def _number_with_comma(word: str, beside_points: bool) -> float:
    if beside_points and _THOUSANDS.fullmatch(word):
        raise InputError(
            f"{word!r} is ambiguous on a line with decimal points; write it without the comma"
        )
    try:
        return float(word.replace(",", "."))
    except ValueError:
        raise InputError(f"{word[:30]!r} is not a number") from None
