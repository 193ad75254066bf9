"""Graph files, bags and messages."""

from rcd_ros.formats.reading import Reader, keyframes, read_changes, read_graph
from rcd_ros.formats.writing import write_graph, write_result

__all__ = ["Reader", "keyframes", "read_changes", "read_graph", "write_graph", "write_result"]
