"""The supervisor: owns the shared memory, restarts either process, records, and answers control requests."""

import math
import os
import signal
import socket as plain_socket
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import structlog
import zmq

from bci_rt.effector.control import is_reachable
from bci_rt.effector.keys import OPERATOR, client_folder
from bci_rt.effector.sockets import Server
from bci_rt.effector.status import Status
from bci_rt.errors import BadInput
from bci_rt.learning.checkpoint import checkpoint_model
from bci_rt.loop.inputs import SHUTTING_DOWN
from bci_rt.loop.limits import notices
from bci_rt.loop.orders import Orders
from bci_rt.model.model import Model
from bci_rt.model.provenance import Provenance
from bci_rt.service.child import REFUSED, Child
from bci_rt.service.control import Control
from bci_rt.service.logs import Events, log_to, print_events
from bci_rt.service.recorder import Recorder
from bci_rt.service.report import latest_report
from bci_rt.service.ring import Reader
from bci_rt.service.shared import Shared, latest_progress
from bci_rt.service.stalls import Watchdog
from bci_rt.settings import EffectorSettings, SafetySettings, Settings
from bci_rt.sources.channels import excluded_from
from bci_rt.sources.live import Stream
from bci_rt.storage.model_facts import with_facts
from bci_rt.storage.rescue import rescue
from bci_rt.storage.resuming import forget_old_histories
from bci_rt.storage.session import create_session, declared_origin
from bci_rt.threads import repeating

_RESTART_SECONDS = 1.0  # the least time between two starts of one process
_SILENT_SECONDS = 0.5  # beyond a tick, after which the application process's last report is out of date
_HUNG_SECONDS = 10.0  # after which it is killed and restarted
_WAITING = "waiting for the application process"
_USUAL_FEATURES = 9600
_log = structlog.get_logger()


class Supervisor:
    """The daemon. Enter it, then `serve` in the main thread. Leaving stops the effector and saves everything."""

    def __init__(
        self,
        settings: Settings,
        open_stream: Callable[[Settings], Stream],
        console: str,
        arm: bool = False,
        model: Model | None = None,
        checkpoint: Path | None = None,
        log_level: str = "info",
        participant: str | None = None,
        origin: str | None = None,
    ) -> None:
        """`console` names the module that serves the page.

        With `model`, start frozen on it. With `checkpoint`, carry that calibration on. With `origin`, take
        no source of another.
        """
        self._settings, self._open_stream, self._log_level = settings, open_stream, log_level
        self._checkpoint, self._console = checkpoint, console
        self._first, self._participant, self._origin = model, participant, origin
        if checkpoint:
            model_of_checkpoint, learning = checkpoint_model(checkpoint, settings.model)
            self._first = with_facts(model_of_checkpoint, checkpoint)
            self._settings = settings = settings.model_copy(update={"model": learning})
        excluded = []
        if self._first:
            if not {"limbs", "idle"} & settings.task.model_fields_set:
                self._settings = settings = settings.with_task(self._first.limbs, self._first.gated)
            self._first.require_task(settings.task.limbs, settings.task.gated)
            self._first.layout.require_features(settings.features)
            self._settings = settings = settings.with_safety(self._first.safety)
            excluded = excluded_from(self._first.layout, settings.source.exclude)
        self._orders = Orders(None if arm else "not armed yet", model is None, excluded, int(bool(self._first)))
        self._summary: dict[str, Any] = {"step_ms": settings.features.step_ms}  # of the model in use
        self._model: Model | None = None
        self._notices: list[str] = []
        self._size = 1.0  # of its updates, against one of 64 channels
        self.interrupted = self._learner_killed = False

    def __enter__(self) -> "Supervisor":
        with ExitStack() as stack:
            effector = self._settings.effector
            server = stack.enter_context(closing(Server(effector.keys)))
            socket = server.bind(zmq.ROUTER, effector.control, "effector.control")
            _require_a_way_to_stop(effector)
            with server.bind(zmq.PUB, effector.commands, "effector.commands"):  # fail before a session is made
                server.bind(zmq.PULL, effector.feedback, "effector.feedback").close()
            listener = stack.enter_context(_listen(self._settings.console.port))
            self.address = f"http://127.0.0.1:{listener.getsockname()[1]}/"
            self.folder = create_session(self._settings, self._checkpoint, self._participant)
            forget_old_histories(self.folder)
            shared = self._shared = Shared(
                self._settings, self.folder, self._open_stream, self._participant, self._origin
            )
            log_to(shared.logs["supervisor"], "supervisor")
            if self._first:
                shared.make_room(self._first)
                shared.loaded.put(self._first.to_bytes())
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                if signal.getsignal(number) != signal.SIG_IGN or number != signal.SIGHUP:  # honour nohup
                    stack.callback(signal.signal, number, signal.signal(number, self._interrupt))
            self._models, self._recorder, events = Reader(shared.in_use), Recorder(shared), Events(shared.logs)
            stack.enter_context(repeating(lambda: print_events(events, self._log_level), 0.1))
            stack.callback(self._finish_session)
            stack.enter_context(repeating(self._recorder.step, 0.25))
            self._control = stack.enter_context(closing(Control(socket, shared, self._orders, self.status)))
            _log.info("session started", folder=str(self.folder), control=effector.control, console=self.address)
            _log.info("limits", **self._settings.safety.model_dump(exclude_none=True))
            if self._checkpoint and self._settings.model.prior == "none":
                _log.warning(
                    'this calibration carries on with model.prior = "none"; a new one with "auto" learns faster'
                )
            self._application = Child("application", "bci_rt.service.application", shared, urgent=True)
            self._adaptation = Child("adaptation", "bci_rt.service.adaptation", shared)
            self._children = (self._application, self._adaptation, Child("console", self._console, shared, listener))
            stack.callback(self._children[-1].finish, patience=5)
            stack.callback(self._finish_learner)
            stack.callback(self._application.finish, patience=5)
            stack.callback(self._control.order, stopped=SHUTTING_DOWN)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def serve(self, until: Callable[[], bool] = lambda: False) -> None:
        """Run until a signal comes, or `until` says so."""
        silent, watchdog, shared = 0.0, Watchdog(), self._shared
        self._control.begin()
        while not self.interrupted and not until():
            started, reports = time.monotonic(), len(shared.report)
            shared.heartbeat.put(started)
            self._control.step(timeout=0.05)
            self._note_model()
            for child in self._children:
                self._keep_alive(child)
            # Only time that this loop has seen pass counts, or waking from suspend would look like a hang.
            elapsed = min(0.1, time.monotonic() - started)
            silent = silent + elapsed if len(shared.report) == reports > 0 else 0
            if silent > _HUNG_SECONDS:
                _log.error("the application process hangs, and is being killed")
                self._application.process.kill()
                silent = 0
            if watchdog.hangs(self._adaptation.process.pid, len(shared.progress), elapsed, self._size):
                _log.error("the adaptation process hangs, and is being killed")
                self._adaptation.process.kill()
                watchdog = Watchdog()

    def status(self) -> Status:
        shared, orders = self._shared, self._control.orders
        self._note_model()
        report, progress = latest_report(shared.report), latest_progress(shared.progress)
        responding = time.monotonic() - report.clock < _SILENT_SECONDS + self._settings.features.step_ms / 1000
        if not responding:
            report.hold = _WAITING
        if not report.connected:
            report.origin = declared_origin(self._settings)
        if orders.stopped is not None:
            report.status, report.reason = "stopped", orders.stopped
        elif report.status == "stopped" and report.serial < orders.serial:
            report.status, report.reason = "hold", _WAITING  # it has yet to hear of an `arm`
        elif report.status != "stopped" and not responding:
            report.status, report.reason = "hold", _WAITING
        progress.backlog_frames = len(shared.frames) - progress.next_frame
        return Status(
            **(self._summary | dict(report)),
            responding=responding,
            adapting=orders.adapting,
            excluded=orders.excluded,
            safety=self._limits(),
            notices=self._notices,
            speed_ceiling=self._settings.safety.max_speed,
            task=self._settings.task,
            phase=orders.phase,
            paused=orders.paused,
            participant=self._participant,
            provenance=self._model.provenance if self._model else None,
            session=self.folder.name,
            folder=str(self.folder),
            console=self.address,
            pids={child.name: child.process.pid for child in self._children},
            restarts={child.name: child.starts - 1 for child in self._children},
            learner=progress,
            recording=self._recorder.status(),
            requests_rejected=self._control.rejected,
        )

    def _limits(self) -> SafetySettings:
        return self._settings.safety.model_copy(update=self._control.orders.limits)

    def _note_model(self) -> None:
        if content := self._models.newest():
            self._model = Model.from_bytes(content)
            layout = self._model.layout
            self._summary = self._model.summary()
            self._summary |= {"channels": len(layout.channels), "rate": layout.rate, "step_ms": layout.features.step_ms}
            self._size = (math.prod(layout.shape) / _USUAL_FEATURES) ** 2
        if self._model:
            report = latest_report(self._shared.report)
            origin = report.origin if report.connected else None
            session = Provenance(participant=self._participant, origin=origin)
            earlier, self._notices = self._notices, notices(self._model, session, self._settings, self._limits())
            for text in self._notices:
                if text not in earlier:
                    _log.warning(text)

    def _finish_session(self) -> None:
        """If the disk has not taken everything, keep the whole session elsewhere, and fail."""
        progress = latest_progress(self._shared.progress)
        problem = progress.checkpoint_error
        if self._recorder.writing:
            raise OSError(f"The disk does not answer, so the end of {self.folder} is lost. Check the disk.")
        try:
            self._recorder.finish()
        except OSError as error:
            problem = error.strerror
        if problem:
            begun = Path(progress.rescued) if progress.rescued else None
            copy = rescue(self.folder, self._recorder.copy_to, begun)
            outcome = f"All of it is in {copy}; move that to a safe place" if copy else "No other place took it either"
            apart = f", and its last checkpoint is in {begun}" if begun and begun != copy else ""
            raise OSError(f"The session could not be finished in {self.folder}: {problem}. {outcome}{apart}.")
        if progress.abandoned or (progress.calibrated and self._learner_killed):
            raise OSError(f"The learner could not save its last work. {self.folder} has the checkpoint before, if any.")

    def _finish_learner(self) -> None:
        self._adaptation.finish(patience=120)  # an update, and then the checkpoint
        self._learner_killed = self._adaptation.process.exitcode == -signal.SIGKILL

    def _keep_alive(self, child: Child) -> None:
        code = child.process.exitcode
        if code is None or self.interrupted:
            return
        if code == REFUSED:
            refusal = self._shared.logs[child.name].latest()["event"]
            if child.starts == 1 and (child is self._application or self._orders.adapting):
                raise BadInput(refusal)
            if child is self._adaptation and self._control.orders.adapting:  # decoding can go on without it
                self._control.order(adapting=False)
        if child is self._application:  # also undoes an `arm` that came while it was down
            self._control.order(stopped="the application process was restarted")
        if time.monotonic() - child.started >= _RESTART_SECONDS:
            _log.error("restarting a process that ended", which=child.name, why=refusal if code == REFUSED else code)
            child.start()

    def _interrupt(self, *_: object) -> None:
        self.interrupted = True


def _require_a_way_to_stop(effector: EffectorSettings) -> None:
    """Connect as the console and `ctl --config` will. A daemon that they cannot stop must not run."""
    keys = client_folder(effector.keys) if effector.keys else None
    if is_reachable(effector.control, keys):
        return
    remedy = "Set effector.control to an IP address of this machine, such as tcp://127.0.0.1:5552."
    if keys:
        remedy += (
            f" If it is one, the keys of {OPERATOR} are not accepted: delete {keys} and any "
            f"{effector.keys}/authorised/{OPERATOR}.key, and run `bci-rt keys {effector.keys}`."
        )
    raise BadInput(f"The console cannot reach the daemon at {effector.control}, so its STOP would be lost. {remedy}")


def _listen(port: int) -> plain_socket.socket:
    """The supervisor holds the console's port, so that it stays the same if that process is restarted."""
    try:
        return plain_socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise BadInput(
            f"The console cannot listen on port {port}: {os.strerror(error.errno or 0)}. "
            "Stop whatever uses it, or change console.port (0 picks a free one)."
        ) from None
