"""The simulated user in real time, as a client of a daemon's sockets."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

from bci_rt.lsl import load_lsl
from bci_rt.service.supervisor import Supervisor
from bci_rt.settings import Settings
from bci_rt.simulation.rehearsal import Rehearsal
from bci_rt.simulation.source import SimulatedStream
from bci_rt.task.runner import Runner, Watch


def live_demo(
    settings: Settings, daemon: Supervisor, calibration: float, scoring: float, watch: Watch
) -> dict[str, Any]:
    """Serve a daemon on the simulated source, with the avatar in a thread beside its supervisor."""
    runner = Runner(settings)
    rehearsal = Rehearsal(settings)

    def session() -> None:
        runner.run(rehearsal, calibration, watch)
        if not runner.cancelled.is_set():
            runner.request("phase", phase="test")
            runner.run(rehearsal, scoring, watch)

    with ThreadPoolExecutor(1) as pool:
        work = pool.submit(session)
        try:
            daemon.serve(until=work.done)
        finally:
            runner.cancelled.set()
        if daemon.interrupted:
            raise KeyboardInterrupt
        work.result()
        status = daemon.status()
    return rehearsal.scores() | {"tick_ms": status.tick_ms, "update_seconds": status.learner.update_seconds}


def simulate(settings: Settings, seconds: float, watch: Watch) -> dict[str, Any]:
    """Send the simulated ECoG over LSL, and move the avatar by a daemon's commands, for `seconds` or until Ctrl-C."""
    runner = Runner(settings)
    rehearsal = Rehearsal(settings, rests=True)
    stream = SimulatedStream(settings)
    pylsl = load_lsl(settings.source.scope)
    name = settings.source.name or "bci-rt simulated"
    info = pylsl.StreamInfo(name, "ECoG", len(stream.channels), stream.rate, "float32", f"{name} rig")
    info.set_channel_labels([channel.label for channel in stream.channels])
    info.set_channel_units("microvolts")
    info.desc().append_child_value("origin", "simulated")
    outlet = pylsl.StreamOutlet(info, max_buffered=30)
    with ThreadPoolExecutor(1) as pool:
        work = pool.submit(runner.run, rehearsal, seconds, watch)
        try:
            while not work.done():
                stream.observe(rehearsal.avatar.label() if rehearsal.running else None)
                samples, stamps = stream.read(1.0)
                if len(stamps):
                    outlet.push_chunk(samples.astype("float32"), stamps.tolist())
        except KeyboardInterrupt:
            pass  # the usual way to end; the scores follow
        finally:
            runner.cancelled.set()
        work.result()
    return rehearsal.scores()
