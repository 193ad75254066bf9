"""A bag that is cut short or damaged."""

import random
import shutil
import sqlite3

import numpy as np
import pytest
import recordings as rec
import slam_messages as sm

from rcd_ros.errors import InputError
from rcd_ros.formats import read_graph
from rcd_ros.formats.bags.compression import zstd
from rcd_ros.formats.bags.reader import read_bag

COUNT = 3000  # enough for several blocks of each codec
SHIFTS = np.random.default_rng(0).normal(size=(COUNT, 3)).tolist()
CHAIN = [sm.stamped(k, k + 1, (shift, sm.STEP[1])) for k, shift in enumerate(SHIFTS)]


def recorded(folder, storage, compression=None):
    """The bag, and its file."""
    if storage == "ros1":
        return (sm.write_ros1_bag(folder / "old.bag", "/edges", CHAIN, compression),) * 2
    bag = sm.write_bag(folder / "bag", {"/edges": CHAIN}, storage, compression)
    return bag, next(bag.glob("bag*"))


def salvaged(path):
    """How many edges come, which must be the first ones and unharmed, and the warnings."""
    changes = list(read_bag(path, None, None, None, salvage=True))
    edges = [edge[:4] for change in changes for edge in change.edges]
    assert edges == [(k, k + 1, tuple(SHIFTS[k]), sm.STEP[1]) for k in range(len(edges))]
    return len(edges), [problem for change in changes for problem in change.problems]


@pytest.mark.slow
@pytest.mark.parametrize("unwritten", [0, 100_000], ids=["cut", "zeros"])
@pytest.mark.parametrize(
    ("storage", "compression", "least"),
    [
        ("mcap", None, 0.5),
        ("mcap", "STORAGE", 0.1),  # A codec gives whole blocks only.
        ("mcap", "FILE", 0.1),
        ("mcap", "MESSAGE", 0.5),
        ("sqlite3", None, 0.4),
        ("ros1", None, 0.5),
        ("ros1", "LZ4", 0.1),
    ],
)
def test_the_messages_before_the_cut_are_read(tmp_path, storage, compression, least, unwritten):
    bag, path = recorded(tmp_path, storage, compression)
    assert salvaged(bag) == (COUNT, [])
    data = path.read_bytes()
    path.write_bytes(data[: int(0.5 * len(data))] + bytes(unwritten))
    with pytest.raises(InputError, match="truncated or damaged.*--salvage"):
        read_graph(bag)
    count, warnings = salvaged(bag)
    assert 0.98 * least * COUNT < count < COUNT
    assert warnings == [f"the bag is cut short ({path.name}); messages salvaged: {count:,}"]


@pytest.mark.parametrize("storage", ["mcap", "sqlite3", "ros1"])
def test_a_cut_before_the_first_message_leaves_nothing(tmp_path, storage):
    bag, path = recorded(tmp_path, storage)
    path.write_bytes(path.read_bytes()[:30])
    with pytest.raises(InputError, match="no topic holds a pose graph before the cut"):
        salvaged(bag)


def test_an_empty_last_file_spares_the_earlier_ones(tmp_path):
    bag, _ = recorded(tmp_path, "mcap")
    (bag / "metadata.yaml").unlink()
    (bag / "bag_1.mcap").touch()
    with pytest.raises(InputError, match="--salvage"):
        read_graph(bag)
    count, (warning,) = salvaged(bag)
    assert count == COUNT and "bag_1.mcap" in warning


def test_messages_in_the_write_ahead_log_are_read(tmp_path):
    bag, path = recorded(tmp_path, "sqlite3")
    database = sqlite3.connect(path, isolation_level=None)
    later = database.execute("SELECT * FROM messages WHERE id > 2990").fetchall()
    database.executescript("DELETE FROM messages WHERE id > 2990; PRAGMA journal_mode = WAL")
    database.executemany("INSERT INTO messages VALUES (?, ?, ?, ?)", later)
    left = shutil.copytree(bag, tmp_path / "left")
    database.close()
    assert salvaged(left)[0] == COUNT


def overwrite(path, start, replacement):
    data = bytearray(path.read_bytes())
    data[start : start + len(replacement)] = replacement[: len(data) - start]
    path.write_bytes(data)


def flip(path, position):
    overwrite(path, position, bytes([path.read_bytes()[position] ^ 4]))


def place_of_edge(path, number):
    return path.read_bytes().index(np.float64(rec.SHIFTS[number][0]).tobytes())


@pytest.mark.slow
@pytest.mark.parametrize("container", rec.WRITERS)
def test_a_hole_anywhere_costs_only_the_messages_near_it(tmp_path, container):
    path = rec.WRITERS[container](tmp_path)
    assert rec.read(path, salvage=True) == (rec.TRUE_EDGES, "")
    intact = path.read_bytes()
    for start in (0, len(intact) * 2 // 5, len(intact) * 3 // 4, len(intact) - 512):
        for filling in (bytes(512), random.Random(start).randbytes(512)):
            path.write_bytes(intact)
            overwrite(path, start, filling)
            edges, warnings = rec.read(path, salvage=True)
            assert set(edges) <= set(rec.TRUE_EDGES) and edges == sorted(set(edges))
            assert len(edges) >= rec.COUNT - 2 * rec.PER_CHUNK
            assert path.name in warnings or edges == rec.TRUE_EDGES


@pytest.mark.parametrize("number", [0, 170])
def test_a_chunk_whose_crc_fails_is_never_taken(tmp_path, number):
    path = rec.write_mcap(tmp_path / "a.mcap")
    flip(path, place_of_edge(path, number))
    with pytest.raises(InputError, match="checksum.*--salvage"):
        rec.read(path)
    edges, warnings = rec.read(path, salvage=True)
    chunk = number // rec.PER_CHUNK
    assert edges == [edge for edge in rec.TRUE_EDGES if edge[0] // rec.PER_CHUNK != chunk]
    assert "fails its CRC" in warnings and "lost 50 of the 600 messages" in warnings


def test_damage_that_begins_in_a_chunks_last_message_drops_it(tmp_path):
    path = rec.write_mcap(tmp_path / "a.mcap", crc=False)
    overwrite(path, place_of_edge(path, 49), bytes(70))
    assert rec.read(path, salvage=True)[0] == rec.TRUE_EDGES[:49] + rec.TRUE_EDGES[50:]


def test_a_message_that_cannot_be_decoded_is_left_out(tmp_path):
    path = rec.write_sqlite(tmp_path / "a.db3")
    with sqlite3.connect(path) as database:
        database.execute("UPDATE messages SET data = x'00010000' WHERE id = 3")
    database.close()
    edges, warnings = rec.read(path, salvage=True)
    assert edges == rec.TRUE_EDGES[:2] + rec.TRUE_EDGES[3:]
    assert warnings == "message 3 of /edges is damaged, and is left out"


@pytest.mark.slow
def test_long_messages_in_sqlite_outlive_a_lost_page(tmp_path):
    batches = [sm.make(sm.TF, rec.CHAIN[k : k + 150]) for k in range(0, rec.COUNT, 150)]
    path = next(sm.write_bag(tmp_path / "bag", {"/edges": batches}, "sqlite3").glob("*.db3"))
    assert rec.read(path, salvage=True) == (rec.TRUE_EDGES, "")
    overwrite(path, place_of_edge(path, 225) // 4096 * 4096, bytes(4096))
    edges, warnings = rec.read(path, salvage=True)
    assert edges == rec.TRUE_EDGES[:150] + rec.TRUE_EDGES[300:]
    assert "messages 2 to 2 are lost" in warnings


def test_a_packed_file_whose_checksum_fails_gives_only_what_has_a_crc(tmp_path):
    def packed(path):
        options = {zstd.CompressionParameter.checksum_flag: True}
        data = zstd.compress(path.read_bytes(), options=options)
        path = path.with_suffix(".mcap.zstd")
        path.write_bytes(data)
        flip(path, len(data) - 2)
        return path

    checked = packed(rec.write_mcap(tmp_path / "a.mcap"))
    edges, warnings = rec.read(checked, salvage=True)
    assert edges == rec.TRUE_EDGES and "checksum" in warnings
    with pytest.raises(InputError, match="checksum"):
        rec.read(packed(rec.write_mcap(tmp_path / "b.mcap", crc=False)), salvage=True)


@pytest.mark.parametrize("name", ["a.mcap", "a.db3", "a.bag", "a.bag.active", "a.db3.zstd"])
def test_salvage_never_advises_itself(tmp_path, name):
    (tmp_path / name).write_bytes(b"\0rubbish" * 1000)
    for path in (tmp_path, tmp_path / name):
        with pytest.raises(InputError, match="--salvage"):
            read_graph(path)
        with pytest.raises(InputError, match=name) as refusal:
            read_graph(path, salvage=True)
        assert "--salvage" not in str(refusal.value)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "lost"), [("hole_over_chunk.mcap", 277), ("flipped_bit.mcap", 285)]
)
def test_a_damaged_chunk_is_left_out_and_named(data, name, lost):
    edges, warnings = rec.read(data / "silent" / name, salvage=True)
    assert len(edges) == 3000 - lost
    assert f"lost {lost} of the 3,000 messages" in warnings
