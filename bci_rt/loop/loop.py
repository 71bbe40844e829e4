"""`Loop`: the decoder inside a user's own program."""

import math
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from bci_rt.effector import wire
from bci_rt.effector.messages import FRESH_SECONDS, NO_INTENT, Feedback, Request, parse
from bci_rt.effector.publisher import as_fields
from bci_rt.effector.status import FeedbackStatus, Status
from bci_rt.errors import BadInput, listing
from bci_rt.files import require_new
from bci_rt.loop.arguments import as_on_the_wire, file_path, list_of_texts, sample_array
from bci_rt.loop.core import SESSION, Core
from bci_rt.loop.decoding import CONNECTING
from bci_rt.loop.logger import LIBRARY
from bci_rt.loop.monitor import Monitor
from bci_rt.loop.start import Start
from bci_rt.loop.status import status_of
from bci_rt.model.model import Model
from bci_rt.model.provenance import Provenance
from bci_rt.model.values import BASELINE, FILLING, PAUSED, Origin
from bci_rt.settings import load_settings
from bci_rt.sources.channels import Channel, require_known, untrained_for
from bci_rt.sources.streams import SignalMap, labelled_as_in, streams_by_label
from bci_rt.storage.model_facts import load_model
from bci_rt.storage.resuming import calibration_at
from bci_rt.storage.session import SETTINGS, is_session
from bci_rt.storage.stores import Scratch

File = str | os.PathLike[str]


class Loop:
    """Decodes, learns and obeys as the daemon does, with no socket, thread or clock. docs/loop.md shows its use.

    Time is counted in samples, so how they are cut into chunks never changes a result. Bad input raises
    `ValueError`, and leaves the loop as it was.

    Parameters
    ----------
    rate : The sampling rate, in Hz.
    channels : The label of each column of the samples. With several streams in source.name, write "left/E1".
    config, set : A settings file, and changes such as "task.idle=true".
    model : A model or its file, to decode with. Learning is then off.
    resume : A checkpoint or a session's folder, whose calibration is carried on.
    participant : Whose calibration it is.
    origin : What the commands say that they are: "live", "simulated" or "replay".
    """

    def __init__(
        self,
        rate: float,
        channels: Iterable[str],
        *,
        config: File | None = None,
        set: Iterable[str] = (),
        model: Model | File | None = None,
        resume: File | None = None,
        participant: str | None = None,
        origin: Origin = "replay",
    ) -> None:
        if not isinstance(rate, int | float | np.integer | np.floating) or isinstance(rate, bool):
            raise BadInput(f"rate must be a number of samples a second, not {rate!r}.")
        if origin not in get_args(Origin):
            raise BadInput(f"origin cannot be {origin!r}. Choose from: {listing(get_args(Origin))}.")
        if not isinstance(participant, str | None):
            raise BadInput(f"participant must be a text such as 'P1', not {participant!r}.")
        self._rate, self._labels = float(rate), list_of_texts("channels", channels)
        if repeated := {label: None for label in self._labels if self._labels.count(label) > 1}:
            raise BadInput(f"Several channels are labelled {listing(repeated)}. Give each its own label.")
        if model is not None and resume is not None:
            raise BadInput("model starts from a frozen model, and resume from a calibration. Give one of them.")
        checkpoint = None
        if resume is not None:
            calibration = calibration_at(file_path("resume", resume), participant)
            checkpoint, participant = calibration.checkpoint, calibration.participant
            if config is None and is_session(Path(resume)):
                config = Path(resume) / SETTINGS
        if model is not None and not isinstance(model, Model):
            model = load_model(file_path("model", model))
        settings = load_settings(None if config is None else file_path("config", config), list_of_texts("set", set))
        start = Start.of(settings, model, checkpoint)
        described = [Channel(label, unit="µV") for label in self._labels]
        described = streams_by_label(described, settings.source, start.model)
        first = start.model or untrained_for(described, self._rate, start.settings)
        described = labelled_as_in(first.layout, described)
        require_known(settings.source.exclude, [*first.layout.channels, *(channel.label for channel in described)])
        self._map = SignalMap(described, self._rate, first, settings.source, start.orders.excluded)

        self._session = Provenance(participant=participant, origin=origin, date=date.today().isoformat())
        self._core = Core(start, first, origin, self._session, settings.storage.history_mb)
        self._core.decoding.connect(origin, SESSION)
        self._monitor, self._used_models = Monitor(LIBRARY), Scratch()
        self._remember_model(own=True)
        self._resumed = checkpoint is not None
        self._samples = 0  # so far
        self._feedback = FeedbackStatus()
        self._intent = NO_INTENT
        self._feedback_at = -math.inf  # in samples
        self._prepare_to_learn()

    @property
    def model(self) -> Model:
        """The model in use, with the baseline that is in force."""
        model, scale = self._core.model, self._core.decoding.pipeline.band_scale.scale
        return model if scale is model.band_scale else replace(model, band_scale=scale)

    def push(self, samples: ArrayLike) -> list[dict[str, Any]]:
        """Take samples (n, channels) in µV, with NaN for lost ones. Return a command for each finished tick."""
        rest = sample_array(samples, len(self._labels))
        decoding, commands = self._core.decoding, []
        while len(rest):
            missing = decoding.pipeline.ticker.missing
            piece, rest = rest[:missing], rest[missing:]
            stamps = [(self._samples + len(piece) - 1) / self._rate] * len(piece)  # only a tick's last one counts
            self._samples += len(piece)
            is_fresh = self._samples - 1 - self._feedback_at < FRESH_SECONDS * self._rate
            intent = self._intent if is_fresh else NO_INTENT
            decoding.prepare(intent.label, positions=intent.positions)
            for tick in decoding.push(self._map(piece), stamps):
                commands.append(self._message(as_fields(tick.command)))
                self._monitor.follow(tick.command, decoding.pipeline, tick.command.t)
                if (update := self._core.learn(tick.observations)) and update.accepted:
                    self._remember_model(own=True)
        return commands

    def send_feedback(self, state: str, position: Any = (), target: Any = (), **more: Any) -> None:
        """Say what the user is trying to do, as `Effector.send_feedback` does. It serves the next 300 ms of samples."""
        feedback = parse(Feedback, as_on_the_wire({"state": state, "position": position, "target": target, **more}))
        self._intent = feedback.read(self._core.model.limbs, self._core.operator.orders.in_use)
        self._feedback_at = self._samples
        self._feedback.accepted += 1
        self._feedback.newest = feedback.model_dump()

    def ctl(self, op: str, **arguments: Any) -> dict[str, Any]:
        """Do any op of the control socket, and return its reply: the status, or for `describe` the model's."""
        request, core = parse(Request, as_on_the_wire({**arguments, "op": op})), self._core
        core.operator.handle(request, lambda: self.model)
        try:
            match request:
                case Request(op="describe"):
                    return {"v": wire.VERSION, "ok": True, **self.model.description()}
                case Request(op="save", path=str(path)):
                    core.operator.save(self.model, path)
                case Request(op="load", path=str(path)):
                    core.operator.loaded(core.operator.read(path, self.model, self._used_model), path)
                    self._remember_model(own=False)
                case Request(op="rewind", version=int(version) | str(version)):
                    core.rewind(version)
        except OSError as error:
            raise BadInput(f"{op} failed: {error}. Check the disk.") from error
        self._prepare_to_learn()
        return {"v": wire.VERSION, "ok": True, **self._status().model_dump()}

    def save_checkpoint(self, path: File) -> None:
        """Write all that has been learned, for `resume` or `bci-rt run --resume-from`. It never overwrites."""
        require_new(file_path("path", path))
        learning = self._core.learning
        if learning.failed:
            raise BadInput("The last update failed, so this state is not saved. Learn another block, or rewind.")
        if self.model.version and not learning.learner.model.version:
            learning.learner.fallback_model = self.model
        self._core.save_checkpoint(Path(path))

    def _message(self, fields: dict[str, Any]) -> dict[str, Any]:
        timing = {"ttl_ms": self._core.settings.safety.ttl_ms, "step_ms": self._core.model.layout.features.step_ms}
        return {"v": wire.VERSION, "session": SESSION, "sent": fields["t"], **timing, **fields}

    def _status(self) -> Status:
        """The daemon waits for a tick that shows an order's effect. Here none passes, so the state is read directly."""
        core, orders, pipeline = self._core, self._core.operator.orders, self._core.decoding.pipeline
        decoding = self._monitor.status(pipeline)
        last_hold = pipeline.held if pipeline.seq else FILLING + CONNECTING
        last_hold = None if last_hold in (PAUSED, BASELINE) else last_hold  # these end at once, by an order
        decoding.hold = core.decoding.hold(BASELINE if pipeline.band_scale.measuring else last_hold)
        decoding.status = "stopped" if pipeline.safety.stopped else "hold" if decoding.hold else "active"
        decoding.reason = pipeline.safety.stopped or decoding.hold or ""
        decoding.model, decoding.source, decoding.feedback = self.model.version, SESSION, self._feedback
        if self._feedback.accepted:
            self._feedback.age_ms = 1000 * (self._samples - self._feedback_at) / self._rate
        parts = self.model, self._session, decoding, core.learner_status
        return status_of(core.settings, orders, *parts, resumed=self._resumed, responding=True, session=SESSION)

    def _prepare_to_learn(self) -> None:
        """Make the learner as soon as it is wanted, so that a lack of memory is not first found in `push`."""
        if self._core.operator.orders.adapting:
            try:
                _ = self._core.learning
            except BadInput:
                self._core.operator.order(adapting=False)
                raise

    def _remember_model(self, own: bool) -> None:
        """Keep the model in use for `load`. Another day's can have the same version, and never replaces our own."""
        name = str(self.model.version)
        with suppress(OSError):  # a full disk must not cost `push` its commands
            if own or name not in self._used_models.sizes():
                with self._used_models.write(name) as file:
                    file.write(self._core.model.to_bytes())

    def _used_model(self, version: int) -> Model | None:
        name = str(version)
        return Model.from_bytes(self._used_models.open(name).read()) if name in self._used_models.sizes() else None
