"""An environment that keeps ROS processes on this machine and away from everyone else's."""

from __future__ import annotations

import os
import random
import socket

from rcd_ros.errors import RcdError

# Higher domains map to ports in Linux's ephemeral range, and 0 is everybody's default.
_DOMAINS = range(1, 102)

# RTPS gives the first participant of domain d the discovery port 7410 + 250 d.
_FIRST_DISCOVERY_PORT = 7410
_PORTS_PER_DOMAIN = 250

# Each of these can name peers on other machines.
_PEER_VARIABLES = (
    "ROS_STATIC_PEERS",
    "ROS_DISCOVERY_SERVER",
    "FASTRTPS_DEFAULT_PROFILES_FILE",
    "FASTDDS_DEFAULT_PROFILES_FILE",
    "CYCLONEDDS_URI",
)


def isolated_environment() -> dict[str, str]:
    """Return the variables to lay over `os.environ`: loopback only, on an unused domain."""
    variables = {name: "" for name in _PEER_VARIABLES if name in os.environ}
    variables["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    variables["ROS_DOMAIN_ID"] = str(_unused_domain())
    if os.environ.get("ROS_DISTRO") == "humble":  # Later releases warn about this one.
        variables["ROS_LOCALHOST_ONLY"] = "1"
    return variables


def _unused_domain() -> int:
    # Its own generator, so that two processes with the same seed still choose differently.
    for domain in random.SystemRandom().sample(_DOMAINS, len(_DOMAINS)):
        if str(domain) != os.environ.get("ROS_DOMAIN_ID") and _is_unused(domain):
            return domain
    raise RcdError("found no ROS domain from 1 to 101 that is unused on this machine")


def _is_unused(domain: int) -> bool:
    """Whether the discovery port that RTPS gives a domain's first participant is free."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        try:
            probe.bind(("127.0.0.1", _FIRST_DISCOVERY_PORT + _PORTS_PER_DOMAIN * domain))
        except OSError:
            return False
    return True
