"""Each SLAM system's own message type, live over DDS, on its stock topic and with its QoS.

The messages are filled in here straight from g2o text, so no code is shared with the adapters.
"""

from collections import namedtuple

import numpy as np
import pytest
import rtabmap_graphs as rtabmap
import slam_messages as sm
from live import KEEP_ALL, LATCHED, edge_message, poses_of, yaw
from nav_msgs.msg import Path
from rclpy.qos import QoSProfile
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import Imu

Measurement = namedtuple("Measurement", "i j translation quaternion information")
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
        information[np.triu_indices(size)] = upper if len(upper) else 0.0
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
    """With gravity at one node and a link to a landmark, as RTAB-Map has them."""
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


@pytest.mark.parametrize(
    ("source", "name", "topic", "qos"),
    [
        ("rtabmap", "MapGraph", "/rtabmap/mapGraph", LATCHED),
        ("rtabmap_data", "MapData", "/rtabmap/mapData", QoSProfile(depth=1)),
    ],
)
def test_rtabmap_graph_loses_a_false_closure_and_comes_back_solved(
    live, messages, generated, source, name, topic, qos
):
    msg = messages("rtabmap_msgs")
    path, optimum = generated("long")
    edges = measurements(path)
    live.start_for(source)
    solved = live.listen("rcd/graph", msg.MapGraph)
    publisher = live.publisher(getattr(msg, name), topic, qos)
    for held in (edges[: len(edges) // 3], [*edges, WRONG], edges):
        graph = map_graph(msg, held)
        publisher.publish(graph if name == "MapGraph" else msg.MapData(graph=graph))
        live.report(edges=len(held), skipped_edges=1)
    expect_optimum(live, optimum)

    wanted = pytest.approx(unit_cost(edges, published_quaternions(live, len(edges))), rel=1e-3)

    def is_final(graph):
        quaternions = dict(zip(graph.poses_id, map(xyzw, graph.poses), strict=True))
        return len(graph.links) == len(edges) + 2 and unit_cost(edges, quaternions) == wanted

    live.until(lambda: solved and is_final(solved[-1]))
    sent, back = ({(k.from_id, k.to_id): k for k in g.links} for g in (graph, solved[-1]))
    for pair, link in back.items():
        assert link.type == sent[pair].type
        assert np.array_equal(link.information, sent[pair].information)


def test_rtabmap_without_latching_is_heard_too(live, messages):
    msg = messages("rtabmap_msgs")
    live.start_for("rtabmap")
    live.publisher(msg.MapGraph, "mapGraph", KEEP_ALL).publish(map_graph(msg, [WRONG]))
    live.report(edges=1, level="ok")


def test_rtabmaps_path_is_in_its_frame_and_order_and_has_no_landmarks(live, messages):
    truth, tag = rtabmap.ring(12), rtabmap.placed(40, (1.0, 2.0, 0.5))
    kind = messages("rtabmap_msgs").MapGraph
    live.start_for("rtabmap")
    paths = live.listen("rcd/path", Path)
    publisher = live.publisher(kind, "/rtabmap/mapGraph", LATCHED)
    for count, (links, given) in enumerate(rtabmap.sessions(truth), start=1):
        if len(given) == len(truth):
            links += [rtabmap.sighting(truth, node, -3, tag) for node in (2, 9)]
            given = {-3: tag, **given}
        poses = {node: rtabmap.value_of(pose) for node, pose in given.items()}
        publisher.publish(sm.serialised(sm.map_graph(links, poses)))
        live.report(messages=count, nodes=len(given))

    def is_true(path):
        found = [[getattr(item.pose.position, axis) for axis in "xyz"] for item in path.poses]
        return len(found) == 12 and np.allclose(found, [pose[:3, 3] for pose in truth.values()])

    live.until(lambda: paths and is_true(paths[-1]))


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


def test_kimera_increments_reject_a_closure_and_come_back_solved(live, messages, generated):
    msg = messages("pose_graph_tools_msgs")
    path, optimum = generated("long")
    edges = measurements(path)
    live.start_for("kimera")
    solved = live.listen("rcd/graph", msg.PoseGraph)
    publisher = live.publisher(msg.PoseGraph, "/kimera_vio_ros/pose_graph_incremental", KEEP_ALL)
    sent = [kimera_edge(msg, edge) for edge in [*edges, WRONG]]
    for first in range(0, len(sent), 100):  # Ten edges of each message come again in the next.
        publisher.publish(msg.PoseGraph(edges=sent[first : first + 110]))
    live.report(edges=len(edges) + 1)
    rejection = kimera_edge(msg, WRONG, msg.PoseGraphEdge.REJECTED_LOOPCLOSE)
    publisher.publish(msg.PoseGraph(edges=[rejection]))
    expect_optimum(live, optimum)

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


def test_two_hydra_robots_whole_graphs_join_and_part(live, messages, generated):
    msg = messages("pose_graph_tools_msgs")
    path, optimum = generated("short")
    edges = measurements(path)
    live.client.create_publisher(msg.PoseGraph, "/hydra/backend/mesh_graph", 10)
    live.start_for("hydra")
    publisher = live.publisher(msg.PoseGraph, "/hydra/backend/pose_graph", QoSProfile(depth=10))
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


def test_slam_toolbox_graph_latched_before_the_node_starts_and_its_events(
    live, messages, generated
):
    msg = messages("slam_toolbox")
    if not hasattr(msg, "PoseGraph"):
        pytest.skip("this slam_toolbox is too old to publish its graph")
    graph = msg.PoseGraph()
    path, optimum = generated("planar")
    for edge in measurements(path):
        shift, turn = edge.information[:2, :2], edge.information[2, 2]
        covariance = block_diag(np.linalg.inv(shift), 1 / turn).ravel()
        graph.edges.append(msg.GraphEdge(source_id=edge.i, target_id=edge.j, covariance=covariance))
        fill(graph.edges[-1].relative_pose, edge)
    late = [graph.edges.pop() for _ in range(3)]
    publisher = live.client.create_publisher(msg.PoseGraph, "/slam_toolbox/pose_graph", LATCHED)
    publisher.publish(graph)
    live.start_for("slam_toolbox")
    events = live.publisher(msg.NewNodeEvent, "/slam_toolbox/new_node_event", QoSProfile(depth=10))
    for edge in late:
        events.publish(msg.NewNodeEvent(new_node_id=edge.target_id, edge=edge))
    expect_optimum(live, optimum)
    graph.edges += late
    publisher.publish(graph)
    report = live.report(messages=5, bad_messages=0, refused_edges=0)
    assert "may be another robot's map" in report["message"]  # The node has a namespace.
    expect_optimum(live, optimum)


@pytest.mark.parametrize("topic", ["/cslam/viz/pose_graph", "/cslam/pose_graph"])
def test_swarm_slams_robots_merge(live, messages, generated, topic):
    msg = messages("cslam_common_interfaces")
    graphs = [msg.PoseGraph(robot_id=robot) for robot in range(3)]
    path, optimum = generated("short")
    for edge in measurements(path):
        ends = [divmod(node, 42) for node in edge[:2]]
        source, target = (msg.MultiRobotKey(robot_id=r, keyframe_id=k) for r, k in ends)
        sigmas = np.roll(np.diag(edge.information) ** -0.5, 3)
        sent = msg.PoseGraphEdge(key_from=source, key_to=target, noise_std=sigmas)
        fill(sent.measurement, edge)
        graphs[min(ends)[0]].edges.append(sent)
    live.start_for("cslam")
    publisher = live.publisher(msg.PoseGraph, topic, QoSProfile(depth=100))
    for graph in graphs[::-1] * 2:
        publisher.publish(graph)
    expect_optimum(live, optimum)
    assert {"41", "1:0", "2:40"} <= set(live.estimate().joint_names)


def test_tf_messages_are_batches_of_edges(live, messages, generated):
    msg = messages("tf2_msgs")
    path, optimum = generated("long")
    edges = measurements(path)
    live.start_for("tf_batch", weights="unit")
    publisher = live.publisher(msg.TFMessage, "graph")
    transforms = [edge_message(edge.i, edge.j, edge.quaternion, edge.translation) for edge in edges]
    for first in range(0, len(edges), 500):
        publisher.publish(msg.TFMessage(transforms=transforms[first : first + 500]))
    expect_optimum(live, optimum, "unit")
    cost = unit_cost(edges, published_quaternions(live, len(edges)))
    assert cost == pytest.approx(optimum["unit"], rel=1e-6)


def test_gravity_on_attitudes_brings_a_real_drive_within_half_a_degree(live, data):
    lines = map(str.split, (data / "field/vins_kitti_00_truth.g2o").read_text().splitlines())
    vertices = {int(words[1]): words[5:9] for words in lines if words[0] == "VERTEX_SE3:QUAT"}
    truth = Rotation.from_quat(np.array(list(vertices.values()), float))
    edges = measurements(data / "field/vins_kitti_00.g2o")

    def mean_error(count):
        live.report(messages=count, status="certified")
        published = published_quaternions(live, len(edges))
        offsets = truth * Rotation.from_quat([published[node] for node in vertices]).inv()
        return np.degrees((offsets * offsets.mean().inv()).magnitude()).mean()

    live.start(default_sigma=0.002)
    live.send(edge_message(*edge[:2], edge.quaternion, edge.translation) for edge in edges)
    assert mean_error(len(edges)) == pytest.approx(1.86, abs=0.02)

    errors = np.random.default_rng(0).normal(size=(len(truth), 3)) * (0.01, 0.01, 1.0)
    tilts, headings = (Rotation.from_rotvec(errors * axes) for axes in ((1, 1, 0), (0, 0, 1)))
    publisher = live.publisher(Imu, "attitudes")
    for node, quaternion in zip(vertices, (headings * tilts * truth).as_quat(), strict=True):
        message = Imu(orientation=edge_message(0, 1, quaternion).transform.rotation)
        message.header.frame_id = str(node)
        message.orientation_covariance = np.diag([1e-4, 1e-4, 0.0]).ravel()
        publisher.publish(message)
    assert mean_error(len(edges) + len(truth)) < 0.5
