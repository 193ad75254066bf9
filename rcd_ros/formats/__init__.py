"""Graph files, bags and messages."""

from rcd_ros.formats.reading import keyframes, read_changes, read_graph
from rcd_ros.formats.writers import write_result

__all__ = ["keyframes", "read_changes", "read_graph", "write_result"]
