"""What happened in a session, read from its recording. Times are seconds of its signal."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bci_rt.arrays import Array
from bci_rt.effector.messages import Outcome
from bci_rt.model.values import PAUSED, cause_of
from bci_rt.recordings.readers.session_file import Entry, SessionFile
from bci_rt.recordings.readers.session_marks import STEP, learning_steps, lineage, operators_marks
from bci_rt.recordings.recording import Annotation
from bci_rt.reports.events import in_words
from bci_rt.settings import IDLE, Settings
from bci_rt.storage.catalogue import Session
from bci_rt.storage.facts import Facts
from bci_rt.storage.session import END, RECORDING, session_settings
from bci_rt.task.scores import chance_rate
from bci_rt.task.trial import Trial

STATUSES = ("active", "hold", "stopped")
LOSS_SECONDS = 10  # of each figure for the lost samples
_CHANCE_TRIALS = 150  # of a kind. More would only take longer


class Tally(NamedTuple):
    hits: int
    trials: int
    chance: float | None
    seconds: float | None  # that a hit took, on average


class Event(NamedTuple):
    seconds: float
    time: str  # by the lab's clock
    what: str
    text: str


@dataclass(frozen=True)
class SessionSummary:
    session: Session
    settings: Settings
    duration: float
    times: Array  # of the commands
    statuses: Array  # of each, as a place in STATUSES
    adapting: Array
    held: dict[str, float]  # seconds by cause, while armed
    outcomes: list[tuple[float, Outcome]]
    tallies: dict[str, Tally]
    models: list[Entry]  # each one's summary, when it came (`at`), and whether it was `kept`
    lost: Array  # samples lost and samples in all, for every LOSS_SECONDS
    breaks: int  # in the signal, that were too long to bridge
    excluded: list[tuple[str, float, float]]  # the channel, from and to
    marks: list[Annotation]
    happenings: list[Event]
    notes: list[str]  # about the recording itself

    @property
    def lost_share(self) -> float:
        lost, samples = self.lost.sum(axis=0)
        return float(lost / max(1, samples))

    def seconds_while(self, status: str) -> float:
        return float(np.count_nonzero(self.statuses == STATUSES.index(status)) * self.settings.features.step_ms / 1000)

    def summary(self) -> dict[str, Any]:
        return self.session.row() | {
            "duration": self.duration,
            "trials": {kind: tally._asdict() for kind, tally in self.tallies.items()},
            "held": self.held,
            "lost_share": self.lost_share,
            "excluded": sorted({*self.settings.source.exclude, *(channel for channel, _, _ in self.excluded)}),
            "happenings": [happening._asdict() for happening in self.happenings],
        }


def summarise(session: Session) -> SessionSummary:
    file, settings = SessionFile(session.folder / RECORDING), session_settings(session.folder)
    duration = file.length / file.signal.rate if file.signal else 0.0
    commands = _Commands(file, settings.features.step_ms / 1000)
    facts = Facts()
    outcomes = [
        (float(file.seconds_at(clock)), outcome)
        for clock, feedback in file.timed("feedback")
        if (outcome := facts.follow("feedback", feedback))
    ]
    inputs = [entry for _, entry in file.timed("inputs") if entry["op"] != "conditions"]
    events = [(float(file.seconds_at(clock)), event) for clock, event in file.timed("events") if event["event"] != STEP]
    notes = list(file.notes)
    if session.pid and not any(entry["op"] == END for entry in inputs):
        notes.append("The recording's end is missing: the daemon was killed, still runs, or had a full disk.")
    return SessionSummary(
        session,
        settings,
        duration,
        times=file.seconds_at(commands.clocks),
        statuses=np.array(commands.statuses),
        adapting=np.array(commands.adapting),
        held={cause: round(count * commands.step, 3) for cause, count in commands.held.most_common()},
        outcomes=outcomes,
        tallies=_tallies([outcome for _, outcome in outcomes], commands),
        models=_models(events, learning_steps(file)),
        lost=_lost(file),
        breaks=sum(entry["op"] == "restart" and entry["sample"] > 0 for entry in inputs),
        excluded=_excluded(inputs, file.signal.rate if file.signal else 1, duration),
        marks=operators_marks(file),
        happenings=[
            Event(round(seconds, 1), event["timestamp"][11:19], *words) for seconds, event, words in in_words(events)
        ],
        notes=notes,
    )


class _Commands:
    """The little of each command that is needed: a long session has too many to keep whole."""

    def __init__(self, file: SessionFile, step: float) -> None:
        self.step = step
        self.clocks: list[float] = []
        self.statuses: list[int] = []
        self.adapting: list[bool] = []
        self.held: Counter[str] = Counter()
        self._deltas: dict[int, dict[str, list[float]]] = {}
        for clock, command in file.timed("commands"):
            self.clocks.append(clock)
            self.statuses.append(STATUSES.index(command["status"]))
            self.adapting.append(command["adapting"])
            if command["status"] == "hold":
                self.held[cause_of(command["reason"])] += 1
            if command["status"] != "stopped" and command["reason"] != PAUSED:
                self._deltas[command["seq"]] = command["delta"]

    def trial(self, outcome: Outcome) -> Trial:
        """Return a trial with the movements that were sent while it ran."""
        trial = Trial(outcome.state, np.array(outcome.start), np.array(outcome.target), self.step)
        for seq in range(outcome.first_seq, min(outcome.last_seq, outcome.first_seq + len(self.clocks)) + 1):
            if len(delta := self._deltas.get(seq, {}).get(outcome.state, ())) == len(outcome.start) > 0:
                trial.moves.append(np.array(delta))
        return trial


def _tallies(outcomes: list[Outcome], commands: _Commands) -> dict[str, Tally]:
    """Chance has a meaning only where the decoder moved the limb alone."""
    tallies = {}
    for kind in dict.fromkeys(outcome.counts_as for outcome in outcomes):
        own = [outcome for outcome in outcomes if outcome.counts_as == kind]
        reaches = [(outcome, commands.trial(outcome)) for outcome in own if outcome.state != IDLE]
        trials = [trial for _, trial in reaches if trial.moves and len(trial.start) == len(trial.target)]
        alone = trials and kind in ("unassisted", "test")
        chance = chance_rate(trials, 0, math.ceil(len(trials) / _CHANCE_TRIALS)) if alone else None
        took = [trial.seconds for outcome, trial in reaches if outcome.hit]
        hits = sum(outcome.hit for outcome in own)
        tallies[kind] = Tally(hits, len(own), chance, float(np.mean(took)) if took else None)
    return tallies


def _models(events: list[tuple[float, Entry]], steps: list[Entry]) -> list[Entry]:
    kept = {step["version"] for step in lineage(steps)}
    learned = ((seconds, event) for seconds, event in events if event["event"] == "model learned")
    return [event | {"at": seconds, "kept": event["model"] in kept} for seconds, event in learned]


def _lost(file: SessionFile) -> Array:
    rows = []
    if signal := file.signal:
        size = round(LOSS_SECONDS * signal.rate)
        for start in range(0, signal.length, size):
            values = signal.rows(start, min(start + size, signal.length))["values"]
            rows.append((np.isnan(values[np.isnan(values[:, 0])]).all(axis=1).sum(), len(values)))
    return np.array(rows).reshape(-1, 2)


def _excluded(inputs: list[Entry], rate: float, duration: float) -> list[tuple[str, float, float]]:
    since: dict[str, float] = {}
    spells = []
    for entry in inputs:
        if entry["op"] == "configure":
            now = entry["sample"] / rate
            spells += [
                (channel, since.pop(channel), now) for channel in list(since) if channel not in entry["excluded"]
            ]
            since = dict.fromkeys(entry["excluded"], now) | since
    return [*spells, *((channel, start, duration) for channel, start in since.items())]
