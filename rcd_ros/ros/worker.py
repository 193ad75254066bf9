"""The solver thread, which alone touches the graph and the engine.

It repeats one step:

1. Take in the messages and service calls that wait in the inbox.
2. Update the estimate, for at most the time budget.
3. Store the graph, and then publish. With `odom_topic`, renew the odometry's correction.
4. Start a certification in the background, if one is due.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Collection
from enum import Enum, auto

from rcd_ros import limits
from rcd_ros.errors import InputError, LimitError, RcdError
from rcd_ros.formats import write_graph
from rcd_ros.formats.adapters.waiting_priors import WaitingPriors
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.records import GraphChange
from rcd_ros.online.pose_engine import PoseEngine
from rcd_ros.ros.certifier import Certifier
from rcd_ros.ros.health import Health
from rcd_ros.ros.idling import Idler
from rcd_ros.ros.inputs.inbox import Command, Inbox, Received
from rcd_ros.ros.inputs.sources import Source
from rcd_ros.ros.odometry_mapper import OdometryMapper
from rcd_ros.ros.outputs.estimates import Outputs
from rcd_ros.ros.parameters import Parameters
from rcd_ros.ros.storage import GraphStorage
from rcd_ros.runtime.parallel_warmup import ParallelWarmUp, stages_for_first_estimate
from rcd_ros.runtime.process import freeze_live_objects
from rcd_ros.runtime.warmup import Stage

# Seconds without a change, after which the estimate gets its last digits. Any sooner, and the next
# edge would often undo that work.
_POLISH_AFTER = 0.05


class WorkerPhase(Enum):
    STARTING = auto()  # It resumes the stored graph and loads the first kernels. Messages queue up.
    SOLVING = auto()
    FAILED = auto()  # It goes on storing the graph, and publishes nothing until a reset.


class Worker:
    """Other threads may call `stop` and `busy_seconds`. `save` and `reset` come as `Command`s."""

    def __init__(
        self,
        parameters: Parameters,
        storage: GraphStorage,
        inbox: Inbox,
        sources: Collection[Source],
        odometry: OdometryMapper | None,
        outputs: Outputs,
        health: Health,
    ) -> None:
        self.thread = threading.Thread(target=self._run, name="solver", daemon=True)
        self.certifier = Certifier(lambda: parameters.current.certify_share, health, inbox.wake)
        self._parameters = parameters
        self._storage = storage
        self._inbox = inbox
        self._sources = sources
        self._odometry = odometry
        self._outputs = outputs
        self._health = health
        self._idler = Idler(inbox)
        self._stop_requested = threading.Event()
        self._phase = WorkerPhase.STARTING
        self._graph = PoseGraph()
        self._waiting_priors = WaitingPriors()
        self._engine: PoseEngine  # Making the first one may compile, so the thread does it.
        self.warm_up = ParallelWarmUp(
            stages_for_first_estimate(parameters.current.robust),
            notify=lambda text: health.condition("compiling", text),
            progress=self._show_compiling,
        )
        self._graph_changed_at = 0.0  # time.monotonic()

    def busy_seconds(self) -> float:
        """How long the current step has taken so far."""
        return self._idler.busy_seconds()

    def stop(self) -> None:
        """Ask the thread to store what has arrived, and to end."""
        self._stop_requested.set()
        self.certifier.cancel()
        self._inbox.wake()

    def save(self) -> str:
        """The service `~/save`. Returns the text of its reply."""
        path = self._parameters.current.output_file
        if not path:
            raise InputError("set the parameter output_file first")
        if self._phase is WorkerPhase.FAILED:
            raise RcdError("the solver has failed, so there is no estimate to save")
        store = self._graph.store
        if not store.nodes:
            raise InputError("the graph is empty, so there is nothing to save")
        self._update()
        estimate = self._engine.solved_estimate()
        write_graph(
            path, self._graph, estimate.poses(), store.left_out(), warn=self._health.logger.warning
        )
        for warning in estimate.warnings:
            self._health.logger.warning(warning)
        status = estimate.solution.status
        if estimate.refinement is None:
            return f"wrote {store.nodes} poses ({status}) to {path}"
        return (
            f"wrote {store.nodes} refined poses to {path} "
            f"(rotation averaging: {status}; the refined poses have no proof)"
        )

    def reset(self) -> str:
        """The service `~/reset`. Returns the text of its reply."""
        backup = self._storage.reset()
        self.certifier.cancel()
        self._graph = PoseGraph()
        self._engine = PoseEngine(self._parameters.current, self._graph)
        self._waiting_priors = WaitingPriors()
        self._phase = WorkerPhase.SOLVING
        for source in self._sources:
            source.restart()
        if self._odometry:
            self._odometry.restart()
        self._health.reset()
        self._outputs.mark_changed()
        return f"started afresh; the old state is in {backup}" if backup else "started afresh"

    def _run(self) -> None:
        try:
            self._start()
        except Exception as error:
            self._fail(error)
        seconds_to_wait = 0.0
        while not self._stop_requested.is_set():
            self._idler.wait(seconds_to_wait)
            try:
                seconds_to_wait = self._step()
            except Exception as error:
                self._fail(error)
        self._take_in()
        self._storage.commit_now()

    def _start(self) -> None:
        stored = self._storage.take_stored()
        resumed = bool(stored)
        while stored:  # Popping frees each change once the graph has it.
            self._graph.apply(stored.pop(0))
        self._engine = PoseEngine(self._parameters.current, self._graph)
        if resumed:  # Its first estimate need not wait for the other kernels.
            self._publish_resumed()
        self.warm_up.run(on_end=lambda: self._health.clear("compiling"))
        freeze_live_objects()
        if not resumed:
            self._outputs.announce_ready()
        self._phase = WorkerPhase.SOLVING
        self._health.logger.info("ready")

    def _show_compiling(self, done: int, total: int) -> None:
        self._health.condition("compiling", f"compiling: {done} of {total} kernels are done")

    def _publish_resumed(self) -> None:
        edges = self._engine.report().edges
        self._health.logger.info(f"resumed with {edges} edges from {self._storage.path}")
        self._outputs.mark_changed()
        self._outputs.publish(self._engine, self._storage.commit)

    def _step(self) -> float:
        """Returns the seconds for which there is nothing to do, unless a message comes."""
        self._take_in()
        poll_period = self._idler.poll_period()
        if self._phase is WorkerPhase.FAILED:
            self._storage.commit()
            return poll_period
        status = self._update()
        self._outputs.publish(self._engine, self._storage.commit)
        if self._odometry:
            self._odometry.follow(self._engine)
        if self.warm_up.is_ready(Stage.PROOF):
            self.certifier.start_if_due(self._engine, status)
        if status == "in_progress":
            return 0.0
        if self._storage.waits_to_retry:  # Nothing can go out before that.
            return poll_period
        return self._outputs.seconds_to_wait(at_most=poll_period)

    def _take_in(self) -> None:
        for item in self._inbox.drain():
            if isinstance(item, Command):
                self._serve(item)
            else:
                self._read(item)

    def _serve(self, command: Command) -> None:
        try:
            command.reply(True, command.action())
        except (RcdError, OSError) as error:
            self._health.logger.error(str(error))
            command.reply(False, str(error))
        except Exception as error:  # A defect: the caller gets a reply, and the solver fails.
            command.reply(False, f"{type(error).__name__}: {error}")
            raise

    def _read(self, batch: list[Received]) -> None:
        """Plain edges are read as one change, unless a limit may fall between two of them."""
        store = self._graph.store
        free_node_pairs = (limits.MAX_NODES - store.nodes) // 2  # An edge may bring two nodes.
        free_edges = limits.MAX_EDGES - len(store)
        all_fit = len(batch) <= min(free_node_pairs, free_edges)
        for change, received in batch[0].read(batch, all_fit):
            if self._odometry and not received.placed:
                change = self._odometry.resolve(change, received.topic)
            for ready in self._waiting_priors.sift(change, store.rows):
                self._apply(ready, received)

    def _apply(self, change: GraphChange, received: Received) -> None:
        """The storage gets a change before the engine, so that a failing solver loses no edge."""
        try:
            delta = self._graph.extend(change)
        except LimitError as error:
            self._health.count("dropped_messages")
            self._health.event("limit", f"dropped a message from {received.topic}: {error}")
            return
        self._storage.record(delta, self._graph)
        try:
            if self._phase is WorkerPhase.SOLVING:
                self._engine.follow(delta)
                if delta and not self.warm_up.is_ready(Stage.INCREMENTAL):
                    self._engine.restart_descent()
        finally:
            self._graph.prune(delta)
        if delta:
            self._graph_changed_at = time.monotonic()
            self._outputs.mark_changed(received.arrival)

    def _update(self) -> str:
        """Improve the estimate for at most the time budget. Returns its status."""
        if self.certifier.merge(self._engine):
            self._outputs.mark_changed()
        before = self._engine.report()
        began = time.monotonic()
        input_has_paused = began > self._graph_changed_at + _POLISH_AFTER
        budget = self._parameters.current.time_budget_ms / 1e3
        report = self._engine.work(budget, input_has_paused, self._inbox.has_items)
        if before.status == "in_progress" or report != before:
            self._outputs.mark_updated(time.monotonic() - began)
            self._health.count("updates")
        self._warn_of_estimate(report.components)
        return report.status

    def _warn_of_estimate(self, components: int) -> None:
        if warnings := self._engine.warnings:
            self._health.condition("robust", "; ".join(warnings))
        else:
            self._health.clear("robust")
        if warning := self._waiting_priors.live_warning(self._graph.store.nodes > 0):
            self._health.condition("attitudes", warning)
        else:
            self._health.clear("attitudes")
        if components > 1:
            self._health.condition(
                "components",
                f"the graph is in {components} components, each in a frame of its own; "
                "edges between them are missing or were lost",
            )
        else:
            self._health.clear("components")

    def _fail(self, error: Exception) -> None:
        self._phase = WorkerPhase.FAILED
        self._health.failure("the solver", error, "no more estimates until a reset or a restart")
