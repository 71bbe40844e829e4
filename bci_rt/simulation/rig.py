"""The simulated user in real time, as a client of a daemon's sockets."""

from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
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
    streams = [SimulatedStream(settings, name) for name in settings.source.several or [""]]
    names = settings.source.several or [settings.source.single or "bci-rt simulated"]
    outlets = [_outlet(stream, name, settings.source.scope) for stream, name in zip(streams, names, strict=True)]

    def send(stream: SimulatedStream, outlet: Any) -> None:
        while not runner.cancelled.is_set():
            stream.observe(rehearsal.avatar.label() if rehearsal.running else None)
            samples, stamps = stream.read(1.0)
            if len(stamps):
                outlet.push_chunk(samples.astype("float32"), stamps.tolist())

    with ThreadPoolExecutor(1 + len(streams)) as pool:
        jobs: list[Future[Any]] = [pool.submit(runner.run, rehearsal, seconds, watch)]
        jobs += [pool.submit(send, *pair) for pair in zip(streams, outlets, strict=True)]
        try:
            wait(jobs, return_when=FIRST_COMPLETED)
        except KeyboardInterrupt:
            pass  # the usual way to end; the scores follow
        finally:
            runner.cancelled.set()
        for job in jobs:
            job.result()
    return rehearsal.scores()


def _outlet(stream: SimulatedStream, name: str, scope: str) -> Any:
    pylsl = load_lsl(scope)
    info = pylsl.StreamInfo(name, "ECoG", len(stream.channels), stream.rate, "float32", f"{name} rig")
    info.set_channel_labels([channel.label for channel in stream.channels])
    info.set_channel_units("microvolts")
    info.desc().append_child_value("origin", "simulated")
    return pylsl.StreamOutlet(info, max_buffered=30)
