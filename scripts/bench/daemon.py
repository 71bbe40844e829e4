"""The real daemon: start-up, latency and load."""

import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import nullcontext
from pathlib import Path

import msgpack
import numpy as np
import psutil
import zmq

from bci_rt.effector.client import Effector
from bci_rt.effector.sockets import connect, free_endpoints
from bci_rt.features.ticks import Ticker
from bci_rt.lsl import load_lsl
from bci_rt.model.values import cause_of
from scripts.bench.common import Rows, side_by_side
from tests.amplifier import RATE, ecog, intention
from tests.browser import open_page
from tests.lab import CLI, ROOT, Daemon, confine_lsl

_RELAY = """
import sys, msgpack, numpy, pylsl, zmq
socket = zmq.Context().socket(zmq.PUB)
socket.bind(sys.argv[2])
inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", sys.argv[1])[0], recover=False)
inlet.info(5)
buffer = numpy.empty((586, 64), "float32")
while True:
    _, stamps = inlet.pull_chunk(1.0, 586, dest_obj=buffer, min_samples=1, as_numpy=True)
    if len(stamps):
        socket.send(msgpack.packb({"t": float(stamps[-1])}))
"""


def start_up() -> Rows:
    seconds = []
    for _ in range(4):  # the first fills numba's cache
        with tempfile.TemporaryDirectory() as folder:
            confine_lsl(folder)
            started = time.monotonic()
            with Daemon(folder, "--arm", source__kind="simulated") as daemon:
                first, active = daemon.tap.next(), daemon.tap.next(status="active")
                seconds.append([first["arrived"] - started, active["arrived"] - started])
                commands = {"--help": ["--help"], "ctl status": ["ctl", "status", "--endpoint", daemon.control]}
                jobs = {
                    name: lambda a=a: subprocess.run([*CLI, *a], capture_output=True, check=True)
                    for name, a in commands.items()
                }
                took = side_by_side(jobs, rounds=3)
    yield (
        "Start to the first command; to the first active one",
        "{:.1f} s; {:.1f} s".format(*np.median(seconds[1:], axis=0)),
    )
    for name, duration in took.items():
        yield f"bci-rt {name}", f"{duration:.2f} s"


def _delays(name: str, commands: str, feedback: str, ticks: int = 800) -> tuple[np.ndarray, float]:
    """Push each tick's samples in two chunks, and time the second until the message that used it arrives.

    Return p50 and p99 in ms, and the share of the time for which a hypervisor held the cores back.
    """
    pylsl, random, ticker = load_lsl(), np.random.default_rng(0), Ticker(RATE, 100)
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo(name, "ECoG", 64, RATE, "float32", name))
    if not outlet.wait_for_consumers(60):
        raise RuntimeError("nothing connected to the outlet")
    delays, start, stolen = [], time.monotonic() + 0.5, psutil.cpu_times().steal
    with connect(zmq.SUB, commands, subscribe=b"") as socket, Effector(commands, feedback) as effector:
        for tick in range(ticks + 150):
            stamps = start + np.arange(ticker.end_of(tick), ticker.end_of(tick + 1)) / RATE
            samples = ecog(random, stamps, 64).astype(np.float32)
            effector.send_feedback("hand", [0, 0, 0], intention(stamps[-1]))
            for part in (slice(0, -12), slice(-12, None)):
                time.sleep(max(0, stamps[part][-1] - time.monotonic()))
                pushed = time.perf_counter()
                outlet.push_chunk(samples[part], stamps[part].tolist())
            while socket.poll(2000) and abs(msgpack.unpackb(socket.recv())["t"] - stamps[-1]) > 1e-6:
                pass
            delays.append(time.perf_counter() - pushed)
    stolen = (psutil.cpu_times().steal - stolen) / (time.monotonic() - start) / psutil.cpu_count()
    return 1000 * np.percentile(delays[150:], [50, 99]), stolen


def latency() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        confine_lsl(folder)
        commands, feedback = free_endpoints(2)
        with subprocess.Popen([sys.executable, "-c", _RELAY, commands, commands], stderr=subprocess.DEVNULL) as relay:
            try:
                bare, stolen = _delays(commands, commands, feedback)
            finally:
                relay.kill()
        yield "Last sample to message, bare relay", "p50 {:.2f} ms, p99 {:.2f} ms ({:.1%} stolen)".format(*bare, stolen)
        loads = {  # the length of a block, and the page that is open
            "learning": (10, None),
            "and the console open": (10, "/"),
            "and its signal view open": (10, "/#signal"),
            "and the learner never idle": (1, None),
        }
        for label, (block_seconds, page) in loads.items():
            with Daemon(folder, "--arm", model__block_seconds=block_seconds) as daemon:
                daemon.tap.next()
                daemon.tap.close()
                with open_page(daemon.console + page) if page else nullcontext():
                    delays, stolen = _delays(daemon.name, daemon.commands, daemon.feedback)
                updates = daemon.ctl("status")["learner"]["updates"]
            yield (
                f"  the daemon, {label} ({updates} updates)",
                "p50 {:.2f} ms, p99 {:.2f} ms: adds {:.2f} and {:.2f} ms".format(*delays, *(delays - bare))
                + f" ({stolen:.1%} stolen)",
            )


def clinical_load() -> Rows:
    yield from _load("The 8-D task", [ROOT / "config" / "wimagine.toml"], 64)


def many_channels() -> Rows:
    for channels in (1024, 2048):
        yield from _load(f"One limb, {channels} channels", [], channels)


def _load(name: str, config: list[Path], channels: int, minutes: float = 4) -> Rows:
    """Calibrate with the defaults beside a simulated rig. The load counts from the first labelled epoch."""
    with tempfile.TemporaryDirectory() as folder:
        confine_lsl(folder)
        signal = {"simulation__realism": 1, "simulation__artefacts_per_minute": 0}  # an artefact is rightly held
        with Daemon(folder, *config, "--arm", simulation__channels=channels, **signal) as daemon:
            command = [*CLI, "simulate", *config, f"--minutes={minutes}", *daemon.settings]
            with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as rig:
                pids = daemon.until(lambda status: status["learner"]["epochs_waiting"], 200)["pids"]
                learner, supervisor = psutil.Process(pids["adaptation"]), psutil.Process(daemon.process.pid)
                processes = [supervisor, *supervisor.children()]
                started, before, memory = time.monotonic(), sum(learner.cpu_times()[:2]), 0
                while rig.poll() is None:
                    memory = max(memory, sum(process.memory_info().rss for process in processes))
                    time.sleep(0.1)
            busy = (sum(learner.cpu_times()[:2]) - before) / (time.monotonic() - started)
            status, commands = daemon.ctl("status"), daemon.tap.commands
    progress, missing = status["learner"], commands[-1]["seq"] - commands[0]["seq"] + 1 - len(commands)
    active = np.flatnonzero([command["status"] == "active" for command in commands])
    yield f"{name}: learner busy", f"{busy:.0%} of the time"
    yield "  updates; the last one", f"{progress['updates']}; {progress['update_seconds']} s"
    yield "  peak resident memory, summed over its processes", f"{memory / 1e9:.2f} GB"
    yield "  commands missing; frames dropped", f"{missing} of {len(commands)}; {progress['frames_dropped']}"
    during = commands[active[0] : active[-1] + 1]
    yield "  ticks held", f"{1 - len(active) / len(during):.1%}"
    for cause, count in Counter(cause_of(each["reason"]) for each in during if each["reason"]).most_common():
        yield f"    {cause}", f"{count / len(during):.1%}"
