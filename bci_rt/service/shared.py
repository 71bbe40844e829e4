"""All that the daemon's processes share. Each ring has one writer."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bci_rt.arrays import Array, require_memory
from bci_rt.effector.status import DecodingStatus, LearnerStatus
from bci_rt.model.model import Model
from bci_rt.service.ring import Ring
from bci_rt.settings import Settings
from bci_rt.sources.live import Stream

_MB = 1 << 20
_PROFILE_FRAMES = 64  # a profile takes less room than so many frames
_WORDS_BYTES = 400  # about one channel, in a report or an event that names them all as bad
_JOURNAL_SECONDS = 30  # of signal, for which the disk may stall
MAX_BACKLOG = 1800  # frames, three minutes by default; the learner drops older ones
PROCESSES = ("supervisor", "application", "adaptation", "console")


class Report(DecodingStatus):
    """What the application process reports after each command."""

    clock: float = 0.0
    serial: int = 0  # of the orders that it shows
    loaded: int = 0
    connected: bool = False  # ever

    def next_seq(self, step: float) -> int:
        """Return the first `seq` of the process that follows this one. The gap shows the ticks that were missed."""
        return self.seq + 1 + math.ceil((time.monotonic() - self.clock) / step) if self.clock else 0


def latest_report(ring: Ring) -> Report:
    return Report.model_validate(ring.latest() or {})


def scale_in_force(ring: Ring, model: Model) -> Array | None:
    """Return the band scale that the application process has, or else the one that a model brings."""
    if not len(ring):
        return model.band_scale
    content = ring.latest()
    return np.frombuffer(content, np.float32).reshape(model.layout.shape[1:]) if content else None


class Progress(LearnerStatus):
    """What the adaptation process reports, several times a second unless it is at work."""

    next_frame: int = 0
    rewind: int = 0  # the number of the last rewind that it has dealt with
    rewind_error: str | None = None
    rewound_to: int = 0  # where its model stands in the ring
    abandoned: bool = False  # it left after a failed update, whose state must replace no checkpoint
    rescued: str | None = None  # the folder that took the last checkpoint, if the session's would not


def latest_progress(ring: Ring) -> Progress:
    return Progress.model_validate(ring.latest() or {})


def _ring(megabytes: float, slots: int) -> Callable[[], Ring]:
    return lambda: Ring(int(megabytes * _MB), slots)


@dataclass(frozen=True)
class Shared:
    """The rings start at 55 MB in all, which is enough for 64 channels."""

    settings: Settings
    folder: Path  # of the session
    open_stream: Callable[[Settings, str], Stream]  # takes the name of one of several streams, or ""
    participant: str | None = None
    origin: str | None = None  # that the source must have, to go with the calibration that `--resume` chose
    # From the supervisor:
    orders: Ring = field(default_factory=_ring(0.25, 16))
    heartbeat: Ring = field(default_factory=_ring(0.001, 16))  # its clock, for as long as it can take a stop
    loaded: Ring = field(default_factory=_ring(9, 16))  # models
    # From the application process:
    frames: Ring = field(default_factory=_ring(12, 8192))
    journal: Ring = field(default_factory=_ring(12, 65536))  # what the recording is made of
    in_use: Ring = field(default_factory=_ring(9, 256))  # models; the first fixes the session's layout
    band_scale: Ring = field(default_factory=_ring(1, 4))  # the one in force, whenever it changes
    switches: Ring = field(default_factory=_ring(0.0625, 4))  # their state, whenever it changes
    report: Ring = field(default_factory=_ring(1, 16))
    # From the adaptation process:
    learned: Ring = field(default_factory=_ring(9, 16))  # models
    progress: Ring = field(default_factory=_ring(0.125, 16))
    logs: dict[str, Ring] = field(default_factory=lambda: {name: Ring(_MB // 4, 1024) for name in PROCESSES})

    def make_room(self, model: Model) -> None:
        """Widen the rings for the layout and task of a model, before any of it is sent through them."""
        layout, (_, bands, channels) = model.layout, model.layout.shape
        outputs = sum(model.limbs.values()) + len(model.switches) + len(model.states) * model.gated
        models = 3 * (4 * ((outputs + 2) * math.prod(layout.shape) + _PROFILE_FRAMES * (bands + 1) * channels) + _MB)
        frames = MAX_BACKLOG * (4 * bands + 40) * channels
        journal = round(_JOURNAL_SECONDS * layout.rate * (4 * channels + 8) * (2 if layout.streams else 1))
        require_memory(3 * models + frames + journal, "Sharing models and frames", "Use fewer channels, bands or bins.")
        for ring in (self.loaded, self.in_use, self.learned):
            ring.widen(models)
        self.frames.widen(frames)
        self.band_scale.widen(16 * bands * channels + _MB // 2)
        self.journal.widen(journal)
        for ring in (self.report, self.logs["application"]):
            ring.widen(3 * _WORDS_BYTES * channels)
