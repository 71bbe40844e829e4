"""Calibrate on a plain array, and then decode with the frozen model. It needs no daemon, and runs in seconds."""

import numpy as np

from bci_rt import Loop

RATE, TICK = 500, 50  # samples a second, and in a tick

# A stand-in for a recording: two minutes of noise in µV, whose first six channels follow a 3-D wish.
wish = 0.1 * np.sin(np.outer(np.arange(120 * RATE) / RATE, [1.3, 0.9, 1.7]))
signal = np.random.default_rng(0).normal(0, 20, (len(wish), 16))
signal[:, :6] *= np.exp(5 * np.hstack([wish, -wish]))

loop = Loop(RATE, [f"E{number}" for number in range(16)], origin="simulated")
loop.ctl("arm")
for start in range(0, 90 * RATE, TICK):
    loop.send_feedback("hand", position=[0, 0, 0], target=wish[start])
    loop.push(signal[start : start + TICK])

status = loop.ctl("phase", phase="test")
commands = loop.push(signal[90 * RATE :])
decoded = np.array([command["output"]["hand"] for command in commands])
r = np.corrcoef(decoded.ravel(), wish[90 * RATE :: TICK].ravel())[0, 1]
print(f"Model {status['model']} learned from {status['seconds_learned']} s. On new signal, r = {r:.2f}.")
