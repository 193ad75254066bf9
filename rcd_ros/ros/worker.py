"""The solver thread: takes messages in, updates the estimate, stores the graph and publishes."""

from __future__ import annotations

import gc
import threading
import time
from collections.abc import Collection

from rcd_ros import limits
from rcd_ros.errors import InputError, LimitError, RcdError, StateError
from rcd_ros.formats import write_graph
from rcd_ros.geometry.poses import IDENTITY_POSE
from rcd_ros.graph.edge_builder import EdgeBuilder
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.records import GraphChange
from rcd_ros.online.pose_engine import PoseEngine
from rcd_ros.online.state.file import StateFile
from rcd_ros.ros.background import report_failure, return_free_memory
from rcd_ros.ros.certifier import Certifier
from rcd_ros.ros.health import Health
from rcd_ros.ros.inputs.inbox import Command, Inbox, Received
from rcd_ros.ros.inputs.sources import Source
from rcd_ros.ros.outputs.estimates import Outputs
from rcd_ros.ros.parameters import Parameters
from rcd_ros.runtime.jit import on_compile
from rcd_ros.runtime.online_warmup import load_kernels
from rcd_ros.runtime.warmup import warm_up

_POLL_PERIOD = 0.1  # seconds between looks for new subscribers, which Humble has no event for
_IDLE_POLL_PERIOD = 0.5  # Each look finds the processor's caches cold, and so is not free.
_IDLE_AFTER = 1.0  # seconds without a message or a finished job
_LONGEST_INTAKE = 0.5  # seconds of reading messages, after which a flood still gets an estimate
_LONGEST_RUN = 2000  # messages
_FLOOD, _LULL = 100, 0.02  # After so many messages at once, more may come within these seconds.
_STORE_RETRY = 1.0
_POLISH_AFTER = 0.05  # seconds without a change, after which the estimate gets its last digits
_SOLVER = "the solver"


class Worker:
    """After a failure it goes on storing the graph, and publishes nothing until a reset."""

    def __init__(
        self,
        parameters: Parameters,
        state: StateFile | None,
        inbox: Inbox,
        sources: Collection[Source],
        outputs: Outputs,
        health: Health,
    ) -> None:
        self.thread = threading.Thread(target=self._run, name="solver", daemon=True)
        self.certifier = Certifier(lambda: parameters.current.certify_share, health, inbox.wake)
        self.busy_since: float | None = None
        self._parameters = parameters
        self._state = state
        self._inbox = inbox
        self._sources = sources
        self._outputs = outputs
        self._health = health
        self._graph = PoseGraph()
        self._engine: PoseEngine  # Making the first one may compile, so the thread does it.
        self._failed = self._stopping = self._tidy = False
        self._store_again_at = self._changed_at = self._woken_at = 0.0

    def stop(self) -> None:
        self._stopping = True
        self.certifier.cancel()
        self._inbox.wake()

    def save(self) -> str:
        path = self._parameters.current.output_file
        if not path:
            raise InputError("set the parameter output_file first")
        if self._failed:
            raise RcdError("the solver has failed, so there is no estimate to save")
        graph = self._graph
        if not graph.store.nodes:
            raise InputError("the graph is empty, so there is nothing to save")
        self._update()
        estimate, store = self._engine.solved_estimate(), graph.store
        write_graph(
            path, graph, estimate.poses(), store.left_out(), warn=self._health.logger.warning
        )
        return f"wrote {store.nodes} poses ({estimate.solution.status}) to {path}"

    def reset(self) -> str:
        backup = self._state.reset() if self._state else None
        self.certifier.cancel()
        self._graph = PoseGraph()
        self._engine, self._failed = PoseEngine(self._parameters.current, self._graph), False
        for source in self._sources:
            source.restart()
        self._health.reset()
        self._outputs.mark_changed()
        return "started afresh" + (f"; the old state is in {backup}" if backup else "")

    def _run(self) -> None:
        try:
            self._start()
        except Exception as error:
            self._fail(error)
        wait = 0.0
        while not self._stopping:
            self.busy_since = None
            woken = self._inbox.wait(wait)
            self.busy_since = time.monotonic()
            if woken:
                self._woken_at, self._tidy = self.busy_since, False
            elif wait >= _POLL_PERIOD and not self._tidy:  # The jobs' results are gone by now.
                return_free_memory()
                self._tidy = True
            try:
                wait = self._step()
            except Exception as error:
                self._fail(error)
        self._take_in()
        self._store()

    def _start(self) -> None:
        """Messages queue up meanwhile."""
        stored = self._state.take_stored() if self._state else []
        on_compile(tell := lambda text: self._health.condition("compiling", text))
        resumed = bool(stored)
        while stored:
            self._graph.apply(stored.pop(0))
        self._engine = PoseEngine(self._parameters.current, self._graph)
        if self._state and resumed:  # Its first estimate need not wait for the other kernels.
            edges = self._engine.report().edges
            self._health.logger.info(f"resumed with {edges} edges from {self._state.path}")
            self._outputs.mark_changed()
            self._outputs.publish(self._engine, self._store)
        load_kernels(self._parameters.current.robust)
        warm_up(tell)
        PoseGraph().apply(
            GraphChange([EdgeBuilder().edge(0, 1, IDENTITY_POSE, tell)])
        )  # Intake too.
        self._health.clear("compiling")
        gc.freeze()  # The cycle collector need not go through numba's objects again and again.
        if not resumed:
            self._outputs.announce_ready()
        self._health.logger.info("ready")

    def _step(self) -> float:
        """Returns how long there is nothing to do, unless a message comes."""
        self._take_in()
        idle = time.monotonic() > self._woken_at + _IDLE_AFTER
        period = _IDLE_POLL_PERIOD if idle else _POLL_PERIOD
        if self._failed:
            self._store()
            return period
        status = self._update()
        self._outputs.publish(self._engine, self._store)
        self.certifier.tend(self._engine, status)
        if status == "in_progress":
            return 0.0
        blocked = time.monotonic() < self._store_again_at
        return period if blocked else min(self._outputs.seconds_to_wait(), period)

    def _take_in(self) -> None:
        deadline = time.monotonic() + _LONGEST_INTAKE
        while self._inbox and time.monotonic() < deadline:
            item = self._inbox.take()
            if isinstance(item, Command):
                self._obey(item)
            else:
                self._read(run := self._inbox.take_run(item, _LONGEST_RUN))
                if len(run) >= _FLOOD and not self._inbox:
                    time.sleep(_LULL)

    def _obey(self, command: Command) -> None:
        try:
            command.reply(True, command.action())
        except (RcdError, OSError) as error:
            self._health.logger.error(str(error))
            command.reply(False, str(error))
        except Exception as error:
            command.reply(False, f"{type(error).__name__}: {error}")
            raise

    def _read(self, run: list[Received]) -> None:
        """Plain edges are read together, unless a limit may fall between two of them."""
        store = self._graph.store
        room = min((limits.MAX_NODES - store.nodes) // 2, limits.MAX_EDGES - len(store))
        for change, received in run[0].read(run, len(run) <= room):
            self._accept(change, received)

    def _accept(self, change: GraphChange, received: Received) -> None:
        try:
            delta = self._graph.extend(change)
        except LimitError as error:
            self._health.count("dropped_messages")
            self._health.event("limit", f"dropped a message from {received.topic}: {error}")
            return
        if self._state:
            self._state.record(delta, self._graph)
        try:
            if not self._failed:
                self._engine.follow(delta)
        finally:
            self._graph.prune(delta)
        if delta:
            self._changed_at = time.monotonic()
            self._outputs.mark_changed(received.arrival)

    def _update(self) -> str:
        if self.certifier.merge(self._engine):
            self._outputs.mark_changed()
        before, began = self._engine.report(), time.monotonic()
        idle = began > self._changed_at + _POLISH_AFTER
        budget = self._parameters.current.time_budget_ms / 1e3
        report = self._engine.work(budget, idle, lambda: len(self._inbox) > 0)
        if before.status == "in_progress" or report != before:
            self._outputs.update_seconds = time.monotonic() - began
            self._outputs.mark_changed()
            self._health.count("updates")
        if doubts := self._engine.warnings:
            self._health.condition("robust", "; ".join(doubts))
        else:
            self._health.clear("robust")
        if report.components > 1:
            self._health.condition(
                "components",
                f"the graph is in {report.components} components, each in a frame of its own; "
                "edges between them are missing or were lost",
            )
        else:
            self._health.clear("components")
        return report.status

    def _store(self) -> bool:
        if self._state is None:
            return True
        if time.monotonic() < self._store_again_at and not self._stopping:
            return False
        try:
            self._state.commit()
        except StateError as error:
            self._store_again_at = time.monotonic() + _STORE_RETRY
            text = (
                f"{error}; new edges stay in memory, and no estimate goes out until it is written"
            )
            self._health.condition("state", text, is_error=True)
            return False
        self._health.clear("state")
        return True

    def _fail(self, error: Exception) -> None:
        self._failed = True
        report_failure(self._health, _SOLVER, error, "no more estimates until a reset or a restart")
