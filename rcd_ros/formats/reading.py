"""Any input, file or bag, as a graph or as the changes that build it.

Every change passes through `with_priors`, and what was skipped or wrong is told once, at the end.
The bag reader is imported only when a bag is read, since its libraries are slow to load.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

import numpy as np

from rcd_ros.errors import InputError, LimitError
from rcd_ros.formats.adapters.waiting_priors import with_priors_at_keyframes
from rcd_ros.formats.bags.storage import is_bag
from rcd_ros.formats.g2o.graph_file import read_graph_file
from rcd_ros.formats.g2o.remainder import Remainder
from rcd_ros.formats.kitti import is_kitti, read_kitti
from rcd_ros.formats.odometry.samples import Sample
from rcd_ros.formats.prior_settings import with_priors
from rcd_ros.formats.text import STANDARD_STREAM, Progress, Warn, counted, text_blocks
from rcd_ros.formats.tum import is_tum, read_tum
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.keys import shown
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import ODOMETRY, GraphChange, Poses
from rcd_ros.graph.store import Store
from rcd_ros.runtime.jit import Array
from rcd_ros.settings import Settings

# The warnings name so many, and count the rest, so that a bad input does not flood the terminal.
_MOST_PROBLEMS_NAMED = 5
_MOST_KINDS_NAMED = 10


def read_graph(
    path: str | Path,
    settings: Settings | None = None,
    *,
    topic: str | None = None,
    warn: Warn | None = None,
    progress: Progress | None = None,
    salvage: bool = False,
) -> PoseGraph:
    """The graph in a g2o or TORO file, or the one that a bag ends with, with its latest poses.

    With `salvage`, a bag that is cut short or damaged gives its sound messages. With
    `settings.odom_topic`, the graph is made from that topic of a bag.
    """
    return Reader(Path(path), settings, topic, warn, salvage).graph(progress)


def read_changes(
    path: str | Path,
    settings: Settings | None = None,
    *,
    topic: str | None = None,
    warn: Warn | None = None,
    progress: Progress | None = None,
    salvage: bool = False,
) -> Iterator[GraphChange]:
    """A bag message by message, or a graph file keyframe by keyframe.

    `progress` follows the changes as they are taken, and before that the reading of a file.
    """
    return Reader(Path(path), settings, topic, warn, salvage).changes(progress)


def keyframe_order(store: Store) -> tuple[Array, Array]:
    """The edge numbers by the age of their younger node, and that node's row for each."""
    numbers = store.by_arrival()
    ends = store.ends_of(numbers)
    ages = store.index.age[ends]
    younger_age, older_age = ages.max(axis=1), ages.min(axis=1)
    # At each node odometry goes first, so that it places the node and no loop closure does.
    # Then come the edges to the most recent nodes. The last key of `lexsort` is the primary one.
    order = np.lexsort((-older_age, store.marks[numbers] != ODOMETRY, younger_age))
    younger_end = ages[order].argmax(axis=1)
    return numbers[order], ends[order, younger_end]


def priors_by_row(store: Store) -> dict[int, list]:
    """For each node that has any, its rows of `Priors`, oldest first and with its id."""
    priors: dict[int, list] = {}
    for row, *prior in zip(*store.priors(store.by_arrival(priors=True)), strict=True):
        priors.setdefault(row, []).append((store.ids[row], *prior))
    return priors


def keyframes(graph: PoseGraph) -> list[GraphChange]:
    """One change a node, in order of age: its pose, its priors, and its edges to older nodes."""
    store = graph.store
    numbers, younger = keyframe_order(store)
    edge_counts = np.bincount(younger, minlength=store.nodes)[store.by_age()]
    edges = store.copy_edges(numbers).split(edge_counts.tolist())
    poses, stamps, priors = graph.poses, graph.stamps, priors_by_row(store)
    return [
        GraphChange(
            own_edges,
            {node: poses[node]} if node in poses else {},
            {node: stamps[node]} if node in stamps else {},
            nodes=[node],
            priors=Priors.of(priors[row]) if row in priors else None,
            fixed=[node] if store.fixed[row] else [],
            pose_priors=store.pose_priors.at(node),
        )
        for (node, row), own_edges in zip(store.rows.items(), edges, strict=True)
    ]


@dataclass
class Reader:
    """One input. Once a graph file is read, `remainder` has what `write_graph` carries over.

    `note` is told of choices that are no cause for a warning, such as the odometry's weights.
    """

    path: Path
    settings: Settings | None = None
    topic: str | None = None
    warn: Warn | None = None
    salvage: bool = False
    note: Warn | None = None
    remainder: Remainder = field(default_factory=Remainder, init=False)

    def graph(self, progress: Progress | None = None) -> PoseGraph:
        """See `read_graph`."""
        if self._is_bag():
            return self._graph_of_messages(self._messages(progress))
        return self._graph_of_text(text_blocks(self.path, progress))

    def changes(self, progress: Progress | None = None) -> Iterator[GraphChange]:
        """See `read_changes`."""
        if self._is_bag():
            from rcd_ros.formats.bags.reader import has_vertices

            # With vertices, a bag is a graph file in another form.
            if self._has_odom_topic() or not has_vertices(self.path, self.salvage):
                yield from self._messages(progress)
                return
        changes = keyframes(self.graph(progress))
        for done, change in enumerate(changes, start=1):
            yield change
            if progress:
                progress(done, len(changes))

    def odometry_messages(self, progress: Progress | None = None) -> Iterator[Sample | GraphChange]:
        """The samples of `settings.odom_topic` and the closures between them, as recorded."""
        from rcd_ros.formats.bags.odometry import odometry_messages

        if not self._is_bag():
            self._graph_of_text(text_blocks(self.path))  # It raises, with the most fitting cause.
        warnings = _InputWarnings()
        settings = self.settings or Settings()
        for item in odometry_messages(
            self.path, settings, self.topic, progress, self.salvage, self._note
        ):
            if isinstance(item, GraphChange):
                warnings.add(item)
            yield item
        for line in warnings.lines():
            self._warn(line)

    def poses_for(self, graph: PoseGraph) -> Poses:
        """The input's vertices, or the poses that a TUM or KITTI trajectory has for the nodes."""
        if self._is_bag():
            return self.graph().store.poses()
        blocks = text_blocks(self.path)
        first = next(blocks, b"")
        if first:  # Put it back: standard input cannot be read twice.
            blocks = chain([first], blocks)
        if is_kitti(first):
            return read_kitti(self.path, blocks, list(graph.store.rows), graph.stamps)
        if is_tum(first):
            return read_tum(self.path, blocks, list(graph.store.rows), graph.stamps, self._warn)
        return self._graph_of_text(blocks).store.poses()

    def warn_of_lost(self, removed: Iterable[NodeId], graph: PoseGraph) -> None:
        """`removed` are the nodes that the changes took from the graph at some time."""
        lost = [node for node in dict.fromkeys(removed) if node not in graph.store.rows]
        if lost:
            self._warn(
                f"the result lacks {counted(len(lost), 'node')} that earlier messages held, such "
                f"as {shown(lost[0])}: it is the graph that the recording ends with. RTAB-Map "
                "sends its working memory only, and its database has the whole map"
            )

    def _is_bag(self) -> bool:
        return self.path != STANDARD_STREAM and is_bag(self.path)

    def _messages(self, progress: Progress | None) -> Iterator[GraphChange]:
        from rcd_ros.formats.bags.odometry import read_odometry_bag
        from rcd_ros.formats.bags.reader import read_bag

        arguments = self.path, self.settings or Settings(), self.topic, progress, self.salvage
        if self._has_odom_topic():
            changes = read_odometry_bag(*arguments, self._note)
        else:
            changes = read_bag(*arguments)
        return self._with_settings_and_warnings(with_priors_at_keyframes(changes))

    def _has_odom_topic(self) -> bool:
        return self.settings is not None and bool(self.settings.odom_topic)

    def _graph_of_text(self, blocks: Iterable[bytes]) -> PoseGraph:
        change, self.remainder = read_graph_file(self.path, blocks, self.settings or Settings())
        if self.topic is not None:
            raise InputError(f"{self.path}: a graph file has no topics; --topic is for bags")
        if self._has_odom_topic():
            raise InputError(f"{self.path}: a graph file has no topics; --odom-topic is for bags")
        graph = PoseGraph()
        for adjusted in self._with_settings_and_warnings([change]):
            self._apply(adjusted, graph)
        return graph

    def _graph_of_messages(self, changes: Iterable[GraphChange]) -> PoseGraph:
        """A graph keeps each node's first pose, so the latest ones are put in at the end."""
        graph = PoseGraph()
        removed: list[NodeId] = []
        latest: dict[NodeId, list[float]] = {}
        for change in changes:
            removed += self._apply(change, graph)
            poses = Poses.of(change.poses)
            latest.update(zip(poses.ids, poses.rows.tolist(), strict=True))
        graph.revise_poses(Poses(list(latest), np.reshape(list(latest.values()), (-1, 7))))
        self.warn_of_lost(removed, graph)
        return graph

    def _apply(self, change: GraphChange, graph: PoseGraph) -> list[NodeId]:
        """Returns the nodes that the change removed."""
        try:
            return graph.apply(change).removed_nodes
        except LimitError as error:
            raise LimitError(f"{self.path}: {error}") from None

    def _with_settings_and_warnings(self, changes: Iterable[GraphChange]) -> Iterator[GraphChange]:
        """The changes as the settings have them, and then the warnings about them all."""
        warnings = _InputWarnings()
        for change in changes:
            warnings.add(with_priors(change, self.settings))
            yield change
        for line in warnings.lines():
            self._warn(line)

    def _note(self, text: str) -> None:
        if self.note is not None:
            self.note(text)

    def _warn(self, text: str) -> None:
        if self.warn is not None:
            self.warn(f"{self.path}: {text}")


class _InputWarnings:
    """What was skipped or wrong in a whole input, each thing counted once."""

    def __init__(self) -> None:
        self._skipped: Counter[str] = Counter()
        # A whole graph repeats what its sender's earlier ones held, so only the latest counts.
        self._skipped_by_scope: dict[str, Counter[str]] = {}
        self._problems: dict[str, None] = {}  # A set that keeps its order.

    def add(self, change: GraphChange) -> None:
        if change.whole:
            self._skipped_by_scope[change.scope] = change.skipped
        elif change.skipped:
            self._skipped.update(change.skipped)
        self._problems.update(dict.fromkeys(change.problems))

    def lines(self) -> Iterator[str]:
        skipped = sum([self._skipped, *self._skipped_by_scope.values()], Counter[str]())
        if skipped:
            yield _skipped_line(skipped)
        problems = list(self._problems)
        yield from problems[:_MOST_PROBLEMS_NAMED]
        if unnamed := problems[_MOST_PROBLEMS_NAMED:]:
            yield f"and {counted(len(unnamed), 'more problem')}"


def _skipped_line(skipped: Counter[str]) -> str:
    total = skipped.total()
    named = skipped.most_common(_MOST_KINDS_NAMED)
    unnamed = total - sum(count for _, count in named)
    if unnamed:
        named.append(("others", unnamed))
    kinds = ", ".join(f"{kind} ({count})" for kind, count in named)
    what = "entry that is no edge" if total == 1 else "entries that are not edges"
    return f"skipped {total} {what} between two poses: {kinds}"
