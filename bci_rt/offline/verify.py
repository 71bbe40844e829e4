"""Reproducing a recorded session: every command from its samples, and every model from its frames."""

import copy
import json
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from bci_rt.decoding.first_pipeline import FirstPipeline
from bci_rt.decoding.observation import Observation
from bci_rt.decoding.pipeline import Pipeline
from bci_rt.effector.publisher import as_fields
from bci_rt.errors import BadInput
from bci_rt.features.guard_rules import CURRENT_RULES, FORMAT_3_RULES
from bci_rt.learning.learner import Learner
from bci_rt.loop.inputs import SHUTTING_DOWN, Driver, placeholder
from bci_rt.loop.learning import first_learner, next_model
from bci_rt.model.archive import digest
from bci_rt.model.model import Model
from bci_rt.model.provenance import Provenance
from bci_rt.model.values import Command
from bci_rt.offline.replay import Progress
from bci_rt.recordings.readers.session_file import SHIFT, SessionFile
from bci_rt.recordings.readers.session_marks import learning_steps
from bci_rt.settings import Settings
from bci_rt.storage.session import (
    END,
    END_IS_MISSING,
    MODELS,
    RECORDING,
    RESUMED,
    read_manifest,
    session_settings,
    stored_model,
    versions,
)

_SAMPLES_AT_ONCE = 10_000


class _Difference(Exception):
    """Something that makes it pointless to go on."""


def verify(folder: Path, progress: Progress = lambda *_: None) -> dict[str, Any]:
    """Return how many commands and models were checked, and the differences that were found."""
    manifest = read_manifest(folder)
    version = manifest["format_version"]
    file = SessionFile(folder / RECORDING, as_it_is=True)
    check = _Check(folder, file, progress, version)
    try:
        with threadpool_limits(1):
            check.commands()
        check.models()
    except _Difference as difference:
        check.differences.append(str(difference))
    except (LookupError, AttributeError, TypeError, ValueError):
        if not file.damaged:
            raise
    if file.damaged:
        check.differences.append("The recording has been damaged or changed since it was written.")
    notes = [note.removesuffix(": a few seconds are left out.") for note in file.notes]
    inputs = check.inputs
    last_stop = [entry.get("reason") for entry in inputs if entry.get("op") == "stop"][-1:]
    whole = last_stop == [SHUTTING_DOWN] if version == 1 else any(entry.get("op") == END for entry in inputs)
    if not whole:
        notes.append(END_IS_MISSING)
    if manifest.get("versions") != versions():
        notes.append("The session was recorded with other software versions, so last digits may differ.")
    counts = {"commands": check.commands_checked, "models": check.models_checked}
    return {
        "verified": not check.differences,
        "whole": whole,
        **counts,
        "differences": check.differences,
        "notes": notes,
    }


class _Check:
    def __init__(self, folder: Path, file: SessionFile, progress: Progress, format_version: int) -> None:
        self._folder, self._file, self._progress = folder, file, progress
        self._settings = session_settings(folder)
        self._format = format_version
        self._rules = FORMAT_3_RULES if format_version <= 3 else CURRENT_RULES
        self.inputs = file.entries("inputs")
        self._observations: dict[int, Observation] = {}
        self._first_model: Model | None = None  # whose layout the learner has, whatever is loaded later
        self.commands_checked = self.models_checked = 0
        self.differences: list[str] = []

    def commands(self) -> None:
        file, made, position, shift = self._file, {}, 0, 0.0
        models = cache(partial(_model, self._folder, self._settings, self._format))
        kind = FirstPipeline if self._format == 1 else partial(Pipeline, rules=self._rules)
        driver = Driver(self._settings, models, kind)
        for entry in [*self.inputs, {"op": END, "sample": file.length}]:
            while file.signal and position < min(entry["sample"], file.length):
                rows = file.signal.rows(position, min(entry["sample"], position + _SAMPLES_AT_ONCE, file.length))
                for tick in driver.pipeline.push(rows["values"], rows["stamp"] - shift):
                    made[tick.command.seq] = tick.command
                    self._observations |= {observation.seq: observation for observation in tick.observations}
                position += len(rows)
                self._progress("commands", position, file.length)
            if entry["op"] == "lost":
                raise _Difference(f"The disk fell behind after sample {position}, so the recording has a gap.")
            if entry["op"] == SHIFT:
                shift = entry["seconds"]
            if command := driver.apply(entry):
                made[command.seq] = command
        recorded = file.entries("commands")
        if not recorded:
            raise BadInput(f"{self._folder} holds no commands to verify.")
        first = next((entry["model"] for entry in self.inputs if entry["op"] == "start" and entry["model"]), "")
        self.commands_checked, self._first_model = len(recorded), models(first)
        wrong = [fields["seq"] for fields in recorded if not _same(made.get(fields["seq"]), fields)]
        if wrong:
            self.differences.append(f"{len(wrong)} commands differ, the first with seq {wrong[0]}.")

    def models(self) -> None:
        """Follow the learning steps. After a restart or a rewind, a step's parent is not the step before."""
        steps = learning_steps(self._file)
        children = Counter(step["parent"] for step in steps)
        states: dict[int, Learner] = {}
        for done, step in enumerate(steps):
            self._progress("models", done, len(steps))
            parent = step["parent"]
            children[parent] -= 1
            if parent is None:
                learner = self._first_learner(step.get("start", RESUMED))
            elif parent in states:
                learner = copy.deepcopy(states[parent]) if children[parent] else states.pop(parent)
            else:
                raise _Difference(f"The log lacks the learning step before model {step['version']}.")
            for seq in (seq for first, stop in step["frames"] for seq in range(first, stop)):
                if seq not in self._observations:
                    if step["version"] is None:  # the last frames, which no model has learned
                        break
                    raise _Difference(f"Model {step['version']} learned tick {seq}, which was not reproduced.")
                learner.add(self._observations[seq])
            if step.get("rewind") == "supervised":
                learner.return_to_supervised()
            if step["digest"]:
                self.models_checked += 1
                provenance = Provenance(**step["provenance"]) if "provenance" in step else None
                if digest(next_model(learner, step["version"], provenance)) != step["digest"]:
                    self.differences.append(f"Model {step['version']} comes out differently.")
            elif step["version"]:
                with suppress(Exception):  # it failed in the session too
                    next_model(learner, step["version"], None)
            if children[step["step"]]:
                states[step["step"]] = learner

    def _first_learner(self, start: str) -> Learner:
        assert self._first_model is not None
        path = self._folder / start
        if start != RESUMED and not path.exists():
            raise _Difference(f"{start}, which a rewind went back to, is missing.")
        return first_learner(path if path.exists() else None, self._first_model, self._settings, self._format)


def _same(command: Command | None, recorded: dict[str, Any]) -> bool:
    """Compare as text, in which NaN equals itself. Older sessions recorded fewer fields."""
    if command is None:
        return False
    fields = as_fields(command)
    if abs(command.t - recorded["t"]) < 1e-6:  # a stamp that was shifted and shifted back has been rounded
        fields["t"] = recorded["t"]
    return json.dumps({name: fields.get(name) for name in recorded}) == json.dumps(recorded)


def _model(folder: Path, settings: Settings, format_version: int, name: str) -> Model:
    if not name:  # before format 4, a switch alone brought no idle state with it
        task, model = settings.task, placeholder(settings)
        return model if format_version > 3 else replace(model, gated=task.idle or len(task.limbs) > 1)
    if content := stored_model(folder, name):
        return Model.from_bytes(content, f"The model {name}")
    raise _Difference(f"The model {name}, which the session used, is missing from {MODELS}/ or has been changed.")
