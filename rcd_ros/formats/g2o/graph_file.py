"""Makes a graph of a g2o or TORO file. The tags tell them apart, so one reader serves both.

The scanner gives tables of lines, grouped by layout. Line numbers put their rows back into the
file's order, which is the order of age for nodes and of arrival for edges.
"""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from rcd_ros import limits
from rcd_ros.errors import InputError, LimitError
from rcd_ros.formats.g2o import carried_lines, conventions, layouts
from rcd_ros.formats.g2o.layouts import PLANE, Role
from rcd_ros.formats.g2o.prior_reader import PriorReader
from rcd_ros.formats.g2o.remainder import Remainder
from rcd_ros.formats.g2o.scanner import Scanner
from rcd_ros.formats.g2o.tables import LineTable, sorted_line_numbers
from rcd_ros.formats.text import counted
from rcd_ros.graph.edge_builder import EdgeBuilder
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.keys import shown
from rcd_ros.graph.network import Graph
from rcd_ros.graph.records import COLUMN_COUNT, INFORMATION_WIDTH, Edges, GraphChange, Poses
from rcd_ros.runtime.jit import Array
from rcd_ros.settings import Settings


def read_graph_file(
    path: Path, blocks: Iterable[bytes], settings: Settings
) -> tuple[GraphChange, Remainder]:
    """All that the text says. A broken line raises `InputError` with file, line and cause."""
    change, remainder = _GraphFile(Scanner(path, blocks), settings).read()
    if change.edges or change.poses:
        return change, remainder
    if not change.skipped and change.priors is None:
        raise InputError(f"{path}: the file is empty but for blank lines and comments")
    message = "not a g2o or TORO pose graph: no line is an edge between two poses, or a vertex"
    similar_tags = [tag for tag in change.skipped if "EDGE" in tag.upper() or "VERTEX" in tag]
    if similar_tags:
        message += f"; it has only {', '.join(similar_tags[: carried_lines.MOST_TAGS_NAMED])}"
    raise InputError(f"{path}: {message}")


class _GraphFile:
    """The steps of one reading, and what they gather."""

    def __init__(self, scanner: Scanner, settings: Settings) -> None:
        self._scanner = scanner
        self._settings = settings
        self._change = GraphChange()
        self._remainder = Remainder()
        self._carried = scanner.unread_lines()  # Each with its line number,
        self._line_problems: list[tuple[int, str]] = []  # as these are.

    def read(self) -> tuple[GraphChange, Remainder]:
        change, remainder = self._change, self._remainder
        tables = self._tables_by_role()
        change.problems += conventions.settle_orders(tables[Role.EDGE])
        tables[Role.EDGE] = self._without_idle_edges(tables[Role.EDGE])

        vertex_lines = sorted_line_numbers(tables[Role.VERTEX])
        edge_lines = sorted_line_numbers(tables[Role.EDGE])
        change.nodes, vertex_places, pairs = self._nodes_by_age(tables, vertex_lines, edge_lines)
        change.poses = poses = self._take_poses(tables[Role.VERTEX], vertex_lines, vertex_places)
        change.edges = edges = self._take_edges(tables[Role.EDGE], edge_lines, pairs)

        carried_lines.report_unread([line for _, line in self._carried], change)
        self._take_priors(tables[Role.PRIOR], tables[Role.OFFSET])
        self._carried.sort(key=lambda numbered: numbered[0])
        carried_lines.place_in_remainder(
            self._carried, remainder, change.nodes, vertex_places, vertex_lines, edge_lines
        )

        change.problems += conventions.other_convention(edges, poses)
        self._take_fixed(edges, poses)
        change.problems += [f"line {line}: {text}" for line, text in sorted(self._line_problems)]
        return change, remainder

    def _tables_by_role(self) -> dict[Role, list[LineTable]]:
        """With g2o's scale taken out of the information, if the file has it."""
        tables: dict[Role, list[LineTable]] = {role: [] for role in Role}
        for table in self._scanner.take_tables():
            if self._scanner.scaled_for_g2o and table.layout.halves_angles and table.tails.size:
                table.tails[:] /= layouts.G2O_SCALE
            tables[table.layout.role].append(table)
        return tables

    def _without_idle_edges(self, tables: list[LineTable]) -> list[LineTable]:
        """Carry the edges that constrain nothing as comments, and return the others.

        An all-zero information matrix means "no constraint" only if some other edge has one that
        is not. Otherwise the file's writer just had no noise to state.
        """
        any_information = any(table.tails.any() for table in tables if not table.layout.covariance)
        kept = []
        uninformed_lines = []
        for table in tables:
            self_edges = table.codes[:, 0] == table.codes[:, 1]
            uninformed = np.zeros(len(table), bool)
            if any_information and table.tails.size and not table.layout.covariance:
                uninformed = ~self_edges & ~table.tails.any(axis=1)
            self._carry(table[self_edges], carried_lines.SELF_EDGE)
            self._carry(table[uninformed], carried_lines.NO_INFORMATION)
            uninformed_lines += table.line_numbers[uninformed].tolist()
            idle = self_edges | uninformed
            kept.append(table[~idle] if idle.any() else table)
        if uninformed_lines:
            self._change.problems.append(
                f"left out {counted(len(uninformed_lines), 'edge')} with an all-zero information "
                "matrix, which means no constraint where other edges have one "
                f"(line {min(uninformed_lines)})"
            )
        return kept

    def _nodes_by_age(
        self, tables: dict[Role, list[LineTable]], vertex_lines: Array, edge_lines: Array
    ) -> tuple[list[NodeId], Array, Array]:
        """The ids, and the places among them of the (v,) vertices and the (m, 2) ends of edges.

        Nodes with a vertex come first. Both they and the others are in order of first mention.
        """
        vertex_count = len(vertex_lines)
        mentions = np.empty(vertex_count + 2 * len(edge_lines), np.int64)
        in_vertices = mentions[:vertex_count]
        in_edges = mentions[vertex_count:].reshape(-1, 2)
        for table in tables[Role.VERTEX]:
            in_vertices[vertex_lines.searchsorted(table.line_numbers)] = table.codes[:, 0]
        for table in tables[Role.EDGE]:
            in_edges[edge_lines.searchsorted(table.line_numbers)] = table.codes[:, :2]

        codes, first_mentions, ranks = np.unique(mentions, return_index=True, return_inverse=True)
        if len(codes) > limits.MAX_NODES:
            line_of_mention = np.append(vertex_lines, edge_lines.repeat(2))
            line = line_of_mention[np.sort(first_mentions)[limits.MAX_NODES]]
            raise LimitError(
                f"{self._scanner.path}:{line}: the file has more nodes than the limit of "
                f"{limits.MAX_NODES:,}"
            )
        by_age = np.argsort(first_mentions)
        nodes = codes[by_age].tolist()
        places = np.argsort(by_age)[ranks]

        if self._scanner.codes.special:  # Codes are not ids then, and two may stand for one id.
            place_of_id: dict[NodeId, int] = {}
            ids = map(self._scanner.codes.node, nodes)
            merged = [place_of_id.setdefault(node, len(place_of_id)) for node in ids]
            nodes = list(place_of_id)
            places = np.array(merged, np.int64)[places]
        return nodes, places[:vertex_count], places[vertex_count:].reshape(-1, 2)

    def _take_poses(self, tables: list[LineTable], lines: Array, places: Array) -> Poses:
        """The first pose of each node that has a vertex. Empties `tables`, to free each in turn."""
        nodes = self._change.nodes
        poses = np.empty((len(lines), 7))
        while tables:
            table = tables.pop(0)
            poses[lines.searchsorted(table.line_numbers)] = self._scanner.poses(table)
            if table.layout.keeps_tag:
                for row in range(len(table)):
                    line = self._scanner.line(table, row)
                    self._remainder.vertices.setdefault(line.ids[0], line)

        _, first_rows = np.unique(places, return_index=True)
        if len(first_rows) < len(poses):
            contradicts = (poses != poses[first_rows[places]]).any(axis=1)
            for row in np.flatnonzero(contradicts).tolist():
                node = shown(nodes[places[row]])
                text = f"vertex {node} is given again with another pose; the first is kept"
                self._line_problems.append((lines[row], text))
            poses = poses[first_rows]
        return Poses(nodes[: len(poses)], poses)

    def _take_edges(self, tables: list[LineTable], lines: Array, pairs: Array) -> Edges:
        """The checked and weighed edges. Empties `tables`, to free each in turn."""
        nodes = self._change.nodes
        builder = EdgeBuilder(self._settings)
        values = np.empty((len(lines), COLUMN_COUNT))
        information = np.empty((len(lines), INFORMATION_WIDTH))
        while tables:
            table = tables.pop(0)
            layout = table.layout
            rows = lines.searchsorted(table.line_numbers)
            stated = layouts.full_triangles(layout, table.tails) if table.tails.size else None
            built, refused, problems = builder.edges(
                nodes,
                pairs[rows],
                self._scanner.poses(table),
                information=None if layout.covariance else stated,
                covariance=stated if layout.covariance else None,
                planar=layout.notation is PLANE,
            )
            self._scanner.raise_first(table, refused)
            self._line_problems += [(table.line_numbers[row], text) for row, text in problems]
            values[rows] = built.values
            information[rows] = built.information
            if layout.keeps_tag:
                for row, edge in enumerate(built):
                    self._remainder.edges[edge] = self._scanner.line(table, row)
        return Edges(nodes, pairs, values, information)

    def _take_priors(self, tables: list[LineTable], offsets: list[LineTable]) -> None:
        """Their lines are carried too, so that a written file has them as they came."""
        for table in (*tables, *offsets):
            self._carry(table)
        if not tables:
            return
        change, remainder = self._change, self._remainder
        PriorReader(change, self._scanner.codes, offsets, self._settings).read(tables)
        if change.priors is not None:
            targets = map(tuple, change.priors.targets.tolist())
            remainder.priors.update(zip(change.priors.nodes, targets, strict=True))
        if change.pose_priors is not None:
            poses = map(tuple, change.pose_priors.poses.tolist())
            remainder.pose_priors.update(zip(change.pose_priors.nodes, poses, strict=True))

    def _carry(self, table: LineTable, prefix: str = "") -> None:
        for row, number in enumerate(table.line_numbers.tolist()):
            line = self._scanner.line(table, row)
            self._carried.append((number, line._replace(tag=prefix + line.tag)))

    def _take_fixed(self, edges: Edges, poses: Poses) -> None:
        """A component's first fixed node becomes its oldest, which sets the gauge."""
        change = self._change
        named = [node for _, line in self._carried if line.tag == "FIX" for node in line.ids]
        if not named:
            return
        self._remainder.fixed = {node: poses[node] for node in named if node in poses}
        change.fixed = list(self._remainder.fixed)

        without_vertex = set(change.nodes).difference(poses)
        if unheld := [node for node in dict.fromkeys(named) if node in without_vertex]:
            change.problems.append(
                f"FIX cannot hold {counted(len(unheld), 'node')} without a vertex, such as "
                f"{shown(unheld[0])}"
            )

        topology = Graph(len(edges.ids), edges.pairs, np.empty((0, 4)), np.ones(len(edges)))
        first_in_component: dict[int, NodeId] = {}
        for node in change.fixed:
            first_in_component.setdefault(topology.anchor[poses.places[node]], node)
        change.nodes = list(dict.fromkeys([*first_in_component.values(), *change.nodes]))
