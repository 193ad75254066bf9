"""A recording of several files: split into parts, or with the logs of a killed recorder."""

import shutil
import sqlite3
from contextlib import closing

import pytest
import recordings as rec
import slam_messages as sm
import yaml
from commands import rcd_json

from rcd_ros.errors import InputError
from rcd_ros.formats.bags.compression import zstd


def split(folder, names):
    """Part k has the edges 2k and 2k + 1. A name of None leaves it out."""
    bag = folder / "bag"
    bag.mkdir()
    for k, name in enumerate(names):
        messages = rec.CHAIN[2 * k :][:2]
        if name and ".bag" in name:
            sm.write_ros1_bag(bag / name, "/edges", messages)
        elif name:
            part = sm.write_bag(folder / f"part{k}", {"/edges": messages})
            next(part.glob("*.mcap")).rename(bag / name)
    return bag


def list_in_metadata(bag, names):
    topics = [{"topic_metadata": {"name": "/edges"}, "message_count": 2 * len(names)}]
    facts = {"relative_file_paths": names, "topics_with_message_count": topics}
    (bag / "metadata.yaml").write_text(yaml.safe_dump({"rosbag2_bagfile_information": facts}))


@pytest.mark.parametrize("salvage", [False, True])
@pytest.mark.parametrize("missing", [0, 1])
@pytest.mark.parametrize(
    "pattern", ["run_{0}.mcap", "run_{0}.bag", "run_2024-05-01-10-0{0}-30_{0}.bag"]
)
def test_a_missing_part_is_named(tmp_path, pattern, missing, salvage):
    names = [None if k == missing else pattern.format(k) for k in range(3)]
    edges, warnings = rec.read(split(tmp_path, names), salvage)
    assert edges == [edge for edge in rec.TRUE_EDGES[:6] if edge[0] // 2 != missing]
    assert f"part {missing} is missing" in warnings and names[missing + 1] in warnings


def test_a_time_in_a_name_is_no_parts_number(tmp_path):
    names = ["rosbag2_2024_05_01-10_00_37.mcap", "rosbag2_2024_05_01-10_01_52.mcap"]
    assert rec.read(split(tmp_path, names)) == (rec.TRUE_EDGES[:4], "")


def test_a_listed_part_that_is_missing_is_refused_or_named(tmp_path):
    bag = split(tmp_path, ["run_0.mcap", None])
    list_in_metadata(bag, ["run_0.mcap", "run_1.mcap"])
    with pytest.raises(InputError, match="missing: run_1.mcap.*--salvage"):
        rec.read(bag)
    edges, warnings = rec.read(bag, salvage=True)
    assert edges == rec.TRUE_EDGES[:2]
    assert "2 of the 4" in warnings and "missing: run_1.mcap" in warnings


def test_files_that_the_metadata_does_not_list_are_named(tmp_path):
    bag = split(tmp_path, ["run_0.mcap", "run_1.mcap", "other.mcap"])
    list_in_metadata(bag, ["run_0.mcap"])
    edges, warnings = rec.read(bag)
    assert edges == rec.TRUE_EDGES[:4]
    own, foreign = warnings.splitlines()
    assert own.startswith("read as well") and own.endswith("run_1.mcap")
    assert foreign.startswith("not read") and foreign.endswith("other.mcap")


def test_a_part_that_is_there_packed_and_unpacked_is_read_once(tmp_path):
    bag = split(tmp_path, ["run_0.mcap"])
    (bag / "run_0.mcap.zstd").write_bytes(zstd.compress((bag / "run_0.mcap").read_bytes()))
    assert rec.read(bag) == (rec.TRUE_EDGES[:2], "")


@pytest.mark.parametrize("names", [["run_0.bag.active"], ["run_0.bag", "run_1.bag.active"]])
def test_an_active_part_is_refused_or_salvaged(tmp_path, names):
    bag = split(tmp_path, names)
    active = bag / names[-1]
    active.write_bytes(active.read_bytes()[:-200])
    with pytest.raises(InputError, match=f"{active.name}.*--salvage"):
        rec.read(bag)
    edges, warnings = rec.read(bag, salvage=True)
    assert edges == rec.TRUE_EDGES[: 2 * len(names)] and active.name in warnings


def killed(folder, mode):
    """What a recorder leaves: ten commits in a `-wal`, or a half-written change in a `-journal`."""
    bag = sm.write_bag(folder / "bag", {"/edges": rec.CHAIN}, "sqlite3")
    with closing(sqlite3.connect(bag / "bag.db3", isolation_level=None)) as database:
        if mode == "wal":
            later = database.execute("SELECT * FROM messages WHERE id > 590").fetchall()
            database.executescript("DELETE FROM messages WHERE id > 590; PRAGMA journal_mode = WAL")
            database.executemany("INSERT INTO messages VALUES (?, ?, ?, ?)", later)
        else:
            database.executescript("PRAGMA cache_size = 1; BEGIN; UPDATE messages SET data = x'00'")
        return shutil.copytree(bag, folder / "left")


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["wal", "journal"])
def test_sqlites_log_is_applied_and_no_file_changes(tmp_path, mode):
    bag = killed(tmp_path, mode)
    assert rec.read(bag) == (rec.TRUE_EDGES, "")
    (bag / "metadata.yaml").unlink()
    before = {path: path.read_bytes() for path in bag.iterdir()}
    bag.chmod(0o555)
    for path in (bag, bag / "bag.db3"):
        assert rec.read(path) == rec.read(path, salvage=True) == (rec.TRUE_EDGES, "")
    assert {path: path.read_bytes() for path in bag.iterdir()} == before
    bag.chmod(0o755)


@pytest.mark.parametrize("position", [0, 17, 30_000])
def test_a_damaged_log_is_not_taken_for_a_short_one(tmp_path, position):
    bag = killed(tmp_path, "wal")
    log = bytearray((bag / "bag.db3-wal").read_bytes())
    log[position] ^= 1
    (bag / "bag.db3-wal").write_bytes(log)
    with pytest.raises(InputError, match="bag.db3-wal"):
        rec.read(bag / "bag.db3")
    edges, warnings = rec.read(bag / "bag.db3", salvage=True)
    assert 590 <= len(edges) < 600 and "bag.db3-wal" in warnings


def test_a_killed_recorders_bag(data):
    result = rcd_json("solve", data / "silent/wal_bag")
    assert (result["edges"], result["cost"]) == (4, pytest.approx(0.8941, abs=1e-4))


@pytest.mark.slow
def test_a_killed_ros1_recorders_bag(data):
    with pytest.raises(InputError, match="run_1.bag.active"):
        rec.read(data / "silent/active_part")
    assert len(rec.read(data / "silent/active_part", salvage=True)[0]) == 2746
