"""Whatever is done to a file, a bag or a message, the outcome is a sound graph or our own error."""

import math
import random

import numpy as np
import pytest
import slam_messages as sm
from graph_text import INFORMATION
from hypothesis import given
from hypothesis import strategies as st

from rcd_ros import limits
from rcd_ros.errors import InputError
from rcd_ros.formats import Reader, read_graph, write_graph
from rcd_ros.formats.adapters import adapter_for, odometry_message
from rcd_ros.graph.dead_reckoning import starting_poses
from rcd_ros.graph.pose_graph import PoseGraph

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

TEXT = f"""# rcd_ros id 2 "door"
VERTEX_SE3:QUAT 0 1 2 3 0 0 0.6 0.8
VERTEX2 1 0 0 0.5
EDGE_SE3:QUAT 0 1 1 0 0 0.6 0 0 0.8 {INFORMATION}
EDGE_SE2 1 2 1 0 0.5 4 1 0 4 0 9
EDGE2 2 3 1 0 0.5 4 1 4 9 0 0
EDGE3 3 0 1 0 0 0.1 0.2 0.3 {INFORMATION}
EDGE_SE2_SWITCHABLE 3 1 9 1 0 0.5 4 1 0 4 0 9
ODOMETRY 3 4 1 0 0.5 4 1 0 4 0 9
EDGE_SIM3:EXPMAP 4 0 0.1 0.2 0.3 1 2 3 0.1
EDGE_SE3_PRIOR 1 0 1 0 0 0.6 0 0 0.8 {INFORMATION}
EDGE_SE3_PRIORVEC 1 0 0 1 0 1 1 4 0 0 4 0 4
"""
WORDS = ["nan", "inf", "-inf", "0", "-1", "1e308", "1e-320", "9" * 5000, "", "\n", "#", "1,5", "[["]


def assert_sound(graph):
    for edge in graph.edges:
        assert edge.source != edge.target
        assert math.hypot(*edge.quaternion_xyzw) == pytest.approx(1.0)
        assert np.isfinite([*edge.translation, *(edge.information or ())]).all()
        assert all(limits.MIN_WEIGHT <= weight <= limits.MAX_WEIGHT for weight in edge[5:7])
        assert not np.isnan(odometry_message(sm.STORE.types.get, edge).pose.covariance).any()
    assert np.isfinite([[*pose[0], *pose[1]] for pose in graph.poses.values()]).all()


def mutated_bytes(rng, data):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(data))
        size = rng.choice([1, 1, 4])
        data[at : at + size] = rng.randbytes(size if rng.random() < 0.8 else rng.randrange(8))
    return bytes(data)


def mutated_words(rng, text):
    words = text.split(" ")
    for _ in range(rng.randint(1, 4)):
        words[rng.randrange(len(words))] = rng.choice(WORDS)
    return " ".join(words).encode()


def sound_or_refused(path):
    try:
        graph = read_graph(path)
    except InputError as error:
        assert str(path) in str(error)
        return None
    assert_sound(graph)
    return graph


@pytest.mark.slow
def test_mutated_files(tmp_path):
    rng, path, read = random.Random(0), tmp_path / "graph.g2o", 0
    for trial in range(600):
        encoded = TEXT.encode(rng.choice(["utf-8", "utf-16"]))
        path.write_bytes(mutated_bytes(rng, encoded) if trial % 2 else mutated_words(rng, TEXT))
        if graph := sound_or_refused(path):
            read += 1
            reader = Reader(path)
            write_graph(path, reader.graph(), starting_poses(graph), remainder=reader.remainder)
            assert list(sound_or_refused(path).nodes) == list(graph.nodes)
    assert 50 < read < 550


@pytest.mark.slow
@pytest.mark.parametrize("storage", ["mcap", "sqlite3", "ros1"])
def test_mutated_bags(tmp_path, storage):
    messages = [sm.map_graph([sm.link(1, k + 2, k, sm.STEP, np.eye(6)) for k in range(9)])] * 2
    if storage == "ros1":
        bag = sm.write_ros1_bag(tmp_path / "old.bag", "/graph", messages)
    else:
        bag = sm.write_bag(tmp_path / "bag", {"/graph": messages}, storage)
    rng, outcomes = random.Random(0), set()
    for _ in range(40):
        path = rng.choice(sorted(bag.iterdir())) if bag.is_dir() else bag
        original = path.read_bytes()
        path.write_bytes(mutated_bytes(rng, original))
        outcomes.add(sound_or_refused(bag) is None)
        path.write_bytes(original)
    assert outcomes == {True, False}


numbers = st.floats() | st.sampled_from([0.0, 1.0, 0.5])
poses = st.sampled_from([sm.STEP, sm.TURN]) | st.tuples(
    st.tuples(*[numbers] * 3), st.tuples(*[numbers] * 4)
)
ids, kinds = st.integers(0, 3), st.integers(-1, 10)
names = st.text(max_size=3) | st.sampled_from(["1", "2", "odom"])
vertices = st.dictionaries(ids, poses, max_size=2)


@st.composite
def matrices(draw, size=6):
    matrix = draw(st.sampled_from([0.0, 1e-6, 1.0, 1e6])) * np.eye(size)
    for _ in range(draw(st.integers(0, 3))):
        matrix[draw(st.integers(0, size - 1)), draw(st.integers(0, size - 1))] = draw(numbers)
    return matrix


def some(build, *fields):
    return st.lists(st.builds(build, *fields), max_size=4)


MESSAGES = {
    sm.TRANSFORM: st.builds(sm.stamped, names, names, poses),
    sm.ODOMETRY: st.builds(sm.odometry, names, names, poses, matrices()),
    sm.TF: st.builds(sm.make, st.just(sm.TF), some(sm.stamped, names, names, poses)),
    sm.MAP_GRAPH: st.builds(
        sm.map_graph, some(sm.link, ids, ids, kinds, poses, matrices()), vertices, poses
    ),
    sm.KIMERA: st.builds(
        sm.kimera,
        some(sm.kimera_edge, ids, ids, kinds, poses, matrices(), st.tuples(ids, ids)),
        vertices,
    ),
    sm.TOOLBOX: st.builds(
        sm.toolbox, some(sm.toolbox_edge, ids, ids, poses, matrices(3)), vertices
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("type_name", MESSAGES)
@given(drawn=st.data())
def test_mutated_messages(type_name, drawn):
    adapter, graph = adapter_for(type_name)(), PoseGraph()
    for message in drawn.draw(st.lists(MESSAGES[type_name], min_size=1, max_size=3)):
        try:
            graph.apply(adapter.read(message))
        except InputError as error:
            assert "not a pose graph" in str(error)
    assert_sound(graph)
