"""RTAB-Map as it is: landmarks, gravity, merged sessions, `~/graph` and its database."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest
import slam_messages as sm
from commands import rcd_json
from rtabmap_graphs import KNOWN, POINT, between, placed, ring, sessions, sighting, step, value_of
from scipy.spatial.transform import Rotation

from rcd_ros.errors import InputError
from rcd_ros.formats import read_changes, read_graph
from rcd_ros.formats.adapters import adapter_for
from rcd_ros.formats.adapters.base import raw_pose
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.online.pose_engine import PoseEngine
from rcd_ros.online.state.file import StateFile
from rcd_ros.settings import Settings

TRUTH = ring(12)
TAG = placed(40, (1.0, 2.0, 0.5), roll=90)
NUDGE = placed(1.0, (0.0, 0.0, 0.0))


class Run:
    def __init__(self, *messages, **settings):
        self.settings = Settings(**settings)
        self.adapter = adapter_for(sm.MAP_GRAPH)(self.settings)
        self.engine = PoseEngine(self.settings, PoseGraph())
        for message in messages:
            self.engine.apply(self.adapter.read(message))
            self.engine.update(None)

    def poses(self):
        self.engine.certify()
        return self.engine.solved_estimate().poses()

    def written(self):
        poses, store = self.poses(), self.engine.graph.store
        edges = list(store.copy_edges(store.by_arrival())), store.copy_edges(store.left_out())
        return self.adapter.write(sm.STORE.types.__getitem__, sm.header(), poses, *edges, {})


def error(pose, truth):
    """In degrees and metres."""
    turn = Rotation.from_quat(pose[1]).inv() * Rotation.from_matrix(truth[:3, :3])
    return np.degrees(turn.magnitude()), np.linalg.norm(pose[0] - truth[:3, 3])


def assert_at(poses, truth):
    np.testing.assert_allclose([error(poses[n], truth[n]) for n in truth], 0, atol=1e-3)


def map_graph(links, truth):
    return sm.map_graph(links, {node: value_of(pose) for node, pose in sorted(truth.items())})


def test_a_landmark_closes_a_loop():
    """Eleven steps each turn 1 degree too far, and thirteen edges of one weight share that."""
    links = [step(TRUTH, k, k + 1, NUDGE) for k in range(1, 12)]
    links += [sighting(TRUTH, node, -3, TAG) for node in (1, 12)]
    poses = Run(map_graph(links, {**TRUTH, -3: TAG})).poses()
    assert error(poses[12], TRUTH[12])[0] == pytest.approx(11 * 2 / 13, rel=1e-3)
    assert error(poses[-3], TAG)[0] == pytest.approx(11 / 13, rel=1e-3)


@pytest.mark.parametrize("weights", ["information", "unit"])
def test_a_landmark_without_orientation_constrains_positions_alone(weights):
    slip = placed(0, (0.0, 0.0, 0.1))
    links = [step(TRUTH, k, k + 1, slip) for k in range(1, 12)]
    for node, yaw in [(1, 0), (12, 130)]:
        links.append(sighting(TRUTH, node, -3, placed(yaw, TAG[:3, 3]), POINT))
    poses = Run(map_graph(links, {**TRUTH, -3: TAG}), weights=weights).poses()
    assert max(error(poses[node], TRUTH[node])[0] for node in TRUTH) < 1e-4
    assert error(poses[12], TRUTH[12])[1] == pytest.approx(1.1 * 2 / 13, rel=1e-3)


def test_the_frame_stays_when_a_point_outlives_its_first_observers():
    def window(first):
        held = {node: TRUTH[node] for node in range(first, first + 4)}
        links = [step(TRUTH, node, node + 1) for node in list(held)[:-1]]
        links += [sighting(TRUTH, n, -3, placed(50 * n, TAG[:3, 3]), POINT) for n in held]
        return map_graph(links, {**held, -3: TAG})

    poses = Run(*map(window, (1, 3, 5, 7))).poses()
    assert list(poses) == [-3, 7, 8, 9, 10]
    assert_at(poses, {node: TRUTH[node] for node in range(7, 11)})


def test_gravity_links_level_a_chain_that_rolls():
    truth = {k: placed(0, (k, 0.0, 0.0)) for k in range(1, 202)}
    links = [step(truth, k, k + 1, placed(0, (0, 0, 0), roll=0.06)) for k in range(1, 201)]
    # The heading of a gravity link says nothing.
    gravity = [sm.link(k, k, 9, value_of(placed(7 * k, (0, 0, 0))), np.eye(6)) for k in truth]
    drifted, levelled = (Run(map_graph(held, truth)).poses() for held in (links, links + gravity))
    assert error(drifted[201], truth[201])[0] == pytest.approx(12.0)
    # Only the ends give way, by the drift of sigma * sqrt(100) steps.
    assert error(levelled[201], truth[201])[0] < 0.06 * Settings().gravity_sigma * 10 + 0.01


def test_a_prior_counts_where_it_has_an_orientation():
    world = placed(25, (0.0, 0.0, 0.0))
    links = [step(TRUTH, 1, 2), sm.link(1, 1, 7, sm.STEP, POINT)]  # as from GPS
    assert_at(Run(map_graph(links, {1: TRUTH[1]})).poses(), {1: TRUTH[1]})
    links.append(sm.link(2, 2, 7, value_of(world @ TRUTH[2]), KNOWN))
    poses = Run(map_graph(links, {1: TRUTH[1]})).poses()
    assert error(poses[1], TRUTH[1]) == pytest.approx((25, 0), abs=1e-6)


def test_merged_sessions_are_in_rtabmaps_frame_even_after_a_restart(tmp_path):
    run, state = Run(), StateFile(tmp_path / "state", Settings())
    for links, given in sessions(TRUTH):
        delta = run.engine.graph.extend(run.adapter.read(map_graph(links, given)))
        state.record(delta, run.engine.graph)
        run.engine.follow(delta)
        assert_at(run.poses(), given)
    assert delta.posed == [1, 2, 3, 4, 5, 6, 7]  # Of the nodes that moved, the oldest is enough.
    state.commit()
    state.close()

    restarted = Run()
    with closing(StateFile(tmp_path / "state", Settings())) as state:
        for change in state.take_stored():
            restarted.engine.apply(change)
    assert_at(restarted.poses(), TRUTH)


def test_each_part_follows_its_sender_when_a_graph_splits():
    links = [step(TRUTH, k, k + 1) for k in range(1, 12)]
    moved = {n: placed(70 * (n > 6), (n > 6, 0, 0)) @ pose for n, pose in TRUTH.items()}
    assert_at(Run(map_graph(links, TRUTH), map_graph(links[:5] + links[6:], moved)).poses(), moved)


def test_the_solved_graph_keeps_what_it_does_not_change():
    links = [step(TRUTH, k, k + 1) for k in range(1, 12)]
    links += [sm.link(1, 9, 5, sm.STEP, KNOWN), sm.link(4, 4, 7, sm.STEP, POINT)]
    links += [sm.link(5, 5, 9, sm.TURN, np.eye(6))]
    links += [sighting(TRUTH, node, tag, TAG) for node, tag in [(1, -3), (12, -3), (6, -8)]]
    sent = map_graph(links, {**TRUTH, -3: np.eye(4), -8: np.eye(4)})
    back = Run(sent).written()
    assert list(map(sm.serialised, back.links)) == list(map(sm.serialised, links))
    assert back.poses_id == [-8, -3, *TRUTH]
    assert_at(
        dict(zip(back.poses_id, map(raw_pose, back.poses), strict=True)),
        {**TRUTH, -3: TAG, -8: TAG},
    )


def write_database(path, nodes, links):
    def blob(pose):
        return None if pose is None else pose[:3].astype("<f4").tobytes()

    with closing(sqlite3.connect(path)) as database, database:
        database.execute("CREATE TABLE Node (id, map_id, weight, stamp, pose)")
        database.execute("CREATE TABLE Link (from_id, to_id, type, information_matrix, transform)")
        for node, weight, pose in nodes:
            row = node, weight, 100.0 + node, blob(pose)
            database.execute("INSERT INTO Node VALUES (?, 0, ?, ?, ?)", row)
        for *fields, pose in links:
            row = *fields, KNOWN.tobytes(), blob(pose)
            database.execute("INSERT INTO Link VALUES (?, ?, ?, ?, ?)", row)
    return path


def test_a_database_gives_each_link_once(tmp_path):
    pairs = [(k, k + 1, 0) for k in range(1, 12)] + [(1, 12, 1)]
    links = [(i, j, kind, between(TRUTH, i, j)) for i, j, kind in pairs]
    links += [(j, i, kind, between(TRUTH, j, i)) for i, j, kind in pairs]
    links += [(n, -3, 8, np.linalg.inv(TRUTH[n]) @ TAG) for n in (2, 8)]
    links += [(4, 4, 9, TRUTH[4]), (3, 7, 5, TAG), (12, 13, 0, TAG), (2, 9, 1, None)]
    nodes = [(node, 0, pose) for node, pose in TRUTH.items()] + [(13, -9, TAG)]
    path, warnings = write_database(tmp_path / "a map?.db", nodes, links), []
    graph = read_graph(path, warn=warnings.append)
    assert (list(graph.nodes), len(graph.edges), graph.store.prior_count) == ([*TRUTH, -3], 14, 1)
    assert graph.stamps[12] == 112.0
    assert "planner link (1)" in warnings[0] and "edge 2 -> 9 is left out" in warnings[1]
    engine = PoseEngine(Settings(), graph)
    engine.update(None)
    assert_at(engine.solved_estimate().poses(), {**TRUTH, -3: TAG})
    assert sum(1 for _ in read_changes(path)) == 13
    assert list(tmp_path.iterdir()) == [path]


def both_ways(pairs, kind):
    return [(*ends, kind, between(TRUTH, *ends)) for i, j in pairs for ends in [(i, j), (j, i)]]


def nodes_and_warnings(tmp_path, count, links):
    nodes, warnings = [(node, 0, TRUTH[node]) for node in range(1, count + 1)], []
    graph = read_graph(write_database(tmp_path / "map.db", nodes, links), warn=warnings.append)
    return list(graph.nodes), warnings


@pytest.mark.parametrize("keeps_odometry", [False, True])
@pytest.mark.parametrize("newest", [4, 5])
def test_a_node_merged_by_reducing_the_graph_is_left_out(tmp_path, keeps_odometry, newest):
    neighbours = [3, 5] if newest == 5 else [3]
    links = both_ways([(1, 2), (2, 3)], 0) + both_ways([(1, n) for n in neighbours], 6)
    links.append((4, 1, 1, between(TRUTH, 4, 1)))
    if keeps_odometry:
        links += [(4, n, 0, between(TRUTH, 4, n)) for n in neighbours]
    nodes, (warning,) = nodes_and_warnings(tmp_path, newest, links)
    assert nodes == [1, 2, *neighbours]
    assert "left out 1 node" in warning and "such as 4: merged" in warning


def test_nodes_that_an_old_version_deleted_are_left_out(tmp_path):
    links = [*both_ways([(1, 4), (4, 5)], 0), (2, 2, 9, TRUTH[2])]
    nodes, (warning,) = nodes_and_warnings(tmp_path, 5, links)
    assert nodes == [1, 4, 5]
    assert "left out 2 nodes" in warning and "deleted" in warning


def test_links_saved_from_their_newer_end_keep_the_newest_node(tmp_path):
    links = [(k + 1, k, 0, between(TRUTH, k + 1, k)) for k in (1, 2, 3)]
    links.append((4, 1, 1, between(TRUTH, 4, 1)))
    assert nodes_and_warnings(tmp_path, 4, links) == ([1, 2, 3, 4], [])


def test_a_map_of_one_node_keeps_it(tmp_path):
    assert nodes_and_warnings(tmp_path, 1, []) == ([1], [])


@pytest.mark.parametrize(
    ("name", "nodes", "edges", "left_out"), [("old", 50, 49, 361), ("reduced", 31, 39, 9)]
)
def test_databases_with_nodes_that_are_not_in_the_map(data, name, nodes, edges, left_out):
    warnings = []
    graph = read_graph(data / f"silent/rtabmap_{name}.db", warn=warnings.append)
    assert (len(graph.nodes), len(graph.edges)) == (nodes, edges)
    assert len(warnings) == 1 and f"left out {left_out} nodes" in warnings[0]


def test_a_database_that_cannot_be_read_is_named(tmp_path):
    path = write_database(tmp_path / "map.db", [(n, 0, TAG) for n in range(1, 400)], [])
    with pytest.raises(InputError, match="has no topics"):
        read_graph(path, topic="/mapGraph")
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(InputError, match="map.db: cannot be read as a database of RTAB-Map"):
        read_graph(path)


@pytest.mark.parametrize("command", ["solve", "replay"])
def test_a_real_database(data, command):
    result = rcd_json(command, data / "field/rtabmap.db")
    assert [result[key] for key in ("nodes", "edges", "components")] == [50, 49, 1]
    assert (result["status"], result["warnings"]) == ("certified", [])


def test_a_real_databases_links_chain_to_its_odometry(data):
    graph = read_graph(data / "field/rtabmap.db")
    given, engine = graph.poses, PoseEngine(Settings(), graph)
    solved = engine.solved_estimate().poses()
    np.testing.assert_allclose(
        [solved[n][0] for n in given], [p[0] for p in given.values()], atol=1e-3
    )


@pytest.mark.parametrize("command", ["solve", "replay"])
def test_a_bag_of_merged_sessions_gives_rtabmaps_trajectory(tmp_path, command):
    held = list(sessions(TRUTH))
    seen = [sighting(TRUTH, n, -3, placed(9 * n, TAG[:3, 3]), POINT) for n in (2, 5, 9)]
    held.append((held[-1][0] + seen, {**TRUTH, -3: TAG}))
    bag = sm.write_bag(tmp_path / "bag", {"/rtabmap/mapGraph": [map_graph(*one) for one in held]})
    result = rcd_json(command, bag, "--robust", "-o", tmp_path / "out.tum")
    assert (result["status"], result["nodes"], result["rejected"]) == ("certified", 13, [])
    found = np.loadtxt(tmp_path / "out.tum")[:, 1:4]
    np.testing.assert_allclose(found, [pose[:3, 3] for pose in TRUTH.values()], atol=1e-6)
