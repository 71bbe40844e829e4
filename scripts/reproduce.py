#!/usr/bin/env python3
"""Repeat the papers' experiments, as far as public data allow. docs/measurements.md compares the results.

Every section except `2013` needs --data: a folder that holds neurotycho/, gripforce/, physionet/, myo/ and features/.
`first-minute` also needs days/ and cursor/.
`curves` and `planted-curves` measure learning curves. `planted-curves` is slow.
"""

import argparse
import sys
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from threadpoolctl import threadpool_limits

from scripts.papers import curves, first_minute, planted, real, templates

SECTIONS = {
    "2013": lambda _: templates.rnpls(),
    "replay": planted.replays,
    "2017": planted.recursive_validation,
    "2023": planted.penalties,
    "real": real.recordings,
    "curves": curves.real,
    "first-minute": first_minute.compare,
    "planted-curves": curves.planted,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--data", type=Path)
    parser.add_argument("--plot", type=Path, metavar="FILE.png", help="draw `curves`, as in docs/learning.png")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    names = options.sections or list(SECTIONS)
    if options.plot and "curves" not in names:
        parser.error("--plot draws the section curves; add it")
    if options.plot and (options.plot.suffix != ".png" or not options.plot.parent.is_dir()):
        parser.error(f"--plot cannot be {options.plot}; name a .png file in a folder that exists")
    sections = SECTIONS | {"curves": partial(curves.real, plot=options.plot)}
    for name in names:
        print(f"\n## {name}", flush=True)
        if name != "2013" and not (options.data and options.data.is_dir()):
            print("Skipped: give the folder of the public recordings with --data.")
            continue
        with threadpool_limits(1):
            for line in sections[name](options.data):
                print(line, flush=True)
