"""`~/pose` and `~/changes`: without ROS, and then over real DDS."""

import numpy as np
import pytest

from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.records import Edge, GraphChange
from rcd_ros.online import changes
from rcd_ros.online.pose_engine import PoseEngine
from rcd_ros.settings import Settings
from rcd_ros.simulate import drive

ANGLE, DISTANCE = 1e-3, 1e-2


def assert_near(held, poses, times=1):
    for name, pose in poses.items():
        pose = np.hstack(pose)
        assert np.linalg.norm(np.hstack(held[name])[:3] - pose[:3]) <= times * DISTANCE
        assert abs(np.hstack(held[name])[3:] @ pose[3:]) >= np.cos(times * ANGLE / 2) - 1e-15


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
    stream = changes.PoseChanges(engine)
    for end in range(10, len(edges), 10):
        engine.apply(GraphChange(edges[max(0, end - window) : end], whole=True))
        engine.update(None)
        engine.adopt_positions(engine.solved_estimate(), engine.version)
        held.update(portion := stream.take(ANGLE, DISTANCE, moved=True))
        assert len(portion) <= 7 and engine.poses().ids[-1] in held
    while stream.pending:
        held.update(stream.take(ANGLE, DISTANCE, moved=True))
    assert_near(held, engine.poses())


def test_a_late_consumer_starts_from_the_map_and_pays_for_what_changed(live):
    from geometry_msgs.msg import PoseStamped
    from live import KEEP_ALL, edge_message, edge_messages, poses_of, yaw
    from sensor_msgs.msg import MultiDOFJointState

    graph, heard = drive(1500, 0.01), []
    live.start(publish_rate=2)
    live.send(edge_messages(graph))
    settled = {"edges": len(graph.pairs), "status": "certified", "positions": "solved"}
    live.report(**settled)
    live.client.create_subscription(
        MultiDOFJointState, "rcd/changes", lambda m: heard.append(m), KEEP_ALL
    )
    newest = live.listen("rcd/pose", PoseStamped)
    held = poses_of(live.estimate(**settled))
    assert live.until(lambda: newest)[-1].pose.position.x == held["1499"][0]

    live.send([edge_message(1499, 1500, translation=(1, 0, 0), stamp=77)])
    assert live.until(lambda: heard)[0].joint_names == ["1500"]
    live.until(lambda: newest[-1].header.stamp.sec == 77)
    assert newest[-1].pose.position.y == poses_of(heard[0])["1500"][1]

    live.send([edge_message(0, 1500, yaw(20))])
    final = poses_of(live.estimate(**settled | {"edges": len(graph.pairs) + 2}))

    def caught_up():
        while heard:
            assert len(heard[0].joint_names) <= changes.MOST_SENT
            held.update(poses_of(heard.pop(0)))
        return all(np.abs(held[name][:3] - final[name][:3]).max() < DISTANCE for name in final)

    live.until(caught_up)
    assert_near(held, final, times=2)
