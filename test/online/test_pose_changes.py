"""The portions of changed poses that `~/changes` carries, without ROS."""

import pytest
from pose_changes import ANGLE, DISTANCE, assert_near

from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.records import Edge, GraphChange
from rcd_ros.online import changes
from rcd_ros.online.pose_engine import PoseEngine
from rcd_ros.settings import Settings
from rcd_ros.simulate import drive


@pytest.mark.parametrize("window", [100, 1000])
def test_small_portions_add_up_to_the_map_while_it_changes(monkeypatch, window):
    monkeypatch.setattr(changes, "MOST_SENT", 7)
    monkeypatch.setattr(changes, "MOST_COMPARED", 20)
    graph, engine, held = drive(400, 0.01), PoseEngine(Settings(), PoseGraph()), {}
    rows = zip(
        *(x.tolist() for x in (graph.pairs, graph.translations, graph.quaternions_xyzw)),
        strict=True,
    )
    edges = [Edge(*pair, t, q, None, 1.0, 1.0) for pair, t, q in rows]
    stream, removed = changes.PoseChanges(engine), changes.RemovedNodes()

    def drop_removed():
        for node in removed.take():
            held.pop(node, None)

    for end in range(10, len(edges), 10):
        engine.apply(GraphChange(edges[max(0, end - window) : end], whole=True))
        engine.update(None)
        engine.adopt_positions(engine.solved_estimate(), engine.version)
        held.update(portion := stream.take(ANGLE, DISTANCE, moved=True))
        assert len(portion) <= 7 and engine.poses().ids[-1] in held
        removed.collect(engine)
        drop_removed()
    while stream.pending or removed.pending:
        held.update(stream.take(ANGLE, DISTANCE, moved=True))
        drop_removed()
    assert held.keys() == set(engine.poses())
    assert_near(held, engine.poses())
