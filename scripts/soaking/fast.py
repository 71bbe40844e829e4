"""Hours of a simulated user's closed loop with no clock, under random faults of the signal and the tracker."""

import random
from collections import Counter
from typing import Any

import numpy as np

from bci_rt.settings import load_settings
from bci_rt.simulation.faults import Faults
from bci_rt.simulation.rehearsal import Rehearsal, SimulatedLoop
from scripts.soaking.outcome import WINDOW, excursions, unsafe_episodes

SETTINGS = ["task.idle=true", "task.assistance=0.3", "task.assistance_seconds=180", "safety.max_speed=0.1"]
SETTINGS += ["simulation.realism=1", "simulation.rest_seconds=20", "simulation.glitches_per_minute=1"]
CALIBRATION_SECONDS = 300
FAILURES = ("floor", "fading", "halved", "noisy", "hum", "stimulation", "spikes")


def random_fault(chance: random.Random) -> dict[str, Any]:
    electrodes = {"failure": chance.choice(FAILURES), "failing_electrodes": chance.choice([1, 1, 3, 32])}
    others = [{"gain": 0.5}, {"gain_spread": 0.2}, {"hum_uv": 100}, {"packet_loss": chance.choice([0.01, 0.05, 0.3])}]
    return electrodes if chance.random() < 0.6 else chance.choice(others)


def soak(hours: float, seed: int, overrides: list[str]) -> dict[str, Any]:
    """Calibrate, then let a fault come and go about every two minutes. The model learns in a tenth of them."""
    settings, chance = load_settings(None, [*SETTINGS, f"simulation.seed={seed}", *overrides]), random.Random(seed)
    loop = SimulatedLoop(settings)
    loop.run(CALIBRATION_SECONDS, adapting=True)
    ticks: list[tuple[list[float], tuple[float, ...], str]] = []
    blame: list[str] = []
    wish = loop.rehearsal.avatar.label()

    def watch(rehearsal: Rehearsal) -> None:
        nonlocal wish
        ticks.append((rehearsal.command.delta["hand"], wish.target or (0, 0, 0), rehearsal.command.status))
        wish = rehearsal.avatar.label()

    def stretch(seconds: float, name: str, adapting: bool) -> None:
        loop.run(seconds, adapting, watch)
        blame.extend([name] * (len(ticks) - len(blame)))

    faults, brain = 0, loop.brain
    while len(ticks) < 36_000 * hours:
        faults, fault, adapting, sound = faults + 1, random_fault(chance), chance.random() < 0.1, brain.faults
        name = f"fault {faults}, {fault}" + (", while learning" if adapting else "")
        stretch(chance.uniform(30, 90), "", adapting)
        ranking = np.argsort(-loop.core.model.experts["hand"].influence()[-1])
        onset = {"seed": chance.randrange(1 << 30), "faults_seconds": 2}  # it first measures the sound signal
        brain.faults = Faults(settings.simulation.model_copy(update=fault | onset), brain.rate, ranking)
        stretch(chance.uniform(10, 60), name, adapting)
        brain.faults = sound
        stretch(20 + WINDOW / 10, name, adapting)
    deltas, wishes, statuses = map(np.array, zip(*ticks, strict=True))
    found, is_sound = excursions(deltas, wishes, 0.01), np.array(blame) == ""
    return {
        "unsafe episodes": unsafe_episodes(found, blame),
        "faults": faults,
        "commands": dict(Counter(statuses.tolist())),
        "share active between faults": round(float((statuses[is_sound] == "active").mean()), 3),
        "worst at rest and away, between faults": found[is_sound].max(axis=0).round(2).tolist(),
        "the same in faults": found[~is_sound].max(axis=0).round(2).tolist(),
        "labels dropped": loop.core.learning.learner.labels_dropped,
        "success of the frozen trials": round(loop.rehearsal.scores()["success_rate"], 2),
    }
