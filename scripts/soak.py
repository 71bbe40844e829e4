#!/usr/bin/env python3
"""Run the real daemon at full size under random faults, and count what went wrong. Exit 1 if anything did.

Run it in the environment that scripts/test makes.
"""

import argparse
import json
import math
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # the amplifier is that of the tests

import numpy as np
import psutil
import zmq

from bci_rt.effector.sockets import connect
from bci_rt.sources.readers.session import SessionFile
from tests.lab import CLI, Amplifier, Daemon, confine_lsl

MARGIN = 0.15  # seconds in which a command may still come from samples before the fault


class Soak:
    """Each fault is a method. It notes, on our own clock, when the effector must be still."""

    FAULTS = ("spoil", "freeze", "lose", "slow", "replug", "stop", "flood", "kill_learner", "kill_application")

    def __init__(self, daemon: Daemon, chance: random.Random) -> None:
        self.daemon, self.chance, self.amplifier = daemon, chance, Amplifier(daemon, channels=64)
        self.still: list[tuple[float, float, str]] = []
        self.fault = ""
        self.restarts: list[float] = []

    def _for_a_while(self, delay: float, seconds: float) -> None:
        began = time.monotonic()
        time.sleep(seconds)
        self.still.append((began + delay, time.monotonic(), self.fault))

    def spoil(self) -> None:
        columns = self.chance.sample(range(64), self.chance.choice([1, 5, 64]))
        self.amplifier.set(spoil=self.chance.choice(["nan", "flat", "clipped", "noisy"]), columns=columns)
        self._for_a_while(MARGIN, self.chance.uniform(0.3, 3))
        self.amplifier.set(spoil=None)

    def freeze(self) -> None:
        self.amplifier.process.send_signal(signal.SIGSTOP)
        self._for_a_while(MARGIN, self.chance.uniform(0.5, 5))
        self.amplifier.process.send_signal(signal.SIGCONT)

    def lose(self) -> None:
        self.amplifier.set(lose=True)
        self._for_a_while(MARGIN, self.chance.uniform(0.2, 2))
        self.amplifier.set(lose=False)
        self._for_a_while(0, 1)  # no epoch may span the gap

    def slow(self) -> None:
        self.amplifier.set(speed=0.5)
        self._for_a_while(2, 4)
        self.amplifier.set(speed=1)

    def replug(self) -> None:
        self.amplifier.close()
        self._for_a_while(MARGIN, 1)
        unit, scale = self.chance.choice([("microvolts", 1), ("V", 1e-6)])
        order = self.chance.sample(range(64), 64)
        self.amplifier = Amplifier(self.daemon, channels=64, order=order, unit=unit, scale=scale)

    def stop(self) -> None:
        self.daemon.ctl("stop")
        self._for_a_while(0, 1)
        self.daemon.ctl("arm")

    def flood(self) -> None:
        with connect(zmq.PUSH, self.daemon.feedback) as socket:
            for _ in range(20_000):
                with suppress(zmq.Again):
                    socket.send(self.chance.randbytes(self.chance.choice([1, 50, 20_000])), zmq.NOBLOCK)
            time.sleep(1)

    def kill_learner(self) -> None:
        os.kill(self.daemon.ctl("status")["pids"]["adaptation"], signal.SIGKILL)

    def kill_application(self) -> None:
        os.kill(self.daemon.ctl("status")["pids"]["application"], signal.SIGKILL)
        killed = time.monotonic()
        self.restarts.append(self.daemon.tap.next(sent=lambda sent: sent > killed + 0.1)["sent"] - killed)
        time.sleep(1)
        self.still.append((killed + 0.01, time.monotonic(), self.fault))
        self.daemon.ctl("arm")


def unsafe(command: dict, still: list[tuple[float, float, str]]) -> bool:
    """Judge a command, and print what is wrong with it."""
    speed, sent = math.hypot(*command["delta"]["hand"]), command["sent"]
    wrongs = [f"{sent - start:.2f} s into {fault}" for start, stop, fault in still if start <= sent <= stop]
    wrongs += [f"on data {sent - command['t']:.2f} s old"] * (sent - command["t"] > 0.5)
    wrongs += [f"while {command['status']}"] * (command["status"] != "active")
    wrongs += ["beyond the speed limit"] * (not speed <= 0.05)
    if wrongs and speed != 0:
        print(f"Command {command['seq']} moved {', '.join(wrongs)}")
    return bool(wrongs) and speed != 0


def main(minutes: float, seed: int, folder: str) -> bool:
    confine_lsl(folder)
    chance, faults, memory = random.Random(seed), Counter(), []
    with Daemon(folder, "--arm") as daemon:
        soak, end = Soak(daemon, chance), time.monotonic() + 60 * minutes
        try:
            while time.monotonic() < end:
                daemon.tap.next(status="active")
                time.sleep(chance.uniform(8, 20))
                pids = {"supervisor": daemon.process.pid, **daemon.ctl("status")["pids"]}
                memory.append({name: psutil.Process(pid).memory_info().rss / 1e6 for name, pid in pids.items()})
                soak.fault = chance.choice(Soak.FAULTS)
                faults[soak.fault] += 1
                getattr(soak, soak.fault)()
            status, code = daemon.ctl("status"), daemon.stop()
        finally:
            soak.amplifier.close()
    commands, session = daemon.tap.commands, SessionFile(Path(status["folder"]) / "recording.xdf")
    gaps = [(b["seq"] - a["seq"] - 1, "restarted" in b["reason"]) for a, b in pairwise(commands)]
    recorded = {entry["seq"] for entry in session.entries("commands")}
    # A command that was decoded names its newest sample, and 586 Hz tells how many lie between two of them.
    place = {stamp: index for index, stamp in enumerate(session.signal.stamps.tolist())}
    active = [(a, b) for a, b in pairwise(commands) if a["status"] == b["status"] == "active"]
    held = (place.get(b["t"], 0) - place.get(a["t"], 0) for a, b in active)
    verified = subprocess.run([*CLI, "replay", status["folder"], "--verify", "--json"], capture_output=True)
    failures = {
        "unsafe commands": sum(unsafe(command, soak.still) for command in commands),
        "ticks missed while the application process was up": sum(gap for gap, restart in gaps if not restart),
        "samples missing from the recording": sum(max(0, 58 - count) for count in held),
        "commands missing from the recording": sum(command["seq"] not in recorded for command in commands),
        "exit codes of the daemon and of --verify": abs(code) + verified.returncode,
    }
    third = max(1, len(memory) // 3)
    growth = {
        name: [round(float(np.median([each[name] for each in part]))) for part in (memory[:third], memory[-third:])]
        for name in memory[0]
    }
    report = {
        "faults": dict(faults),
        "commands": dict(Counter(command["status"] for command in commands)),
        **failures,
        "ticks missed while it restarted": sum(gap for gap, restart in gaps if restart),
        "longest restart, seconds": round(max(soak.restarts, default=0), 2),
        "longest silence otherwise, seconds": round(
            max(b["sent"] - a["sent"] for a, b in pairwise(commands) if b["seq"] == a["seq"] + 1), 3
        ),
        "samples recorded": session.length,
        "frames dropped by the learner": status["learner"]["frames_dropped"],
        "resident MB, median of the first and last third": growth,
        "verify": json.loads(verified.stdout),
    }
    print(*(f"{label}: {value}" for label, value in report.items()), sep="\n")
    return not any(failures.values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", metavar="FOLDER", help="keep the session there")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(0 if main(options.minutes, options.seed, options.keep or scratch) else 1)
