"""Each SLAM system's own message type, live over DDS, wherever its package is installed.

The messages are filled in here straight from g2o text, so no code is shared with the adapters.
"""

from collections import namedtuple

import numpy as np
import pytest
from live import KEEP_ALL, LATCHED, edge_message, poses_of, yaw
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

Measurement = namedtuple("Measurement", "i j translation quaternion information")
GARAGE = "parking-garage.g2o"
WRONG = Measurement(3, 700, (0, 0, 0), yaw(100), 100 * np.eye(6))


def measurements(path):
    edges = []
    for tag, i, j, *values in map(str.split, path.read_text().splitlines()):
        values = np.array(values, dtype=float)
        if tag == "EDGE_SE3:QUAT":
            pose, upper, size = (values[:3], values[3:7]), values[7:], 6
        elif tag == "EDGE_SE2":
            pose, upper, size = ((*values[:2], 0), yaw(np.degrees(values[2]))), values[3:], 3
        else:
            continue
        information = np.zeros((size, size))
        information[np.triu_indices(size)] = upper
        edges.append(Measurement(int(i), int(j), *pose, information + np.triu(information, 1).T))
    return sorted(edges, key=lambda edge: max(edge[:2]))


def transform(edge):
    return edge_message(edge.i, edge.j, edge.quaternion, edge.translation).transform


def fill(pose, edge):
    motion = transform(edge)
    pose.orientation = motion.rotation
    pose.position.x, pose.position.y, pose.position.z = map(float, edge.translation)


def unit_cost(edges, quaternions):
    """`quaternions` maps each integer id to x, y, z, w."""
    first, second = (Rotation.from_quat([quaternions[e[end]] for e in edges]) for end in (0, 1))
    measured = Rotation.from_quat([edge.quaternion for edge in edges])
    return (((first * measured).as_matrix() - second.as_matrix()) ** 2).sum()


def xyzw(pose):
    return pose.orientation.x, pose.orientation.y, pose.orientation.z, pose.orientation.w


def expect_optimum(live, optimum, weights="information"):
    report = live.report(edges=optimum["edges"], nodes=optimum["nodes"], status="certified")
    assert float(report["cost"]) == pytest.approx(optimum[weights], rel=1e-6)


def published_quaternions(live, edges):
    estimate = live.estimate(edges=edges, status="certified")
    return {int(name): pose[3:] for name, pose in poses_of(estimate).items()}


def map_graph(msg, edges):
    """With a self-edge for gravity and a link to a landmark, as RTAB-Map has them."""
    kinds = [(edge, int(edge.j - edge.i != 1)) for edge in edges]
    kinds += [(WRONG._replace(j=WRONG.i), 9), (WRONG._replace(j=-5), 8)]
    links = [
        msg.Link(
            from_id=edge.i,
            to_id=edge.j,
            type=kind,
            transform=transform(edge),
            information=edge.information.ravel(),
        )
        for edge, kind in kinds
    ]
    return msg.MapGraph(links=links)


@pytest.mark.parametrize("name", ["MapGraph", "MapData"])
def test_rtabmap_graph_loses_a_false_closure_and_comes_back_solved(live, data, optima, name):
    msg = pytest.importorskip("rtabmap_msgs.msg")
    edges = measurements(data / GARAGE)
    live.start(graph_type=f"rtabmap_msgs/msg/{name}")
    solved = live.listen("rcd/graph", msg.MapGraph)
    publisher = live.publisher(getattr(msg, name), "graph", LATCHED)
    for held in (edges[:2000], [*edges, WRONG], edges):
        graph = map_graph(msg, held)
        publisher.publish(graph if name == "MapGraph" else msg.MapData(graph=graph))
        live.report(edges=len(held), skipped_edges=2)
    expect_optimum(live, optima[GARAGE])

    wanted = pytest.approx(unit_cost(edges, published_quaternions(live, len(edges))), rel=1e-3)

    def is_final(graph):
        quaternions = dict(zip(graph.poses_id, map(xyzw, graph.poses), strict=True))
        return len(graph.links) == len(edges) and unit_cost(edges, quaternions) == wanted

    live.until(lambda: solved and is_final(solved[-1]))
    sent, back = ({(k.from_id, k.to_id): k for k in g.links} for g in (graph, solved[-1]))
    for pair, link in back.items():
        assert link.type == sent[pair].type
        assert np.array_equal(link.information, sent[pair].information)


def test_rtabmap_without_latching_is_heard_too(live):
    msg = pytest.importorskip("rtabmap_msgs.msg")
    live.start(graph_type="rtabmap_msgs/msg/MapGraph")
    live.publisher(msg.MapGraph, "graph", KEEP_ALL).publish(map_graph(msg, [WRONG]))
    live.report(edges=1, level="ok")


def kimera_edge(msg, edge, kind=None):
    turn, shift = edge.information[3:, 3:], edge.information[:3, :3]
    message = msg.PoseGraphEdge(
        key_from=edge.i,
        key_to=edge.j,
        type=int(edge.j - edge.i != 1) if kind is None else kind,
        covariance=block_diag(np.linalg.inv(turn), np.linalg.inv(shift)).ravel(),
    )
    fill(message.pose, edge)
    return message


def test_kimera_increments_reject_a_closure_and_come_back_solved(live, data, optima):
    msg = pytest.importorskip("pose_graph_tools_msgs.msg")
    edges = measurements(data / GARAGE)
    live.start(
        "-r", "graph:=pose_graph_incremental", graph_type="pose_graph_tools_msgs/msg/PoseGraph"
    )
    solved = live.listen("rcd/graph", msg.PoseGraph)
    publisher = live.publisher(msg.PoseGraph, "pose_graph_incremental", KEEP_ALL)
    sent = [kimera_edge(msg, edge) for edge in [*edges, WRONG]]
    for start in range(0, len(sent), 100):  # Ten edges of each message come again in the next.
        publisher.publish(msg.PoseGraph(edges=sent[start : start + 110]))
    live.report(edges=len(edges) + 1)
    rejection = kimera_edge(msg, WRONG, msg.PoseGraphEdge.REJECTED_LOOPCLOSE)
    publisher.publish(msg.PoseGraph(edges=[rejection]))
    expect_optimum(live, optima[GARAGE])

    wanted = pytest.approx(unit_cost(edges, published_quaternions(live, len(edges))), rel=1e-3)

    def is_final(graph):
        quaternions = {node.key: xyzw(node.pose) for node in graph.nodes}
        return len(graph.edges) == len(edges) and unit_cost(edges, quaternions) == wanted

    live.until(lambda: solved and is_final(solved[-1]))
    originals = {(edge.key_from, edge.key_to): edge for edge in sent}
    for edge in solved[-1].edges:
        original = originals[edge.key_from, edge.key_to]
        assert edge.type == original.type
        assert np.allclose(edge.covariance, original.covariance, rtol=1e-6)


def test_two_robots_whole_graphs_join_and_part(live, data, optima):
    msg = pytest.importorskip("pose_graph_tools_msgs.msg")
    edges, optimum = measurements(data / "smallGrid3D.g2o"), optima["smallGrid3D.g2o"]
    live.start("-r", "graph:=pose_graph", graph_type="pose_graph_tools_msgs/msg/PoseGraph")
    publisher = live.publisher(msg.PoseGraph, "pose_graph")
    first, second = ([kimera_edge(msg, edge) for edge in edges] for _ in range(2))
    for edge in second:
        edge.robot_from = edge.robot_to = 1
    closure = kimera_edge(msg, WRONG._replace(j=7))
    closure.robot_to = 1
    closure.covariance = np.zeros(36)

    publisher.publish(msg.PoseGraph(edges=first))
    for held, components in [(second, 2), ([*second, closure, closure], 1), (second, 2)]:
        publisher.publish(msg.PoseGraph(edges=held))
        total = 2 * len(edges) + (components == 1)
        report = live.report(edges=total, components=components, status="certified")
        assert float(report["cost"]) == pytest.approx(2 * optimum["information"], rel=1e-6)
    assert {"7", "1:7"} <= set(live.estimate().joint_names)


def test_slam_toolbox_graph_latched_before_the_node_starts(live, data, optima):
    msg = pytest.importorskip("slam_toolbox.msg")
    if not hasattr(msg, "PoseGraph"):
        pytest.skip("this slam_toolbox is too old to publish its graph")
    graph = msg.PoseGraph()
    for edge in measurements(data / "intel.g2o"):
        shift, turn = edge.information[:2, :2], edge.information[2, 2]
        covariance = block_diag(np.linalg.inv(shift), 1 / turn).ravel()
        graph.edges.append(msg.GraphEdge(source_id=edge.i, target_id=edge.j, covariance=covariance))
        fill(graph.edges[-1].relative_pose, edge)
    live.client.create_publisher(msg.PoseGraph, "graph", LATCHED).publish(graph)
    live.start(graph_type="slam_toolbox/msg/PoseGraph")
    expect_optimum(live, optima["intel.g2o"])


def test_tf_messages_are_batches_of_edges(live, data, optima):
    msg = pytest.importorskip("tf2_msgs.msg")
    edges = measurements(data / GARAGE)
    live.start(graph_type="tf2_msgs/msg/TFMessage", weights="unit")
    publisher = live.publisher(msg.TFMessage, "graph")
    transforms = [edge_message(edge.i, edge.j, edge.quaternion, edge.translation) for edge in edges]
    for start in range(0, len(edges), 500):
        publisher.publish(msg.TFMessage(transforms=transforms[start : start + 500]))
    expect_optimum(live, optima[GARAGE], "unit")
    cost = unit_cost(edges, published_quaternions(live, len(edges)))
    assert cost == pytest.approx(optima[GARAGE]["unit"], rel=1e-6)
