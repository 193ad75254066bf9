"""The numbers of a graph file's lines, as arrays: what the scanner gives to the reader."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rcd_ros.formats.g2o.layouts import LineLayout
from rcd_ros.graph.edge_builder import normalise_poses
from rcd_ros.runtime.jit import Array


@dataclass
class LineTable:
    """m lines of one layout and length, from one block of the file."""

    layout: LineLayout
    line_numbers: Array  # (m,) from 1
    codes: Array  # (m, layout.ids) that stand for ids: see `IdCodes`
    values: Array  # (m, v) all that follows the ids

    def __len__(self) -> int:
        return len(self.line_numbers)

    def __getitem__(self, rows: Array) -> LineTable:
        return LineTable(self.layout, self.line_numbers[rows], self.codes[rows], self.values[rows])

    @property
    def tails(self) -> Array:
        """A view of the values after the pose. It has no columns where the lines end there."""
        return self.values[:, self.layout.short_size :]

    def poses(self) -> tuple[Array, dict[int, str]]:
        """(m, 7) with unit quaternions, and the cause for each row that is no pose, in order."""
        notation = self.layout.notation
        values = self.values[:, self.layout.lead : self.layout.short_size]
        angles = values[:, list(notation.angle_columns)]
        finite = np.asarray(np.isfinite(angles).all(axis=1))
        refused = {row: _not_finite(angles[row]) for row in np.flatnonzero(~finite).tolist()}
        if refused:  # The sine of infinity raises, so those rows get harmless values.
            values = np.where(finite[:, None], values, 1.0)
        with np.errstate(all="ignore"):
            poses = np.ascontiguousarray(notation.to_poses(values))
        return poses, dict(sorted((normalise_poses(poses) | refused).items()))


def sorted_line_numbers(tables: list[LineTable]) -> Array:
    """The numbers of all the lines in these tables. A line's place among them is its row."""
    numbers = [table.line_numbers for table in tables]
    return np.sort(np.concatenate([np.empty(0, np.int64), *numbers]))


def _not_finite(angles: Array) -> str:
    if len(angles) == 1:
        return f"the angle {angles.item()} is not finite"
    return f"the angles {tuple(angles.tolist())} are not finite"
