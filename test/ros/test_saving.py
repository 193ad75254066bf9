"""`~/save` takes its turn among the messages, complete graphs included."""

import slam_messages as sm
from live import LATCHED
from std_srvs.srv import Trigger

from rcd_ros.formats import read_graph

# The solver thread starts only once a file exists, so that all that is sent before has to queue.
HELD_START = """
import os, time
from rcd_ros.ros.worker import Worker
start = Worker._start
def held_start(worker):
    while not os.path.exists({gate!r}):
        time.sleep(0.01)
    start(worker)
Worker._start = held_start
"""


def chain(edges):
    links = [sm.link(k, k + 1) for k in range(1, edges + 1)]
    return sm.serialised(sm.map_graph(links, {}))


def test_save_has_the_graph_before_it_although_a_newer_one_is_queued(live, messages, tmp_path):
    kind = messages("rtabmap_msgs").MapGraph
    gate, saved = tmp_path / "gate", tmp_path / "saved.g2o"
    live.process = live.spawn(
        prelude=HELD_START.format(gate=str(gate)),
        graph_type="rtabmap_msgs/msg/MapGraph",
        output_file=saved,
    )
    publisher = live.publisher(kind, "graph", LATCHED)
    client = live.client.create_client(Trigger, "rcd/save")
    live.until(client.service_is_ready)
    publisher.publish(chain(2))
    live.report(queued_messages=1)
    reply = client.call_async(Trigger.Request())
    live.report(queued_messages=2)
    publisher.publish(chain(5))
    live.report(queued_messages=3)
    gate.touch()
    live.until(reply.done)
    assert reply.result().success, reply.result().message
    assert len(read_graph(saved).edges) == 2
    live.report(edges=5)
