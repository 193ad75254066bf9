"""`~/pose`, `~/changes` and `~/removed`, over real DDS."""

import numpy as np
import pytest
from pose_changes import DISTANCE, assert_near

from rcd_ros.online import changes
from rcd_ros.simulate import drive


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


def followed(messages):
    """The map that the messages of both topics add up to: by stamp, and at a tie removals first."""
    from live import poses_of

    def order(message):
        return message.header.stamp.sec, message.header.stamp.nanosec, bool(message.transforms)

    held = {}
    for message in sorted(messages, key=order):
        if message.transforms:
            held.update(poses_of(message))
        else:
            held = {name: pose for name, pose in held.items() if name not in message.joint_names}
    return held


@pytest.mark.parametrize("time_stands_still", [False, True])
def test_a_follower_stays_equal_to_the_map_through_removals(live, messages, time_stands_still):
    from live import KEEP_ALL, LATCHED, edge_message, poses_of, yaw
    from sensor_msgs.msg import MultiDOFJointState

    msg, heard = messages("rtabmap_msgs"), []
    small_portions = "from rcd_ros.online import changes; changes.MOST_SENT = 4"
    live.start_for("rtabmap", use_sim_time=time_stands_still, prelude=small_portions)
    for topic in ("rcd/changes", "rcd/removed"):
        live.client.create_subscription(
            MultiDOFJointState, topic, lambda m: heard.append(m), KEEP_ALL
        )
    whole = live.listen()
    graphs = live.publisher(msg.MapGraph, "mapGraph", LATCHED)
    live.call("rcd/reset")  # By its reply, the node has discovered the subscriptions before it.
    step = edge_message(0, 1, yaw(10), (1, 0, 0)).transform

    def assert_follows(nodes):
        names = {str(node) for node in nodes}
        live.report(nodes=len(nodes), positions="solved")

        def caught_up():
            held, poses = followed(heard), poses_of(whole[-1])
            if not held.keys() == poses.keys() == names:
                return False
            return all(np.abs(held[name] - poses[name]).max() < DISTANCE for name in names)

        live.until(lambda: whole and caught_up())

    def send(nodes):
        links = [msg.Link(from_id=k, to_id=k + 1, transform=step) for k in nodes[:-1]]
        graphs.publish(msg.MapGraph(links=links))
        assert_follows(nodes)

    send(range(1, 30))
    send(range(15, 35))
    send(range(10, 20))  # Some come back.
    live.call("rcd/reset")
    assert_follows([])
    send(range(12, 16))
