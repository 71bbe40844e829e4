"""The simulated user in real time, on the far side of a daemon's sockets."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from bci_rt.effector import control
from bci_rt.effector.client import Effector
from bci_rt.effector.keys import client_folder
from bci_rt.errors import BadInput
from bci_rt.lsl import load_lsl
from bci_rt.service.supervisor import Supervisor
from bci_rt.settings import Settings
from bci_rt.simulation.rehearsal import Rehearsal
from bci_rt.simulation.source import SimulatedStream

_SUMMARY = ("model", "seconds_learned", "factors", "strength", "sparsity", "cosine")
Watch = Callable[[Rehearsal], None]


class Rig:
    """The avatar as an effector."""

    def __init__(self, settings: Settings) -> None:
        self._settings, addresses = settings, settings.effector
        self._keys = client_folder(addresses.keys) if addresses.keys else None
        self.request = partial(control.request, endpoint=addresses.control, keys=self._keys)
        self.rehearsal = Rehearsal(settings)
        self.leave = threading.Event()

    def run(self, seconds: float, watch: Watch) -> None:
        """Follow commands for this long, counted from the first active one."""
        rehearsal, addresses = self.rehearsal, self._settings.effector
        end, version = rehearsal.seconds + seconds, 0
        with Effector(addresses.commands, addresses.feedback, self._keys) as effector:
            while rehearsal.seconds < end and not self.leave.is_set():
                effector.send_feedback(**rehearsal.feedback())
                command = effector.receive(0.15)
                if command is None or (command.status != "active" and not rehearsal.seconds):
                    continue
                if (limbs := {limb: len(v) for limb, v in command.delta.items()}) != self._settings.task.limbs:
                    raise BadInput(f"The daemon drives {limbs}, which is not this task. Give both one config.")
                rehearsal.obey(command)
                if command.model != version:
                    version, status = command.model, self.request("status")
                    rehearsal.model = {key: status[key] for key in _SUMMARY}
                watch(rehearsal)


def live_demo(
    settings: Settings, daemon: Supervisor, calibration: float, scoring: float, watch: Watch
) -> dict[str, Any]:
    """Serve a daemon on the simulated source, with the avatar in a thread beside its supervisor."""
    rig = Rig(settings)

    def session() -> None:
        rig.run(calibration, watch)
        if not rig.leave.is_set():
            rig.request("adapt", on=False)
            rig.run(scoring, watch)

    with ThreadPoolExecutor(1) as pool:
        work = pool.submit(session)
        try:
            daemon.serve(until=work.done)
        finally:
            rig.leave.set()
        if daemon.interrupted:
            raise KeyboardInterrupt
        work.result()
        status = daemon.status()
    timing = {"tick_ms": status.tick_ms, "update_seconds": status.learner.update_seconds}
    return rig.rehearsal.scores() | timing


def simulate(settings: Settings, seconds: float, watch: Watch) -> dict[str, Any]:
    """Send the simulated ECoG over LSL, and move the avatar by a daemon's commands, until time or Ctrl-C."""
    rig, stream, pylsl = Rig(settings), SimulatedStream(settings), load_lsl(settings.source.scope)
    name = settings.source.name or "bci-rt simulated"
    info = pylsl.StreamInfo(name, "ECoG", len(stream.channels), stream.rate, "float32", f"{name} rig")
    info.set_channel_labels([channel.label for channel in stream.channels])
    info.set_channel_units("microvolts")
    info.desc().append_child_value("origin", "simulated")
    outlet = pylsl.StreamOutlet(info, max_buffered=30)
    with ThreadPoolExecutor(1) as pool:
        work = pool.submit(rig.run, seconds, watch)
        try:
            while not work.done():
                stream.observe(rig.rehearsal.avatar.label())
                samples, stamps = stream.read(1.0)
                if len(stamps):
                    outlet.push_chunk(samples.astype("float32"), stamps.tolist())
        except KeyboardInterrupt:
            pass  # the usual way to end; the scores follow
        finally:
            rig.leave.set()
        work.result()
    return rig.rehearsal.scores()
