"""Publishing a replay's commands by the clock. They can move an effector, so the daemon's rules hold."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace

import zmq

from bci_rt.decoding.pipeline import Tick
from bci_rt.effector import wire
from bci_rt.effector.messages import Request, parse
from bci_rt.effector.publisher import Publisher
from bci_rt.effector.sockets import Server, free_endpoints
from bci_rt.effector.status import Status
from bci_rt.errors import BadInput
from bci_rt.model.model import Model
from bci_rt.model.values import Command
from bci_rt.offline.replay import Watcher
from bci_rt.service.stalls import STALL_SECONDS, STALLED
from bci_rt.settings import Settings


@contextmanager
def paced_publisher(settings: Settings, model: Model, speed: float, tell: Callable[[str], None]) -> Iterator[Watcher]:
    """Publish each command at `speed` times real time. Time lost to an update is not made up in a burst."""
    with closing(Server(settings.effector.keys)) as server:
        yield _Pacer(server, settings, model, speed, tell).publish


class _Pacer:
    def __init__(self, server: Server, settings: Settings, model: Model, speed: float, tell: Callable[[str], None]):
        self._safety, self._step = settings.safety, model.layout.step / speed
        self._session = f"replay-{time.time_ns()}"
        self._publisher = Publisher(server, settings, self._session, model.limbs)
        try:
            self._control = server.bind(zmq.REP, settings.effector.control, "effector.control")
        except BadInput:
            (spare,) = free_endpoints(1)
            self._control = server.bind(zmq.REP, spare, "effector.control")
            tell(f"{settings.effector.control} is taken. To stop this replay: bci-rt ctl stop --endpoint {spare}")
        self._due, self._stopped = time.monotonic(), ""  # the reason
        self._may_pause = True  # to start up, or to learn a block

    def publish(self, tick: Tick, *_: object) -> None:
        late = time.monotonic() - self._due > STALL_SECONDS + self._step
        self._due = max(self._due + self._step, time.monotonic())
        while self._control.poll(int(1000 * max(0.0, self._due - time.monotonic()))):
            self._answer(tick.command, late or time.monotonic() - self._due > STALL_SECONDS)
            if time.monotonic() >= self._due:
                break
        time.sleep(max(0.0, self._due - time.monotonic()))  # a poll counts whole milliseconds
        if (late and not self._may_pause) or time.monotonic() - self._due > STALL_SECONDS:
            self._stopped = self._stopped or STALLED
        self._may_pause = tick.command.adapting
        self._publisher.send(self._guarded(tick.command), math.ceil(round(1000 * self._step, 6)))

    def _guarded(self, command: Command) -> Command:
        """The speed limit is by the clock, however many commands go out in a second."""
        delta = {}
        for limb, vector in command.delta.items():
            longest = 0.0 if self._stopped else self._safety.speed_limit(limb) * self._step * (1 - 1e-12)
            scale = min(1.0, longest / (math.hypot(*vector) or 1))
            delta[limb] = [scale * entry for entry in vector]
        if self._stopped:
            return replace(command, status="stopped", reason=self._stopped, delta=delta)
        return replace(command, delta=delta)

    def _answer(self, command: Command, late: bool) -> None:
        try:
            op = parse(Request, wire.decode(self._control.recv_multipart())).op
            if op not in ("status", "arm", "stop"):
                raise BadInput("This is a replay, which takes only status, arm and stop.")
            if op == "arm" and late:
                raise BadInput("This arm waited too long, and has expired. Arm again.")
        except (wire.Malformed, BadInput) as error:
            self._control.send(wire.encode({"ok": False, "error": str(error)}))
            return
        self._stopped = {"status": self._stopped, "stop": "stopped by the operator", "arm": ""}[op]
        shown = self._guarded(command)
        status = Status(
            status=shown.status,
            reason=shown.reason,
            hold=command.reason or None,
            origin="replay",
            seq=shown.seq,
            model=shown.model,
            responding=True,
            adapting=shown.adapting,
            safety=self._safety,
            session=self._session,
        )
        self._control.send(wire.encode({"ok": True, **status.model_dump()}))
