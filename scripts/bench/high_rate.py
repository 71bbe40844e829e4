"""The real daemon on 64 channels at 30 kHz."""

import tempfile
import threading
import time
from pathlib import Path
from urllib.request import urlopen

import numpy as np
import psutil

from bci_rt.effector.client import Effector
from bci_rt.lsl import load_lsl
from bci_rt.offline.verify import verify
from bci_rt.storage.session import RECORDING
from scripts.bench.common import Rows
from tests.amplifier import ecog, intention
from tests.lab import Daemon, confine_lsl

RATE, CHANNELS = 30_000, 64


def _amplifier(daemon: Daemon, chunk: int, done: threading.Event) -> None:
    """Send three seconds of noise over and over, in real time, with feedback."""
    pylsl, samples = load_lsl(), ecog(np.random.default_rng(0), np.arange(3 * RATE) / RATE, CHANNELS).astype("float32")
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo(daemon.name, "ECoG", CHANNELS, RATE, "float32", daemon.name), 0, 10)
    start, sent = time.monotonic(), 0
    with Effector(daemon.commands, daemon.feedback) as effector:
        while not done.is_set():
            place, sent = sent % len(samples), sent + chunk
            time.sleep(max(0, start + sent / RATE - time.monotonic()))
            outlet.push_chunk(samples[place : place + chunk], start + sent / RATE)
            if place % (RATE // 20) < chunk:
                effector.send_feedback("hand", [0, 0, 0], intention(place / RATE))


def _watch_signal(console: str, seconds: float) -> float:
    """Ask for what the signal view does, as often. Return the median time that its traces took."""
    end, took = time.monotonic() + seconds, []
    while (asked := time.monotonic()) < end:
        with urlopen(f"{console}/traces") as reply:
            reply.read()
        took.append(time.monotonic() - asked)
        if len(took) % 5 == 0:
            with urlopen(f"{console}/signal") as reply:
                reply.read()
        time.sleep(0.18)
    return float(np.median(took))


def _run(chunk: int, seconds: float) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        confine_lsl(folder)
        with Daemon(folder, "--arm") as daemon:
            done = threading.Event()
            threading.Thread(target=_amplifier, args=(daemon, chunk, done), daemon=True).start()
            pids = daemon.until(lambda status: status["learner"]["epochs_waiting"], 200)["pids"]
            processes = {name: psutil.Process(pid) for name, pid in (pids | {"supervisor": daemon.process.pid}).items()}
            for process in processes.values():
                process.cpu_percent()
            first, traces = len(daemon.tap.commands), _watch_signal(daemon.console, seconds)
            loads = ", ".join(f"{name} {process.cpu_percent():.0f} %" for name, process in processes.items())
            status, commands = daemon.ctl("status"), daemon.tap.commands[first:]
            daemon.stop()
            done.set()
        (recording,) = Path(folder).rglob(RECORDING)
        hourly = recording.stat().st_size / status["recording"]["samples"] * RATE * 3600
        held = [command for command in commands if command["status"] != "active"]
        yield f"In chunks of {chunk} samples: shares of one core", loads
        yield (
            "  a tick, median; the signal view's traces",
            f"{status['tick_ms']['median']:.1f} ms; {1000 * traces:.0f} ms",
        )
        yield "  ticks held; samples lost", f"{len(held)} of {len(commands)}; {status['lost_share']:.2%}"
        yield "  an hour's recording; it verifies", f"{hourly / 1e9:.0f} GB; {verify(recording.parent)['verified']}"


def live() -> Rows:
    for chunk in (600, 30):
        yield from _run(chunk, seconds=30)
