"""The text of a g2o file: solved vertices, and the problem that the input had.

The bulk, vertices and edges with the plain tags, is printed a batch at a time by `table_text`.
The few other lines are printed one by one, as `Line`s.
"""

from __future__ import annotations

import json
import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import compress, count

import numpy as np

from rcd_ros.formats.decimals import number_text, table_text
from rcd_ros.formats.g2o import layouts, sim3
from rcd_ros.formats.g2o.layouts import G2O_COMMENT, G2O_SCALE, ID_COMMENT, LineLayout, Role
from rcd_ros.formats.g2o.prior_lines import AddedLines
from rcd_ros.formats.g2o.remainder import Line, Remainder
from rcd_ros.formats.text import as_bytes
from rcd_ros.geometry.quaternions import planar_yaws
from rcd_ros.graph import noise
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.keys import substitute_keys
from rcd_ros.graph.records import POSE_COLUMNS, Edge, Edges, Poses
from rcd_ros.graph.weights import UNKNOWN_WEIGHT
from rcd_ros.runtime.jit import Array

BATCH = 2**14  # Lines printed at once. More take more memory, and fewer more calls.

_G2O_KEY_END = 2**31  # g2o keeps a key in an int32,
_KEY_END = 2**64  # and GTSAM in a uint64.
_IDENTITY_BLOCK = np.array(noise.isotropic(1.0))
_PLANAR_DIAGONAL = [layouts.XX, layouts.YY, layouts.YAW_YAW]
_YAW_COLUMN = 2  # of x, y, yaw


class G2oText:
    """The text of one file. `repaired` counts the indefinite matrices that were replaced.

    GTSAM's planar reader takes no edge after a comment. So rejected edges and the originals of
    repaired ones come last, and in a planar file so do the comments from among the vertices.
    """

    def __init__(self, poses: Poses, remainder: Remainder, planar: bool, backend: str | None):
        self._poses = poses
        self._remainder = remainder
        self._planar = planar
        self._for_g2o = backend == "g2o"
        self._for_gtsam = backend == "gtsam"
        key_end = _G2O_KEY_END if self._for_g2o else _KEY_END
        self._substitutes = substitute_keys(_all_ids(poses, remainder), key_end)
        self._final_comments: list[bytes] = []
        self.repaired = 0

    def chunks(self, batches: Iterable[tuple[Edges, Array]], added: AddedLines) -> Iterator[bytes]:
        """The file, piece by piece. Each batch has edges, and a mask of the rejected ones."""
        remainder = self._remainder
        yield self._lines_before_edges(self._own_comments() + remainder.head)
        for first in range(0, len(self._poses), BATCH):
            rows = slice(first, first + BATCH)
            yield self._vertices(self._poses.ids[rows], self._poses.rows[rows])
        yield self._lines(remainder.before_edges)
        for edges, rejected in batches:
            yield self._edges(edges, rejected)
        if self._planar:
            yield self._lines(added.planar(self._poses))
        else:
            yield self._lines(added.spatial(self._poses, self._free_offset_ids()))
        yield self._lines(remainder.tail)
        yield from self._final_comments

    def _own_comments(self) -> list[Line]:
        """What our reader needs to get the same graph back: the scale, and the ids of keys."""
        comments = [Line(G2O_COMMENT)] if self._for_g2o else []
        for node, key in self._substitutes.items():
            comments.append(Line(f"{ID_COMMENT} {key} {_on_one_line(node)}"))
        return comments

    def _lines_before_edges(self, lines: Sequence[Line]) -> bytes:
        """Their text, but for the comments of a planar file, which are put off to its end."""
        if self._planar and lines:
            self._final_comments.append(self._lines(line for line in lines if line.is_comment))
            lines = [line for line in lines if not line.is_comment]
        return self._lines(lines)

    def _vertices(self, nodes: list[NodeId], poses: Array) -> bytes:
        keys = self._keys_of(nodes)[:, None]
        text = self._plain_lines("VERTEX", keys, poses)
        originals = {} if self._for_gtsam else self._remainder.vertices
        followers = self._remainder.after_vertex
        if not (originals or followers):
            return text
        lines = text.splitlines(keepends=True)
        for row, node in enumerate(nodes):
            if node in originals:
                lines[row] = self._lines([_at_pose(originals[node], poses[row])])
            if node in followers:
                lines[row] += self._lines_before_edges(followers[node])
        return b"".join(lines)

    def _edges(self, edges: Edges, rejected: Array) -> bytes:
        keys = self._keys_of(edges.ids)[edges.pairs]
        poses = edges.values[:, POSE_COLUMNS]
        information, repaired = _usable_information(edges, self._planar)
        if self._planar and self._for_gtsam:
            _fill_planar_diagonal(information)
        text = self._plain_lines("EDGE", keys, poses, information)
        originals = {} if self._for_gtsam else self._remainder.edges
        if originals or rejected.any():
            lines = text.splitlines(keepends=True)
            for row in rows_among(edges, originals):
                lines[row] = self._lines([originals[edges[row]]])
                repaired[row] = False  # `_line` has seen to its matrix.
            self._final_comments += [b"# rejected: " + line for line in compress(lines, rejected)]
            text = b"".join(compress(lines, ~rejected))
        as_stated = keys[repaired], poses[repaired], edges.information[repaired]
        self._final_comments.append(self._plain_lines("# indefinite: EDGE", *as_stated))
        self.repaired += int(repaired.sum())
        return text

    def _plain_lines(
        self, kind: str, keys: Array, poses: Array, information: Array | None = None
    ) -> bytes:
        """`kind`_SE2 or `kind`_SE3:QUAT lines, of (m, 7) poses and any (m, 21) triangles."""
        if self._planar:
            columns = [poses[:, :2], planar_yaws(poses[:, 3:])[:, None]]
            if information is not None:
                columns.append(information[:, noise.PLANAR])
            # 15 digits drop the rounding of the way through a quaternion: the input's come back.
            return table_text(f"{kind}_SE2", keys, np.hstack(columns), _YAW_COLUMN)
        columns = [poses]
        if information is not None:
            columns.append(information * G2O_SCALE if self._for_g2o else information)
        return table_text(f"{kind}_SE3:QUAT", keys, np.hstack(columns))

    def _keys_of(self, nodes: list[NodeId]) -> Array:
        if self._substitutes:
            nodes = [self._substitutes.get(node, node) for node in nodes]
        return np.array(nodes, np.uint64)

    def _lines(self, lines: Iterable[Line]) -> bytes:
        return as_bytes("".join(map(self._line, lines)))

    def _line(self, line: Line) -> str:
        values = line.values
        tag = line.tag.rpartition(" ")[2]  # A line that became a comment has words before it.
        layout = layouts.BY_SIZE.get((tag, len(values)))
        if layout and layout.role is not Role.VERTEX and len(values) > layout.short_size:
            values = (*values[: layout.short_size], *self._matrix_to_write(line, layout))
        keys = (str(self._substitutes.get(node, node)) for node in line.ids)
        return " ".join([line.tag, *keys, *map(number_text, values), line.words]).rstrip() + "\n"

    def _matrix_to_write(self, line: Line, layout: LineLayout) -> list[float]:
        """The line's triangle, repaired if it is indefinite, and in the backend's scale."""
        triangle = np.array(line.values[layout.short_size :])
        if not line.is_comment and noise.are_indefinite(triangle[None])[0]:
            original = line._replace(tag=f"# indefinite: {line.tag}")
            self._final_comments.append(self._lines([original]))
            self.repaired += 1
            triangle = _positive_diagonal(triangle)
        if self._for_g2o and layout.halves_angles:
            triangle = triangle * G2O_SCALE
        return triangle.tolist()

    def _free_offset_ids(self) -> Iterator[int]:
        """The ids for g2o's parameters that the input does not use, least first."""
        used = {
            number_text(line.values[0]) if line.values else line.words.partition(" ")[0]
            for line in self._remainder.lines()
            if line.tag.startswith("PARAMS")
        }
        return (number for number in count() if str(number) not in used)


def rows_among(edges: Edges, others: Iterable[Edge]) -> list[int]:
    """The rows of `edges` that equal one of the `others`, which are few as a rule.

    Making an `Edge` of every row would be slow, so `x + qz` first sifts out the candidates.
    """
    wanted = set(others)
    wanted_sums = [edge.translation[0] + edge.quaternion_xyzw[2] for edge in wanted]
    sums = edges.translations[:, 0] + edges.quaternions_xyzw[:, 2]
    rows = np.flatnonzero(np.isin(sums, wanted_sums))
    return [row for row, edge in zip(rows.tolist(), edges[rows], strict=True) if edge in wanted]


def _all_ids(poses: Poses, remainder: Remainder) -> Collection[NodeId]:
    """Those of the poses, and then those that only the remainder names, such as landmarks."""
    lines = (*remainder.lines(), *remainder.edges.values())
    named = [node for line in lines for node in line.ids]
    return dict.fromkeys([*poses.ids, *named]) if named else poses.ids


def _usable_information(edges: Edges, planar: bool) -> tuple[Array, Array]:
    """(m, 21) triangles that give the edges' weights again, and a mask of the indefinite ones.

    A matrix that is indefinite or missing loses the terms between translation and rotation. If
    one of those two blocks is itself indefinite or missing, the edge's weight stands in for it.
    """
    information = edges.information.copy()
    indefinite = noise.are_indefinite(information[:, noise.PLANAR] if planar else information)
    rows = np.flatnonzero(indefinite | ~information.any(axis=1))
    information[rows] = 0.0
    for places, weights in (
        (layouts.TRANSLATION_BLOCK, edges.translation_weights),
        (layouts.ROTATION_BLOCK, edges.weights),
    ):
        blocks = edges.information[rows][:, places]
        unusable = noise.are_indefinite(blocks) | ~blocks.any(axis=1)
        blocks[unusable] = weights[rows[unusable], None] * _IDENTITY_BLOCK
        information[rows[:, None], places] = blocks
    return information, indefinite


def _fill_planar_diagonal(information: Array) -> None:
    """GTSAM takes a zero for x, y or yaw as a sign of the wrong order, and stops."""
    diagonal = information[:, _PLANAR_DIAGONAL]
    information[:, _PLANAR_DIAGONAL] = np.where(diagonal == 0.0, UNKNOWN_WEIGHT, diagonal)


def _positive_diagonal(triangle: Array) -> Array:
    """What is usable of an indefinite matrix of any size."""
    size = math.isqrt(2 * len(triangle))  # It has size (size + 1) / 2 values.
    rows, columns = np.triu_indices(size)
    return np.where((rows == columns) & (triangle > 0.0) & np.isfinite(triangle), triangle, 0.0)


def _at_pose(vertex: Line, pose: Array) -> Line:
    """A vertex that keeps its tag, moved to the (7,) `pose`."""
    if layouts.BY_TAG[vertex.tag].notation is not layouts.SIM3:
        return vertex._replace(values=tuple(pose))
    log_scale, *calibration = vertex.values[sim3.LOG_SCALE :]
    logarithm = sim3.logarithms(pose[None], np.array([[log_scale]]))[0]
    return vertex._replace(values=(*logarithm, log_scale, *calibration))


def _on_one_line(node: NodeId) -> str:
    """JSON in which other scripts stay legible, and all that could break a line is escaped."""
    text = json.dumps(node, ensure_ascii=False)
    return "".join(c if c.isprintable() else json.dumps(c)[1:-1] for c in text)
