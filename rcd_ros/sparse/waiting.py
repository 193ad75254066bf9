"""The bookkeeping of a left-looking factorisation: which earlier columns update the next one.

Column `k` needs each earlier column that has an entry in row `k`. Columns are stored with their
rows ascending, so each finished column *waits* in a linked list for the row of its next unused
entry. Once it has updated that row's column, it moves on to the list of its next row.

The block factor does the same with panels in place of columns.
"""

from __future__ import annotations

import numpy as np

from rcd_ros.runtime.jit import Array, inlined

# Row `k` of the table has these three numbers.
FIRST_WAITING = 0  # The first column that waits for column `k`.
NEXT_WAITING = 1  # The column after `k` in the list where `k` itself waits.
ENTRY = 2  # The place in `rows` of the entry with which `k` waits.
END_OF_LIST = -1


def waiting_lists(columns: int) -> Array:
    """The table, with every list empty."""
    return np.full((columns, 3), END_OF_LIST, np.int32)


@inlined
def wait_for(waiting: Array, target: int, column: int, entry: int) -> None:
    """Put `column` at the front of the list of `target`, which its `entry` will update."""
    waiting[column, ENTRY] = entry
    waiting[column, NEXT_WAITING] = waiting[target, FIRST_WAITING]
    waiting[target, FIRST_WAITING] = column
