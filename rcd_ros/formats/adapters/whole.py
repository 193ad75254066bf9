"""The common part of the adapters for SLAM systems, which send their graph again and again."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import NamedTuple

from rcd_ros.errors import InputError
from rcd_ros.formats.adapters import base
from rcd_ros.formats.adapters.base import Adapter, Message, RawPose
from rcd_ros.formats.builder import checked_pose
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.records import Edge, GraphChange
from rcd_ros.settings import Settings


class Link(NamedTuple):
    """An edge as a message has it, unchecked. `kind` is the sender's type number."""

    source: NodeId
    target: NodeId
    kind: int
    pose: RawPose
    matrix: bytes


class SystemAdapter(Adapter):
    """Remembers each sender's last whole graph, so that a known edge costs one look-up."""

    def __init__(self, settings: Settings | None = None, topic: str = "") -> None:
        super().__init__(settings, topic)
        self._known: dict[str, dict[Link, Edge]] = {}

    @abstractmethod
    def _build(self, link: Link, warn: Callable[[str], None]) -> Edge:
        """The edge for `link`, or `InputError`."""

    def _add_links(self, change: GraphChange, links: Iterable[Link]) -> None:
        known = self._known.get(change.scope, {})
        current = {}
        for link in links:
            edge = known.get(link)
            if edge is None:
                if link.source == link.target:
                    change.skipped["self-edge"] += 1
                    continue
                try:
                    edge = self._build(link, change.problems.append)
                except InputError as error:
                    base.refuse(change, link.source, link.target, error)
                    continue
            current[link] = edge
        change.edges = list(current.values())
        if change.whole:  # Replaced, never edited: `write` may be reading it in another thread.
            self._known = {**self._known, change.scope: current}

    def _links_by_edge(self) -> dict[Edge, Link]:
        return {edge: link for links in self._known.values() for link, edge in links.items()}


def add_poses(change: GraphChange, poses: Iterable[tuple[NodeId, Message]], stamp: float) -> None:
    """Record the usable poses. Nodes have no stamp of their own, so they get the message's."""
    change.poses = usable = {}
    for node, pose in poses:
        try:
            usable[node] = checked_pose(*base.raw_pose(pose))
        except InputError as error:
            change.problems.append(f"the pose of node {node!r} is left out: {error}")
    if stamp:
        change.stamps = dict.fromkeys(change.poses, stamp)
