"""The supervisor: owns the shared memory, restarts either process, records, and answers control requests."""

import os
import signal
import socket as plain_socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import structlog
import zmq

from bci_rt.decoding.checkpoint import checkpoint_model
from bci_rt.decoding.model import Model
from bci_rt.effector.sockets import Server
from bci_rt.errors import BadInput
from bci_rt.service.child import REFUSED, Child
from bci_rt.service.control import Control
from bci_rt.service.logs import Events, log_to, print_events
from bci_rt.service.recorder import Recorder
from bci_rt.service.ring import Reader
from bci_rt.service.session import create_session
from bci_rt.service.shared import Orders, Shared
from bci_rt.settings import Settings
from bci_rt.sources.channels import excluded_from
from bci_rt.sources.live import Stream

_RESTART_SECONDS = 1.0  # the least time between two starts of one process
_SILENT_SECONDS = 0.5  # beyond a tick, after which the application process's last report is out of date
_HUNG_SECONDS = 10.0  # after which it is killed and restarted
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
    ) -> None:
        """`console` names the module that serves the page.

        With `model`, start frozen on it. With `checkpoint`, carry that calibration on.
        """
        self._settings, self._open_stream, self._log_level = settings, open_stream, log_level
        self._checkpoint, self._console = checkpoint, console
        self._first = model
        if checkpoint:
            self._first, learning = checkpoint_model(checkpoint, settings.model)
            self._settings = settings = settings.model_copy(update={"model": learning})
        excluded = []
        if self._first:
            if not {"limbs", "idle"} & settings.task.model_fields_set:
                self._settings = settings = settings.with_task(self._first.limbs, self._first.gated)
            self._first.require_task(settings.task.limbs, settings.task.gated)
            self._first.layout.require_features(settings.features)
            excluded = excluded_from(self._first.layout, settings.source.exclude)
        self._orders = Orders(None if arm else "not armed yet", model is None, excluded, int(bool(self._first)))
        self._summary: dict[str, Any] = {}
        self.interrupted = False

    def __enter__(self) -> "Supervisor":
        with ExitStack() as stack:
            effector = self._settings.effector
            server = stack.enter_context(closing(Server(effector.keys)))
            socket = server.bind(zmq.ROUTER, effector.control, "effector.control")
            with server.bind(zmq.PUB, effector.commands, "effector.commands"):  # fail before a session is made
                server.bind(zmq.PULL, effector.feedback, "effector.feedback").close()
            listener = stack.enter_context(_listen(self._settings.console.port))
            self.address = f"http://127.0.0.1:{listener.getsockname()[1]}/"
            self.folder = create_session(self._settings, self._checkpoint)
            shared = self._shared = Shared(self._settings, self.folder, self._open_stream)
            log_to(shared.logs["supervisor"], "supervisor")
            if self._first:
                shared.make_room(self._first)
                shared.loaded.put(self._first.to_bytes())
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                if signal.getsignal(number) != signal.SIG_IGN or number != signal.SIGHUP:  # honour nohup
                    stack.callback(signal.signal, number, signal.signal(number, self._interrupt))
            self._models, self._recorder, events = Reader(shared.in_use), Recorder(shared), Events(shared.logs)
            stack.enter_context(_repeating(lambda: print_events(events, self._log_level), 0.1))
            stack.enter_context(_repeating(self._recorder.step, 0.25))
            self._control = stack.enter_context(closing(Control(socket, shared, self._orders, self.status)))
            _log.info("session started", folder=str(self.folder), control=effector.control, console=self.address)
            if self._checkpoint and self._settings.model.prior == "none":
                _log.warning(
                    'this calibration carries on with model.prior = "none"; a new one with "auto" learns faster'
                )
            self._application = Child("application", "bci_rt.service.application", shared, urgent=True)
            self._adaptation = Child("adaptation", "bci_rt.service.adaptation", shared)
            self._children = (self._application, self._adaptation, Child("console", self._console, shared, listener))
            stack.callback(self._children[-1].finish, patience=5)
            stack.callback(self._adaptation.finish, patience=120)  # an update, and then the checkpoint
            stack.callback(self._application.finish, patience=5)
            stack.callback(self._control.order, stopped="the daemon is shutting down")
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def serve(self, until: Callable[[], bool] = lambda: False) -> None:
        """Run until a signal comes, or `until` says so."""
        silent = 0.0
        while not self.interrupted and not until():
            started, reports = time.monotonic(), len(self._shared.report)
            self._shared.heartbeat.put(started)
            self._control.step(timeout=0.05)
            for child in self._children:
                self._keep_alive(child)
            # Only time that this loop has seen pass counts, or waking from suspend would look like a hang.
            silent = silent + min(0.1, time.monotonic() - started) if len(self._shared.report) == reports > 0 else 0
            if silent > _HUNG_SECONDS:
                _log.error("the application process hangs, and is being killed")
                self._application.process.kill()
                silent = 0

    def status(self) -> dict[str, Any]:
        shared, orders = self._shared, self._control.orders
        if content := self._models.newest():
            model = Model.from_bytes(content)
            self._summary = model.summary() | {"channels": len(model.layout.channels), "rate": model.layout.rate}
        report = shared.report.latest() or {"clock": 0, "serial": 0, "loaded": 0, "model": 0}
        clock, serial, _ = (report.pop(key) for key in ("clock", "serial", "loaded"))
        responding = time.monotonic() - clock < _SILENT_SECONDS + self._settings.features.step_ms / 1000
        if orders.stopped is not None:
            report |= {"status": "stopped", "reason": orders.stopped}
        elif not responding or (serial < orders.serial and report["status"] == "stopped"):
            report |= {"status": "hold", "reason": "waiting for the application process"}
        progress = shared.progress.latest() or {}
        progress["backlog_frames"] = len(shared.frames) - progress.pop("next_frame", 0)
        return self._summary | report | {
            "responding": responding,
            "adapting": orders.adapting,
            "excluded": orders.excluded,
            "session": self.folder.name,
            "folder": str(self.folder),
            "console": self.address,
            "pids": {child.name: child.process.pid for child in self._children},
            "restarts": {child.name: child.starts - 1 for child in self._children},
            "learner": progress,
            "recording": self._recorder.status(),
            "requests_rejected": self._control.rejected,
        }  # fmt: skip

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


def _listen(port: int) -> plain_socket.socket:
    """The supervisor holds the console's port, so that it stays the same if that process is restarted."""
    try:
        return plain_socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise BadInput(
            f"The console cannot listen on port {port}: {os.strerror(error.errno or 0)}. "
            "Stop whatever uses it, or change console.port (0 picks a free one)."
        ) from None


@contextmanager
def _repeating(work: Callable[[], None], interval: float) -> Iterator[None]:
    """Do something in a thread every `interval` seconds, and once more at the end."""
    done = threading.Event()

    def loop() -> None:
        while not done.wait(interval):
            work()
        work()

    thread = threading.Thread(target=loop, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(timeout=10)  # a dead disk or terminal must not keep the daemon alive
