"""The real node as a child process, and a client that talks to it over DDS."""

import itertools
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

rclpy = pytest.importorskip("rclpy", reason="needs ROS 2: install the `ros` extra")

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import TransformStamped
from rcl_interfaces.srv import SetParameters
from rclpy.duration import Duration
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.qos import HistoryPolicy, QoSProfile
from sensor_msgs.msg import MultiDOFJointState
from std_srvs.srv import Trigger

from rcd_ros.ros.latched import LATCHED
from rcd_ros.ros.presets import launch_parameters, preset_topic

PATIENCE = 180.0  # seconds; the first node may have to compile
KEEP_ALL = QoSProfile(history=HistoryPolicy.KEEP_ALL)
_namespaces = (f"/test_{os.getpid()}_{count}" for count in itertools.count())


def wait_until(probe, explain=lambda: "", timeout=PATIENCE):
    deadline = time.monotonic() + timeout
    while not (found := probe()):
        assert time.monotonic() < deadline, f"waited in vain\n{explain()}"
        time.sleep(0.01)
    return found


def edge_message(source, target, quaternion=(0, 0, 0, 1), translation=(0, 0, 0), stamp=0):
    message = TransformStamped(child_frame_id=str(target))
    message.header.frame_id, message.header.stamp.sec = str(source), stamp
    turn, shift = message.transform.rotation, message.transform.translation
    turn.x, turn.y, turn.z, turn.w = map(float, quaternion)
    shift.x, shift.y, shift.z = map(float, translation)
    return message


def edge_messages(simulation):
    rows = zip(simulation.pairs, simulation.quaternions_xyzw, simulation.translations, strict=True)
    return [edge_message(*pair, quaternion, shift) for pair, quaternion, shift in rows]


def yaw(degrees):
    return 0.0, 0.0, np.sin(np.radians(degrees) / 2), np.cos(np.radians(degrees) / 2)


def poses_of(message):
    """Name -> x, y, z and quaternion, from a message on ~/orientations."""
    parts = [(item.translation, item.rotation) for item in message.transforms]
    rows = [np.array([p.x, p.y, p.z, q.x, q.y, q.z, q.w]) for p, q in parts]
    return dict(zip(message.joint_names, rows, strict=True))


class Live:
    """One test's namespace: the processes in it, and all that was heard from them."""

    def __init__(self, folder):
        self.folder = folder
        self.namespace = next(_namespaces)
        self.process = None
        self.reports = []
        self._processes = []
        self._edges = None
        self._context = rclpy.Context()
        rclpy.init(context=self._context, args=[])
        self.client = rclpy.create_node("client", namespace=self.namespace, context=self._context)
        self.client.create_subscription(DiagnosticArray, "/diagnostics", self._hear, KEEP_ALL)
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self.client)
        self._spinning = True
        self._thread = threading.Thread(target=self._spin)
        self._thread.start()

    def run(self, *command, **options):
        """Start a process in a group of its own, with its output in `log`."""
        with open(self.folder / "log.txt", "a") as log:
            process = subprocess.Popen(
                [*map(str, command)], stdout=log, stderr=log, start_new_session=True, **options
            )
        self._processes.append(process)
        return process

    def spawn(self, *ros_arguments, prelude="", **parameters):
        """Start a node. `prelude` is Python for its process to run first."""
        code = f"{prelude}\nimport sys\nfrom rcd_ros.ros.node import main\nsys.exit(main())"
        arguments = ["--ros-args", "-r", f"__ns:={self.namespace}", *ros_arguments]
        for name, value in parameters.items():
            arguments += ["-p", f"{name}:={value}"]
        return self.run(sys.executable, "-c", code, *arguments)

    def start(self, *ros_arguments, **options):
        """Start the node under test, and wait until it is ready."""
        before = self.log.count(": ready")
        self.reports.clear()
        self.process = self.spawn(*ros_arguments, **options)
        self.until(lambda: self.log.count(": ready") > before)

    def start_for(self, source, **parameters):
        """Start the node as the launch file does for this `source`."""
        parameters.update(launch_parameters({"source": source}))
        self.start("-r", f"graph:={preset_topic(source)}", **parameters)

    def stop(self, number=signal.SIGINT):
        process, self.process = self.process, None
        process.send_signal(number)
        status = process.wait(PATIENCE)
        if self._edges is not None:  # It would wait for the dead node's acknowledgements.
            self.client.destroy_publisher(self._edges)
            self._edges = None
        return status

    @property
    def log(self):
        path = self.folder / "log.txt"
        return path.read_text() if path.exists() else ""

    def until(self, probe):
        def alive_and_probe():
            assert self.process is None or self.process.poll() is None, self.log
            return probe()

        return wait_until(alive_and_probe, lambda: f"{self.reports[-1:]}\n{self.log}")

    def publisher(self, message_type, topic, qos=KEEP_ALL):
        publisher = self.client.create_publisher(message_type, topic, qos)
        self.until(publisher.get_subscription_count)
        return publisher

    def send(self, messages):
        self._edges = self._edges or self.publisher(TransformStamped, "edges")
        for message in messages:
            try:
                self._edges.publish(message)
            except RuntimeError:  # Its history is full.
                self._edges.wait_for_all_acked(Duration(seconds=PATIENCE))
                self._edges.publish(message)

    def listen(self, topic="rcd/orientations", message_type=MultiDOFJointState):
        """The list that the topic's messages will be appended to."""
        heard = []
        self.subscription = self.client.create_subscription(
            message_type, topic, lambda message: heard.append(message), LATCHED
        )
        return heard

    def report(self, check=lambda report: True, **values):
        """Wait until the latest diagnostics have these values and pass `check`."""

        def matching():
            for report in self.reports[-1:]:
                if all(report.get(key) == str(value) for key, value in values.items()):
                    return check(report) and report

        return self.until(matching)

    def estimate(self, **values):
        """The message on ~/orientations that belongs to a report with these values."""
        heard = self.listen()

        def matching():
            stamp = self.report(**values)["solution_stamp"]
            return next((m for m in heard if stamp_text(m.header.stamp) == stamp), None)

        return self.until(matching)

    def call(self, name, service_type=Trigger, request=None):
        client = self.client.create_client(service_type, name)
        self.until(client.service_is_ready)
        future = client.call_async(request or service_type.Request())
        self.until(future.done)
        return future.result()

    def set(self, name, value):
        parameters = [Parameter(name, value=value).to_parameter_msg()]
        request = SetParameters.Request(parameters=parameters)
        return self.call("rcd/set_parameters", SetParameters, request).results[0]

    def close(self):
        for process in self._processes:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGINT)  # A killed node leaves shared memory behind.
                try:
                    process.wait(10)
                except subprocess.TimeoutExpired:
                    os.killpg(process.pid, signal.SIGKILL)
                    process.wait()
        self._spinning = False
        self._executor.create_task(lambda: None)  # so that spin_once returns
        self._thread.join()
        self._executor.shutdown()
        self.client.destroy_node()
        self._context.shutdown()

    def _spin(self):
        while self._spinning:
            self._executor.spin_once()

    def _hear(self, message):
        for status in message.status:
            if status.name.startswith(self.namespace + "/"):
                report = {item.key: item.value for item in status.values}
                report["level"] = ["ok", "warn", "error"][ord(status.level)]
                report.update(message=status.message, stamp=stamp_text(message.header.stamp))
                self.reports.append(report)


def stamp_text(stamp):
    return f"{stamp.sec}.{stamp.nanosec:09d}"
