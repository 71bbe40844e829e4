#!/usr/bin/env python3
"""Measure the simulated closed-loop figures in docs/measurements.md. Name settings to run only those.

It prints the scores of five seeds, and then their mean and range. All settings together take about an hour of one core.
The settings that begin with `recorded` need BCI_RT_DATA, the folder that holds neurotycho/.
"""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from bci_rt.settings import load_settings
from bci_rt.simulation.rehearsal import Rehearsal, SimulatedLoop

ROOT = Path(__file__).resolve().parents[1]
REALISTIC = "--set=simulation.realism=1"
CLINICAL = ["--minutes=30", f"--config={ROOT / 'config' / 'wimagine.toml'}"]
HARD = [*CLINICAL, "--set=simulation.tuning=0.06"]
WEAK, PAPERS = "--set=simulation.tuning=0.15", "--set=model.prior=none"
KEYS = ["success_rate", "chance_rate", "r_ratio", "time_to_target", "accuracy", "f_score", "switch_latency"]
KEYS += ["error_blocks_per_minute", "sparsity", "factors"]
Scores = dict[str, float | None]


def demo(arguments: list[str], seed: int) -> Scores:
    command = [sys.executable, "-m", "bci_rt", "demo", "--fast", "--json", f"--seed={seed}", *arguments]
    scores = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    hands = [value for limb, value in scores.get("cosine_by_limb", {}).items() if "hand" in limb]
    return {key: scores.get(key) for key in KEYS} | {
        "hand_cosine": float(np.mean(hands)) if hands else scores["cosine"]["mean"],
        "error_blocks_of_the_gate_alone": scores.get("gate_alone", {}).get("error_blocks_per_minute"),
    }


def retuned(adapting: bool, seed: int) -> Scores:
    """Calibrate for three minutes. Then the tuning moves to other electrodes, for six more. Then score."""
    overrides = ["simulation.realism=1", "model.forgetting=0.9", "simulation.retune_seconds=180"]
    overrides += ["task.assistance=0.3", "task.assistance_seconds=900", f"simulation.seed={seed}"]
    settings = load_settings(None, overrides)
    loop = SimulatedLoop(settings)
    loop.run(180, adapting=True)
    loop.run(360, adapting)
    loop.rehearsal = Rehearsal(settings)
    loop.run(180, adapting=False)
    scores = loop.rehearsal.scores()
    return {"success_rate": scores["success_rate"], "hand_cosine": scores["cosine"]["mean"]}


def on_recording(arguments: list[str], seed: int) -> Scores:
    return demo([f"--set=simulation.background={os.environ['BCI_RT_DATA']}/neurotycho", *arguments], seed)


SETTINGS: dict[str, Callable[[int], Scores]] = {
    "recorded": partial(on_recording, [WEAK]),
    "recorded-papers": partial(on_recording, [WEAK, PAPERS]),
    "weak": partial(demo, [REALISTIC, WEAK]),
    "demo": partial(demo, [REALISTIC]),
    "retuned-forgetting": partial(retuned, True),
    "retuned-frozen": partial(retuned, False),
    "clinical": partial(demo, [*CLINICAL, REALISTIC]),
    "hard": partial(demo, HARD),
    "no-tuning": partial(demo, [*CLINICAL, REALISTIC, "--minutes=5", "--set=simulation.tuning=0"]),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("settings", nargs="*", metavar="SETTING", help=", ".join(SETTINGS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    if unknown := set(options.settings) - set(SETTINGS):
        parser.error(f"no setting {', '.join(unknown)}; choose from {', '.join(SETTINGS)}")
    for name in options.settings or SETTINGS:
        print(f"\n## {name} (simulated)", flush=True)
        if name.startswith("recorded") and "BCI_RT_DATA" not in os.environ:
            print("Skipped: set BCI_RT_DATA.")
            continue
        runs: list[Scores] = []
        jobs = map(delayed(SETTINGS[name]), range(options.seeds))
        for run in Parallel(options.jobs, return_as="generator")(jobs):
            print(f"seed {len(runs)}: {json.dumps(run)}", flush=True)
            runs.append(run)
        for key in runs[0]:
            if values := [run[key] for run in runs if run[key] is not None]:
                print(f"{key:32} {np.mean(values):.3f}  ({min(values):.3f} to {max(values):.3f})", flush=True)
