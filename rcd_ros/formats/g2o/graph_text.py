"""The text of a g2o file: solved vertices, and the problem that the input had."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress

import numpy as np

from rcd_ros.formats.decimals import number_text, table_text
from rcd_ros.formats.g2o import layouts
from rcd_ros.formats.g2o.layouts import G2O_COMMENT, G2O_SCALE, ID_COMMENT
from rcd_ros.formats.g2o.prior_lines import prior_lines
from rcd_ros.formats.g2o.remainder import Line, Remainder
from rcd_ros.formats.text import as_bytes
from rcd_ros.graph import noise
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.keys import substitute_keys
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import Edge, Edges, Poses
from rcd_ros.graph.weights import UNKNOWN_WEIGHT
from rcd_ros.runtime.jit import Array

BATCH = 2**14  # lines

_TRANSLATION, _ROTATION = [0, 1, 2, 6, 7, 11], [15, 16, 17, 18, 19, 20]
_IDENTITY = np.array(noise.isotropic(1.0))
_PLANAR_DIAGONAL = [0, 3, 5]


class G2oText:
    """`repaired` counts the indefinite matrices that were replaced.

    GTSAM's planar reader takes no edge after a comment, so those come last in a planar file.
    """

    def __init__(self, poses: Poses, remainder: Remainder, planar: bool, backend: str | None):
        self._poses, self._remainder, self._planar = poses, remainder, planar
        self._for_g2o, self._plain = backend == "g2o", backend == "gtsam"
        lines = (*remainder.lines(), *remainder.edges.values())
        named = [node for line in lines for node in line.ids]
        nodes = dict.fromkeys([*poses.ids, *named]) if named else poses.ids
        self._keys = substitute_keys(nodes, 2**31 if self._for_g2o else 2**64)
        self._last: list[bytes] = []
        self.repaired = 0

    def chunks(self, batches: Iterable[tuple[Edges, Array]], priors: Priors) -> Iterator[bytes]:
        """Each batch has edges, and a mask of the rejected ones."""
        remainder = self._remainder
        names = [f"{ID_COMMENT} {key} {_on_one_line(node)}" for node, key in self._keys.items()]
        yield self._early([*map(Line, [G2O_COMMENT] * self._for_g2o + names), *remainder.head])
        for first in range(0, len(self._poses), BATCH):
            rows = slice(first, first + BATCH)
            yield self._vertices(self._poses.ids[rows], self._poses.rows[rows])
        yield self._lines(remainder.before_edges)
        for edges, rejected in batches:
            yield self._edges(edges, rejected)
        yield self._lines(prior_lines(priors, self._poses, self._planar, self._free_offset()))
        yield self._lines(remainder.tail)
        yield from self._last

    def _early(self, lines: Sequence[Line]) -> bytes:
        if self._planar and lines:
            self._last.append(self._lines(line for line in lines if line.tag[0] == "#"))
            lines = [line for line in lines if line.tag[0] != "#"]
        return self._lines(lines)

    def _vertices(self, nodes: list[NodeId], poses: Array) -> bytes:
        keys = self._keys_of(nodes)[:, None]
        text = self._table("VERTEX", keys, poses, np.empty((len(poses), 0)))
        native, after = self._remainder.vertices, self._remainder.after_vertex
        if not (native or after):
            return text
        lines = text.splitlines(keepends=True)
        for row, node in enumerate(nodes):
            if node in native and not self._plain:
                lines[row] = self._lines([_at_pose(native[node], poses[row])])
            if node in after:
                lines[row] += self._early(after[node])
        return b"".join(lines)

    def _edges(self, edges: Edges, rejected: Array) -> bytes:
        keys, poses = self._keys_of(edges.ids)[edges.pairs], edges.values[:, :7]
        information, indefinite = self._sound_information(edges)
        text = self._table("EDGE", keys, poses, information)
        native = {} if self._plain else self._remainder.edges
        if native or rejected.any():
            lines = text.splitlines(keepends=True)
            for row in rows_among(edges, native):
                lines[row], indefinite[row] = self._lines([native[edges[row]]]), False
            self._last += [b"# rejected: " + line for line in compress(lines, rejected)]
            text = b"".join(compress(lines, ~rejected))
        stated = keys[indefinite], poses[indefinite], edges.information[indefinite]
        self._last.append(self._table("# indefinite: EDGE", *stated))
        self.repaired += int(indefinite.sum())
        return text

    def _sound_information(self, edges: Edges) -> tuple[Array, Array]:
        """Matrices that give the edges' own weights again, and which were indefinite as stated."""
        information = edges.information.copy()
        indefinite = noise.are_indefinite(
            information[:, noise.PLANAR] if self._planar else information
        )
        rows = np.flatnonzero(indefinite | ~information.any(axis=1))
        information[rows] = 0.0
        for places, weights in (
            (_TRANSLATION, edges.translation_weights),
            (_ROTATION, edges.weights),
        ):
            blocks = edges.information[rows][:, places]
            unsound = noise.are_indefinite(blocks) | ~blocks.any(axis=1)
            blocks[unsound] = weights[rows[unsound], None] * _IDENTITY
            information[rows[:, None], places] = blocks
        if self._planar:  # GTSAM takes a zero on this diagonal for the wrong order, and stops.
            diagonal = information[:, noise.PLANAR[_PLANAR_DIAGONAL]]
            information[:, noise.PLANAR[_PLANAR_DIAGONAL]] += UNKNOWN_WEIGHT * (diagonal == 0.0)
        return information, indefinite

    def _table(self, kind: str, keys: Array, poses: Array, information: Array) -> bytes:
        if not self._planar:
            scale = G2O_SCALE if self._for_g2o and information.shape[1] else 1.0
            return table_text(f"{kind}_SE3:QUAT", keys, np.hstack([poses, information * scale]))
        yaws = 2.0 * np.arctan2(poses[:, 5:6], poses[:, 6:7])
        yaws -= math.tau * np.round(yaws / math.tau)
        information = information[:, noise.PLANAR] if information.shape[1] else information
        # 15 digits drop the rounding of the way through a quaternion, and give the input's back.
        return table_text(f"{kind}_SE2", keys, np.hstack([poses[:, :2], yaws, information]), 2)

    def _keys_of(self, nodes: list[NodeId]) -> Array:
        keys = [self._keys.get(node, node) for node in nodes] if self._keys else nodes
        return np.array(keys, np.uint64)

    def _lines(self, lines: Iterable[Line]) -> bytes:
        return as_bytes("".join(map(self._line, lines)))

    def _line(self, line: Line) -> str:
        values = line.values
        layout = layouts.BY_SIZE.get((line.tag.rpartition(" ")[2], len(values)))
        if layout and layout.role != layouts.VERTEX and len(values) > layout.sizes[0]:
            tail = np.array(values[-layout.tail :])
            if line.tag == layout.tag and noise.are_indefinite(tail[None])[0]:
                self._last.append(self._lines([line._replace(tag=f"# indefinite: {line.tag}")]))
                self.repaired += 1
                tail = _diagonal(tail)
            scale = G2O_SCALE if self._for_g2o and layout.halves_angles else 1.0
            values = (*values[: -layout.tail], *(tail * scale).tolist())
        keys = (str(self._keys.get(node, node)) for node in line.ids)
        return " ".join([line.tag, *keys, *map(number_text, values), line.words]).rstrip() + "\n"

    def _free_offset(self) -> int:
        """An id for g2o's parameters that the input does not use."""
        parameters = (line for line in self._remainder.lines() if line.tag.startswith("PARAMS"))
        used = {
            number_text(p.values[0]) if p.values else p.words.partition(" ")[0] for p in parameters
        }
        return next(number for number in range(len(used) + 1) if str(number) not in used)


def rows_among(edges: Edges, others: Iterable[Edge]) -> list[int]:
    """The rows of `edges` that equal one of the `others`, which are few as a rule."""
    wanted = set(others)
    sums = [edge.translation[0] + edge.quaternion_xyzw[2] for edge in wanted]
    near = np.flatnonzero(np.isin(edges.values[:, 0] + edges.values[:, 5], sums))
    return [row for row, edge in zip(near.tolist(), edges[near], strict=True) if edge in wanted]


def _diagonal(triangle: Array) -> Array:
    """What is sound of an indefinite matrix."""
    rows, columns = np.triu_indices(math.isqrt(2 * len(triangle)))
    return np.where((rows == columns) & (triangle > 0.0) & np.isfinite(triangle), triangle, 0.0)


def _at_pose(vertex: Line, pose: Array) -> Line:
    if layouts.BY_TAG[vertex.tag].group is not layouts.SIM3:
        return vertex._replace(values=tuple(pose))
    logarithm = layouts.logarithms(pose[None], np.array([vertex.values[6:7]]))[0]
    return vertex._replace(values=(*logarithm, *vertex.values[6:]))


def _on_one_line(node: NodeId) -> str:
    """JSON in which other scripts stay legible, and all that could break a line is escaped."""
    text = json.dumps(node, ensure_ascii=False)
    return "".join(c if c.isprintable() else json.dumps(c)[1:-1] for c in text)
