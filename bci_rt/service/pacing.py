"""Publishing a replay's commands by the clock. They can move an effector, so the daemon's rules hold."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace

import zmq

from bci_rt.decoding.pipeline import Tick
from bci_rt.decoding.safety import Safety
from bci_rt.effector import wire
from bci_rt.effector.messages import Request, parse
from bci_rt.effector.publisher import Publisher
from bci_rt.effector.sockets import Server, free_endpoints
from bci_rt.effector.status import Status
from bci_rt.errors import BadInput
from bci_rt.loop.logger import LIBRARY
from bci_rt.loop.orders import Orders
from bci_rt.loop.requests import Operator
from bci_rt.model.model import Model
from bci_rt.model.values import Command
from bci_rt.offline.replay import Watcher
from bci_rt.service.stalls import STALLED, Pulse
from bci_rt.settings import SafetySettings, Settings

_POLL_SECONDS = 0.05


@contextmanager
def paced_publisher(settings: Settings, model: Model, speed: float, tell: Callable[[str], None]) -> Iterator[Watcher]:
    """Publish each command at `speed` times real time. Time lost to an update is not made up in a burst."""
    with closing(Server(settings.effector.keys)) as server:
        yield _Pacer(server, settings, model, speed, tell).publish


class _Pacer:
    def __init__(self, server: Server, settings: Settings, model: Model, speed: float, tell: Callable[[str], None]):
        self._settings, self._step = settings, model.layout.step / speed
        self._session = f"replay-{time.time_ns()}"
        self._publisher = Publisher(server, settings, self._session, model.limbs)
        try:
            self._control = server.bind(zmq.REP, settings.effector.control, "effector.control")
        except BadInput:
            (spare,) = free_endpoints(1)
            self._control = server.bind(zmq.REP, spare, "effector.control")
            tell(f"{settings.effector.control} is taken. To stop this replay: bci-rt ctl stop --endpoint {spare}")
        # Each delta passes through once more, unscaled, so that the speed limit holds by the clock.
        limit_only = SafetySettings(max_speed=settings.safety.max_speed).model_copy(update={"gain": 1 / self._step})
        self._safety = Safety(limit_only, model.limbs, self._step)
        self._operator = Operator(settings, Orders(stopped=None, adapting=False), self._obey, LIBRARY)
        self._operator.order()
        self._model, self._due, self._pulse = model, time.monotonic(), Pulse()
        self._switches = dict.fromkeys(model.switches, False)  # as last published: a stop keeps them
        self._may_pause = True  # to start up, or to learn a block

    def publish(self, tick: Tick, *_: object) -> None:
        late = self._pulse.missed()
        if late and not self._may_pause:
            self._stop_for_stall()
        self._due = max(self._due + self._step, time.monotonic())
        while True:
            asked = self._control.poll(int(1000 * min(_POLL_SECONDS, max(0.0, self._due - time.monotonic()))))
            if self._pulse.missed():
                late = True
                self._stop_for_stall()
            if asked:
                self._answer(tick.command, late)
            if self._due - time.monotonic() < 0.001:
                break
        time.sleep(max(0.0, self._due - time.monotonic()))  # a poll counts whole milliseconds
        self._may_pause = tick.command.adapting
        self._publisher.send(self._limited(tick.command), math.ceil(round(1000 * self._step, 6)))

    def _stop_for_stall(self) -> None:
        self._operator.order(stopped=self._operator.orders.stopped or STALLED)

    def _obey(self, orders: Orders, _: bytes | None) -> None:
        if orders.stopped:
            self._safety.stop(orders.stopped)
        else:
            self._safety.arm()

    def _limited(self, command: Command) -> Command:
        status, reason, delta = self._safety.apply(command.delta, command.reason or None)
        if status == "active":
            self._switches = command.switches
        return replace(command, status=status, reason=reason, delta=delta, switches=self._switches)

    def _answer(self, command: Command, late: bool) -> None:
        try:
            request = parse(Request, wire.decode(self._control.recv_multipart()))
            if request.op not in ("status", "arm", "stop"):
                raise BadInput("This is a replay, which takes only status, arm and stop.")
            if request.op == "arm" and late:
                raise BadInput("This arm waited too long, and has expired. Arm again.")
        except (wire.Malformed, BadInput) as error:
            self._control.send(wire.encode({"ok": False, "error": str(error)}))
            return
        self._operator.handle(request, lambda: self._model)
        shown = self._limited(command)
        status = Status(
            status=shown.status,
            reason=shown.reason,
            hold=command.reason or None,
            origin="replay",
            seq=shown.seq,
            model=shown.model,
            switches=shown.switches,
            responding=True,
            adapting=shown.adapting,
            safety=self._settings.safety,
            session=self._session,
        )
        self._control.send(wire.encode({"ok": True, **status.model_dump()}))
