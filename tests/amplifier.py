"""An LSL amplifier on a user with a known intention, and the task that sends it as feedback.

Each line of JSON on stdin changes its behaviour, and an empty line on stdout says that it has.
It uses nothing of the package.
"""

import itertools
import json
import select
import sys
import threading
import time

import msgpack
import numpy as np
import pylsl
import zmq

RATE, CHUNK = 586, 12


def intention(seconds):
    return np.sin(2 * np.pi * np.multiply.outer(seconds, [0.41, 0.29, 0.53]))


def ecog(random, seconds, channels, depth=0.6, wish=None):
    """White noise in µV. The first six channels grow and shrink with the intention, in opposite pairs."""
    wish = intention(seconds) if wish is None else wish
    samples = 20 * random.normal(size=(len(seconds), channels))
    samples[:, :6] *= np.exp(depth * np.hstack([wish, -wish]))
    return samples


class Eyes:
    """A participant who looks at a daemon's task, and wants to go to its target."""

    def __init__(self, control):
        self.wish, self._socket = np.zeros(3), zmq.Context.instance().socket(zmq.REQ)
        self._socket.req_relaxed = self._socket.req_correlate = True
        self._socket.connect(control)
        threading.Thread(target=self._look, daemon=True).start()

    def _look(self):
        while True:
            self._socket.send(msgpack.packb({"v": 1, "op": "status"}))
            seen = self._socket.poll(1000) and msgpack.unpackb(self._socket.recv())["feedback"]["newest"]
            way = np.zeros(3)
            if seen and seen["learn"] and seen["target"]:
                way[: len(seen["target"]["hand"])] = np.subtract(seen["target"]["hand"], seen["position"]["hand"])
            self.wish = way / max(0.1, np.linalg.norm(way))
            time.sleep(0.08)


def resting(seconds):
    return seconds % 23 < 8


def spoilt(kind, samples, seconds, random):
    noise = random.normal(size=samples.shape)
    return {
        "nan": np.nan,
        "flat": 0,
        "clipped": (1e3 * samples).clip(-3000, 3000),
        "noisy": 100 * samples,
        "louder": samples + 5 * samples.std() * noise,
        "floor": 2 * noise,
        "hum": samples + 100 * np.sin(2 * np.pi * 50 * seconds[:, None]),
    }[kind]


def open_outlet(name, order, unit="microvolts", rate=RATE, prefix="E", origin=None):
    info = pylsl.StreamInfo(name, "ECoG", len(order), rate, "double64", "")
    info.set_channel_labels([f"{prefix}{index + 1}" for index in order])
    info.set_channel_units([unit] * len(order))
    if origin:
        info.desc().append_child_value("origin", origin)
    return pylsl.StreamOutlet(info)


def main(
    name, feedback, channels=8, order=None, scale=1.0, epoch=0.0, common=0, rests=False, pace=1, depth=0.6, **stream
):
    """`common` is the size of a signal that all channels share. With `rests`, the next two tell rest from moving.

    With `sees`, a control socket, the user follows that daemon's task, and is `attentive` from 1 down to -1.
    """
    order, eyes = order or list(range(channels)), "sees" in stream and Eyes(stream.pop("sees"))
    outlet, socket = open_outlet(name, order, **stream), zmq.Context().socket(zmq.PUSH)
    socket.conflate = True
    if feedback:
        socket.connect(feedback)
    random, now, backlog = np.random.default_rng(), time.monotonic(), []
    faults = {"speed": 1.0, "spoil": None, "columns": [0], "withhold": False, "lose": False, "drop_every": 0}
    faults |= {"feedback": bool(feedback), "gains": 1, "label_scale": 1, "attentive": 1}
    for packet in itertools.count():
        stamps = now + np.arange(1, CHUNK + 1) / (RATE * faults["speed"])
        now = stamps[-1]
        if select.select([sys.stdin], [], [], max(0, now - time.monotonic()))[0]:
            faults |= json.loads(sys.stdin.buffer.raw.readline())
            print(flush=True)
        at_rest, columns = rests and resting(now), faults["columns"]
        wish = faults["attentive"] * eyes.wish if eyes else None
        samples = ecog(random, pace * stamps * (not at_rest), channels, depth, wish)
        samples[:, 6:8] *= np.exp(depth / 2 * np.array([1, -1]) * (1 - 2 * at_rest) * rests)
        samples = (samples + 20 * common * random.normal(size=(CHUNK, 1))) * faults["gains"]
        if faults["spoil"]:
            samples[:, columns] = spoilt(faults["spoil"], samples[:, columns], stamps, random)
        if not faults["lose"] and not (faults["drop_every"] and packet % faults["drop_every"] == 0):
            backlog.append((np.ascontiguousarray(scale * samples[:, order]), (epoch + stamps).tolist()))
        while backlog and not faults["withhold"]:
            outlet.push_chunk(*backlog.pop(0))
        if faults["feedback"]:
            target = (faults["label_scale"] * intention(pace * now)).tolist()
            message = {"v": 1, "state": "idle" if at_rest else "hand", "position": [0, 0, 0], "target": target}
            socket.send(msgpack.packb(message))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
