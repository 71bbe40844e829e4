"""Drive a 3-D cursor to random targets. Start `bci-rt run config/simulated.toml --arm` first.

Optional arguments: the addresses of the daemon's commands and feedback sockets.
"""

import math
import random
import sys

from bci_rt import Effector

cursor = [0.0, 0.0, 0.0]
with Effector(*sys.argv[1:3]) as effector:
    while True:
        target = [random.uniform(-0.15, 0.15) for _ in cursor]
        for _ in range(50):  # five seconds for each target
            effector.send_feedback("hand", cursor, target)  # what the model learns from
            step = effector.delta("hand", 3)  # waits for the next command; zero unless that is fresh and active
            cursor = [min(0.2, max(-0.2, place + move)) for place, move in zip(cursor, step, strict=True)]
            if math.dist(cursor, target) < 0.05:
                break
        print("reached" if math.dist(cursor, target) < 0.05 else "missed ", *(f"{x:+.2f}" for x in target))
