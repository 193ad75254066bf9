"""Bounds on input, set well above real use so that a runaway source is refused quickly."""

MAX_NODES = 10_000_000
MAX_EDGES = 50_000_000
MAX_QUEUED_MESSAGES = 1_000_000
MAX_QUEUED_BYTES = 2**31
MAX_ID_LENGTH = 1024  # characters
MAX_LINE_LENGTH = 65_536  # characters

# Sums and squares of weights in this range neither overflow nor underflow.
MIN_WEIGHT = 1e-100
MAX_WEIGHT = 1e100
