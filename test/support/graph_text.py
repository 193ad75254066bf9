"""Pieces of graph files."""

import math

import numpy as np

from rcd_ros.formats import read_graph

INFORMATION = "9 1 0 0 0 1 9 0 0 0 0 9 0 0 0 4 1 0 4 0 4"
PLANAR = "4 1 0 4 0 9"
# A unit square, driven anticlockwise.
CORNERS = [(0, 0), (1, 0), (1, 1), (0, 1)]
SQUARE = "".join(
    [f"VERTEX_SE2 {k} {x} {y} {k * math.pi / 2:.4f}\n" for k, (x, y) in enumerate(CORNERS)]
    + [f"EDGE_SE2 {k} {(k + 1) % 4} 1 0 1.5708 {PLANAR}\n" for k in range(4)]
)


def row(values):
    return " ".join(repr(float(value)).removesuffix(".0") for value in values)


def diagonal(*values):
    return row(np.diag(values)[np.triu_indices(len(values))])


def spatial(rotation):
    return row([0, 0, 0, *rotation.as_quat()])


def read(folder, content):
    """Write it as in.g2o. Returns the graph and the warnings."""
    (folder / "in.g2o").write_bytes(content.encode())
    warnings = []
    return read_graph(folder / "in.g2o", warn=warnings.append), warnings
