#!/usr/bin/env python3
"""Measure the labels that learning in use would infer from a monkey's real cursor paths.

The trials go through `Inference` in their order, each as one movement that ends in rest. Among them are those in
which the experimenters had broken the decoder. It takes a few seconds.
"""

import argparse
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy.io import loadmat

from bci_rt.decoding.inference import _LET_GO_SECONDS, Inference, Step
from bci_rt.decoding.observation import Observation

BIN_SECONDS = 0.045
CALIBRATION = ("observation", "gradualTrain")  # the types of trial in which the decoder was calibrated
BROKEN = ("stabilizationPerturbation", "perturbationEvaluation")
NO_FRAME = np.zeros(0)


def path_of(trial: dict) -> np.ndarray:
    """Return the cursor's positions, from the last one before it could move."""
    return trial["refPos"][trial["moveBin"] - 1 :]


def inferred_labels(trials: list[dict], longest_label: float) -> dict[int, tuple[float, ...]]:
    """Return the labels that are given out for learning, by the number of their bin among all bins."""
    inference = Inference(BIN_SECONDS, bins=1)
    model = SimpleNamespace(reach=lambda _: longest_label)  # all that `Inference` asks of a model
    labels, seq = {}, 0
    for trial in trials:
        path = path_of(trial)
        for delta, position in zip(np.diff(path, axis=0).tolist(), path[1:].tolist(), strict=True):
            observation = Observation(seq, NO_FRAME, NO_FRAME, None)
            inference.observe(observation)
            inference.move(Step("cursor", delta, position, 1.0, observation), model)
            seq += 1
        # In use, a limb stays engaged for a moment after the user has let go, and `rest` cuts that moment off.
        for _ in range(round(_LET_GO_SECONDS / BIN_SECONDS)):
            inference.move(Step("cursor", [0.0, 0.0], path[-1].tolist(), 1.0, None), model)
        labels |= {each.seq: each.label.target for each in inference.rest(0, model) if each.label}
    return labels


def within_45_degrees(vectors: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """A vector of length zero counts as wrong."""
    lengths = np.linalg.norm(vectors, axis=1) * np.linalg.norm(truth, axis=1)
    return (vectors * truth).sum(axis=1) > np.cos(np.pi / 4) * lengths


def report(title: str, trials: list[dict], longest_label: float) -> None:
    labels = inferred_labels(trials, longest_label)
    truth = np.vstack([trial["tgtPos"] - path_of(trial)[1:] for trial in trials])
    broken = np.concatenate([[trial["type"] in BROKEN] * (len(path_of(trial)) - 1) for trial in trials])
    accepted, right = np.zeros((2, len(truth)), bool)
    accepted[list(labels)] = True
    right[list(labels)] = within_45_degrees(np.array(list(labels.values())), truth[list(labels)])
    print(title)
    for name, bins in (("good decoder", ~broken), ("broken decoder", broken), ("all", np.ones_like(broken))):
        share = f"{right[bins & accepted].mean():.1%}" if accepted[bins].any() else "none"
        print(f"  {name:15} {bins.sum():6} bins, {accepted[bins].mean():6.1%} accepted; within 45 degrees: {share}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds cursor/")
    everything = loadmat(parser.parse_args().data / "cursor/20160325.mat", simplify_cells=True)["trialData"]
    taught = np.vstack([trial["tgtPos"] - path_of(trial) for trial in everything if trial["type"] in CALIBRATION])
    longest = float(np.nanmax(np.linalg.norm(taught, axis=1)))
    later = [trial for trial in everything if trial["type"] not in CALIBRATION]
    print(f"{len(later)} trials after the calibration, whose longest label is {longest:.0f} mm")
    report("In their own order", later, longest)
    report("Shuffled", [later[index] for index in np.random.default_rng(0).permutation(len(later))], longest)
