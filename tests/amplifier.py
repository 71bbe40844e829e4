"""An LSL amplifier on a user with a known intention, and the task that sends it as feedback.

Each line of JSON on stdin changes its behaviour, and an empty line on stdout says that it has.
It uses nothing of the package.
"""

import itertools
import json
import select
import sys
import time

import msgpack
import numpy as np
import pylsl
import zmq

RATE, CHUNK = 586, 12


def intention(seconds):
    return np.sin(2 * np.pi * np.multiply.outer(seconds, [0.41, 0.29, 0.53]))


def ecog(random, seconds, channels):
    """White noise in µV. The first six channels grow and shrink with the intention, in opposite pairs."""
    samples = 20 * random.normal(size=(len(seconds), channels))
    samples[:, :6] *= np.exp(0.6 * np.hstack([intention(seconds), -intention(seconds)]))
    return samples


def main(
    name, feedback, channels=8, order=None, unit="microvolts", scale=1.0, rate=RATE, epoch=0.0, prefix="E", origin=None
):
    order = order or list(range(channels))
    info = pylsl.StreamInfo(name, "ECoG", len(order), rate, "double64", "")
    info.set_channel_labels([f"{prefix}{index + 1}" for index in order])
    info.set_channel_units([unit] * len(order))
    if origin:
        info.desc().append_child_value("origin", origin)
    outlet, socket = pylsl.StreamOutlet(info), zmq.Context().socket(zmq.PUSH)
    socket.conflate = True
    if feedback:
        socket.connect(feedback)
    random, now, backlog = np.random.default_rng(), time.monotonic(), []
    faults = {"speed": 1.0, "spoil": None, "columns": [0], "withhold": False, "lose": False, "drop_every": 0}
    faults["feedback"] = bool(feedback)
    for packet in itertools.count():
        stamps = now + np.arange(1, CHUNK + 1) / (rate * faults["speed"])
        now = stamps[-1]
        if select.select([sys.stdin], [], [], max(0, now - time.monotonic()))[0]:
            faults |= json.loads(sys.stdin.buffer.raw.readline())
            print(flush=True)
        samples, columns = ecog(random, stamps, channels), faults["columns"]
        if faults["spoil"]:
            clipped = (1e3 * samples[:, columns]).clip(-3000, 3000)
            spoilt = {"nan": np.nan, "flat": 0, "clipped": clipped, "noisy": 100 * samples[:, columns]}
            samples[:, columns] = spoilt[faults["spoil"]]
        if not faults["lose"] and not (faults["drop_every"] and packet % faults["drop_every"] == 0):
            backlog.append((np.ascontiguousarray(scale * samples[:, order]), (epoch + stamps).tolist()))
        while backlog and not faults["withhold"]:
            outlet.push_chunk(*backlog.pop(0))
        if faults["feedback"]:
            message = {"v": 1, "state": "hand", "position": [0, 0, 0], "target": intention(now).tolist()}
            socket.send(msgpack.packb(message))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
