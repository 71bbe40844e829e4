"""The content of feedback and of control requests."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, ValidationInfo, field_validator, model_validator

from bci_rt.effector.wire import Malformed
from bci_rt.model.values import Label, Phase
from bci_rt.settings import IDLE

Vector = Annotated[list[Annotated[float, Field(ge=-1e9, le=1e9)]], Field(max_length=64)]
Vectors = Vector | Annotated[dict[str, Vector], Field(max_length=32)]
Share = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(gt=0, le=1e9)]
Kind = Literal["watched", "assisted", "unassisted", "test"]  # of a trial. A test is unassisted, with a frozen model
FRESH_SECONDS = 0.3  # for which feedback labels the signal
NOTE, ORDER = "note", "order from the operator"  # the events that requests leave in the log
BASELINE_TAKEN, HEALTH = "baseline taken", "health"  # events that the report reads
MAX_NOTE = 2000  # letters
ARGUMENTS = {  # of each request
    "status": (),
    "describe": (),
    "arm": (),
    "stop": (),
    "adapt": ("on",),
    "save": ("path",),
    "load": ("path",),
    "exclude": ("channels",),
    "include": ("channels",),
    "rewind": ("version",),
    "note": ("text", "bad_seconds"),
    "limit": ("max_speed", "speed_share", "gain"),
    "phase": ("phase",),
    "pause": ("on",),
    "baseline": ("on",),
    "release": ("switches",),
}


class Message(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)


class Outcome(Message):
    """A finished trial. A rest is a hit if every limb kept within a target's radius of its place.

    The trial of a switch is an attempt, or the delivery of an object.
    """

    state: str
    kind: Kind
    hit: bool
    first_seq: int
    last_seq: int
    start: Vector = []
    target: Vector = []
    switch_trial: Literal["attempt", "delivery"] | None = None

    @property
    def counts_as(self) -> str:
        """Rests and the trials of switches are counted apart from reaches, and again apart if anything helped."""
        if self.is_reach:
            return self.kind
        name = self.switch_trial or "rest"
        return name if self.kind in ("unassisted", "test") else f"assisted {name}"

    @property
    def is_reach(self) -> bool:
        return self.state != IDLE and not self.switch_trial


class Item(Message):
    """The object of a delivery."""

    limb: str  # that is to carry it
    position: Vector
    goal: Vector
    carried: bool


class Reaching(Message):
    """What the reaching task adds to its feedback, for the participant's page and the report."""

    phase: Phase
    assistance: Share = 0.0
    reach: dict[str, Positive] = {}  # how far out each limb's targets lie
    radius: Positive | None = None  # of the target
    dwelt: Share = 0.0  # of the time that makes a hit
    last: Outcome | None = None  # repeated until the next, since feedback may be dropped
    assisted: Share | None = None  # success, over the last ten trials of that sort
    unassisted: Share | None = None
    switches: dict[str, bool] | None = None  # as the avatar shows them
    item: Item | None = None


class Intent(NamedTuple):
    """What the decoder takes from feedback."""

    label: Label | None
    positions: dict[str, list[float]]


NO_INTENT = Intent(None, {})


class Feedback(Message):
    """`position` and `target` are the vectors of the limb that `state` names, or maps from limb to vector."""

    state: str
    position: Vectors | None = None
    target: Vectors | None = None
    success_rate: Share | None = None
    learn: bool = True
    reaching: Reaching | None = None

    @field_validator("learn", "reaching", mode="wrap")
    @classmethod
    def _or_ignored(cls, value: Any, validate: Callable[[Any], Any], field: ValidationInfo) -> Any:
        """A program from before these keys may use their names for something else."""
        try:
            return validate(value)
        except ValidationError:
            return cls.model_fields[field.field_name or ""].default

    def read(self, limbs: dict[str, int], in_use: bool) -> "Intent":
        """In the phase "use", only the positions count, and no target is needed."""
        if not in_use:
            return Intent(self.label(limbs) if self.learn else None, {})
        if isinstance(self.position, dict):
            positions = self.position
        elif self.position:
            moving = [limb for limb, size in limbs.items() if size]
            state = IDLE if limbs.get(self.state) == 0 else self.state  # a switch has no position of its own
            positions = {moving[0] if state == IDLE and len(moving) == 1 else state: self.position}
        else:
            positions = {}
        for limb, position in positions.items():
            if limb != IDLE and len(position) != limbs.get(limb):
                raise Malformed(f"the position of {limb[:40]!r} fits none of the limbs {limbs}")
        return Intent(None, {limb: positions[limb] for limb in limbs if limb in positions})

    def label(self, limbs: dict[str, int]) -> Label:
        if self.state == IDLE:
            return Label(IDLE)
        if self.state not in limbs:
            raise Malformed(f"the state {self.state[:40]!r} is none of {', '.join([IDLE, *limbs])}")
        if not limbs[self.state]:  # a switch needs its name alone
            return Label(self.state)
        position, target = (v.get(self.state) if isinstance(v, dict) else v for v in (self.position, self.target))
        if position is None or target is None or not len(position) == len(target) == limbs[self.state]:
            raise Malformed(f"position and target of {self.state} must have {limbs[self.state]} numbers each")
        return Label(self.state, tuple(goal - place for goal, place in zip(target, position, strict=True)))


class Request(Message):
    op: str
    on: bool | None = None
    path: str | None = None
    channels: list[str] = []
    switches: list[str] = []
    version: Annotated[int, Field(ge=0)] | Literal["supervised"] | None = None
    text: Annotated[str, Field(max_length=MAX_NOTE)] = ""
    bad_seconds: Positive | None = None
    max_speed: Positive | dict[str, Positive] | None = None
    speed_share: Positive | None = None
    gain: Positive | None = None
    phase: Phase | None = None

    @model_validator(mode="before")
    @classmethod
    def _only_its_own_arguments(cls, fields: dict[str, Any]) -> dict[str, Any]:
        """No other key may get a request refused, least of all a `stop`."""
        if (own := ARGUMENTS.get(str(fields.get("op")))) is None:
            raise ValueError(f"op must be one of {', '.join(ARGUMENTS)}")
        return {key: fields[key] for key in ("op", *own) if key in fields}


Parsed = TypeVar("Parsed", bound=Message)


def parse(kind: type[Parsed], fields: dict[str, Any]) -> Parsed:
    try:
        return kind.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        raise Malformed(f"{first['loc'][0] if first['loc'] else 'message'}: {first['msg']}") from None
