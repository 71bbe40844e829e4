"""The daemon's status. Every key is always there; docs/protocol.md explains them."""

from typing import Any

from pydantic import BaseModel

from bci_rt.decoding.health import Health
from bci_rt.model import values
from bci_rt.model.provenance import Provenance
from bci_rt.settings import SafetySettings, TaskSettings


class FeedbackStatus(BaseModel):
    accepted: int = 0
    malformed: int = 0
    late: int = 0
    contested: int = 0
    age_ms: float | None = None
    problem: str | None = None
    newest: dict[str, Any] | None = None


class LearnerStatus(BaseModel):
    calibrated: bool = False
    published: int = 0
    version: int = 0  # of the model that it builds on, which after a rewind is not the newest
    oldest: int | None = None  # that it can be rewound to
    updates: int = 0
    update_seconds: float | None = None
    failed_updates: int = 0
    models_refused: int = 0
    labels_dropped: int = 0
    frames_dropped: int = 0
    epochs_waiting: int = 0
    backlog_frames: int = 0
    checkpoint_error: str | None = None
    supervised: int | None = None  # the model to return to, once it has learned in use
    seconds_inferred: float = 0.0


class RecordingStatus(BaseModel):
    problem: str | None = None
    samples: int = 0
    entries_lost: int = 0


class BaselineStatus(BaseModel):
    state: values.BaselineState = "none"
    seconds_left: float = 0.0
    reason: str = ""  # for a refusal
    left_out: list[str] = []  # channels that seem to have failed, and were not fitted


class DecodingStatus(BaseModel):
    """The part that the decoding knows."""

    status: values.Status = "hold"
    reason: str = ""
    hold: str | None = None  # why it would not move even if it were armed
    origin: values.Origin = "live"
    seq: int = 0
    model: int = 0
    source: str | None = None
    faulty_now: dict[str, str] = {}
    bad_channels: dict[str, str] = {}
    levels: dict[str, float] = {}
    lost_share: float = 0.0
    recent_lost_share: float = 0.0
    recent_lost_by_stream: dict[str, float] = {}  # if there are several
    held: dict[str, float] = {}
    tick_ms: dict[str, float] | None = None
    data_age_ms: float | None = None
    feedback: FeedbackStatus = FeedbackStatus()
    notices: list[str] = []
    engaged: list[str] = []  # in the phase "use"
    switches: dict[str, bool] = {}
    baseline: BaselineStatus = BaselineStatus()
    health: Health = Health()


class Status(DecodingStatus):
    responding: bool = False
    adapting: bool = False
    excluded: list[str] = []
    safety: SafetySettings = SafetySettings()  # in force
    speed_ceiling: float | dict[str, float] = SafetySettings().max_speed  # the limit in the settings
    task: TaskSettings = TaskSettings()
    phase: values.Phase | None = None  # that the operator chose
    paused: bool = False
    participant: str | None = None
    provenance: Provenance | None = None  # of the model in use
    step_ms: int = 100
    seconds_learned: float = 0.0
    factors: int = 0
    strength: float = 0.0
    sparsity: float = 0.0
    cosine: float | None = None
    channels: int | None = None
    rate: float | None = None
    session: str = ""
    folder: str | None = None
    console: str | None = None
    pids: dict[str, int | None] = {}
    restarts: dict[str, int] = {}
    learner: LearnerStatus = LearnerStatus()
    recording: RecordingStatus = RecordingStatus()
    requests_rejected: int = 0
