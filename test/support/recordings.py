"""One chain of edges in every container, in many small chunks, for tests that damage it."""

import struct
import zlib

import lz4.frame
import numpy as np
import slam_messages as sm
from rosbags import rosbag1
from rosbags.typesys import Stores, get_typestore

from rcd_ros.formats.bags.compression import zstd
from rcd_ros.formats.bags.reader import read_bag

COUNT = 600
PER_CHUNK = 50
SHIFTS = np.random.default_rng(0).normal(size=(COUNT, 3)).tolist()
CHAIN = [sm.stamped(k, k + 1, (shift, sm.STEP[1])) for k, shift in enumerate(SHIFTS)]
TRUE_EDGES = [(k, k + 1, tuple(shift), sm.STEP[1]) for k, shift in enumerate(SHIFTS)]
TYPE = CHAIN[0].__msgtype__
MAGIC = b"\x89MCAP0\r\n"
CODECS = {"": bytes, "lz4": lz4.frame.compress, "zstd": zstd.compress}


def read(path, salvage=False):
    """The edges, in the form of `TRUE_EDGES`, and the warnings as one text."""
    changes = list(read_bag(path, None, None, None, salvage))
    edges = [edge[:4] for change in changes for edge in change.edges]
    return edges, "\n".join(problem for change in changes for problem in change.problems)


def _record(opcode, body):
    return struct.pack("<BQ", opcode, len(body)) + body


def _strings(*texts):
    return b"".join(struct.pack("<I", len(text)) + text.encode() for text in texts)


def write_mcap(path, compression="", crc=True, chunked=True):
    """With the CRCs and the lz4 that rosbags does not write. The summary has no chunk index."""
    definition, _ = sm.STORE.generate_msgdef(TYPE, ros_version=2)
    topic = _record(3, struct.pack("<H", 1) + _strings(TYPE, "ros2msg", definition))
    topic += _record(4, struct.pack("<HH", 1, 1) + _strings("/edges", "cdr", ""))
    data = MAGIC + _record(1, _strings("ros2", "test"))
    for first in range(0, COUNT, PER_CHUNK):
        records = topic if first == 0 else b""
        for k in range(first, first + PER_CHUNK):
            records += _record(5, struct.pack("<HIQQ", 1, k, k, k) + bytes(sm.serialised(CHAIN[k])))
        if chunked:
            stored = CODECS[compression](records)
            checksum = zlib.crc32(records) if crc else 0
            head = struct.pack("<QQQI", first, k, len(records), checksum) + _strings(compression)
            records = _record(6, head + struct.pack("<Q", len(stored)) + stored)
        data += records
    data += _record(15, bytes(4))
    counts = struct.pack("<QHIIIIQQIHQ", COUNT, 1, 1, 0, 0, 0, 0, COUNT - 1, 10, 1, COUNT)
    footer = _record(2, struct.pack("<QQI", len(data), 0, 0))
    path.write_bytes(data + topic + _record(11, counts) + footer + MAGIC)
    return path


def write_ros1(path, compression=None):
    writer = rosbag1.Writer(path)
    writer.chunk_threshold = 6000
    if compression:
        writer.set_compression(rosbag1.Writer.CompressionFormat[compression])
    with writer:
        store = get_typestore(Stores.ROS1_NOETIC)
        connection = writer.add_connection("/edges", TYPE, typestore=store)
        for k, message in enumerate(CHAIN):
            writer.write(connection, 1000 + k, sm.STORE.cdr_to_ros1(sm.serialised(message), TYPE))
    return path


def write_sqlite(path):
    bag = sm.write_bag(path.with_suffix(""), {"/edges": CHAIN}, "sqlite3")
    return next(bag.glob("*.db3")).rename(path)


WRITERS = {
    "mcap": lambda folder: write_mcap(folder / "a.mcap"),
    "mcap-zstd": lambda folder: write_mcap(folder / "a.mcap", "zstd"),
    "mcap-lz4": lambda folder: write_mcap(folder / "a.mcap", "lz4"),
    "mcap-no-crc": lambda folder: write_mcap(folder / "a.mcap", crc=False),
    "mcap-no-chunks": lambda folder: write_mcap(folder / "a.mcap", chunked=False),
    "ros1": lambda folder: write_ros1(folder / "a.bag"),
    "ros1-bz2": lambda folder: write_ros1(folder / "a.bag", "BZ2"),
    "ros1-lz4": lambda folder: write_ros1(folder / "a.bag", "LZ4"),
    "sqlite3": lambda folder: write_sqlite(folder / "a.db3"),
}
