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
from bci_rt.loop.orders import Orders
from bci_rt.loop.requests import Operator
from bci_rt.model.model import Model
from bci_rt.service.model_files import ModelFiles
from bci_rt.service.shared import Shared, latest_progress, scale_in_force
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
    """Brings requests to the core's `Operator`, from a ROUTER socket, which can serve many REQ clients at once."""

    def __init__(self, socket: zmq.Socket, shared: Shared, orders: Orders, status: Callable[[], Status]):
        self._socket, self._shared, self._status = socket, shared, status
        self._disk, self._files = ThreadPoolExecutor(1), ModelFiles(shared.folder)
        self._waiting: list[_Waiting] = []
        self.operator, self.rejected = Operator(shared.settings, orders, self._publish, _log), 0
        self._pulse, self._no_arm_until = Pulse(), 0.0
        self.operator.order()

    @property
    def orders(self) -> Orders:
        return self.operator.orders

    def begin(self) -> None:
        """Start to watch for stalls: from here on, `step` is called many times a second."""
        self._pulse = Pulse()

    def step(self, timeout: float) -> None:
        self._socket.poll(5 if self._waiting else round(1000 * timeout))
        if self._pulse.missed():
            self._no_arm_until = time.monotonic() + STALL_SECONDS
            self.operator.order(stopped=self.orders.stopped or STALLED)
        # Of an arm and a stop that have waited together, nobody knows which came first. The stop wins.
        for waiting, request in sorted(self._receive(), key=lambda each: each[1].op == "stop"):
            self._take(waiting, request)
        if self._waiting:
            confirmed = (self._shared.report.latest() or {}).get("serial", 0)
            self._waiting = [waiting for waiting in self._waiting if not self._settle(waiting, confirmed)]

    def close(self) -> None:
        self._disk.shutdown()

    def _publish(self, orders: Orders, model: bytes | None) -> None:
        if model:
            self._shared.loaded.put(model)
        self._shared.orders.put(asdict(orders))

    def _in_use(self) -> Model:
        if not (content := self._shared.in_use.latest()):
            raise BadInput("No source has been connected yet. Start it, or start the daemon with --model.")
        model = Model.from_bytes(content)
        return replace(model, band_scale=scale_in_force(self._shared.band_scale, model))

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
                self._reply(waiting, {"ok": True, **self._in_use().description()})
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
        if request.op == "arm" and time.monotonic() < self._no_arm_until:
            raise BadInput("The daemon has just stalled, so this arm may be old, and has expired. Arm again.")
        self.operator.handle(request, self._in_use)
        match request:
            case Request(op="save", path=str(path)):
                waiting.work = self._disk.submit(self.operator.save, self._in_use(), path)
            case Request(op="load", path=str(path)):
                waiting.work, waiting.path = self._disk.submit(self._read, path, self._in_use()), path
            case Request(op="rewind"):
                if any(other.rewind for other in self._waiting):
                    raise BadInput("Another rewind is under way. Wait for it to end.")
                self._in_use()
                waiting.rewind, waiting.deadline = self.orders.serial + 1, time.monotonic() + REWIND_SECONDS
                self.operator.order(rewind=[waiting.rewind, request.version])
            case _ if request.op not in ("status", "note"):
                self._await_effect(waiting)

    def _read(self, path: str, in_use: Model) -> Model:
        model = self.operator.read(path, in_use, self._files.of_version)
        self._files.note_loaded(model)
        return model

    def _await_effect(self, waiting: _Waiting) -> None:
        waiting.serial, waiting.deadline = self.orders.serial, time.monotonic() + _CONFIRM_SECONDS

    def _settle(self, waiting: _Waiting, confirmed: int) -> bool:
        """Reply if the request is done, and say whether it was."""
        try:
            if waiting.work and not self._finish_work(waiting):
                return False
            if waiting.rewind and not self._finish_rewind(waiting):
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
            self.operator.loaded(model, waiting.path)
            self._await_effect(waiting)
        return True

    def _finish_rewind(self, waiting: _Waiting) -> bool:
        progress, (_, version) = latest_progress(self._shared.progress), self.orders.rewind or (0, 0)
        done = progress.rewind == waiting.rewind
        if not done and time.monotonic() < waiting.deadline:
            return False
        if not done or progress.rewind_error:
            self.operator.order(rewind=None)
            raise BadInput(progress.rewind_error if done else "The learner does not answer. See the daemon's log.")
        waiting.rewind = 0
        self.operator.rewound(version, self._shared.learned.get(progress.rewound_to) or self._shared.learned.latest())
        self._await_effect(waiting)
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
