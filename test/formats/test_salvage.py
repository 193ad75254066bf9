"""A bag that a power loss has cut short."""

import shutil
import sqlite3

import numpy as np
import pytest
import slam_messages as sm

from rcd_ros.errors import InputError
from rcd_ros.formats import read_graph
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
