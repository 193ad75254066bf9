"""Node ids: integers from the least int64 to the greatest uint64, or strings."""

from __future__ import annotations

from numbers import Integral

from rcd_ros import limits
from rcd_ros.errors import InputError, LimitError

NodeId = int | str

_LEAST_INTEGER = -(2**63)
_GREATEST_INTEGER = 2**64 - 1


def checked_id(value: object) -> NodeId:
    """Return `value` as a plain int or str, or say why it cannot name a node."""
    if type(value) is int and 0 <= value <= _GREATEST_INTEGER:
        return value  # The usual case, in a third of the time.
    if isinstance(value, str):
        if not value:
            raise InputError("a node id is empty")
        if len(value) > limits.MAX_ID_LENGTH:
            raise LimitError(
                f"node id {value[:20]!r}... has {len(value)} characters; "
                f"the limit is {limits.MAX_ID_LENGTH}"
            )
        return str(value)
    if isinstance(value, bool) or not isinstance(value, (int, Integral)):
        raise InputError(f"node id {value!r} is neither an integer nor a string")
    number = int(value)
    if not _LEAST_INTEGER <= number <= _GREATEST_INTEGER:
        raise InputError(f"a node id of {number.bit_length()} bits fits neither int64 nor uint64")
    return number
