#!/usr/bin/env python3
"""Measure the figures in docs/measurements.md. Name sections to run only those.

Run it on an idle machine, in the environment that scripts/test makes. All sections take about 75 minutes,
and `channels` needs 16 GB of memory.
"""

import argparse
import os
import platform
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # the NumPy baseline is the tests' reference

from threadpoolctl import threadpool_limits

from scripts.bench import daemon, high_rate, many_channels, offline, sessions, tick, update, use

SECTIONS = {
    "update": update.against_baselines,
    "strength": update.fixed_strength,
    "tick": tick.against_baselines,
    "electrodes": tick.fewer_electrodes,
    "growth": update.growth,
    "scaling": update.scaling,
    "many": many_channels.many,
    "accuracy": update.accuracy,
    "loop": offline.loop,
    "study": offline.study,
    "streaming": offline.streaming,
    "sessions": sessions.sessions,
    "start": daemon.start_up,
    "latency": daemon.latency,
    "clinical": daemon.clinical_load,
    "channels": daemon.many_channels,
    "rate": high_rate.live,
    "use": use.half_an_hour,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    with threadpool_limits(1):
        for name in chosen:
            print(f"\n## {name}", flush=True)
            for label, figure in SECTIONS[name]():
                print(f"{label:66} {figure}", flush=True)
