"""Answering control requests. None waits for another: a slow `save` cannot hold up a `stop`."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

import structlog
import zmq

from bci_rt.effector import wire
from bci_rt.effector.control import REWIND_SECONDS
from bci_rt.effector.messages import Request, parse
from bci_rt.effector.status import Status
from bci_rt.errors import BadInput
from bci_rt.loop import requests
from bci_rt.loop.limits import limits_after_loading
from bci_rt.loop.orders import Orders
from bci_rt.recordings.readers.session_marks import NOTE, ORDER
from bci_rt.service.model_files import ModelFiles
from bci_rt.service.report import latest_report
from bci_rt.service.shared import Shared, latest_progress
from bci_rt.service.stalls import STALL_SECONDS, STALLED, Pulse

MAX_WAITING = 100  # requests that are being answered; beyond it, only `stop` is taken
_MOST_PER_STEP = 16  # requests. Clients take turns, so a flood from one keeps no other's stop waiting
_CONFIRM_SECONDS = 0.5  # how long a reply waits for a command that shows the order's effect
_log = structlog.get_logger()


@dataclass
class _Waiting:
    envelope: list[bytes]
    work: Future[Any] | None = None  # on the disk, in a thread
    path: str = ""
    rewind: int = 0  # in the adaptation process
    serial: int = 0
    deadline: float = 0.0


class Control:
    """Owns the orders. The socket is a ROUTER, which to a REQ client is a REP that can serve many at once."""

    def __init__(self, socket: zmq.Socket, shared: Shared, orders: Orders, status: Callable[[], Status]):
        self._socket, self._shared, self._status = socket, shared, status
        self._disk, self._files = ThreadPoolExecutor(1), ModelFiles(shared)
        self._waiting: list[_Waiting] = []
        self.orders, self.rejected = orders, 0
        self._pulse, self._no_arm_until = Pulse(), 0.0
        self.order()

    def begin(self) -> None:
        """Start to watch for stalls: from here on, `step` is called many times a second."""
        self._pulse = Pulse()

    def order(self, **changes: Any) -> None:
        self.orders = replace(self.orders, serial=self.orders.serial + 1, **changes)
        self._shared.orders.put(asdict(self.orders))

    def step(self, timeout: float) -> None:
        self._socket.poll(5 if self._waiting else round(1000 * timeout))
        if self._pulse.missed():
            self._no_arm_until = time.monotonic() + STALL_SECONDS
            self.order(stopped=self.orders.stopped or STALLED)
        # Of an arm and a stop that have waited together, nobody knows which came first. The stop wins.
        for waiting, request in sorted(self._receive(), key=lambda each: each[1].op == "stop"):
            self._take(waiting, request)
        if self._waiting:
            confirmed = latest_report(self._shared.report).serial
            self._waiting = [waiting for waiting in self._waiting if not self._settle(waiting, confirmed)]

    def close(self) -> None:
        self._disk.shutdown()

    def _receive(self) -> Iterator[tuple[_Waiting, Request]]:
        """Yield the requests that have come, and refuse those that are malformed."""
        for _ in range(_MOST_PER_STEP):
            if not self._socket.poll(0):
                return
            frames = self._socket.recv_multipart()
            body = 2 + frames[1:].index(b"") if b"" in frames[1:] else 1
            waiting = _Waiting(frames[:body])
            try:
                yield waiting, parse(Request, wire.decode(frames[body:]))
            except wire.Malformed as error:
                self._refuse(waiting, error)

    def _take(self, waiting: _Waiting, request: Request) -> None:
        try:
            if len(self._waiting) >= MAX_WAITING and request.op != "stop":
                raise wire.Malformed("too many requests are waiting")
            if request.op == "describe":
                self._reply(waiting, {"ok": True, **self._files.in_use().description()})
                return
            self._begin(waiting, request)
        except (wire.Malformed, BadInput) as error:
            self._refuse(waiting, error)
            return
        if len(self._waiting) < MAX_WAITING:
            self._waiting.append(waiting)
        else:
            self._reply(waiting, {"ok": True, **self._status().model_dump()})

    def _begin(self, waiting: _Waiting, request: Request) -> None:
        match request.op:
            case "save" | "load":
                if not request.path:
                    raise BadInput(f"{request.op} needs a path.")
                work = self._files.save if request.op == "save" else self._files.read
                waiting.work, waiting.path = self._disk.submit(work, request.path), request.path
            case "rewind":
                self._begin_rewind(waiting, request.version)
            case "note":
                if not (request.text.strip() or request.bad_seconds):
                    raise BadInput("A note needs some text.")
                stretch = {"bad_seconds": request.bad_seconds} if request.bad_seconds else {}
                _log.info(NOTE, text=request.text or "marked by the operator", **stretch)
            case "status":
                pass
            case _:
                self._change(waiting, request.op, **self._changes(request))

    def _changes(self, request: Request) -> dict[str, Any]:
        match request.op:
            case "arm":
                if time.monotonic() < self._no_arm_until:
                    raise BadInput("The daemon has just stalled, so this arm may be old, and has expired. Arm again.")
                return {"stopped": None, "arms": self.orders.arms + 1}
            case "stop":
                return {"stopped": "stopped by the operator"}
            case "adapt":
                return {"adapting": requests.switched(request)}
            case "pause":
                return {"paused": requests.switched(request)}
            case "phase":
                return requests.phase_changes(request)
            case "limit":
                return {"limits": requests.limits(request, self.orders, self._shared.settings)}
        return {"excluded": requests.exclusions(request, self.orders, self._files.in_use().layout.channels)}

    def _begin_rewind(self, waiting: _Waiting, version: int | None) -> None:
        if version is None:
            raise BadInput("rewind needs the version of a model.")
        if any(other.rewind for other in self._waiting):
            raise BadInput("Another rewind is under way. Wait for it to end.")
        self._files.in_use()
        waiting.rewind, waiting.deadline = self.orders.serial + 1, time.monotonic() + REWIND_SECONDS
        self.order(rewind=[waiting.rewind, version])

    def _change(self, waiting: _Waiting, op: str, details: dict[str, Any] | None = None, **changes: Any) -> None:
        if any(getattr(self.orders, name) != value for name, value in changes.items()):
            self.order(**changes)
            _log.info(ORDER, op=op, **(details or changes))
        waiting.serial, waiting.deadline = self.orders.serial, time.monotonic() + _CONFIRM_SECONDS

    def _settle(self, waiting: _Waiting, confirmed: int) -> bool:
        """Reply if the request is done, and say whether it was."""
        try:
            if (waiting.work and not self._finish_work(waiting)) or (
                waiting.rewind and not self._finish_rewind(waiting)
            ):
                return False
        except Exception as error:  # whatever a file does to the reader, the daemon goes on
            self._refuse(waiting, error)
            return True
        if confirmed < waiting.serial and time.monotonic() < waiting.deadline:
            return False
        self._reply(waiting, {"ok": True, **self._status().model_dump()})
        return True

    def _finish_work(self, waiting: _Waiting) -> bool:
        assert waiting.work is not None
        if not waiting.work.done():
            return False
        model, waiting.work = waiting.work.result(), None
        if model:
            in_force = self._shared.settings.safety.model_copy(update=self.orders.limits)
            limits = limits_after_loading(model, self._shared.settings, in_force)
            self._shared.loaded.put(model.to_bytes())
            # Learning goes off, or its next model would undo the load.
            changes = {"loaded": len(self._shared.loaded), "adapting": False, "limits": limits}
            self._change(waiting, "load", {"path": waiting.path, "limits": limits}, **changes)
        else:
            _log.info(ORDER, op="save", path=waiting.path)
        return True

    def _finish_rewind(self, waiting: _Waiting) -> bool:
        """The model goes the way of one that is loaded, so that it takes over with learning off too."""
        progress, (_, version) = latest_progress(self._shared.progress), self.orders.rewind or (0, 0)
        done = progress.rewind == waiting.rewind
        if not done and time.monotonic() < waiting.deadline:
            return False
        if not done or progress.rewind_error:
            self.order(rewind=None)
            raise BadInput(progress.rewind_error if done else "The learner does not answer. See the daemon's log.")
        waiting.rewind = 0
        self._shared.loaded.put(self._shared.learned.get(progress.rewound_to) or self._shared.learned.latest())
        self._change(waiting, "rewind", {"version": version}, loaded=len(self._shared.loaded))
        if progress.checkpoint_error:
            raise BadInput(
                f"The learner is back at model {version}, but that is not on the disk: {progress.checkpoint_error}. "
                "Make room before ending the session."
            )
        return True

    def _refuse(self, waiting: _Waiting, error: Exception) -> None:
        if isinstance(error, wire.Malformed):
            self.rejected += 1
        self._reply(waiting, {"ok": False, "error": str(error)})

    def _reply(self, waiting: _Waiting, fields: dict[str, Any]) -> None:
        with suppress(zmq.Again):
            self._socket.send_multipart([*waiting.envelope, wire.encode(fields)], zmq.NOBLOCK)
