"""`~/pose` and `~/changes`, over real DDS."""

import numpy as np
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
