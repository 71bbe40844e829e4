"""Answering control requests. None waits for another: a slow `save` cannot hold up a `stop`."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import structlog
import zmq

from bci_rt.decoding.model import Model
from bci_rt.effector import wire
from bci_rt.effector.messages import Request, parse
from bci_rt.effector.status import Status
from bci_rt.errors import BadInput
from bci_rt.files import atomic_write, require_new
from bci_rt.service.report import latest_report
from bci_rt.service.shared import Orders, Shared
from bci_rt.service.stalls import STALL_SECONDS, STALLED, Pulse
from bci_rt.sources.channels import find
from bci_rt.storage.session import MODELS

MAX_WAITING = 100  # requests that are being answered; beyond it, only `stop` is taken
_CONFIRM_SECONDS = 0.5  # how long a reply waits for a command that shows the order's effect
_log = structlog.get_logger()


@dataclass
class _Waiting:
    envelope: list[bytes]
    work: Future[Any] | None = None  # on the disk, in a thread
    serial: int = 0
    deadline: float = 0.0


class Control:
    """Owns the orders. The socket is a ROUTER, which to a REQ client is a REP that can serve many at once."""

    def __init__(self, socket: zmq.Socket, shared: Shared, orders: Orders, status: Callable[[], Status]):
        self._socket, self._shared, self._status = socket, shared, status
        self._disk = ThreadPoolExecutor(1)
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
        asked = self._socket.poll(5 if self._waiting else round(1000 * timeout))
        if self._pulse.missed():
            self._no_arm_until = time.monotonic() + STALL_SECONDS
            self.order(stopped=self.orders.stopped or STALLED)
        if asked:
            frames = self._socket.recv_multipart()
            body = 2 + frames[1:].index(b"") if b"" in frames[1:] else 1
            self._take(_Waiting(frames[:body]), frames[body:])
        if self._waiting:
            confirmed = latest_report(self._shared.report).serial
            self._waiting = [waiting for waiting in self._waiting if not self._settle(waiting, confirmed)]

    def close(self) -> None:
        self._disk.shutdown()

    def _take(self, waiting: _Waiting, message: list[bytes]) -> None:
        try:
            request = parse(Request, wire.decode(message))
            if len(self._waiting) >= MAX_WAITING and request.op != "stop":
                raise wire.Malformed("too many requests are waiting")
            if request.op in ("save", "load"):
                if not request.path:
                    raise BadInput(f"{request.op} needs a path.")
                waiting.work = self._disk.submit(self._save if request.op == "save" else self._read, request.path)
            elif request.op == "describe":
                self._reply(waiting, {"ok": True, **self._model_in_use().description()})
                return
            elif request.op != "status":
                self._change(waiting, **self._changes(request))
        except (wire.Malformed, BadInput) as error:
            self.rejected += isinstance(error, wire.Malformed)
            self._reply(waiting, {"ok": False, "error": str(error)})
            return
        if len(self._waiting) < MAX_WAITING:
            self._waiting.append(waiting)
        else:
            self._reply(waiting, {"ok": True, **self._status().model_dump()})

    def _changes(self, request: Request) -> dict[str, Any]:
        match request.op:
            case "arm":
                if time.monotonic() < self._no_arm_until:
                    raise BadInput("The daemon has just stalled, so this arm may be old, and has expired. Arm again.")
                return {"stopped": None, "arms": self.orders.arms + 1}
            case "stop":
                return {"stopped": "stopped by the operator"}
            case "adapt":
                if request.on is None:
                    raise BadInput("adapt needs on = true or false.")
                return {"adapting": request.on}
        labels = self._model_in_use().layout.channels
        named = {labels[index] for index in find(request.channels, labels, request.op)}
        before = set(self.orders.excluded)
        after = before | named if request.op == "exclude" else before - named
        if after >= set(labels):
            raise BadInput("That would leave no channel. To halt the effector, use stop.")
        return {"excluded": sorted(after)}

    def _change(self, waiting: _Waiting, **changes: Any) -> None:
        if any(getattr(self.orders, name) != value for name, value in changes.items()):
            self.order(**changes)
            _log.info("order from the operator", **changes)
        waiting.serial, waiting.deadline = self.orders.serial, time.monotonic() + _CONFIRM_SECONDS

    def _settle(self, waiting: _Waiting, confirmed: int) -> bool:
        """Reply if the request is done, and say whether it was."""
        if waiting.work:
            if not waiting.work.done():
                return False
            try:
                content = waiting.work.result()
            except Exception as error:  # whatever a file does to the reader, the daemon goes on
                self._reply(waiting, {"ok": False, "error": str(error)})
                return True
            waiting.work = None
            if content:  # learning goes off, or its next model would undo the load
                self._shared.loaded.put(content)
                self._change(waiting, loaded=len(self._shared.loaded), adapting=False)
        if confirmed < waiting.serial and time.monotonic() < waiting.deadline:
            return False
        self._reply(waiting, {"ok": True, **self._status().model_dump()})
        return True

    def _reply(self, waiting: _Waiting, fields: dict[str, Any]) -> None:
        with suppress(zmq.Again):
            self._socket.send_multipart([*waiting.envelope, wire.encode(fields)], zmq.NOBLOCK)

    def _model_in_use(self) -> Model:
        if not (content := self._shared.in_use.latest()):
            raise BadInput("No source has been connected yet. Start it, or start the daemon with --model.")
        return Model.from_bytes(content)

    def _save(self, path: str) -> None:
        model = self._model_in_use()
        if not model.version:
            raise BadInput("Nothing has been learned yet, so there is no model to save. Calibrate first.")
        require_new(Path(path))
        with atomic_write(Path(path)) as file:
            file.write(model.to_bytes())

    def _read(self, path: str) -> bytes:
        """Read a model from a file, or by its version from this session, and check that it can take over."""
        if path.isdecimal():
            found = sorted((self._shared.folder / MODELS).glob(f"model-{int(path):05d}-*.npz"))
            if len(found) != 1:
                raise BadInput(f"This session has {len(found)} models of version {path}. Give a file instead.")
            path = str(found[0])
        model, present = Model.load(path), self._model_in_use()
        model.require_task(present.limbs, present.gated)
        if model.layout != present.layout:
            differing = [name for name, value in model.layout if value != getattr(present.layout, name)]
            raise BadInput(
                f"{path} differs from this session in its {' and '.join(differing)}. "
                "To use it, restart the daemon with --model."
            )
        return model.to_bytes()
