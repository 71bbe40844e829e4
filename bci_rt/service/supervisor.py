"""The supervisor: owns the shared memory, restarts either process, records, and answers control requests."""

import math
import os
import signal
import socket as plain_socket
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

import structlog
import zmq

from bci_rt.effector.control import is_reachable
from bci_rt.effector.keys import OPERATOR, operator_keys
from bci_rt.effector.sockets import Server
from bci_rt.effector.status import Status
from bci_rt.errors import BadInput
from bci_rt.loop.inputs import SHUTTING_DOWN
from bci_rt.loop.start import Start
from bci_rt.loop.status import status_of
from bci_rt.model.model import Model
from bci_rt.model.provenance import Provenance
from bci_rt.service.child import REFUSED, Child
from bci_rt.service.control import Control
from bci_rt.service.logs import Events, log_to, print_events
from bci_rt.service.recorder import Recorder
from bci_rt.service.ring import Reader
from bci_rt.service.shared import Shared, latest_progress, latest_report
from bci_rt.service.stalls import Watchdog
from bci_rt.settings import EffectorSettings, Settings
from bci_rt.sources.live import Stream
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
        start: Start,
        open_stream: Callable[[Settings, str], Stream],
        console: str,
        log_level: str = "info",
        participant: str | None = None,
        origin: str | None = None,
    ) -> None:
        """`console` names the module that serves the page. With `origin`, it takes no source of another."""
        self._start, self._settings = start, start.settings
        self._open_stream, self._console, self._log_level = open_stream, console, log_level
        self._participant, self._origin = participant, origin
        self._model: Model | None = None  # in use
        self._notices: list[str] = []  # that have been logged
        self.interrupted = False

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
            self.folder = create_session(self._settings, self._start.checkpoint, self._participant)
            forget_old_histories(self.folder)
            shared = Shared(self._settings, self.folder, self._open_stream, self._participant, self._origin)
            self._shared = shared
            log_to(shared.logs["supervisor"], "supervisor")
            if self._start.model:
                shared.make_room(self._start.model)
                shared.loaded.put(self._start.model.to_bytes())
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                if signal.getsignal(number) != signal.SIG_IGN or number != signal.SIGHUP:  # honour nohup
                    stack.callback(signal.signal, number, signal.signal(number, self._interrupt))
            self._models, self._recorder, events = Reader(shared.in_use), Recorder(shared), Events(shared.logs)
            stack.enter_context(repeating(lambda: print_events(events, self._log_level), 0.1))
            stack.callback(self._finish_session)
            stack.enter_context(repeating(self._recorder.step, 0.25))
            self._control = stack.enter_context(closing(Control(socket, shared, self._start.orders, self.status)))
            _log.info("session started", folder=str(self.folder), control=effector.control, console=self.address)
            _log.info("limits", **self._settings.safety.model_dump(exclude_none=True))
            if self._start.checkpoint and self._settings.model.prior == "none":
                _log.warning(
                    'this calibration carries on with model.prior = "none"; a new one with "auto" learns faster'
                )
            self._application = Child("application", "bci_rt.service.application", shared, urgent=True)
            self._adaptation = Child("adaptation", "bci_rt.service.adaptation", shared)
            self._children = (self._application, self._adaptation, Child("console", self._console, shared, listener))
            stack.callback(self._children[-1].finish, patience=5)
            stack.callback(self._adaptation.finish, patience=120)  # an update, and then the checkpoint
            stack.callback(self._application.finish, patience=5)
            stack.callback(self._control.operator.order, stopped=SHUTTING_DOWN)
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
            self._log_notices()
            for child in self._children:
                self._keep_alive(child)
            # Only time that this loop has seen pass counts, or waking from suspend would look like a hang.
            elapsed = min(0.1, time.monotonic() - started)
            silent = silent + elapsed if len(shared.report) == reports > 0 else 0
            if silent > _HUNG_SECONDS:
                _log.error("the application process hangs, and is being killed")
                self._application.process.kill()
                silent = 0
            size = (math.prod(self._model.layout.shape) / _USUAL_FEATURES) ** 2 if self._model else 1.0
            if watchdog.hangs(self._adaptation.process.pid, len(shared.progress), elapsed, size):
                _log.error("the adaptation process hangs, and is being killed")
                self._adaptation.process.kill()
                watchdog = Watchdog()

    def status(self) -> Status:
        shared, orders = self._shared, self._control.orders
        if content := self._models.newest():
            self._model = Model.from_bytes(content)
        report, progress = latest_report(shared.report), latest_progress(shared.progress)
        responding = time.monotonic() - report.clock < _SILENT_SECONDS + self._settings.features.step_ms / 1000
        session = Provenance(participant=self._participant, origin=report.origin if report.connected else None)
        if not responding:
            report.hold = _WAITING
        if not report.connected:
            report.origin = declared_origin(self._settings)
        unaware_of_arm = report.status == "stopped" and report.serial < orders.serial
        if unaware_of_arm or (report.status != "stopped" and not responding):
            report.status, report.reason = "hold", _WAITING
        progress.backlog_frames = len(shared.frames) - progress.next_frame
        return status_of(
            self._settings,
            orders,
            self._model,
            session,
            report,
            progress,
            resumed=self._start.checkpoint is not None,
            responding=responding,
            session=self.folder.name,
            folder=str(self.folder),
            console=self.address,
            pids={child.name: child.process.pid for child in self._children},
            restarts={child.name: child.starts - 1 for child in self._children},
            recording=self._recorder.status(),
            requests_rejected=self._control.rejected,
        )

    def _log_notices(self) -> None:
        earlier, self._notices = self._notices, self.status().notices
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
        if progress.abandoned or (progress.calibrated and self._adaptation.process.exitcode == -signal.SIGKILL):
            raise OSError(f"The learner could not save its last work. {self.folder} has the checkpoint before, if any.")

    def _keep_alive(self, child: Child) -> None:
        code = child.process.exitcode
        if code is None or self.interrupted:
            return
        if code == REFUSED:
            refusal = self._shared.logs[child.name].latest()["event"]
            if child.starts == 1 and (child is self._application or self._start.orders.adapting):
                raise BadInput(refusal)
            if child is self._adaptation and self._control.orders.adapting:  # decoding can go on without it
                self._control.operator.order(adapting=False)
        if child is self._application:  # also undoes an `arm` that came while it was down
            self._control.operator.order(stopped="the application process was restarted")
        if time.monotonic() - child.started >= _RESTART_SECONDS:
            _log.error("restarting a process that ended", which=child.name, why=refusal if code == REFUSED else code)
            child.start()

    def _interrupt(self, *_: object) -> None:
        self.interrupted = True


def _require_a_way_to_stop(effector: EffectorSettings) -> None:
    """Connect as the console and `ctl --config` will. A daemon that they cannot stop must not run."""
    keys = operator_keys(effector.keys)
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
