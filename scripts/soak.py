#!/usr/bin/env python3
"""Run the decoder at full size under random faults, and count what went wrong. Exit 1 if anything did.

By default it runs the real daemon on a simulated LSL amplifier. Run it in the environment that scripts/test makes.
docs/measurements.md explains the results.
"""

import argparse
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # the amplifier is that of the tests

from scripts.soaking import fast, live

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", metavar="FOLDER", help="keep the session there")
    parser.add_argument("--code", type=Path, metavar="FOLDER", help="run the daemon of this checkout instead")
    parser.add_argument("--fast", action="store_true", help="drop the clock, and let the simulated user close the loop")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting, for --fast")
    options = parser.parse_args()
    if options.fast:
        report = fast.soak(options.minutes / 60, options.seed, options.set)
        failed = bool(report["unsafe episodes"])
    else:
        with tempfile.TemporaryDirectory() as scratch:
            report, failed = live.soak(options.minutes, options.seed, options.keep or scratch, options.code)
    print(*(f"{label}: {value}" for label, value in report.items()), sep="\n")
    sys.exit(failed)
