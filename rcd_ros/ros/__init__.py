"""The node and its clients: the only code that imports rclpy. This module itself does not.

A message passes through three kinds of thread:

    executor thread   inputs/      puts it in the inbox, still serialised
    solver thread     worker.py    reads it, updates the estimate, and publishes through outputs/
    background jobs   certifier.py and outputs/position_job.py, which work on copies

node.py is the executable, and wiring.py joins the parts.
"""

from rcd_ros.errors import RcdError


def require_ros() -> None:
    """Raise `RcdError`, saying what to do, unless rclpy can be imported."""
    try:
        import rclpy  # noqa: F401
    except ImportError as error:
        raise RcdError(
            f"this needs ROS 2 ({error}). Source your ROS installation; on a machine without "
            'one, run `pip install ".[ros]"` in a checkout of rcd_ros'
        ) from None
