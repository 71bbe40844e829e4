"""What happened in a session, read from its recording. Times are seconds of its signal."""

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from bci_rt.arrays import Array
from bci_rt.decoding.health import Health
from bci_rt.effector.messages import HEALTH, Outcome
from bci_rt.effector.tally import tally
from bci_rt.model.values import BASELINE, PAUSED, cause_of
from bci_rt.recordings.readers.session_file import Entry, SessionFile
from bci_rt.recordings.readers.session_marks import STEP, learning_steps, lineage, operators_marks
from bci_rt.reports.events import in_words
from bci_rt.storage.catalogue import Session
from bci_rt.storage.facts import Facts
from bci_rt.storage.session import END, END_IS_MISSING, RECORDING, session_settings
from bci_rt.task.scores import chance_rate
from bci_rt.task.trial import Trial

LOSS_SECONDS = 10  # lost samples are counted over stretches of this length
_CHANCE_TRIALS = 150  # the most trials of one kind that chance is computed from
_TALLY_KEYS = ("hits", "trials", "chance", "seconds")  # in the JSON: never rename one
_EVENT_KEYS = ("seconds", "time", "what", "text")
Deltas = dict[int, dict[str, list[float]]]  # by the command's `seq`


class Tally(NamedTuple):
    hits: int
    trials: int
    chance: float | None
    seconds: float | None  # that a hit took, on average


class SwitchCourse(NamedTuple):
    on: Array  # for each command
    flips: int  # by the user
    releases: int  # by the operator, while it was on


class SessionSummary:
    def __init__(self, session: Session) -> None:
        self.session = session
        self.settings = session_settings(session.folder)
        self.step = self.settings.features.step_ms / 1000
        file = SessionFile(session.folder / RECORDING)
        self.duration = file.length / file.signal.rate if file.signal else 0.0
        self.lost = _lost(file)
        self.marks = operators_marks(file)

        deltas = self._read_commands(file)
        follow = Facts().follow
        reported = ((clock, follow("feedback", feedback)) for clock, feedback in file.timed("feedback"))
        self.outcomes = [(float(file.seconds_at(clock)), outcome) for clock, outcome in reported if outcome]
        self.tallies = self._tallies(deltas)

        log = [(float(file.seconds_at(at)), entry) for at, entry in file.timed("events") if entry["event"] != STEP]
        self.events = list(in_words(log))
        self.models = _models(log, learning_steps(file))
        self.health = [(seconds, Health.model_validate(entry)) for seconds, entry in log if entry["event"] == HEALTH]

        inputs = [entry for _, entry in file.timed("inputs") if entry["op"] != "conditions"]
        self.breaks = sum(entry["op"] == "restart" and entry["sample"] > 0 for entry in inputs)  # too long to bridge
        self.excluded = _excluded(inputs, file.signal.rate if file.signal else 1, self.duration)
        self.notes = list(file.notes)  # about the recording itself
        if session.pid and not any(entry["op"] == END for entry in inputs):
            self.notes.append(END_IS_MISSING)

    @property
    def lost_share(self) -> float:
        lost, samples = self.lost.sum(axis=0)
        return float(lost / max(1, samples))

    @property
    def median_health(self) -> float | None:
        figures = [health.figure for _, health in self.health if health.figure is not None]
        return round(float(np.median(figures)), 2) if figures else None

    @property
    def last_advice(self) -> str | None:
        return self.health[-1][1].advice if self.health else None

    def seconds_while(self, *statuses: str) -> float:
        return float(np.isin(self.statuses, statuses).sum() * self.settings.features.step_ms / 1000)

    def summary(self) -> dict[str, Any]:
        """Return what `report --json` prints."""
        return self.session.row() | {
            "duration": self.duration,
            "trials": {kind: dict(zip(_TALLY_KEYS, each, strict=True)) for kind, each in self.tallies.items()},
            "switches": {
                name: {"flips": each.flips, "releases": each.releases} for name, each in self.switches.items()
            },
            "held": self.held,
            "health": self.median_health,
            "advice": self.last_advice,
            "lost_share": self.lost_share,
            "excluded": sorted({*self.settings.source.exclude, *(channel for channel, _, _ in self.excluded)}),
            "happenings": [dict(zip(_EVENT_KEYS, event, strict=True)) for event in self.events],
        }

    def _read_commands(self, file: SessionFile) -> Deltas:
        """Keep only a little of each command, since a long session has many. Return the movements during trials."""
        clocks, statuses, adapting = [], [], []
        held: Counter[str] = Counter()
        deltas, switches = {}, []
        for clock, command in file.timed("commands"):
            clocks.append(clock)
            statuses.append(command["status"])
            adapting.append(command["adapting"])
            switches.append((command.get("switches", {}), command.get("released", [])))
            if command["status"] == "hold":
                held[cause_of(command["reason"])] += 1
            if command["status"] != "stopped" and command["reason"] not in (PAUSED, BASELINE):
                deltas[command["seq"]] = command["delta"]
        self.times = file.seconds_at(clocks)
        self.statuses = np.array(statuses, str)
        self.adapting = np.array(adapting)
        self.switches = {name: _switch_course(name, switches) for name in self.settings.task.switches}
        self.held = {cause: round(ticks * self.step, 3) for cause, ticks in held.most_common()}  # seconds, while armed
        return deltas

    def _trial(self, outcome: Outcome, deltas: Deltas) -> Trial:
        """Return a trial with the movements that were sent while it ran."""
        trial = Trial(outcome.state, np.array(outcome.start), np.array(outcome.target), self.step)
        for seq in range(outcome.first_seq, min(outcome.last_seq, outcome.first_seq + len(self.times)) + 1):
            delta = deltas.get(seq, {}).get(outcome.state)
            if delta and len(delta) == len(outcome.start):
                trial.moves.append(np.array(delta))
        return trial

    def _tallies(self, deltas: Deltas) -> dict[str, Tally]:
        """Chance is computed only where the decoder moved the limb without help."""
        outcomes = [outcome for _, outcome in self.outcomes]
        tallies = {}
        for kind, counts in tally(outcomes).items():
            reaches = [(o, self._trial(o, deltas)) for o in outcomes if o.counts_as == kind and o.is_reach]
            trials = [trial for _, trial in reaches if trial.moves and len(trial.start) == len(trial.target)]
            unaided = trials and kind in ("unassisted", "test")
            chance = chance_rate(trials, 0, math.ceil(len(trials) / _CHANCE_TRIALS)) if unaided else None
            took = [trial.seconds for outcome, trial in reaches if outcome.hit]
            tallies[kind] = Tally(counts["hits"], counts["trials"], chance, float(np.mean(took)) if took else None)
        return tallies


def _switch_course(name: str, commands: list[tuple[dict[str, bool], list[str]]]) -> SwitchCourse:
    rows = [(values.get(name, False), name in released) for values, released in commands]
    on, released = np.array(rows, bool).reshape(-1, 2).T
    changed = np.diff(on, prepend=False)
    return SwitchCourse(on, int((changed & ~released).sum()), int((changed & released).sum()))


def _models(events: list[tuple[float, Entry]], steps: list[Entry]) -> list[Entry]:
    """Return each model's summary, with when it was learned (`at`) and whether no rewind undid it (`kept`)."""
    kept: set[int] = set()
    for step in lineage(steps):
        if "supervised" in step:  # the return to that model undid all that was learned in use
            kept = {version for version in kept if version <= step["supervised"]}
        elif step["version"]:
            kept.add(step["version"])
    learned = ((seconds, event) for seconds, event in events if event["event"] == "model learned")
    return [event | {"at": seconds, "kept": event["model"] in kept} for seconds, event in learned]


def _lost(file: SessionFile) -> Array:
    """Return the samples lost and the samples in all, for every LOSS_SECONDS."""
    rows = []
    if signal := file.signal:
        size = round(LOSS_SECONDS * signal.rate)
        for start in range(0, signal.length, size):
            values = signal.rows(start, min(start + size, signal.length))["values"]
            rows.append((np.isnan(values[np.isnan(values[:, 0])]).all(axis=1).sum(), len(values)))
    return np.array(rows).reshape(-1, 2)


def _excluded(inputs: list[Entry], rate: float, duration: float) -> list[tuple[str, float, float]]:
    """Return each period for which a channel was excluded: the channel, the start and the end."""
    since: dict[str, float] = {}
    periods = []
    for entry in inputs:
        if entry["op"] == "configure":
            now = entry["sample"] / rate
            included = [channel for channel in since if channel not in entry["excluded"]]
            periods += [(channel, since.pop(channel), now) for channel in included]
            since = dict.fromkeys(entry["excluded"], now) | since
    return [*periods, *((channel, start, duration) for channel, start in since.items())]
