import sqlite3

import numpy as np
import pytest
import slam_messages as sm
from ruamel.yaml import YAML

from rcd_ros.errors import InputError
from rcd_ros.formats import read_changes, read_graph
from rcd_ros.formats.bags.writer import write_bag

CHAIN = [sm.stamped(k, k + 1, stamp=10 + k) for k in range(30)]
PAIRS = [(k, k + 1) for k in range(30)]
MOVING = [((float(k), 0.0, 0.0), sm.STEP[1]) for k in range(30)]
CLUTTER = {
    "/tf": [sm.make(sm.TF, [sm.stamped("odom", "base_link", value)]) for value in MOVING],
    "/odom": [sm.odometry("odom", "base_link", value) for value in MOVING],
    "/vicon": [sm.stamped("world", "uav1", value) for value in MOVING],
    "/point": [sm.make("Point", 0.0, 0.0, 0.0)],
}
GRAPH = sm.map_graph([sm.link(1, 2), sm.link(2, 3, 1)], {1: sm.TURN})
SYSTEMS = [
    sm.make(sm.TF, CHAIN[1:3]),
    GRAPH,
    sm.map_data(GRAPH, {3: 12.5}),
    sm.kimera([sm.kimera_edge(1, 2), sm.kimera_edge(2, 3)], {1: sm.TURN}),
    sm.toolbox([sm.toolbox_edge(1, 2), sm.toolbox_edge(2, 3)], {1: sm.TURN}),
    sm.swarm(0, [sm.swarm_edge((0, 1), (0, 2)), sm.swarm_edge((0, 2), (0, 3))], {1: sm.TURN}),
]


def pairs(path, **options):
    return [edge[:2] for edge in read_graph(path, **options).edges]


def data_file(bag):
    (path,) = (path for path in bag.iterdir() if path.name != "metadata.yaml")
    return path


@pytest.mark.slow
@pytest.mark.parametrize("compression", [None, "FILE", "MESSAGE"])
@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
def test_folder_bare_file_and_folder_without_metadata(tmp_path, storage, compression):
    bag = sm.write_bag(tmp_path / "bag", {**CLUTTER, "/edges": CHAIN}, storage, compression)
    assert pairs(bag) == pairs(bag / "metadata.yaml") == pairs(data_file(bag)) == PAIRS
    (bag / "metadata.yaml").unlink()
    assert pairs(bag) == PAIRS
    assert pairs(data_file(bag).rename(tmp_path / "no-suffix")) == PAIRS


def test_compressed_mcap_chunks(tmp_path):
    assert pairs(sm.write_bag(tmp_path / "bag", {"/edges": CHAIN}, "mcap", "STORAGE")) == PAIRS


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
def test_a_split_bag_is_read_in_order(tmp_path, storage):
    whole = sm.write_bag(tmp_path / "bag", {"/edges": CHAIN}, storage)
    data_file(whole).unlink()
    names = []
    for k in range(15):
        part = data_file(sm.write_bag(tmp_path / f"p{k}", {"/edges": CHAIN[2 * k :][:2]}, storage))
        names.append(part.rename(whole / f"bag_{k}{part.suffix}").name)
    metadata = YAML().load(whole / "metadata.yaml")
    metadata["rosbag2_bagfile_information"]["relative_file_paths"] = names
    YAML().dump(metadata, whole / "metadata.yaml")
    assert pairs(whole) == PAIRS
    (whole / names[3]).unlink()
    with pytest.raises(InputError, match=f"missing.*{names[3]}"):
        pairs(whole)
    (whole / "metadata.yaml").unlink()
    assert pairs(whole) == PAIRS[:6] + PAIRS[8:]


@pytest.mark.parametrize("message", SYSTEMS, ids=lambda message: message.__msgtype__)
def test_humble_bags_have_no_type_definitions(tmp_path, message):
    bag = sm.write_bag(tmp_path / "bag", {"/graph": [message]}, "sqlite3")
    expected = read_graph(bag)
    database = sqlite3.connect(data_file(bag))
    database.executescript(
        """DROP TABLE message_definitions;
        ALTER TABLE topics DROP COLUMN type_description_hash;
        UPDATE schema SET schema_version = 3, ros_distro = 'humble';"""
    )
    database.close()
    metadata = YAML().load(bag / "metadata.yaml")
    facts = metadata["rosbag2_bagfile_information"]
    facts["version"] = 5
    del facts["topics_with_message_count"][0]["topic_metadata"]["type_description_hash"]
    YAML().dump(metadata, bag / "metadata.yaml")
    for path in (bag, data_file(bag)):
        assert pairs(path) == [(1, 2), (2, 3)]
        assert (read_graph(path).edges, read_graph(path).poses) == (expected.edges, expected.poses)


@pytest.mark.parametrize("compression", [None, "BZ2", "LZ4"])
@pytest.mark.parametrize("message", SYSTEMS[1:4], ids=lambda message: message.__msgtype__)
def test_ros1_bags(tmp_path, message, compression):
    bag = sm.write_ros1_bag(tmp_path / "old.bag", "/graph", [message], compression)
    assert pairs(bag) == [(1, 2), (2, 3)]
    assert read_graph(bag).poses == {1: sm.TURN}


@pytest.mark.parametrize("closed", [False, True])
def test_slam_toolbox_events_carry_on_from_its_last_graph(tmp_path, closed):
    steps = [sm.toolbox_edge(k, k + 1) for k in range(4)]
    events = [sm.new_node(k, sm.TURN, edge, 10 + k) for k, edge in enumerate([None, *steps])]
    topics = {"/r1/slam_toolbox/new_node_event": events}
    if closed:
        topics["/r1/slam_toolbox/pose_graph"] = [sm.toolbox([*steps[:2], sm.toolbox_edge(0, 2)])]
    warnings = []
    graph = read_graph(sm.write_bag(tmp_path / "bag", topics), warn=warnings.append)
    assert sorted(edge[:2] for edge in graph.edges) == sorted(PAIRS[:4] + [(0, 2)] * closed)
    assert (graph.stamps[4], warnings) == (14.0, [])


def test_long_graphs_in_ros1_bags(tmp_path):
    steps = [sm.kimera_edge(*pair) for pair in PAIRS], [sm.link(*pair) for pair in PAIRS]
    poses = dict.fromkeys(range(31), sm.TURN)
    for k, message in enumerate([sm.kimera(steps[0], poses), sm.map_graph(steps[1], poses)]):
        graph = read_graph(sm.write_ros1_bag(tmp_path / f"{k}.bag", "/graph", [message]))
        assert [edge[:4] for edge in graph.edges] == [(*pair, *sm.STEP) for pair in PAIRS]
        assert graph.poses == poses


def test_a_folder_of_split_ros1_bags(tmp_path):
    for k in range(2):
        sm.write_ros1_bag(tmp_path / f"run_{k}.bag", "/edges", CHAIN[15 * k :][:15])
    assert pairs(tmp_path) == PAIRS


def test_several_fitting_topics_are_listed(tmp_path):
    bag = sm.write_bag(tmp_path / "bag", {**CLUTTER, "/edges": CHAIN, "/mapGraph": [GRAPH]})
    with pytest.raises(InputError, match=r"--topic:\n  /edges \(.*\)\n  /mapGraph \(.*\)$"):
        pairs(bag)
    assert pairs(bag, topic="edges") == pairs(bag, topic="/edges") == PAIRS


@pytest.mark.parametrize(
    ("topic", "says"),
    [
        (None, "(?s)no topic holds a pose graph.*/tf is the tf tree.*/odom is plain odometry"),
        ("/tf", "/tf is the tf tree"),
        ("/odom", "/odom is plain odometry"),
        ("/vicon", "/vicon is one frame tracked over time"),
        ("/point", "/point is geometry_msgs/msg/Point"),
        ("/edges", "(?s)has no topic /edges.*/odom"),
    ],
)
def test_other_topics_are_named_for_what_they_are(tmp_path, topic, says):
    with pytest.raises(InputError, match=says):
        pairs(sm.write_bag(tmp_path / "bag", CLUTTER), topic=topic)


@pytest.mark.parametrize("share", [0.01, 0.5, 0.9])
@pytest.mark.parametrize("storage", ["mcap", "sqlite3", "ros1"])
def test_a_truncated_bag_is_named(tmp_path, storage, share):
    if storage == "ros1":
        bag = path = sm.write_ros1_bag(tmp_path / "old.bag", "/edges", CHAIN * 9)
    else:
        bag = sm.write_bag(tmp_path / "bag", {"/edges": CHAIN * 9}, storage)
        path = data_file(bag)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    for source in (bag, path):
        with pytest.raises(InputError, match="truncated or damaged"):
            pairs(source)


def test_a_folder_that_is_no_bag(tmp_path):
    with pytest.raises(InputError, match="not a bag"):
        pairs(tmp_path)


def test_a_bag_ends_with_its_latest_poses_and_counts_skips_once(tmp_path):
    links = [sm.link(1, 2), sm.link(2, 1, 5)]
    messages = [sm.map_graph(links, {1: sm.STILL, 2: pose}) for pose in (sm.STEP, sm.TURN)]
    warnings = []
    graph = read_graph(sm.write_bag(tmp_path / "bag", {"/g": messages}), warn=warnings.append)
    assert graph.poses[2] == sm.TURN
    assert len(warnings) == 1 and warnings[0].endswith("planner link (1)")


@pytest.mark.parametrize(("name", "storage"), [("short", "mcap"), ("planar", "sqlite3")])
def test_a_converted_graph_keeps_ids_poses_and_weights(generated, tmp_path, name, storage):
    path, _ = generated(name)
    assert_outlives_conversion(read_graph(path), tmp_path, storage)


def test_a_converted_graph_keeps_gtsams_keys(data, tmp_path):
    assert_outlives_conversion(read_graph(data / "symbol_keys.g2o"), tmp_path, "mcap")


def assert_outlives_conversion(graph, tmp_path, storage):
    write_bag(tmp_path / "bag", graph, storage)
    again = read_graph(tmp_path / "bag")
    assert (list(again.nodes), again.poses) == (list(graph.nodes), graph.poses)
    before, after = (sorted(g.edges, key=lambda edge: edge[:4]) for g in (graph, again))
    assert [(*e[:4], e.planar) for e in after] == [(*e[:4], e.planar) for e in before]
    np.testing.assert_allclose([e[5:7] for e in after], [e[5:7] for e in before], rtol=1e-12)
    assert sum(1 for _ in read_changes(tmp_path / "bag")) == len(graph.nodes)


def test_attitudes_are_read_with_the_edges_and_outlive_conversion(tmp_path):
    attitudes = [sm.attitude(k, sm.STEP[1], (0.01, 0.01, yaw)) for k, yaw in [(3, 0), (4, 0.01)]]
    topics = {"/r1/edges": CHAIN, "/r1/attitudes": attitudes, "/r1/imu": attitudes * 2}
    graph = read_graph(sm.write_bag(tmp_path / "bag", topics))
    write_bag(tmp_path / "again", graph)
    for found in (graph, read_graph(tmp_path / "again")):
        rows, targets, weights, whole = found.store.priors()
        assert ([found.store.ids[row] for row in rows], whole.tolist()) == ([3, 4], [False, True])
        np.testing.assert_allclose(np.c_[targets, weights], [[*sm.STEP[1], 100]] * 2)


def test_an_imus_own_stream_on_attitudes_spares_the_graph(tmp_path):
    topics, warnings = {"/edges": CHAIN, "/attitudes": [sm.attitude("imu", sm.STEP[1])] * 9}, []
    assert pairs(sm.write_bag(tmp_path / "bag", topics), warn=warnings.append) == PAIRS
    assert len(warnings) == 1 and "/attitudes is one sensor's stream" in warnings[0]


def test_a_bag_is_never_overwritten(tmp_path):
    bag = sm.write_bag(tmp_path / "bag", {"/edges": CHAIN})
    with pytest.raises(InputError, match="exists already"):
        write_bag(bag, read_graph(bag))
    assert pairs(bag) == PAIRS
