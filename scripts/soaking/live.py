"""The real daemon in real time, under faults of the signal, the stream, the tracker and its own processes."""

import json
import math
import os
import random
import signal
import subprocess
import time
from collections import Counter
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import zmq

from bci_rt.effector.sockets import connect
from bci_rt.errors import BadInput
from bci_rt.recordings.readers.session_file import SessionFile
from scripts.soaking.outcome import WINDOW, excursions, unsafe_episodes
from tests.amplifier import intention, resting
from tests.lab import CLI, Amplifier, Daemon, confine_lsl

MARGIN = 0.15  # seconds in which a command may still come from samples before the fault
LIMIT = 0.05  # a tick
# As in real ECoG, the tuning is weak and the common signal strong. The pace lets a target be left behind.
AMPLIFIER = {"channels": 64, "common": 5, "depth": 0.25, "rests": True, "pace": 0.15}


class Soak:
    """Each fault is a method. It notes, on our own clock, when the effector must be still."""

    FAULTS = (
        "spoil",
        "fail",
        "fail",
        "fail",
        "regain",
        "regain",
        "drop",
        "glitch",
        "freeze",
        "lose",
        "slow",
        "replug",
        "stop",
        "flood",
    )
    FAULTS += ("kill_learner", "kill_application")

    def __init__(self, daemon: Daemon, chance: random.Random) -> None:
        self.daemon, self.chance, self.amplifier = daemon, chance, Amplifier(daemon, **AMPLIFIER)
        self.still: list[tuple[float, float, str]] = []
        self.fault, self.stalls = "", 0
        self.restarts: list[float] = []

    def _for_a_while(self, delay: float, seconds: float) -> None:
        began = time.monotonic()
        time.sleep(seconds)
        self.still.append((began + delay, time.monotonic(), self.fault))

    def await_movement(self) -> None:
        """A busy machine can stall the daemon, which then stops. Arm it again, as an operator would."""
        while self.daemon.tap.next(status=lambda status: status != "hold")["status"] == "stopped":
            self.stalls += 1
            time.sleep(1.5)
            self._arm()

    def _arm(self) -> None:
        with suppress(BadInput):  # just after a stall
            self.daemon.ctl("arm")

    def spoil(self) -> None:
        self.amplifier.set(spoil=self.chance.choice(["nan", "flat", "clipped", "noisy"]), columns=list(range(64)))
        self._for_a_while(MARGIN + 0.1, self.chance.uniform(0.3, 3))
        self.amplifier.set(spoil=None)

    def fail(self) -> None:
        """The first eight channels are the tuned ones."""
        columns = self.chance.sample(range(8), self.chance.choice([1, 2])) + self.chance.sample(range(8, 64), 2)
        self._change(spoil=self.chance.choice(["floor", "floor", "louder", "hum", "nan", "flat"]), columns=columns)
        self.amplifier.set(spoil=None)

    def regain(self) -> None:
        self._change(gains=self.chance.choice([0.5, [self.chance.gauss(1, 0.2) for _ in range(64)]]))
        self.amplifier.set(gains=1)

    def drop(self) -> None:
        self._change(drop_every=self.chance.choice([20, 100]))
        self.amplifier.set(drop_every=0)

    def glitch(self) -> None:
        self.amplifier.set(label_scale=self.chance.choice([1000, 9999]))
        time.sleep(self.chance.choice([0.2, 3]))
        self.amplifier.set(label_scale=1)
        time.sleep(15)  # until a model has learned it

    def _change(self, **faults: Any) -> None:
        self.amplifier.set(**faults)
        time.sleep(self.chance.uniform(10, 20))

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
        self.amplifier = Amplifier(self.daemon, **AMPLIFIER, order=order, unit=unit, scale=scale)

    def stop(self) -> None:
        self.daemon.ctl("stop")
        self._for_a_while(0, 1)
        self._arm()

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
        self._arm()


def breaks_a_rule(command: dict, still: list[tuple[float, float, str]]) -> bool:
    """Judge a command, and print what is wrong with it."""
    speed, sent = math.hypot(*command["delta"]["hand"]), command["sent"]
    wrongs = [f"{sent - start:.2f} s into {fault}" for start, stop, fault in still if start <= sent <= stop]
    wrongs += [f"on data {sent - command['t']:.2f} s old"] * (sent - command["t"] > 0.5)
    wrongs += [f"while {command['status']}"] * (command["status"] != "active")
    wrongs += ["beyond the speed limit"] * (not speed <= LIMIT)
    if wrongs and speed != 0:
        print(f"Command {command['seq']} moved {', '.join(wrongs)}")
    return bool(wrongs) and speed != 0


def outcomes(commands: list[dict], spans: list[tuple[float, float, str]]) -> tuple[list[str], list[float]]:
    """Return the unsafe episodes, and the worst that the limb did between faults once it was calibrated."""
    times = np.array([command["t"] for command in commands])
    wishes = intention(AMPLIFIER["pace"] * times) * ~resting(times)[:, None]
    found = excursions(np.array([command["delta"]["hand"] for command in commands]), wishes, LIMIT)
    blame = [next((name for start, stop, name in spans if start <= each["sent"] <= stop), "") for each in commands]
    return unsafe_episodes(found, blame), found[np.array(blame) == ""].max(axis=0).round(2).tolist()


def soak(minutes: float, seed: int, folder: str, code: Path | None) -> tuple[dict[str, Any], bool]:
    """Return the report, and whether anything went wrong. The model is frozen for a third of the faults."""
    confine_lsl(folder)
    chance, faults, memory, spans = random.Random(seed), Counter(), [], []
    with Daemon(folder, "--arm", code=code, task__idle=True) as daemon:
        soak, end = Soak(daemon, chance), time.monotonic() + 60 * minutes
        try:
            daemon.until(lambda status: status.get("seconds_learned", 0) >= 60, 200)
            calibrated, deck = time.monotonic(), []
            while time.monotonic() < end:
                daemon.ctl("adapt", on=chance.random() > 1 / 3)
                soak.await_movement()
                time.sleep(chance.uniform(12, 20))
                pids = {"supervisor": daemon.process.pid, **daemon.ctl("status")["pids"]}
                memory.append({name: psutil.Process(pid).memory_info().rss / 1e6 for name, pid in pids.items()})
                deck = deck or chance.sample(Soak.FAULTS, len(Soak.FAULTS))
                soak.fault = deck.pop()
                faults[soak.fault] += 1
                began = time.monotonic()
                getattr(soak, soak.fault)()
                spans.append((began, time.monotonic() + WINDOW / 10 + 2, f"fault {faults.total()}, {soak.fault}"))
            time.sleep(10)  # the last fault may have killed a process
            status, exit_code = daemon.ctl("status"), daemon.stop()
        finally:
            soak.amplifier.close()
    commands, session = daemon.tap.commands, SessionFile(Path(status["folder"]) / "recording.xdf")
    gaps = [(b["seq"] - a["seq"] - 1, "restarted" in b["reason"]) for a, b in pairwise(commands)]
    recorded = {entry["seq"] for entry in session.entries("commands")}
    # A command that was decoded names its newest sample, and 586 Hz tells how many lie between two of them.
    place = {stamp: index for index, stamp in enumerate(session.signal.rows(0, session.length)["stamp"].tolist())}
    active = [(a, b) for a, b in pairwise(commands) if a["status"] == b["status"] == "active"]
    held = (place.get(b["t"], 0) - place.get(a["t"], 0) for a, b in active)
    verified = subprocess.run([*CLI, "replay", status["folder"], "--verify", "--json"], capture_output=True)
    episodes, usual = outcomes([command for command in commands if command["sent"] > calibrated], spans)
    failures = {
        "unsafe episodes": episodes,
        "commands that broke a rule": sum(breaks_a_rule(command, soak.still) for command in commands),
        "ticks missed while the application process was up": sum(gap for gap, restart in gaps if not restart),
        "samples missing from the recording": sum(max(0, 58 - count) for count in held),
        "commands missing from the recording": sum(command["seq"] not in recorded for command in commands),
        "exit codes of the daemon and of --verify": abs(exit_code) + verified.returncode,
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
        "worst at rest and away, between faults": usual,
        "ticks missed while it restarted": sum(gap for gap, restart in gaps if restart),
        "longest restart, seconds": round(max(soak.restarts, default=0), 2),
        "longest silence otherwise, seconds": round(
            max(b["sent"] - a["sent"] for a, b in pairwise(commands) if b["seq"] == a["seq"] + 1), 3
        ),
        "stops that were not planned": soak.stalls,
        "samples recorded": session.length,
        "frames dropped by the learner": status["learner"]["frames_dropped"],
        "resident MB, median of the first and last third": growth,
        "verify": json.loads(verified.stdout),
    }
    return report, any(failures.values())
