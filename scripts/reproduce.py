#!/usr/bin/env python3
"""Rerun what the papers show, as far as public data allow. docs/validation.md sets the results beside theirs.

All but `2013` need --data: a folder that holds neurotycho/, gripforce/ and physionet/.
"""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from threadpoolctl import threadpool_limits

from scripts.papers import planted, real, templates

SECTIONS = {
    "2013": lambda _: templates.rnpls(),
    "replay": planted.replays,
    "2017": planted.recursive_validation,
    "2023": planted.penalties,
    "real": real.recordings,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--data", type=Path)
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    for name in options.sections or SECTIONS:
        print(f"\n## {name}", flush=True)
        if name != "2013" and not (options.data and options.data.is_dir()):
            print("Skipped: give the folder of the public recordings with --data.")
            continue
        with threadpool_limits(1):
            for line in SECTIONS[name](options.data):
                print(line, flush=True)
