#!/usr/bin/env python3
"""Decode one planted signal as two streams and as one, for the tables in docs/measurements.md.

The halves of 64 channels are two implants. Their clocks are 0.02 % apart, their packets differ in size,
and each loses 1 % of them. The one stream has all channels and loses nothing. The signal goes round in a circle of
eight minutes: three to calibrate on, and five on which the frozen model is scored.
"""

import argparse
import heapq
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.fft import irfft, rfft
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # the tests' lab runs the daemons

from bci_rt import Loop, read_recording
from bci_rt.arrays import Array
from bci_rt.decoding.scores import cosines
from bci_rt.lsl import load_lsl
from bci_rt.offline.verify import verify
from bci_rt.settings import load_settings
from bci_rt.simulation.background import Background
from bci_rt.simulation.planted import plant
from bci_rt.sources.reception import Reception
from tests.lab import Daemon, confine_lsl

RATE, TICK, CIRCLE_SECONDS, CALIBRATION_SECONDS = 1000, 100, 480, 180
DEPTHS = {"strong": 0.25, "weak": 0.1}
DRIFT, LOSS = 0.0002, 0.01
JITTER_SECONDS = 0.001  # the mean of a packet's random delay, in the script of arrivals
WARM_UP_SECONDS = 5


class Packet(NamedTuple):
    due: float  # when its last sample is taken
    stream: str
    samples: Array
    taken: Array


class Amplifier(NamedTuple):
    name: str
    labels: list[str]
    circle: Array  # its samples of one round, by its own clock
    size: int  # of a packet
    loss: float
    phase: float = 0.0  # when it takes its first sample, in seconds

    def packets(self, random: np.random.Generator, start: float, stop: float) -> Iterator[Packet]:
        rate = len(self.circle) / CIRCLE_SECONDS
        for first in range(round(start * rate), round(stop * rate), self.size):
            numbers = np.arange(first, first + self.size)
            if random.random() >= self.loss:
                taken = self.phase + numbers / rate
                yield Packet(taken[-1], self.name, self.circle[numbers % len(self.circle)], taken)


def background_of(data: Path | None, length: int, seed: int) -> Array:
    if data:
        return read_recording(data).read(0, length).astype("float32")
    segments = Background(load_settings(None, [f"simulation.rate={RATE}"]), np.random.default_rng(seed)).segments
    return np.vstack([next(segments)[0].astype("float32") for _ in range(length // (2 * RATE) + 1)])[:length]


class Rig(NamedTuple):
    one: list[Amplifier]
    two: list[Amplifier]
    flawless: list[Amplifier]  # two with one clock and no losses
    movement: Array

    @classmethod
    def planted(cls, options: argparse.Namespace, seed: int) -> "Rig":
        """Plant in six electrodes of each implant, in what they have beyond its mean. Or do so across both."""
        length, depth = CIRCLE_SECONDS * RATE, DEPTHS[options.signal]
        background = background_of(options.data, length + RATE, seed)
        if options.plant_across:
            signal, movement, _ = plant(background, RATE, depth, seed)
        else:
            first, second = np.hsplit(background, 2)
            first, movement, _ = plant(first, RATE, depth, seed, channels=6)
            signal = np.hstack([first, plant(second, RATE, depth, 1000 + seed, 6, movement)[0]])
        fade = np.linspace(0, 1, RATE)[:, None]
        for values in (signal, movement):  # the end runs on into the beginning
            values[:RATE] = fade * values[:RATE] + (1 - fade) * values[length:]
        signal, half = signal[:length], signal.shape[1] // 2
        phase, faster = np.random.default_rng(seed).random() / RATE, round(length * (1 + DRIFT))
        turn = np.exp(2j * np.pi * phase * np.fft.rfftfreq(length, 1 / RATE))
        right = np.array(
            [irfft(rfft(column) * turn, faster) * faster / length for column in signal.T[half:]], "float32"
        )
        labels = [f"E{number}" for number in range(1, 2 * half + 1)]
        two = [
            Amplifier("left", labels[:half], signal[:, :half], 20, LOSS),
            Amplifier("right", labels[:half], np.ascontiguousarray(right.T), 32, LOSS, phase),
        ]
        flawless = [
            each._replace(circle=part, loss=0, phase=0) for each, part in zip(two, np.hsplit(signal, 2), strict=True)
        ]
        return cls([Amplifier("whole", labels, signal, 32, 0)], two, flawless, movement[:length])

    def wish(self, seconds: Any) -> Array:
        return self.movement[np.rint(np.multiply(seconds, RATE)).astype(int) % len(self.movement)]

    def scores(self, commands: Sequence[dict[str, Any]]) -> tuple[float, float]:
        """Return the share of commands that are active, and the cosine outside the calibration's stretch."""
        active = np.array([command["status"] == "active" for command in commands])
        times = np.array([command["t"] for command in commands])
        scored = active & (times % CIRCLE_SECONDS > CALIBRATION_SECONDS)
        outputs = np.array([command["output"]["hand"] for command in commands])
        return float(active.mean()), float(cosines(outputs[scored], self.wish(times[scored])).mean())


def arrivals(amplifier: Amplifier, random: np.random.Generator, seconds: float) -> Iterator[tuple[float, Packet]]:
    arrived = 0.0
    for packet in amplifier.packets(random, 0, seconds):
        arrived = max(arrived, packet.due + random.exponential(JITTER_SECONDS))
        yield arrived, packet


class Run(NamedTuple):
    loop: Loop
    commands: list[dict[str, Any]]  # after the calibration
    apart: Array  # in samples, for each tick
    waits: Array  # of each tick, in seconds: from the arrival of the later stream's part


def scripted(rig: Rig, amplifiers: Sequence[Amplifier], seconds: float, seed: int, on_arrival: bool = False) -> Run:
    """Calibrate, freeze, and go on for some seconds. The daemon's reception is given each packet with its arrival."""
    names = [each.name for each in amplifiers]
    labels = [f"{each.name}/{label}" if len(names) > 1 else label for each in amplifiers for label in each.labels]
    loop = Loop(RATE, labels, set=[f"source.name={names}", "storage.history_mb=0"], origin="live")
    loop.ctl("arm")
    reception = Reception(dict.fromkeys(names, RATE), RATE, step=0.1, jitter=0.1)
    clocks = np.cumsum([len(each.labels) + 1 for each in amplifiers]) - 1  # each stream's last column is the true time
    randoms = np.random.default_rng([seed, 1]).spawn(len(names))
    feeds = [arrivals(*pair, CALIBRATION_SECONDS + seconds) for pair in zip(amplifiers, randoms, strict=True)]
    commands, apart, released, learning = [], [], [], True
    waiting = np.zeros((0, clocks[-1] + 2))  # samples of the next tick, each with its time
    came: dict[str, list[tuple[float, float]]] = {name: [] for name in names}
    for now, packet in heapq.merge(*feeds, key=lambda arrival: arrival[0]):
        if learning and now > CALIBRATION_SECONDS:
            learning = loop.ctl("adapt", on=False)["adapting"]
        came[packet.stream].append((packet.due, now))
        stamps = now - np.arange(len(packet.taken))[::-1] / RATE if on_arrival else packet.taken
        began = time.process_time()
        signal = reception.add(packet.stream, np.column_stack([packet.samples, packet.taken]), stamps, now)
        work = time.process_time() - began
        for rows in signal:
            if rows.after_break:
                loop._core.decoding.apply("restart", cause=reception.last_break)
                waiting = waiting[:0]
            waiting = np.concatenate([waiting, np.column_stack([rows.values, rows.times])])
            while len(waiting) >= TICK:
                tick, waiting = waiting[:TICK], waiting[TICK:]
                if learning:
                    loop.send_feedback("hand", [0, 0, 0], rig.wish(tick[-1, -1]))
                (command,) = loop.push(np.delete(tick, [*clocks, -1], axis=1))
                if not learning:
                    held = {"status": "hold", "reason": reception.fault} if reception.fault else {}
                    commands.append(command | {"t": tick[-1, -1]} | held)
                    apart.append(np.ptp(tick[-1, clocks]) * RATE)
                    released.append(now + work)
        reception.refit()
    needed = np.array([command["t"] for command in commands]) - 0.5 / RATE
    tables = [np.array(each) for each in came.values()]
    later = np.max([table[np.searchsorted(table[:, 0], needed), 1] for table in tables], axis=0)
    return Run(loop, commands, np.array(apart), np.array(released) - later)


def on_script(options: argparse.Namespace) -> None:
    columns = "Seed | Two streams | Held for timing | Two, flawless | One stream | Most samples apart | Wait: p50, p99"
    print(f"Each score is the share of active ticks and the cosine.\n| {columns} |\n" + "|---" * 7 + "|")
    for seed in options.seeds:
        rig, seconds = Rig.planted(options, seed), 60 * (options.minutes or 60)
        run = scripted(rig, rig.two, seconds, seed, options.stamp_on_arrival)
        once = min(seconds, CIRCLE_SECONDS)  # without losses or drift, each round is the same
        others = [scripted(rig, [a._replace(size=TICK) for a in each], once, seed) for each in (rig.flawless, rig.one)]
        two, flawless, one = ("{:.2%}, {:.3f}".format(*rig.scores(each.commands)) for each in (run, *others))
        waits = "{:.2f}, {:.2f} ms".format(*1000 * np.percentile(run.waits, [50, 99]))
        cells = seed, two, f"{held_for_timing(run.commands):.2%}", flawless, one, f"{np.nanmax(run.apart):.1f}", waits
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def held_for_timing(commands: Sequence[dict[str, Any]]) -> float:
    """Return the share that is held for a gap, a loss or a delay. Such reasons name a stream, or the source."""
    return float(np.mean(["the stream" in each["reason"] or "the source" in each["reason"] for each in commands]))


def send(amplifiers: Sequence[Amplifier], seconds: float, seed: int) -> tuple[float, dict[str, Array]]:
    """Send over LSL in real time. Return the clock at the signal's 0, and each packet's last time and its push."""
    pylsl, outlets = load_lsl(), {}
    for each in amplifiers:
        info = pylsl.StreamInfo(each.name, "ECoG", len(each.labels), RATE, "float32", each.name)
        info.set_channel_labels(each.labels)
        outlets[each.name] = pylsl.StreamOutlet(info)
    for outlet in outlets.values():
        if not outlet.wait_for_consumers(60):
            raise RuntimeError("no daemon has connected")
    zero, start = time.monotonic() + 1 - CALIBRATION_SECONDS, CALIBRATION_SECONDS
    randoms = np.random.default_rng([seed, 2]).spawn(len(amplifiers))
    feeds = [each.packets(random, start, start + seconds) for each, random in zip(amplifiers, randoms, strict=True)]
    pushes: dict[str, list[tuple[float, float]]] = {name: [] for name in outlets}
    for packet in heapq.merge(*feeds, key=lambda packet: packet.due):
        stamps = (zero + packet.taken).tolist()
        time.sleep(max(0.0, stamps[-1] - time.monotonic()))
        pushes[packet.stream].append((packet.due, time.monotonic()))
        outlets[packet.stream].push_chunk(packet.samples, stamps)
    return zero, {name: np.array(rows) for name, rows in pushes.items()}


def live(options: argparse.Namespace) -> None:
    """Two daemons run side by side, so that both meet the same load."""
    print("| Seed | Streams | Active | Cosine | Latency in ms: p50, p99 | Verified |\n" + "|---" * 6 + "|")
    for seed in options.seeds:
        rig, seconds = (
            Rig.planted(options, seed),
            60 * (options.minutes or 10),
        )
        with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
            confine_lsl(folder)
            daemons = []
            for amplifiers in (rig.one, rig.two):
                names, model = [each.name for each in amplifiers], Path(folder) / f"{len(amplifiers)}.npz"
                scripted(rig, amplifiers, 1, seed).loop.model.save(model)
                daemons.append(
                    (names, stack.enter_context(Daemon(folder, "--arm", "--model", model, source__name=names)))
                )
                daemons[-1][1].tap.next()
            zero, pushes = send([*rig.one, *rig.two], WARM_UP_SECONDS + seconds + 1, seed)
            sessions = [Path(daemon.ctl("status")["folder"]) for _, daemon in daemons]
            for _, daemon in daemons:
                daemon.stop()
            for (names, daemon), session in zip(daemons, sessions, strict=True):
                start = zero + CALIBRATION_SECONDS + WARM_UP_SECONDS
                commands = [c | {"t": c["t"] - zero} for c in daemon.tap.commands if 0 < c["arrived"] - start < seconds]
                active, cosine = rig.scores(commands)
                times, arrived = np.array([(c["t"], c["arrived"]) for c in commands if c["status"] == "active"]).T
                later = np.max(
                    [pushes[n][np.searchsorted(pushes[n][:, 0], times - 0.5 / RATE), 1] for n in names], axis=0
                )
                latency = "{:.2f}, {:.2f}".format(*1000 * np.percentile(arrived - later, [50, 99]))
                verified = "yes" if verify(session)["verified"] else "no"
                print(f"| {seed} | {len(names)} | {active:.2%} | {cosine:.3f} | {latency} | {verified} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the NeuroTycho folder; without it, the background is simulated")
    parser.add_argument("--live", action="store_true", help="run real daemons over LSL, in real time")
    parser.add_argument("--stamp-on-arrival", action="store_true", help="scripted stamps carry their packet's delay")
    parser.add_argument("--plant-across", action="store_true", help="scale what lies beyond the mean of both implants")
    parser.add_argument("--signal", choices=DEPTHS, default="strong")
    parser.add_argument("--minutes", type=float, help="60 on scripted arrivals, and 10 live")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    options = parser.parse_args()
    (live if options.live else on_script)(options)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
