"""A real graph as each SLAM system would send it, oddities included, has the file's optimum."""

import numpy as np
import pytest
import slam_messages as sm
from commands import rcd_json

from rcd_ros.formats import keyframes, read_graph

FALSE = (sm.TURN[0], (0.0, 0.0, 0.8, -0.6))  # a closure between nodes 3 and 40


def measured(edge):
    return edge.translation, edge.quaternion_xyzw


def covariance(edge):
    """Translation first. The graphs used here have no terms between it and rotation."""
    return np.linalg.inv(sm.square(edge.information))


def is_step(edge):
    return edge.target == edge.source + 1


def stages(graph):
    """The edges and poses known at five moments, and whether the false closure is believed."""
    changes = keyframes(graph)
    for stage in range(1, 6):
        known = changes[: len(changes) * stage // 5]
        poses = {node: pose for change in known for node, pose in change.poses.items()}
        yield [edge for change in known for edge in change.edges], poses, stage in (2, 3)


def doubled(graph):
    return [edge for edge in graph.edges for _ in range(1 if is_step(edge) else 2)]


def transforms(graph):
    return [sm.stamped(7, 7), *(sm.stamped(*e[:2], measured(e)) for e in doubled(graph))]


def tf_batches(graph):
    edges = transforms(graph)
    return [sm.make(sm.TF, edges[k : k + 50]) for k in range(0, len(edges), 50)]


def odometry(graph):
    edges = [sm.odometry(*e[:2], measured(e), covariance(e)) for e in doubled(graph)]
    return [*edges, sm.odometry(7, 7)]


def map_graphs(graph):
    messages = []
    for edges, poses, believed in stages(graph):
        links = [
            sm.link(e.source + 1, e.target + 1, 1 - is_step(e), measured(e), sm.square(e[4]))
            for e in edges
        ]
        links += [sm.link(5, 5, 7), sm.link(5, 5, 9), sm.link(5, -2, 8), links[-1]]
        links += [sm.link(4, 41, 1, FALSE)] * believed
        poses = {-2: sm.STILL, **{node + 1: pose for node, pose in poses.items()}}
        messages += [sm.map_graph(links, poses)] * 2
    return messages


def map_data(graph):
    return [sm.map_data(message, {1: 5.0}) for message in map_graphs(graph)]


def kimera_edge(edge, covariance=None):
    return sm.kimera_edge(*edge[:2], 1 - is_step(edge), measured(edge), covariance)


def kimera_whole(graph):
    order = np.ix_(*[[3, 4, 5, 0, 1, 2]] * 2)
    return [
        sm.kimera(
            [kimera_edge(edge, covariance(edge)[order]) for edge in edges]
            + [sm.kimera_edge(3, 40, 1 if believed else 3, FALSE), sm.kimera_edge(0, 0, 7)],
            poses,
        )
        for edges, poses, believed in stages(graph)
    ]


def kimera_incremental(graph):
    messages = [
        sm.kimera([kimera_edge(edge) for edge in change.edges] * 2, change.poses)
        for change in keyframes(graph)
    ]
    messages.insert(50, sm.kimera([sm.kimera_edge(3, 40, 1, FALSE), sm.kimera_edge(9, 9, 1)]))
    messages.insert(90, sm.kimera([sm.kimera_edge(3, 40, 3, FALSE)]))
    return messages


def two_robots(graph):
    """The later half of the nodes belongs to robot 1, which counts its keys from 0."""
    half, sent = len(graph.nodes) // 2 + 1, ([], [])
    for edge in graph.edges:
        robots, keys = zip(*(divmod(node, half) for node in edge[:2]), strict=True)
        kind = 0 if is_step(edge) and robots[0] == robots[1] else 1
        sent[max(robots)].append(sm.kimera_edge(*keys, kind, measured(edge), robots=robots))
    return [sm.kimera(edges) for edges in (sent[0][:20], sent[1][:20], sent[1], sent[0])]


def swarm_slam(graph):
    """Three robots. A closure between two is in the graph of the lower one."""
    third, sent = len(graph.nodes) // 3 + 1, ([], [], [])
    for edge in graph.edges:
        ends = [divmod(node, third) for node in edge[:2]]
        sigmas = np.roll(np.sqrt(np.diag(covariance(edge))), 3)
        sent[min(ends)[0]].append(sm.swarm_edge(*ends, measured(edge), sigmas))
    return [sm.swarm(robot, sent[robot][:count]) for count in (20, None) for robot in (1, 2, 0)]


def slam_toolbox(graph):
    plane = np.ix_(*[[0, 1, 5]] * 2)
    return [
        sm.toolbox(
            [sm.toolbox_edge(*e[:2], measured(e), covariance(e)[plane]) for e in edges + edges[-1:]]
            + [sm.toolbox_edge(7, 7)]
            + [sm.toolbox_edge(3, 40, FALSE)] * believed,
            poses,
        )
        for edges, poses, believed in stages(graph)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("command", ["solve", "replay"])
@pytest.mark.parametrize(
    ("system", "topic", "name", "has_covariance"),
    [
        (transforms, "/edges", "planar", False),
        (tf_batches, "/graph", "planar", False),
        (odometry, "/edges_with_covariance", "planar", True),
        (map_graphs, "/rtabmap/mapGraph", "short", True),
        (map_data, "/rtabmap/mapData", "short", True),
        (kimera_whole, "/kimera/pose_graph", "short", True),
        (kimera_incremental, "/kimera/pose_graph_incremental", "short", False),
        (two_robots, "/pose_graph", "short", False),
        (swarm_slam, "/cslam/viz/pose_graph", "short", True),
        (slam_toolbox, "/slam_toolbox/pose_graph", "planar", True),
    ],
)
def test_same_optimum(generated, tmp_path, command, system, topic, name, has_covariance):
    path, row = generated(name)
    bag = sm.write_bag(tmp_path / "bag", {topic: system(read_graph(path))})
    result = rcd_json(command, bag)
    cost = row["information"] if has_covariance else row["unit"] / 0.02**2
    assert (result["nodes"], result["edges"], result["components"]) == (
        row["nodes"],
        row["edges"],
        1,
    )
    assert (result["status"], result["cost"]) == ("certified", pytest.approx(cost, rel=1e-6))
