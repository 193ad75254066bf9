"""Reads g2o and TORO files. The tags tell them apart, so one reader serves both."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from rcd_ros import limits
from rcd_ros.errors import InputError, LimitError
from rcd_ros.formats.g2o import conventions, layouts
from rcd_ros.formats.g2o.layouts import EDGE, OFFSET, PLANE, PRIOR, VERTEX
from rcd_ros.formats.g2o.prior_lines import read_priors
from rcd_ros.formats.g2o.remainder import Remainder
from rcd_ros.formats.g2o.scanner import Scanner, Table
from rcd_ros.formats.text import counted
from rcd_ros.graph.edge_builder import EdgeBuilder
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.keys import shown
from rcd_ros.graph.network import Graph
from rcd_ros.graph.records import Edges, GraphChange, Poses
from rcd_ros.runtime.jit import Array
from rcd_ros.settings import Settings

_SELF_EDGE = "# self-edge: "
_TAG = re.compile(r"[A-Z][A-Z0-9_:]{0,39}")
_TO_A_LANDMARK = re.compile(r"XY|PLANE|LINE|SEGMENT|PROJECT")  # GTSAM numbers those apart.


def read_graph_file(
    path: Path, blocks: Iterable[bytes], settings: Settings
) -> tuple[GraphChange, Remainder]:
    """All that the text says. A broken line raises `InputError` with file, line and cause."""
    file = _GraphFile(Scanner(path, blocks), settings)
    change = file.change
    if change.edges or change.poses:
        return change, file.remainder
    if not change.skipped and change.priors is None:
        raise InputError(f"{path}: the file is empty but for blank lines and comments")
    near = [tag for tag in change.skipped if "EDGE" in tag.upper() or "VERTEX" in tag]
    raise InputError(
        f"{path}: not a g2o or TORO pose graph: no line is an edge between two poses, or a vertex"
        + (f"; it has only {', '.join(near[:3])}" if near else "")
    )


class _GraphFile:
    def __init__(self, scanner: Scanner, settings: Settings) -> None:
        self.change, self.remainder = GraphChange(), Remainder()
        self._scanner, self._builder = scanner, EdgeBuilder(settings)
        self._problems: list[tuple[int, str]] = []
        self._carried = [
            (number, line._replace(ids=tuple(map(scanner.node, line.ids))))
            for number, line in scanner.others
        ]
        tables = self._tables_by_role()
        tables[EDGE] = self._constraints(tables[EDGE])
        vertex_lines, edge_lines = _lines_of(tables[VERTEX]), _lines_of(tables[EDGE])
        vertex_places, pairs = self._name_nodes(tables, vertex_lines, edge_lines)
        self.change.poses = poses = self._poses(tables[VERTEX], vertex_lines, vertex_places)
        self.change.edges = edges = self._edges(tables[EDGE], edge_lines, pairs)
        self._count_unread()
        self._take_priors(tables[PRIOR], tables[OFFSET], settings)
        self._place_carried(vertex_lines, vertex_places, edge_lines)
        self.change.problems += conventions.other_convention(edges, poses)
        self._hold_fixed(edges, poses)
        self.change.problems += [f"line {line}: {text}" for line, text in sorted(self._problems)]

    def _tables_by_role(self) -> dict[str, list[Table]]:
        tables: dict[str, list[Table]] = {role: [] for role in (VERTEX, EDGE, PRIOR, OFFSET)}
        for table in self._scanner.tables:
            if self._scanner.scaled_for_g2o and table.layout.halves_angles and table.tails.size:
                table.tails[:] /= layouts.G2O_SCALE
            tables[table.layout.role].append(table)
        self._scanner.tables.clear()  # So that each is freed once it has become columns.
        self.change.problems += conventions.settle_orders(tables[EDGE])
        return tables

    def _constraints(self, tables: list[Table]) -> list[Table]:
        """Without the edges that constrain nothing, which are kept as comments."""
        informed = any(table.tails.any() for table in tables if not table.layout.covariance)
        kept, empty = [], []
        for table in tables:
            looped = table.codes[:, 0] == table.codes[:, 1]
            unweighted = ~looped & ~table.tails.any(axis=1)
            unweighted &= informed and table.tails.size > 0 and not table.layout.covariance
            self._carry(table[looped], _SELF_EDGE)
            self._carry(table[unweighted], "# no information: ")
            empty += table.lines[unweighted].tolist()
            kept.append(table[~(looped | unweighted)] if (looped | unweighted).any() else table)
        if empty:
            self.change.problems.append(
                f"left out {counted(len(empty), 'edge')} with an all-zero information matrix, "
                f"which means no constraint where other edges have one (line {min(empty)})"
            )
        return kept

    def _name_nodes(
        self, tables: dict[str, list[Table]], vertex_lines: Array, edge_lines: Array
    ) -> tuple[Array, Array]:
        """List the nodes by age. Returns the places in that list of vertices and edges' ends."""
        codes = np.empty(len(vertex_lines) + 2 * len(edge_lines), np.int64)
        of_vertices, of_edges = codes[: len(vertex_lines)], codes[len(vertex_lines) :]
        for table in tables[VERTEX]:
            of_vertices[vertex_lines.searchsorted(table.lines)] = table.codes[:, 0]
        for table in tables[EDGE]:
            of_edges.reshape(-1, 2)[edge_lines.searchsorted(table.lines)] = table.codes[:, :2]
        distinct, firsts, places = np.unique(codes, return_index=True, return_inverse=True)
        if len(distinct) > limits.MAX_NODES:
            line = np.append(vertex_lines, edge_lines.repeat(2))[np.sort(firsts)[limits.MAX_NODES]]
            raise LimitError(
                f"{self._scanner.path}:{line}: the file has more nodes than the limit of "
                f"{limits.MAX_NODES:,}"
            )
        by_age = np.argsort(firsts)
        nodes, places = distinct[by_age].tolist(), np.argsort(by_age)[places]
        if self._scanner.named:  # Two keys may stand for one id.
            ages: dict[NodeId, int] = {}
            merged = [ages.setdefault(node, len(ages)) for node in map(self._scanner.node, nodes)]
            nodes, places = list(ages), np.array(merged, np.int64)[places]
        self.change.nodes = nodes
        return places[: len(vertex_lines)], places[len(vertex_lines) :].reshape(-1, 2)

    def _poses(self, tables: list[Table], lines: Array, places: Array) -> Poses:
        nodes, rows = self.change.nodes, np.empty((len(lines), 7))
        while tables:
            table = tables.pop(0)
            rows[lines.searchsorted(table.lines)] = self._scanner.poses(table)
            for row in range(len(table.lines) * table.layout.native):
                line = self._scanner.line(table, row)
                self.remainder.vertices.setdefault(line.ids[0], line)
        firsts = np.unique(places, return_index=True)[1]
        if len(firsts) < len(rows):
            for row in np.flatnonzero((rows != rows[firsts[places]]).any(axis=1)).tolist():
                text = "is given again with another pose; the first is kept"
                self._problems.append((lines[row], f"vertex {shown(nodes[places[row]])} {text}"))
            rows = rows[firsts]
        return Poses(nodes[: len(rows)], rows)

    def _edges(self, tables: list[Table], lines: Array, pairs: Array) -> Edges:
        nodes, count = self.change.nodes, len(lines)
        edges = Edges(nodes, pairs, np.empty((count, 11)), np.empty((count, 21)))
        while tables:
            table = tables.pop(0)
            layout, rows = table.layout, lines.searchsorted(table.lines)
            stated = layouts.matrices(layout, table.tails) if table.tails.size else None
            built, refused, problems = self._builder.edges(
                nodes,
                pairs[rows],
                self._scanner.poses(table),
                information=None if layout.covariance else stated,
                covariance=stated if layout.covariance else None,
                planar=layout.group is PLANE,
            )
            for row, cause in refused.items():
                raise InputError(f"{self._scanner.path}:{table.lines[row]}: {cause}")
            self._problems += [(table.lines[row], text) for row, text in problems]
            edges.values[rows], edges.information[rows] = built.values, built.information
            for row, edge in enumerate(built if layout.native else ()):
                self.remainder.edges[edge] = self._scanner.line(table, row)
        return edges

    def _count_unread(self) -> None:
        unread = [line for _, line in self._carried if line.tag[0] != "#" and line.tag != "FIX"]
        tags = (line.tag.upper() for line in unread)
        self.change.skipped.update(tag if _TAG.fullmatch(tag) else "other text" for tag in tags)
        tags = (line.tag for _, line in self._carried if line.ids)
        self.change.skipped.update("self-edge" for tag in tags if tag.startswith(_SELF_EDGE))
        edges = [line for line in unread if "EDGE" in line.tag and len(line.ids) == 2]
        nodes = set(self.change.nodes if edges else ())
        lost = [
            line.tag[:40]
            for line in edges
            if nodes.issuperset(line.ids) and not _TO_A_LANDMARK.search(line.tag)
        ]
        if lost:
            self.change.problems.append(
                f"loops may be missing: skipped {counted(len(lost), 'edge')} between two poses, "
                f"with the unknown tag {' and '.join(list(dict.fromkeys(lost))[:3])}"
            )

    def _take_priors(self, tables: list[Table], offsets: list[Table], settings: Settings) -> None:
        for table in (*tables, *offsets):
            self._carry(table)
        if tables:
            priors = read_priors(self._scanner, tables, offsets, settings, self.change)
            targets = map(tuple, priors.targets.tolist())
            self.remainder.priors.update(zip(priors.nodes, targets, strict=True))
            self.change.priors = priors if priors.nodes else None

    def _carry(self, table: Table, prefix: str = "") -> None:
        for row, number in enumerate(table.lines.tolist()):
            line = self._scanner.line(table, row)
            self._carried.append((number, line._replace(tag=prefix + line.tag)))

    def _place_carried(self, vertex_lines: Array, places: Array, edge_lines: Array) -> None:
        """A line stays behind its vertex, unless it is an edge or follows one."""
        remainder, last_edge = self.remainder, 0
        self._carried.sort(key=lambda item: item[0])
        numbers = [number for number, _ in self._carried]
        vertices = vertex_lines.searchsorted(numbers, "right")
        last_vertices = np.append(0, vertex_lines)[vertices].tolist()
        last_edges = np.append(0, edge_lines)[edge_lines.searchsorted(numbers, "right")].tolist()
        for k, (number, line) in enumerate(self._carried):
            if line.ids and not line.tag.startswith(("VERTEX", "FIX")):
                last_edge = number
            if line.tag == "FIX" or max(last_edge, last_edges[k]) > last_vertices[k]:
                needed = line.tag.startswith(("VERTEX", "PARAM"))
                (remainder.before_edges if needed else remainder.tail).append(line)
            elif vertices[k]:
                node = self.change.nodes[places[vertices[k] - 1]]
                remainder.after_vertex.setdefault(node, []).append(line)
            else:
                remainder.head.append(line)

    def _hold_fixed(self, edges: Edges, poses: Poses) -> None:
        """The oldest node of a component stays where it is, so a fixed one becomes that."""
        named = [node for _, line in self._carried if line.tag == "FIX" for node in line.ids]
        fixed = self.remainder.fixed = {node: poses[node] for node in named if node in poses}
        if not fixed:
            return
        components = Graph(
            len(edges.ids), edges.pairs, np.empty((0, 4)), np.ones(len(edges))
        ).anchor
        anchors: dict[int, NodeId] = {}
        for node in fixed:
            anchors.setdefault(components[poses.places[node]], node)
        self.change.nodes = list(dict.fromkeys([*anchors.values(), *self.change.nodes]))
        if len(anchors) < len(fixed):
            self.change.problems.append(
                "FIX holds several vertices of one component: all keep their poses in a written "
                "file, but the other nodes are solved as if only the first were held"
            )


def _lines_of(tables: list[Table]) -> Array:
    return np.sort(np.concatenate([np.empty(0, np.int64), *(table.lines for table in tables)]))
