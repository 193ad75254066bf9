"""The state file: what it restores, and what it refuses to touch."""

import random
import resource
import sqlite3
import zlib
from contextlib import closing
from pathlib import Path

import pytest
from odometry_drives import hilly_circle, samples

from rcd_ros.errors import StateError
from rcd_ros.formats.odometry.continuity import Continuity
from rcd_ros.formats.odometry.keyframes import Keyframer
from rcd_ros.geometry.poses import Pose
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import Edge, GraphChange
from rcd_ros.online.state.file import StateFile
from rcd_ros.online.state.odometry_tables import StoredOdometry
from rcd_ros.settings import Settings

UP = (0.0, 0.0, 0.6, 0.8)


def edge(source, target, x=1.0):
    return Edge(source, target, (x, 0.0, 0.0), UP, None, 2500.0, 2500.0)


def chain(first, last):
    return GraphChange(edges=[edge(node, node + 1) for node in range(first, last)])


def restore(state):
    graph = PoseGraph()
    for change in state.take_stored():
        graph.apply(change)
    return graph


def store(path, *changes):
    with closing(StateFile(path, Settings())) as state:
        graph = restore(state)
        for change in changes:
            state.record(graph.apply(change), graph)
        state.commit()
    return graph


def contents(graph):
    scopes = {scope: set(edges) for scope, edges in graph.scopes.items() if edges}
    return list(graph.nodes.items()), list(graph.edges), graph.poses, graph.stamps, scopes


def assert_refused_untouched(path, cause, settings=None):
    before = path.read_bytes()
    with pytest.raises(StateError, match=cause) as refusal:
        StateFile(path, settings or Settings())
    assert str(path) in str(refusal.value)
    assert path.read_bytes() == before


# Files like this one are in users' hands. Never edit it: every later release must read it.
FORMAT_1 = r"""
PRAGMA application_id = 1380140147;
PRAGMA user_version = 1;
CREATE TABLE settings (name TEXT PRIMARY KEY, value NOT NULL);
CREATE TABLE nodes (age INTEGER PRIMARY KEY, record TEXT NOT NULL, crc INTEGER NOT NULL);
CREATE TABLE edges (number INTEGER PRIMARY KEY, record TEXT NOT NULL, crc INTEGER NOT NULL);
CREATE TABLE claims (edge INTEGER, scope TEXT, PRIMARY KEY (edge, scope)) WITHOUT ROWID;
INSERT INTO settings VALUES ('weights', 'information'), ('default_sigma', 0.02);
INSERT INTO nodes VALUES
  (1, '["k\u00e4 1",[[1.0,2.0,3.0],[0.0,0.0,0.6,0.8]],12.5]', 0),
  (2, '[18446744073709551615,null,null]', 0),
  (4, '["7",null,13.0]', 0);
INSERT INTO edges VALUES
  (3, '["k\u00e4 1",18446744073709551615,[1.0,0.0,0.0],[0.0,0.0,0.6,0.8],null,2500.0,2500.0,'
      || 'null,false]', 0),
  (5, '["7","k\u00e4 1",[0.5,0.0,0.0],[0.0,0.0,0.0,1.0],[4.0,0.0,0.0,0.0,0.0,0.0,4.0,0.0,0.0,'
      || '0.0,0.0,4.0,0.0,0.0,0.0,9.0,0.0,0.0,9.0,0.0,9.0],9.0,4.0,true,true]', 0);
INSERT INTO claims VALUES (5, 'rtabmap');
UPDATE nodes SET crc = crc32(record);
UPDATE edges SET crc = crc32(record);
"""


def test_format_1_is_read_and_extended(tmp_path):
    path = tmp_path / "state.db"
    with closing(sqlite3.connect(path)) as db:
        db.create_function("crc32", 1, lambda text: zlib.crc32(text.encode()))
        db.executescript(FORMAT_1)
    information = (4, 0, 0, 0, 0, 0, 4, 0, 0, 0, 0, 4, 0, 0, 0, 9, 0, 0, 9, 0, 9)
    claimed = Edge("7", "kä 1", (0.5, 0, 0), (0, 0, 0, 1), information, 9.0, 4.0, True, True)
    assert contents(store(path)) == (
        [("kä 1", 2), (2**64 - 1, 1), ("7", 1)],
        [edge("kä 1", 2**64 - 1), claimed],
        {"kä 1": Pose((1.0, 2.0, 3.0), UP)},
        {"kä 1": 12.5, "7": 13.0},
        {"rtabmap": {claimed}},
    )
    store(path, GraphChange(edges=[edge(7, "kä 1")], whole=True, scope="rtabmap"))
    assert list(store(path).nodes) == ["kä 1", 2**64 - 1, 7]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_restarts_change_nothing(tmp_path, monkeypatch, seed):
    if seed % 2:  # Read as a large file is.
        monkeypatch.setattr("rcd_ros.online.state.file._ROWS_AT_ONCE", 2)
        monkeypatch.setattr("rcd_ros.online.state.file._LARGE_FILE", 0)
    rng, reference = random.Random(seed), PoseGraph()
    nodes = [*range(6), "a\nb", "3"]
    for _ in range(25):
        changes = [
            GraphChange(
                edges=[edge(*rng.sample(nodes, 2), rng.choice([0.1, 1e-300])) for _ in range(3)],
                stamps={node: rng.random() for node in nodes},
                withdrawn=[tuple(rng.sample(nodes, 2)) for _ in range(4)],
                whole=rng.random() < 0.6,
                scope=rng.choice("ab"),
            )
            for _ in range(3)
        ]
        for change in changes:
            reference.apply(change)
        store(tmp_path / "state.db", *changes)
        assert contents(store(tmp_path / "state.db")) == contents(reference)


def priors_of(graph):
    nodes, *columns = (x.tolist() for x in graph.store.priors(graph.store.by_arrival(priors=True)))
    return [(graph.store.ids[node], *rest) for node, *rest in zip(nodes, *columns, strict=True)]


@pytest.mark.parametrize(
    "dump, priors",
    [
        ("format_1.sql", []),
        ("format_2.sql", [(1, [*UP], 400.0, False), ("kä 1", [*UP], 9.0, True)]),
    ],
)
def test_files_that_releases_wrote_open_whole(tmp_path, dump, priors):
    path = tmp_path / "state.db"
    with closing(sqlite3.connect(path)) as db:
        db.executescript((Path(__file__).parent / "state_files" / dump).read_text())
    wide = 2**53 + 1  # No double holds it.
    information = (4, 0, 0, 0, 0, 0.5, 4, 0, 0, 0, 0, 4, 0, 0, 0, 9, 0, 0, 9, 0, 9)
    earlier = [
        edge(0, 1)._replace(odometry=True),
        edge(1, 2, 0.1 + 0.2),
        Edge(2, -3, (-1e-7, 2.5, 0.0), UP, information, 9.0, 4.0, False, True),
    ]
    claimed = [edge(2, "kä 1"), edge(0, wide, 1e-300), edge(0, 2)._replace(odometry=False)]
    later = [edge(wide, 1)]

    graph = store(path)
    assert list(graph.nodes) == [0, 1, 2, -3, "kä 1", wide]
    assert list(graph.edges) == earlier + claimed + later
    assert graph.poses == {0: Pose((1.0, 2.0, 3.0), UP)}
    assert graph.stamps == {0: 12.5, 2: 1700000000.25}
    assert priors_of(graph) == priors

    # The claims have survived: their sender can still withdraw all that it sent.
    store(path, GraphChange([edge(2, 3)], whole=True, scope="slam"))
    graph = store(path)
    assert list(graph.edges) == earlier + later + [edge(2, 3)]
    assert priors_of(graph) == []


def test_priors_make_format_2_and_come_and_go_like_edges(tmp_path):
    def version():
        with closing(sqlite3.connect(path)) as db:
            return db.execute("PRAGMA user_version").fetchone()[0]

    def whole(*rows):
        return GraphChange([edge(0, 1)], whole=True, scope="slam", priors=Priors.of(rows))

    path, level, fixed = tmp_path / "state.db", (1, [*UP], 4.0, False), (0, [*UP], 9.0, True)
    store(path, chain(0, 3))
    assert version() == 1
    store(path, whole(level, fixed), chain(3, 5))
    assert (version(), priors_of(store(path))) == (2, [level, fixed])
    store(path, whole(fixed), chain(5, 6))
    assert (len(store(path).edges), priors_of(store(path))) == (6, [fixed])
    assert_refused_untouched(path, "gravity_sigma = 0.05, not 0.1", Settings(gravity_sigma=0.1))


def test_lone_node_goes_once_its_sender_drops_it(tmp_path):
    whole = {"edges": [edge(0, 1)], "whole": True, "scope": "slam"}
    store(tmp_path / "state.db", GraphChange(poses={9: Pose((0.0,) * 3, UP)}, **whole))
    assert list(store(tmp_path / "state.db").nodes) == [9, 0, 1]
    assert list(store(tmp_path / "state.db", GraphChange(**whole)).nodes) == [0, 1]


def test_reset_keeps_every_old_state(tmp_path):
    path = tmp_path / "state.db"
    for edges in (3, 5):
        store(path, chain(0, edges))
        with closing(StateFile(path, Settings())) as state:
            state.reset()
    names = ["state.db", "state.db.backup-1", "state.db.backup-2"]
    assert [len(store(tmp_path / name).edges) for name in names] == [0, 3, 5]


@pytest.mark.parametrize("content", [b"x", b"EDGE_SE2 0 1 1 0 0\n" * 500])
def test_other_file_is_refused(tmp_path, content):
    (tmp_path / "state.db").write_bytes(content)
    assert_refused_untouched(tmp_path / "state.db", "not a state file")


@pytest.mark.parametrize(
    "statement, cause",
    [
        ("PRAGMA user_version = 3", "has format 3.*newer release"),
        ("PRAGMA user_version = 4", "has format 4.*newer release"),
        ("PRAGMA application_id = 0", "another program's database"),
        ("UPDATE edges SET record = replace(record, '0.6', '0.7')", "corrupt.*checksum"),
        ("DELETE FROM nodes WHERE age = 1", "corrupt"),
        ("DROP TABLE claims", "corrupt"),
    ],
)
def test_altered_file_is_refused(tmp_path, statement, cause):
    store(tmp_path / "state.db", chain(0, 5))
    with closing(sqlite3.connect(tmp_path / "state.db")) as db:
        db.executescript(statement)
    assert_refused_untouched(tmp_path / "state.db", cause)


@pytest.mark.parametrize("damage", ["cut", "page"])
def test_damaged_file_is_refused(tmp_path, damage):
    path = tmp_path / "state.db"
    store(path, chain(0, 500))
    data = path.read_bytes()
    path.write_bytes(data[:30000] if damage == "cut" else data[:-4096] + b"\xff" * 4096)
    assert_refused_untouched(path, "corrupt")


def test_other_weights_are_refused_once_there_are_edges(tmp_path):
    StateFile(tmp_path / "state.db", Settings(weights="unit")).close()
    store(tmp_path / "state.db", chain(0, 2))
    cause = "weights = information, not unit"
    assert_refused_untouched(tmp_path / "state.db", cause, Settings(weights="unit"))


@pytest.mark.parametrize("name", ["missing/state.db", "."])
def test_unusable_path_is_named(tmp_path, name):
    with pytest.raises(StateError, match="cannot be opened"):
        StateFile(tmp_path / name, Settings())


def test_failed_write_is_made_up_for(tmp_path):
    path = tmp_path / "state.db"
    store(path, chain(0, 10))
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)
    with closing(StateFile(path, Settings())) as state:
        graph = restore(state)
        state.record(graph.apply(chain(10, 2000)), graph)
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limit[1]))
        try:
            for attempt in (state.commit, state.reset):
                with pytest.raises(StateError, match="disk is full"):
                    attempt()
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limit)
        state.commit()
    assert len(store(path).edges) == 2000


def drive_into(path, stream, every_sample=True):
    """As the node does, from what the file holds. Returns the keyframer and the graph."""
    settings = Settings(odom_topic="odom")
    with closing(StateFile(path, settings)) as state:
        graph, stored = restore(state), state.take_odometry()
        keyframer = Keyframer(settings, print, stored.track if stored else None)
        continuity = Continuity(keyframer.track.recent_samples(20))
        for sample in stream:
            state.record(graph.apply(keyframer.add([continuity.place(sample)])), graph)
            state.record_odometry(
                StoredOdometry(keyframer.track, Pose((1, 2, 3), UP)), every_sample
            )
            state.commit()
    return keyframer, graph


def version_of(path):
    with closing(sqlite3.connect(path)) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


def test_a_drive_in_three_runs_gives_the_map_and_the_record_of_one(tmp_path):
    stream = samples(hilly_circle(45)) + samples(hilly_circle(25))  # Time runs backwards.
    whole, expected = drive_into(tmp_path / "one.db", stream)
    for part in (stream[:17], stream[17:46], stream[46:], []):
        resumed, graph = drive_into(tmp_path / "three.db", part)
    assert contents(graph) == contents(expected)
    for sample in stream:
        assert resumed.track.carry(sample.stamp_ns) == whole.track.carry(sample.stamp_ns)
    with closing(StateFile(tmp_path / "three.db", Settings())) as state:
        stored = state.take_odometry()
    assert stored.map_from_odometry == Pose((1, 2, 3), UP)
    assert stored.track.frames == ("odom", "base_link")


def test_a_keyframe_is_stored_with_all_samples_before_it(tmp_path):
    stream = samples(hilly_circle(21))
    drive_into(tmp_path / "state.db", stream, every_sample=False)
    track = drive_into(tmp_path / "state.db", [])[0].track
    assert sum(len(track.span(keyframe)) for keyframe in range(3)) == 64 * (21 + 2)


def test_only_odometry_makes_a_file_format_3_and_a_reset_empties_it(tmp_path):
    path = tmp_path / "state.db"
    drive_into(path, [])
    assert version_of(path) == 1
    drive_into(path, samples(hilly_circle(15)))
    store(path, GraphChange(priors=Priors.of([(0, UP, 1.0, True)])))
    assert version_of(path) == 3
    with closing(StateFile(path, Settings())) as state:
        backup = state.reset()
    assert len(drive_into(backup, [])[0].track) == 2
    assert len(drive_into(path, samples(hilly_circle(5)))[0].track) == 1


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE spans SET crc = crc + 1 WHERE keyframe = 1",
        "UPDATE spans SET record = 'text' WHERE keyframe = 1",
        "DELETE FROM spans WHERE keyframe = 0",
        "UPDATE odometry SET record = replace(record, 'odom', 'odon')",
        "DELETE FROM odometry",
    ],
)
def test_damaged_odometry_is_refused(tmp_path, damage):
    path = tmp_path / "state.db"
    drive_into(path, samples(hilly_circle(25)))
    with closing(sqlite3.connect(path)) as db, db:
        db.execute(damage)
    assert_refused_untouched(path, "is corrupt")


def test_odometry_does_not_go_on_from_a_graph_with_numbers_of_its_own(tmp_path):
    store(tmp_path / "state.db", chain(0, 3))
    assert_refused_untouched(
        tmp_path / "state.db", "not made from odo", Settings(odom_topic="odom")
    )
