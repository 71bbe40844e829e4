#!/usr/bin/env python3
"""Measure what a model loses with fewer electrodes, chosen or at random. docs/measurements.md has the results."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from bci_rt import Model, read_recording
from bci_rt.arrays import Array
from bci_rt.offline.electrodes.choice import choose_electrodes
from bci_rt.offline.electrodes.evidence import Evidence, gather_evidence
from bci_rt.offline.electrodes.ranking import Ranking, rank
from bci_rt.offline.replay import replay
from bci_rt.recordings.playlist import Playlist, Wanted
from bci_rt.recordings.recording import Recording
from bci_rt.settings import Settings, load_settings
from bci_rt.simulation.planted import plant
from bci_rt.sources.channels import Channel
from scripts.papers.planted import STRONG, quietly

MOVE, STATES = Wanted(["move"]), Wanted(states="annotations")
LABELS = [f"E{number}" for number in range(1, 65)]


def at_random(labels: Sequence[str], count: int, seed: int) -> list[str]:
    return [labels[place] for place in sorted(np.random.default_rng([seed, count]).permutation(len(labels))[:count])]


class Planted:
    """The first 70 % of the NeuroTycho ECoG calibrate, and the rest is the test."""

    def __init__(self, data: Path, depth: float, seed: int) -> None:
        source = read_recording(data / "neurotycho")
        self._signal, self._movement, places = plant(source.signal, source.rate, depth, seed)
        self._rate, self._cut = source.rate, round(0.7 * source.length)
        self.tuned = {LABELS[place] for place in places}

    def calibration(self, labels: Sequence[str]) -> Recording:
        return self._recording(labels, slice(self._cut))

    def ranked(self, count: int) -> tuple[Model, Ranking]:
        """Rank as `--electrodes` does, and keep the model on all electrodes that it learns on the way."""

        def evidence(labels: Sequence[str]) -> Evidence:
            playlist = Playlist([self.calibration(labels)], Settings(), MOVE)
            return gather_evidence(playlist, Settings(), len(playlist), quietly)

        found = evidence(LABELS)
        first = rank(found.model.layout, [found])
        return found.model, first.refined(count, lambda ranking, best: evidence(ranking.summary(best)["chosen"]))

    def learned(self, labels: Sequence[str]) -> Model:
        return replay(Playlist([self.calibration(labels)], Settings(), MOVE), Settings(), 1)[0]

    def tested(self, model: Model) -> float:
        """Return the mean cosine on a recording that has no other electrodes than the model's."""
        test = self._recording(model.layout.channels, slice(self._cut, None))
        return replay(Playlist([test], Settings(), MOVE, model), Settings(), 0)[1]["cosine"]["mean"]

    def _recording(self, labels: Sequence[str], part: slice) -> Recording:
        signal: Array = self._signal[part, [LABELS.index(label) for label in labels]]
        movement, details = self._movement[part], tuple(map(Channel, labels))
        recording = Recording(Path("planted"), "planted", self._rate, details, len(signal), lambda a, b: signal[a:b])
        return replace(recording, columns={"move": lambda a, b: movement[a:b]})


def planted(data: Path, seeds: Sequence[int], depth: float) -> Iterator[str]:
    yield "Mean cosine (planted electrodes among those in use)"
    for seed in seeds:
        case = Planted(data, depth, seed)
        with_all, ranking = case.ranked(16)  # the 16 are the best of the 32
        yield f"seed {seed}, all 64: {case.tested(with_all):.3f}"
        for count in (32, 16):
            sets = {"chosen": ranking.summary(count)["chosen"], "random": at_random(LABELS, count, seed)}
            yield f"  {count}: " + "; ".join(_cell(name, case, labels) for name, labels in sets.items())


def _cell(name: str, case: Planted, labels: Sequence[str]) -> str:
    return f"{name} {case.tested(case.learned(labels)):.3f} ({len(case.tuned.intersection(labels))})"


def real(data: Path, seeds: Sequence[int], _: float) -> Iterator[str]:
    yield "S004, two runs to learn and one to test. Accuracy, F-score (ticks scored)"
    runs = [read_recording(path) for path in sorted((data / "physionet").glob("S004*.edf"))]
    labels = runs[0].channels
    for order in (runs, [runs[1], runs[2], runs[0]], [runs[2], runs[0], runs[1]]):

        def scores(channels: Sequence[str], order: Sequence[Recording] = order) -> tuple[float, float, int]:
            settings = load_settings(None, [f"source.channels={','.join(channels)}"])
            result = replay(Playlist(order, settings, STATES), settings, 2 / 3)[1]
            return result["accuracy"], result["f_score"], result["ticks_scored"]

        choice = choose_electrodes(order, Settings(), STATES, 16, 2 / 3, quietly)
        found = {
            "all 64": scores(labels),
            "chosen 16": scores(choice.summary["chosen"]),
            "random 16, mean": np.mean([scores(at_random(labels, 16, seed)) for seed in seeds], axis=0),
        }
        cells = ("{} {:.3f}, {:.3f} ({:.0f})".format(name, *figures) for name, figures in found.items())
        yield f"{' '.join(run.path.stem[4:] for run in order)}: " + "; ".join(cells)


SECTIONS = {"planted": planted, "real": real}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds neurotycho/ and physionet/")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--depth", type=float, default=STRONG, help="of the planted signal")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    for section in options.sections or SECTIONS:
        print(f"\n## {section}", flush=True)
        with threadpool_limits(1):
            for line in SECTIONS[section](options.data, options.seeds, options.depth):
                print(line, flush=True)
